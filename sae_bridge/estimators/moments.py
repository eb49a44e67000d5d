"""The direct estimates that every method starts from, and the variance and bias of any function of them.

F1, F2 and Fc are an area's rates in the older, the newer and the pooled sample, and x1, x2 and xc its means
of the auxiliary. R2 is its region's newer rate. The names are those of Zaman (2024).
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations

import numpy as np

from sae_bridge.estimators.direct import DirectEstimate, pooled_correlation
from sae_bridge.estimators.effective_size import mean_squared_bias
from sae_bridge.estimators.methods import EVERY_METHOD, Method
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.numeric.arrays import Floats, divide
from sae_bridge.survey.design import Deviations

Gradient = Mapping[str, Floats]


class Moments:
    """Every array has the shape [draw, area], or broadcasts to it. `limits_only` skips `se_design`."""

    def __init__(self, occasions: Occasions, *, limits_only: bool = False) -> None:
        self.occasions, self.limits_only = occasions, limits_only
        self.scale = occasions.measure.scale
        self._region = occasions.geography.region
        self._correlations: dict[tuple[str, str], Floats] = {}
        self._area_levels: dict[str, Floats] = {}
        self._changes: dict[object, Floats] = {}

    def for_method(self, name: str) -> "Moments":
        """A one-occasion method sees nothing of the older survey, not even its links to the newer."""
        alone = not EVERY_METHOD[name].uses_older
        return self._newer_alone if alone and self.occasions.sample.own_stratum is not None else self

    @cached_property
    def _newer_alone(self) -> "Moments":
        return Moments(self.occasions.newer_alone(), limits_only=self.limits_only)

    def occasion(self, name: str) -> Occasion:
        return getattr(self.occasions, {"1": "older", "2": "newer", "c": "pooled"}[name[1]])

    def direct(self, name: str) -> DirectEstimate:
        occasion = self.occasion(name)
        if name[0] == "x":
            return occasion.auxiliary
        return (occasion.region if name == "R2" else occasion.area).direct

    def value(self, name: str) -> Floats:
        value = self.direct(name).value
        return value[:, self._region] if name == "R2" else value

    @cached_property
    def level(self) -> Floats:
        """The newer survey's overall value: the level at which variances are pooled."""
        return self.scale.centre(self.occasions.newer.whole.direct)

    def area_level(self, name: str) -> Floats:
        """Each area's value, shrunk towards the overall level by empirical Bayes."""
        if name not in self._area_levels:
            area = self.occasion(name).area
            gap = area.direct.value - self.level
            noise = self.scale.variance_function(self.level) * area.pooled_unit
            spread = mean_squared_bias(gap, noise, area.direct.n, ~np.isnan(gap), 0 * self.level)
            self._area_levels[name] = self.level + gap * divide(spread, spread + np.nan_to_num(noise))
        return self._area_levels[name]

    def slope(self, method: Method, fitted_in: str) -> Floats | None:
        if method.adjustment != "regression":
            return None
        occasion = self.occasion("Fc" if method.strategy == "pooled" else "F2")
        return occasion.area_slope if fitted_in == "area" else occasion.whole_slope

    def design_variance(self, gradient: Gradient) -> Floats:
        """By the delta method. It leaves out any bias."""
        total = Deviations()
        for name in sorted(gradient):
            deviations = self.direct(name).deviations
            total += (deviations.take(self._region) if name == "R2" else deviations) * gradient[name]
        return total.variance

    def correlation(self, first: str, second: str) -> Floats:
        """The correlation of two sampling errors, pooled across areas."""
        if (first, second) not in self._correlations:
            self._correlations[first, second] = pooled_correlation(self.direct(first), self.direct(second))
        return self._correlations[first, second]

    def unit_variance(self, gradient: Gradient, *, own: bool) -> Floats:
        """The delta method on the unit variances: the pooled ones, or with `own` the areas' own too."""

        def unit(name: str) -> Floats:
            occasion = self.occasion(name)
            if name[0] == "x":
                return occasion.auxiliary_variance / self.scale.variance_function(self.level)
            rate = occasion.region if name == "R2" else occasion.area
            return rate.unit if own else rate.pooled_unit

        rest: Floats | float = 0.0
        gradient = dict(gradient)
        if "R2" in gradient:
            # R2 = share·F2 + the other areas' part, which is taken as independent of F2.
            on_region = gradient.pop("R2")
            share = divide(self.direct("F2").size, self.direct("R2").size[:, self._region])
            gradient["F2"] = gradient.get("F2", 0.0) + on_region * share
            rest = on_region**2 * np.maximum(unit("R2")[:, self._region] - share**2 * unit("F2"), 0)
        scaled = {name: slope * np.sqrt(unit(name)) for name, slope in gradient.items()}
        total = sum(error**2 for error in scaled.values())
        for a, b in combinations(sorted(scaled), 2):
            product = scaled[a] * scaled[b]
            total = total + np.where(product == 0, 0, 2 * product * self.correlation(a, b))
        return rest + np.maximum(total, 0)

    def lacking(self, gradient: Gradient) -> Floats:
        """How far down and up the strata that an area's samples lack could move its estimate."""
        shifts = np.zeros((2, 1, 1))
        for name in sorted(gradient.keys() & {"F1", "F2"}):
            if (own := self.occasion(name).lacking).any():
                shifts = shifts + own * np.maximum(np.nan_to_num(gradient[name]), 0)
        return shifts

    @cached_property
    def _synthetic_bias(self) -> Floats:
        """The mean squared distance of an area's rate from its region's."""
        direct, region = self.direct("F2"), self.value("R2")
        one = np.ones_like(region)
        variance = self.scale.variance_function(region) * self.unit_variance(
            {"F2": one, "R2": -one}, own=False
        )
        gap = direct.value - region
        among_others = direct.n < self.direct("R2").n[:, self._region]
        # With no two areas of a region to compare, take the largest spread that rates can have.
        largest = self.scale.largest_variance(self.occasions.newer.whole.direct)
        bias = mean_squared_bias(gap, variance, direct.n, among_others & ~np.isnan(gap), largest)
        return bias * (np.bincount(self._region)[self._region] > 1)

    def _typical_change(self, slope: Floats | None, weight: Floats) -> Floats:
        """The root mean squared change of an area's rate, less `slope` times that of its auxiliary."""
        older, newer = (np.nan_to_num(self.occasion(name).whole.direct.value) for name in ("F1", "F2"))
        spread = {
            "F1": np.sqrt(self.scale.variance_function(older)),
            "F2": -np.sqrt(self.scale.variance_function(newer)),
        }
        gap = self.value("F1") - self.value("F2")
        if slope is not None:
            step = slope * (self.value("x2") - self.value("x1"))
            on_x = np.where(np.isnan(step), 0, slope) * np.sqrt(self.scale.variance_function(self.level))
            gap, spread = gap + np.nan_to_num(step), spread | {"x1": -on_x, "x2": on_x}
        n1, n2 = self.direct("F1").n, self.direct("F2").n
        variance, size = self.unit_variance(spread, own=False), weight * divide(n1 * n2, n1 + n2)
        return np.sqrt(mean_squared_bias(gap, variance, size, ~np.isnan(gap), (older - newer) ** 2))

    def _change(self, adjusted_by: Method | None = None) -> Floats:
        """The typical change, or what is left of it after a regression or ratio on both occasions."""
        key = adjusted_by and ("ratio" if adjusted_by.adjustment == "ratio" else adjusted_by.strategy)
        if key not in self._changes:
            slope, weight = self.slope(adjusted_by, "overall") if adjusted_by else None, np.ones(1)
            known_mean = self.occasions.geography.auxiliary_mean
            if adjusted_by and adjusted_by.adjustment == "ratio" and known_mean is not None:
                slope, size = (
                    divide(self.area_level("F2"), known_mean, np.nan),
                    np.abs(np.nan_to_num(known_mean)),
                )
                # A small X magnifies its area's noise, which would swamp what the other areas show.
                weight = np.minimum(divide(size * np.count_nonzero(size), size.sum()), 1) ** 2
            self._changes[key] = self._typical_change(slope, weight)
        return self._changes[key]

    @cached_property
    def _older_share_of_pool(self) -> Floats:
        pooled = self.direct("Fc")
        weight = pooled.subsample.weight.copy()
        weight[self.occasions.sample.older :] = 0
        return divide(pooled.sum(weight), pooled.weight)

    def squared_bias(self, method: Method, gradient: Gradient, plain: Floats) -> Floats:
        """For the area's newer rate, from borrowing the region's rate and the older survey's.

        `plain` is the share of the estimate that no auxiliary adjusts.
        """
        bias = np.zeros_like(self.level)
        if "R2" in gradient:
            bias = bias + gradient["R2"] ** 2 * self._synthetic_bias
        if not method.two_occasions:
            return bias
        older = gradient["Fc"] * self._older_share_of_pool if "Fc" in gradient else gradient["F1"]
        change = self._change()
        if method.uses_auxiliary and method.strategy != "s2":
            # The auxiliary adjusts the older rate too. The two parts' biases are taken to have one sign.
            change = plain * change + (1 - plain) * self._change(method)
        return bias + (older * change) ** 2
