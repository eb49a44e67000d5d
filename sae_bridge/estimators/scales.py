"""The variance and the limits of a mean, of an amount that is never negative, and of a proportion.

An estimate θ has the variance V(θ)·u, where u is its unit variance. For a proportion, V is θ(1 − θ) and
u is 1/(effective size). Otherwise V is 1, so u is the variance itself. docs/methods/mortality.md and
docs/methods/estimate.md give the formulas.
"""

from dataclasses import dataclass

import numpy as np

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.effective_size import (
    across_areas,
    away_from_zero,
    clustering_effect,
    design_factor,
    mean_cluster_size,
    mean_squared_bias,
    shared_degrees,
    spread_within_areas,
    spread_within_clusters,
)
from sae_bridge.numeric.arrays import Bools, Floats, divide
from sae_bridge.numeric.intervals import gamma_limits, t_quantile, wilson_limits

# The pooled variance counts as at most this many degrees of freedom.
POOLED_DEGREES = 20
# It counts as at least this many against a smaller variance.
_DOUBTED_DEGREES = 2
# Between these degrees of freedom of its own, a domain passes from pooling to the design's variance.
_THIN, _ENOUGH = 10, 30
# An amount is taken as skewed if its records have a CV above this within areas.
_SKEWED_CV = 0.5
# Terms that cancel leave a proportion this far from 0, and its CV would be in the trillions.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class SizedEstimate:
    """A direct estimate with its unit variance u. Arrays broadcast to [draw, domain].

    `pooled_unit` is from the design effects of all areas. `unit` is also from the area's own, and has these
    `degrees` of freedom. It is the design's where `alone` is 1. `model_unit` is a plainer blend, as a
    model that weighed areas by what rises with their estimates would be biased. `typical` is a skewed
    amount's estimate, shrunk towards the other areas'. It is 0 for other outcomes.
    """

    direct: DirectEstimate
    pooled_unit: Floats
    unit: Floats
    model_unit: Floats
    degrees: Floats
    alone: Floats
    typical: Floats | float = 0.0


def _standing(degrees: Floats) -> Floats:
    return np.clip((degrees - _THIN) / (_ENOUGH - _THIN), 0, 1)


def _is_only_domain(direct: DirectEstimate) -> Bools:
    return across_areas(direct.n > 0) == 1


def _blend(pooled: Floats, weight: Floats | float, own: Floats, degrees: Floats) -> Floats:
    return pooled + divide(degrees, weight + degrees) * (own - pooled) * (degrees > 0)


def _blend_degrees(weight: Floats, shared: Floats, own: Floats, whole: DirectEstimate) -> Floats:
    """Satterthwaite's, for a blend whose pooled part has `shared` degrees. None has more than the sample."""
    most = np.maximum(whole.degrees, 1)
    return np.clip(divide((weight + own) ** 2, own + weight**2 / np.minimum(shared, most)), 1, most)


