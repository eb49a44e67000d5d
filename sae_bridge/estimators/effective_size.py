"""What the areas share: design effects, variances and squared biases, each pooled across them."""

import numpy as np
from scipy import sparse
from scipy.special import erfcx

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.numeric.arrays import Bools, Floats, divide

# With fewer degrees of freedom within areas than this, the whole sample is taken as one area.
FEWEST_DEGREES = 10


def across_areas(values: Floats) -> Floats:
    return values.sum(axis=-1, keepdims=True)


def clustering_effect(by_area: DirectEstimate, whole: DirectEstimate) -> Floats:
    """The design effect of clustering within areas, pooled over them; at least 1."""
    if not by_area.design.clustered:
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

    An area of one cluster is left out, as it shows none of the variance between clusters.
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


def design_factor(ratio: Floats, degrees: Floats) -> Floats:
    """The mean `ratio` of the areas' design variances to their pooled ones, or 1 if chance explains it.

    It is far below 1 where the strata or the weights were chosen to suit the outcome.
    """
    total = across_areas(degrees)
    mean = np.log(np.maximum(divide(across_areas(degrees * ratio), total, 1.0), 1e-300))
    beyond_chance = np.maximum(1 - divide(8.0, total * mean**2, 1.0), 0)
    return np.exp(mean * beyond_chance * (total >= FEWEST_DEGREES))


def shared_degrees(ratio: Floats, degrees: Floats) -> Floats:
    """How far the areas share a variance: the degrees of freedom of its prior, as in Smyth (2004).

    They follow from the variance of log `ratio` beyond what sampling gives, less two standard errors.
    """
    used = (degrees >= 2) & (ratio > 1e-12)
    half = np.where(used, degrees / 2, 1)
    # The first terms of the series for the mean and the variance of log(χ²/ν).
    logs = np.log(np.where(used, ratio, 1)) + 1 / (2 * half) + 1 / (12 * half**2)
    weight = used / (1 / half + 1 / (2 * half**2) + 1 / (6 * half**3))
    total, others = across_areas(weight), np.maximum(across_areas(used) - 1, 0)
    squares = across_areas(weight * (logs - divide(across_areas(weight * logs), total)) ** 2)
    excess = np.maximum(squares - others - 2 * np.sqrt(2 * others), 0) * (others > 0)
    between = divide(excess, total - divide(across_areas(weight**2), total))
    return divide(1 + np.sqrt(1 + 2 * between), between, np.inf)


def lacking_strata(by_area: DirectEstimate, whole: DirectEstimate, skewed: Bools) -> Floats:
    """[down or up, draw, area]: how far a stratum that an area's sample lacks could move its estimate.

    An area may hold any stratum that shares some area with one of its own. If that stratum was sampled more
    thinly, it is easily missed. It is given twice the weight by which its PSUs exceed the area's own. In a
    `skewed` amount a single large PSU can be most of the area's sum, so it gets at least one PSU's weight.
    """
    design, domains, rows = whole.design, by_area.domains, whole.subsample.rows
    shifts, count = np.zeros((2, domains.groups)), len(design.scale)
    weight, stratum = whole.subsample.weight, design.stratum[design.cluster[rows]]
    size = np.bincount(stratum, weight, count)
    if np.count_nonzero(size) > np.count_nonzero(whole.weight):
        level = divide(np.bincount(stratum, whole.linearised * whole.each_row(whole.weight), count), size)
        noise = divide(np.bincount(stratum, weight**2 * whole.each_row(whole.spread), count), size**2)
        units = np.bincount(design.stratum[whole.domains.cluster], whole.cell_weight > 0, count)
        held = sparse.csr_array(
            (by_area.cell_weight, (domains.group, design.stratum[domains.cluster])), (domains.groups, count)
        )
        held.eliminate_zeros()
        near = (held @ (held.T @ held)).astype(bool)
        area, lacked = (near > held.astype(bool)).nonzero()
        own, unit = by_area.weight.ravel()[area], divide(size, units)
        missed = 2 * np.maximum(unit[lacked] - own / by_area.clusters.ravel()[area], 0)
        missed = np.maximum(missed, unit[lacked] * np.broadcast_to(skewed, by_area.n.shape).ravel()[area])
        gap = level[lacked] - (held @ level)[area] / own
        real = gap**2 > 4 * (noise[lacked] + (held @ noise)[area] / own)
        shift = real * gap * missed / (missed + own)
        np.minimum.at(shifts[0], area, shift)
        np.maximum.at(shifts[1], area, shift)
    return shifts.reshape(2, domains.draws, -1)
