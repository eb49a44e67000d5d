"""The direct quantities F1, F2, Fc, R2, x1, x2 and xc, and the variance and bias of any function of them."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from sae_bridge.estimators.direct import DirectEstimate, pooled_correlation
from sae_bridge.estimators.effective_size import mean_squared_bias
from sae_bridge.estimators.methods import EVERY_METHOD, Method
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.estimators.two_occasion.formulas import Combined
from sae_bridge.numeric.arrays import Floats, divide

Gradient = Mapping[str, Floats]


class Moments:
    """Every array has the shape [draw, area], or broadcasts to it. A study wants `limits_only`."""

    def __init__(self, occasions: Occasions, *, limits_only: bool = False) -> None:
        self.occasions, self.limits_only = occasions, limits_only
        self.scale = occasions.measure.scale
        self._region = occasions.geography.region
        self._covariances: dict[tuple[str, str, bool], Floats] = {}
        self._correlations: dict[tuple[str, str], Floats] = {}
        self._area_levels: dict[str, Floats] = {}
        self._changes_after_regression: dict[str, Floats] = {}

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
        """Each area's value, drawn towards the overall level as far as it is noise."""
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

    def _covariance(self, first: str, second: str, *, taylor: bool) -> Floats:
        first, second = sorted((first, second), key=lambda name: (name == "R2", name))
        taylor = taylor or self.occasions.options.variance_method == "taylor"
        if (first, second, taylor) not in self._covariances:
            directs = self.direct(first), self.direct(second)
            if first == second:
                result = directs[0].taylor_variance if taylor else directs[0].variance
            else:
                result = directs[0].covariance(directs[1], taylor=taylor)
            self._covariances[first, second, taylor] = result[:, self._region] if first == "R2" else result
        return self._covariances[first, second, taylor]

    def design_variance(self, gradient: Gradient) -> Floats:
        """The textbook variance, which leaves out any bias."""
        return _quadratic_form(gradient, lambda a, b: self._covariance(a, b, taylor=False))

    def correlation(self, first: str, second: str) -> Floats:
        """The correlation of two sampling errors, pooled across areas."""
        if (first, second) not in self._correlations:
            covariances = self._covariance(first, second, taylor=True)
            self._correlations[first, second] = pooled_correlation(
                self.direct(first), self.direct(second), covariances
            )
        return self._correlations[first, second]

    def unit_variance(self, gradient: Gradient, *, own: bool) -> Floats:
        """The honest variance over V(level). Without `own`, no area's own noise enters it."""

        def unit(name: str) -> Floats:
            occasion = self.occasion(name)
            if name[0] == "x":
                return occasion.auxiliary_variance / self.scale.variance_function(self.level)
            rate = occasion.region if name == "R2" else occasion.area
            return rate.unit if own else rate.pooled_unit

        rest: Floats | float = 0.0
        gradient = dict(gradient)
        if "R2" in gradient:
            # The region's rate is the area's own share of it, plus an independent rest.
            on_region = gradient.pop("R2")
            share = self._share_of_region
            gradient["F2"] = gradient.get("F2", 0.0) + on_region * share
            rest = on_region**2 * np.maximum(unit("R2")[:, self._region] - share**2 * unit("F2"), 0)
        scaled = {name: slope * np.sqrt(unit(name)) for name, slope in gradient.items()}
        one = np.ones_like(self.level)
        return rest + _quadratic_form(scaled, lambda a, b: one if a == b else self.correlation(a, b))

    @cached_property
    def _share_of_region(self) -> Floats:
        return divide(self.direct("F2").size, self.direct("R2").size[:, self._region])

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

    def _typical_change(self, slope: Floats | None = None, weight: Floats | float = 1.0) -> Floats:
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

    @cached_property
    def _change(self) -> Floats:
        return self._typical_change()

    @cached_property
    def _change_after_ratio(self) -> Floats:
        known_mean = self.occasions.geography.auxiliary_mean
        assert known_mean is not None
        size = np.abs(np.nan_to_num(known_mean))
        # A small X magnifies its area's noise, which would swamp what the other areas show.
        weight = np.minimum(divide(size * np.count_nonzero(size), size.sum()), 1) ** 2
        return self._typical_change(divide(self.area_level("F2"), known_mean, np.nan), weight)

    def _adjusted_change(self, method: Method) -> Floats:
        """The change that is left once the method's regression or ratio has adjusted both occasions."""
        if method.adjustment == "ratio":
            return self._change_after_ratio
        if method.strategy not in self._changes_after_regression:
            slope = self.slope(method, "overall")
            self._changes_after_regression[method.strategy] = self._typical_change(slope)
        return self._changes_after_regression[method.strategy]

    @cached_property
    def _older_share_of_pool(self) -> Floats:
        pooled = self.direct("Fc")
        weight = pooled.subsample.weight.copy()
        weight[self.occasions.sample.older :] = 0
        return divide(pooled.sum(weight), pooled.weight)

    def squared_bias(self, method: Method, combined: Combined) -> Floats:
        """What leaning on the region and on the older survey costs, for the area's newer rate."""
        bias, gradient = np.zeros_like(self.level), combined.estimate.gradient
        if "R2" in gradient:
            bias = bias + gradient["R2"] ** 2 * self._synthetic_bias
        if not method.two_occasions:
            return bias
        older = gradient["Fc"] * self._older_share_of_pool if "Fc" in gradient else gradient["F1"]
        change = self._change
        if method.uses_auxiliary and method.strategy != "s2":
            # The older rate is adjusted too. Roots add, as both parts of a composite may err the same way.
            plain = np.where(combined.unadjusted, 1, combined.psi)
            change = plain * change + (1 - plain) * self._adjusted_change(method)
        return bias + (older * change) ** 2


def _quadratic_form(gradient: Gradient, matrix: Callable[[str, str], Floats]) -> Floats:
    total = np.zeros(())
    for a, b in combinations_with_replacement(sorted(gradient), 2):
        factor = gradient[a] * gradient[b] * (1 if a == b else 2)
        total = total + np.where(factor == 0, 0, factor * matrix(a, b))
    return np.maximum(total, 0)