class MeanScale:
    """Of a mean or a ratio, which may take any value."""

    bounded = False
    least = -np.inf

    def variance_function(self, value: Floats) -> Floats:
        return np.ones_like(value)

    def centre(self, whole: DirectEstimate) -> Floats:
        """The value at which variances are pooled."""
        return np.nan_to_num(whole.value)

    def largest_variance(self, whole: DirectEstimate) -> Floats:
        """An upper bound on the variance between areas."""
        return whole.spread

    def clipped(self, value: Floats) -> tuple[Floats, Bools]:
        """The value within its range, and where it lay outside."""
        return value, np.zeros(value.shape, bool)

    def sized(self, direct: DirectEstimate, whole: DirectEstimate, without_cases: float) -> SizedEstimate:
        """`without_cases` is the design effect of censoring in a sample with no case."""
        spread = spread_within_areas(direct, whole)
        row = spread * clustering_effect(direct, whole)
        if direct.design.clustered:
            # The part from between clusters grows with their size, as in Kish's 1 + ρ(b* − 1).
            between = np.maximum(row - spread_within_clusters(direct), 0)
            row = row + between * np.nan_to_num(direct.cluster_size / mean_cluster_size(direct, whole) - 1)
        pooled, seen = direct.weighting_variance * row, ~np.isnan(direct.value)
        own = np.nan_to_num(direct.unbiased_variance)
        model_unit = _blend(pooled, POOLED_DEGREES, own, np.maximum(direct.clusters - 1, 0) * seen)

        if not direct.design.unbiased_in_domains:
            own = divide(own, 1 - divide(1.0, direct.kish))
        degrees = direct.degrees * seen
        prior = pooled * design_factor(divide(own, np.nan_to_num(pooled)), degrees * (pooled > 0))
        factor, typical, telling = self._by_area(direct, whole, spread, prior)
        prior, telling = prior * factor, np.minimum(degrees, telling)
        shared = shared_degrees(divide(own, np.nan_to_num(prior)), telling)
        alone = np.maximum(_standing(np.maximum(telling, degrees / 3)), _is_only_domain(direct) * degrees > 0)
        # An inverse χ² prior on d degrees gives its mean the weight d − 2. A small variance of the area's
        # own may only have missed the outliers, so it is trusted less than a large one.
        least = np.where(own < prior, _DOUBTED_DEGREES, 0.1)
        weight = np.clip(shared - 2, least, POOLED_DEGREES) * (1 - alone)
        telling = telling + alone * (degrees - telling)
        own = own + alone * (np.where(np.isfinite(direct.variance), direct.variance, own) - own)
        unit = np.where(alone == 1, own, _blend(prior, weight, own, telling))
        found = _blend_degrees(weight, shared, telling, whole)
        return SizedEstimate(direct, pooled, unit, model_unit, found, alone, typical)

    def _by_area(
        self, direct: DirectEstimate, whole: DirectEstimate, spread: Floats, pooled: Floats
    ) -> tuple[Floats | float, Floats | float, Floats | float]:
        """A factor on each area's pooled variance, its `typical` value, and a cap on its own degrees.

        Even a few clusters have rows enough to show that their variance within clusters is unlike the other
        areas'. That acts only on the `share` of the variance that lies within clusters.
        """
        if not direct.design.clustered:
            return 1.0, 0.0, np.inf
        (squares, degrees), within = direct.within_clusters, spread_within_clusters(direct)
        share = np.minimum(divide(within, np.nan_to_num(spread)), 1)
        return 1 + share * (divide(squares, within) - degrees) / (POOLED_DEGREES + degrees), 0.0, np.inf

    def errors(
        self, value: Floats, unit: Floats, squared_bias: Floats | float, level: float, like: SizedEstimate
    ) -> tuple[Floats, Floats, Floats]:
        """The root of the MSE, and the limits, where the variance is known as well as `like`'s."""
        se = np.where(np.isnan(value), np.nan, np.sqrt(unit + squared_bias))
        reach = t_quantile(like.degrees, level) * se
        return se, value - reach, value + reach


class Amount(MeanScale):
    """Of an amount that is never negative. If skewed, areas share a CV, and the limits are a gamma's."""

    least = 0.0

    def _by_area(
        self, direct: DirectEstimate, whole: DirectEstimate, spread: Floats, pooled: Floats
    ) -> tuple[Floats | float, Floats | float, Floats | float]:
        seen, mean = ~np.isnan(direct.value), self.centre(whole)
        value, pooled, size = np.nan_to_num(direct.value), np.nan_to_num(pooled), direct.kish * seen
        between = mean_squared_bias(value - mean, pooled, size, seen, 0 * mean)
        square = mean**2 + between
        skewed = (spread > _SKEWED_CV**2 * square) & (mean > 0)
        plain = super()._by_area(direct, whole, spread, pooled)
        if not skewed.any():
            return plain
        # The squared CVs of sampling and of the areas' true values give the shrinkage.
        relative = divide(pooled, square)
        typical = value + (mean - value) * divide(relative, relative + divide(between, mean**2))
        factor = divide(typical**2 * across_areas(size), across_areas(size * typical**2), 1.0)
        # A gamma's kurtosis leaves the variance of n records n/(1 + 3·CV²) degrees of freedom.
        found = factor, typical, direct.degrees / (1 + 3 * relative * direct.degrees)
        factor, typical, cases = (np.where(skewed, a, b) for a, b in zip(found, plain, strict=True))
        return factor, typical, cases

    def errors(
        self, value: Floats, unit: Floats, squared_bias: Floats | float, level: float, like: SizedEstimate
    ) -> tuple[Floats, Floats, Floats]:
        se, lower, upper = super().errors(value, unit, squared_bias, level, like)
        if np.any(skewed := (like.typical > 0) & (value >= 0)):
            # A sample that missed the largest amounts also has too small a variance of its own.
            step = divide((1 + like.alone) * se**2, value + (1 - like.alone) * (like.typical - value))
            limits = gamma_limits(value, se, step, t_quantile(like.degrees, level))
            lower, upper = np.where(skewed, limits, (lower, upper))
        return se, np.maximum(lower, np.minimum(value, 0)), upper


