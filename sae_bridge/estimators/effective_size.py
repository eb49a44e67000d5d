"""Honest sampling variances, from effective sizes and design effects pooled across areas."""

import numpy as np
from scipy.special import erfcx

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.numeric.arrays import Bools, Floats, divide

# With fewer degrees of freedom inside areas, the whole sample's clustering stands in.
FEWEST_DEGREES = 10


def across_areas(values: Floats) -> Floats:
    return values.sum(axis=-1, keepdims=True)


def clustering_effect(by_area: DirectEstimate, whole: DirectEstimate) -> Floats:
    """How much clustering multiplies a variance inside an area; at least 1."""
    if not by_area.cells.design.clustered:
        return np.ones_like(whole.value)

    def pooled(direct: DirectEstimate) -> Floats:
        size = direct.kish**2 * (direct.clusters > 1)
        expected = across_areas(size * direct.independent_variance * direct.retained)
        return divide(across_areas(size * direct.taylor_variance), expected, 1.0)

    return np.maximum(np.where(few_clusters(by_area), pooled(whole), pooled(by_area)), 1.0)


def mean_cluster_size(by_area: DirectEstimate, whole: DirectEstimate) -> Floats:
    """The cluster size at which the clustering effect was measured."""

    def pooled(direct: DirectEstimate) -> Floats:
        size = direct.kish * direct.retained
        return divide(across_areas(size * direct.cluster_size), across_areas(size), np.nan)

    return np.where(few_clusters(by_area), pooled(whole), pooled(by_area))


def spread_within_clusters(direct: DirectEstimate) -> Floats:
    squares, degrees = direct.within_clusters
    return divide(across_areas(squares), across_areas(degrees))


def spread_within_areas(by_area: DirectEstimate, whole: DirectEstimate) -> Floats:
    """The variance between an area's rows, pooled over the areas that give the clustering effect.

    One cluster shows no spread in what belongs to clusters, such as being urban.
    """

    def pooled(direct: DirectEstimate, used: Bools) -> tuple[Floats, Floats]:
        used = used & ~np.isnan(direct.value)
        degrees = across_areas(np.where(used, direct.kish - 1, 0))
        squares = across_areas(np.where(used, direct.kish * direct.spread, 0))
        return divide(squares, degrees * (degrees > 1e-9), np.nan), degrees

    within, degrees = pooled(by_area, by_area.clusters > 1)
    few = few_clusters(by_area) | (degrees < FEWEST_DEGREES)
    return np.where(few, pooled(whole, whole.n > 1)[0], within)


def few_clusters(by_area: DirectEstimate) -> Bools:
    return across_areas(np.maximum(by_area.clusters - 1, 0)) < FEWEST_DEGREES


def mean_squared_bias(
    gap: Floats, variance: Floats, size: Floats, usable: Bools, otherwise: Floats
) -> Floats:
    """The average over areas of gap² − variance (Zaman 2.28), which must not be negative.

    Cutting a noisy average off at zero would often claim that there is no bias. So this is its
    expected value, given that it is positive: the mean of a normal truncated at zero.
    """
    size = np.where(usable, size, 0.0)
    share = divide(size, across_areas(size))
    variance = np.where(usable, variance, 0.0)
    average = across_areas(share * (np.where(usable, gap, 0.0) ** 2 - variance))
    error = np.sqrt(2 * across_areas((share * (variance + np.maximum(average, 0))) ** 2))
    truncated = average + error * np.sqrt(2 / np.pi) / erfcx(-divide(average, error) / np.sqrt(2))
    return np.where(across_areas(size) > 0, np.maximum(truncated, 0), otherwise)


def away_from_zero(rate: Floats, unit: Floats) -> Floats:
    """The rate after half a case and half a non-case are added to the effective sample."""
    return (rate + unit / 2) / (1 + unit)
