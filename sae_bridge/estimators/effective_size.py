"""Sampling variances for small areas, from design effects that are pooled across the areas.

An estimate θ has the variance V(θ)·u, where u is its unit variance. For a proportion, V is θ(1 − θ) and
u is 1/(effective size). For a mean V is 1, so u is the variance itself. docs/methods/mortality.md and
docs/methods/estimate.md give the formulas.
"""

import numpy as np
from scipy.special import erfcx

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.numeric.arrays import Bools, Floats, divide
from sae_bridge.numeric.intervals import t_limits, wilson_limits

# With fewer degrees of freedom within areas than this, the whole sample is taken as one area.
FEWEST_DEGREES = 10
# An area's own design effect counts as much as the pooled one at this many degrees of freedom.
POOLED_DEGREES = 20
# Terms that cancel leave a proportion this far from 0, and its CV would be in the trillions.
_ROUNDING = 1e-12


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


class MeanScale:
    """The variance and the limits of a mean or a ratio, which may take any value."""

    bounded = False

    def variance_function(self, value: Floats) -> Floats:
        return np.ones_like(value)

    def centre(self, whole: DirectEstimate) -> Floats:
        """The value at which variances are pooled."""
        return np.nan_to_num(whole.value)

    def largest_variance(self, whole: DirectEstimate) -> Floats:
        """An upper bound on the variance between areas."""
        return whole.spread

    def pooled_unit(self, direct: DirectEstimate, whole: DirectEstimate, without_cases: float) -> Floats:
        """From the variances within clusters and between an area's clusters, each pooled over the areas."""
        row = spread_within_areas(direct, whole) * clustering_effect(direct, whole)
        if direct.design.clustered:
            # The part from between clusters grows with their size, as in Kish's 1 + ρ(b* − 1).
            between = np.maximum(row - spread_within_clusters(direct), 0)
            row = row + between * np.nan_to_num(direct.cluster_size / mean_cluster_size(direct, whole) - 1)
        return direct.weighting_variance * row

    def unit_variance(self, direct: DirectEstimate, pooled: Floats) -> Floats:
        """The mean of the pooled value and the area's own, weighted by their degrees of freedom."""
        return self._blended(direct, pooled, direct.clusters - 1)

    def own_spread(self, direct: DirectEstimate, whole: DirectEstimate) -> Floats:
        """A factor on the pooled variance, for an area whose variance within clusters is unlike the others'.

        That variance grows with the mean for an outcome like income, and even a few clusters have rows enough
        to estimate it. It acts only on the `share` of the variance that lies within clusters.
        """
        (squares, degrees), pooled = direct.within_clusters, spread_within_clusters(direct)
        share = np.minimum(divide(pooled, np.nan_to_num(spread_within_areas(direct, whole))), 1)
        return 1 + share * (divide(squares, pooled) - degrees) / (POOLED_DEGREES + degrees)

    def _blended(self, direct: DirectEstimate, pooled: Floats, degrees: Floats) -> Floats:
        factor = np.nan_to_num(self.variance_function(direct.value)) * ~np.isnan(direct.value)
        degrees = np.where(factor > 0, np.maximum(degrees, 0), 0)
        own = divide(direct.unbiased_variance, factor)
        return (POOLED_DEGREES * pooled + degrees * own) / (POOLED_DEGREES + degrees)

    def clipped(self, value: Floats) -> tuple[Floats, Bools]:
        """The value within its range, and where it lay outside."""
        return value, np.zeros(value.shape, bool)

    def errors(
        self, value: Floats, unit: Floats, squared_bias: Floats | float, level: float, whole: DirectEstimate
    ) -> tuple[Floats, Floats, Floats]:
        """The root of the MSE, and the limits. The pooled variance rests on the whole sample's clusters."""
        se = np.where(np.isnan(value), np.nan, np.sqrt(unit + squared_bias))
        lower, upper = t_limits(value, se, np.maximum(whole.clusters - 1, 1), level)
        return se, lower, upper


class Proportion(MeanScale):
    """Those of a proportion, with Wilson's limits."""

    bounded = True

    def variance_function(self, value: Floats) -> Floats:
        return value * (1 - value)

    def centre(self, whole: DirectEstimate) -> Floats:
        return np.nan_to_num(away_from_zero(whole.value, divide(1.0, whole.kish)), nan=0.5)

    def largest_variance(self, whole: DirectEstimate) -> Floats:
        return self.variance_function(self.centre(whole))

    def pooled_unit(self, direct: DirectEstimate, whole: DirectEstimate, without_cases: float) -> Floats:
        # Censoring makes one person's variance larger than the binomial one.
        binomial = self.variance_function(np.nan_to_num(whole.value))
        censoring = np.maximum(divide(whole.spread, binomial, without_cases), 1.0)
        return direct.weighting_variance * (censoring * clustering_effect(direct, whole))

    def unit_variance(self, direct: DirectEstimate, pooled: Floats) -> Floats:
        degrees = np.minimum(direct.clusters - 1, np.minimum(direct.cases, direct.n - direct.cases))
        return np.maximum(self._blended(direct, pooled, degrees), direct.weighting_variance)

    def clipped(self, value: Floats) -> tuple[Floats, Bools]:
        outside = (value < -_ROUNDING) | (value > 1 + _ROUNDING)
        return np.where(value < _ROUNDING, 0.0, np.minimum(value, 1)), outside

    def errors(
        self, value: Floats, unit: Floats, squared_bias: Floats | float, level: float, whole: DirectEstimate
    ) -> tuple[Floats, Floats, Floats]:
        se = np.sqrt(np.minimum(self.variance_function(away_from_zero(value, unit)) * unit + squared_bias, 1))
        return se, *wilson_limits(value, unit, squared_bias, level)