class Proportion(MeanScale):
    """Of a proportion, with Wilson's limits."""

    bounded = True
    least = 0.0

    def variance_function(self, value: Floats) -> Floats:
        return value * (1 - value)

    def centre(self, whole: DirectEstimate) -> Floats:
        return np.nan_to_num(away_from_zero(whole.value, divide(1.0, whole.kish)), nan=0.5)

    def largest_variance(self, whole: DirectEstimate) -> Floats:
        return self.variance_function(self.centre(whole))

    def clipped(self, value: Floats) -> tuple[Floats, Bools]:
        outside = (value < -_ROUNDING) | (value > 1 + _ROUNDING)
        return np.where(value < _ROUNDING, 0.0, np.minimum(value, 1)), outside

    def sized(self, direct: DirectEstimate, whole: DirectEstimate, without_cases: float) -> SizedEstimate:
        # Censoring makes one person's variance larger than the binomial one.
        overall = self.variance_function(np.nan_to_num(whole.value))
        censoring = np.maximum(divide(whole.spread, overall, without_cases), 1.0)
        least, effect = direct.weighting_variance, clustering_effect(direct, whole)
        common = least * censoring * effect
        if direct.design.clustered:
            # Kish's 1 + ρ(b* − 1), with the correlation ρ pooled.
            size = np.nan_to_num(mean_cluster_size(direct, whole), nan=1.0)
            correlation = np.minimum(divide(effect - 1, (size - 1) * (size > 1 + 1e-9)), 1)
            effect = np.maximum(effect + correlation * (direct.cluster_size - size), 1)
        pooled = least * censoring * effect

        binomial = np.nan_to_num(self.variance_function(direct.value))
        cases = np.minimum(direct.cases, direct.n - direct.cases) * (binomial > 0)
        own = divide(np.nan_to_num(direct.unbiased_variance), binomial)
        telling = np.clip(direct.clusters - 1, 0, cases)
        unit, model_unit = (
            np.maximum(_blend(u, POOLED_DEGREES, own, telling), least) for u in (pooled, common)
        )

        # With no other domain to pool with, fewer clusters are enough.
        clusters = direct.degrees * np.where(_is_only_domain(direct), 3, 1)
        design = divide(np.nan_to_num(direct.variance), binomial)
        alone = _standing(np.minimum(clusters, cases))
        # A variance of 0 may be chance in a thin area. In a large one, strata or calibration fix the share.
        alone = alone * ((design > _ROUNDING * least) | (alone == 1))
        unit = unit + alone * (design - unit)
        degrees = np.full_like(whole.value, np.inf)
        if direct.design.clustered:
            own_degrees = telling + alone * (direct.degrees - telling)
            degrees = _blend_degrees(POOLED_DEGREES * (1 - alone), degrees, own_degrees, whole)
        return SizedEstimate(direct, pooled, unit, model_unit, degrees, alone)

    def errors(
        self, value: Floats, unit: Floats, squared_bias: Floats | float, level: float, like: SizedEstimate
    ) -> tuple[Floats, Floats, Floats]:
        rate = away_from_zero(value, unit * (1 - like.alone * (value > 0) * (value < 1)))
        se = np.sqrt(np.minimum(self.variance_function(rate) * unit + squared_bias, 1))
        return se, *wilson_limits(value, unit, squared_bias, level, like.degrees)
