"""How the variance and the limits of an estimate depend on its value: for a mean, and for a proportion.

An estimate θ has the variance V(θ)·u, where u is its unit variance. For a proportion, V is θ(1 − θ) and
u is 1/(effective size). For a mean V is 1, so u is the variance itself.
"""

import numpy as np

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.effective_size import (
    away_from_zero,
    clustering_effect,
    mean_cluster_size,
    spread_within_areas,
    spread_within_clusters,
)
from sae_bridge.numeric.arrays import Bools, Floats, divide
from sae_bridge.numeric.intervals import t_limits, wilson_limits

# An area's own design effect counts as much as the pooled one at this many degrees of freedom.
POOLED_DEGREES = 20
# Terms that cancel leave a proportion this far from 0, and its CV would be in the trillions.
_ROUNDING = 1e-12


class Scale:
    """That of a mean or a ratio, which may take any value."""

    bounded = False

    def variance_function(self, value: Floats) -> Floats:
        return np.ones_like(value)

    def centre(self, whole: DirectEstimate) -> Floats:
        """The value at which variances are pooled."""
        return np.nan_to_num(whole.value)

    def largest_variance(self, whole: DirectEstimate) -> Floats:
        """The most by which areas could differ."""
        return whole.spread

    def pooled_unit(self, direct: DirectEstimate, whole: DirectEstimate, without_cases: float) -> Floats:
        """From the variances within clusters and between an area's clusters, each pooled over the areas."""
        row = spread_within_areas(direct, whole) * clustering_effect(direct, whole)
        if direct.cells.design.clustered:
            # The part from between clusters grows with their size, as in Kish's 1 + ρ(b* − 1).
            between = np.maximum(row - spread_within_clusters(direct), 0)
            row = row + between * np.nan_to_num(direct.cluster_size / mean_cluster_size(direct, whole) - 1)
        return direct.weighting_variance * row

    def unit_variance(self, direct: DirectEstimate, pooled: Floats) -> Floats:
        """The pooled one, moved towards an area's own as far as its clusters bear."""
        return self._blended(direct, pooled, direct.clusters - 1)

    def own_spread(self, direct: DirectEstimate, whole: DirectEstimate) -> Floats:
        """The factor that moves the pooled variance towards an area's own spread within its clusters.

        Few clusters say little of a design effect, but their many rows show the area's spread, which for an
        outcome like income grows with its mean. They show nothing of an outcome that belongs to clusters.
        """
        (squares, degrees), pooled = direct.within_clusters, spread_within_clusters(direct)
        share = np.minimum(divide(pooled, np.nan_to_num(spread_within_areas(direct, whole))), 1)
        return 1 + share * (divide(squares, pooled) - degrees) / (POOLED_DEGREES + degrees)

    def _blended(self, direct: DirectEstimate, pooled: Floats, degrees: Floats) -> Floats:
        variance = divide(direct.taylor_variance, direct.retained)
        if direct.subsample.use_jackknife:
            variance = np.where(np.isfinite(direct.variance), direct.variance, variance)
        factor = np.nan_to_num(self.variance_function(direct.value)) * ~np.isnan(direct.value)
        degrees = np.where(factor > 0, np.maximum(degrees, 0), 0)
        return (POOLED_DEGREES * pooled + degrees * divide(variance, factor)) / (POOLED_DEGREES + degrees)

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


class Proportion(Scale):
    bounded = True

    def variance_function(self, value: Floats) -> Floats:
        return value * (1 - value)

    def centre(self, whole: DirectEstimate) -> Floats:
        return np.nan_to_num(away_from_zero(whole.value, divide(1.0, whole.kish)), nan=0.5)

    def largest_variance(self, whole: DirectEstimate) -> Floats:
        return self.variance_function(self.centre(whole))

    def pooled_unit(self, direct: DirectEstimate, whole: DirectEstimate, without_cases: float) -> Floats:
        # Above 1 where people are followed for part of the span alone.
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
