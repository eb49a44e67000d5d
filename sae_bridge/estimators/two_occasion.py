"""The design-based estimators of Zaman (2024). Direct, synthetic and composite use one occasion.

Each formula returns its value with its derivatives, from which the delta method gives the variance. Equation
numbers are Zaman's, and docs/methods/mortality.md has the table of methods.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.flags import CLIPPED, NO_RATIO, NO_SLOPE
from sae_bridge.estimators.methods import METHODS, Method
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.numeric.arrays import Bools, Floats, divide

# The weights of a composite on two occasions are improved in turn, until they move less than this.
_SETTLED, _MOST_ROUNDS = 1e-10, 200


@dataclass(frozen=True)
class Linearised:
    """A value, and its derivative with respect to each direct quantity: F1, F2, Fc, R2, x1, x2, xc."""

    value: Floats
    gradient: Mapping[str, Floats]


@dataclass(frozen=True)
class Combined:
    """An estimate before clipping, the weights that it took, and where the auxiliary could not be used."""

    estimate: Linearised
    alpha: Floats
    psi: Floats
    unadjusted: Bools

    def squared_bias(self, moments: Moments, method: Method) -> Floats:
        return moments.squared_bias(method, self.estimate.gradient, np.where(self.unadjusted, 1, self.psi))


def _chain(value: Floats, *parts: tuple[Floats, Linearised]) -> Linearised:
    gradient: dict[str, Floats] = {}
    for derivative, part in parts:
        for name, inner in part.gradient.items():
            gradient[name] = gradient.get(name, 0.0) + derivative * inner
    return Linearised(value, gradient)


def mix(weight: Floats, first: Linearised, second: Linearised) -> Linearised:
    """weight·first + (1 − weight)·second. A part with no weight may be missing."""
    value = np.where(weight == 0, 0, weight * first.value) + np.where(
        weight == 1, 0, (1 - weight) * second.value
    )
    return _chain(value, (weight, first), (1 - weight, second))


def regression(
    rate: Linearised, x: Linearised, known_mean: Floats, slope: Floats
) -> tuple[Linearised, Bools]:
    """F + β(X − x) (2.34, 2.39), or F where β or x is missing."""
    step = slope * (known_mean - x.value)
    unusable = np.isnan(step)
    parts = (np.ones_like(step), rate), (np.where(unusable, 0, -slope), x)
    return _chain(rate.value + np.where(unusable, 0, step), *parts), unusable


def ratio(rate: Linearised, x: Linearised, known_mean: Floats, *, exact: bool) -> tuple[Linearised, Bools]:
    """F·X/x (2.36), or F where x or X is zero or missing.

    At the true rate θ, the error is exactly (X/x)·(F − θ) − (θ/x)·(x − X). With `exact`, those two factors
    stand for the derivatives, which mislead when x is far from X.
    """
    factor = divide(known_mean, x.value, np.nan)
    unusable = np.isnan(factor * rate.value) | (factor == 0)
    factor = np.where(unusable, 1, factor)
    value = rate.value * factor
    on_x = np.where(unusable, 0, -divide(rate.value if exact else value, x.value))
    return _chain(value, (factor, rate), (on_x, x)), unusable


def combine(
    method: Method,
    direct: Mapping[str, Floats],
    alpha: Floats | float,
    psi: Floats | float,
    known_mean: Floats | None = None,
    slope: Floats | None = None,
    *,
    exact: bool = False,
) -> Combined:
    """A method's estimate from the direct quantities, which are NaN where an area was not seen."""

    def quantity(name: str) -> Linearised:
        return Linearised(direct[name], {name: np.ones_like(direct[name])})

    def base(letter: str) -> Linearised:
        if method.strategy == "s3":
            return mix(alphas, quantity(letter + "1"), quantity(letter + "2"))
        return quantity(letter + ("c" if method.strategy == "pooled" else "2"))

    unseen = np.isnan(direct["Fc" if method.strategy == "pooled" else "F2"])
    alphas, psis = np.zeros(unseen.shape), np.zeros(unseen.shape)
    if method.uses_alpha:
        alphas = np.where(np.isnan(direct["F1"]), 0.0, np.where(unseen, 1.0, alpha))

    estimate = rate = base("F")
    unadjusted = np.zeros(unseen.shape, bool)
    if method.adjustment == "synthetic":
        estimate = quantity("R2")
    elif known_mean is not None and method.adjustment == "ratio":
        estimate, unadjusted = ratio(rate, base("x"), known_mean, exact=exact)
    elif known_mean is not None and slope is not None:
        estimate, unadjusted = regression(rate, base("x"), known_mean, slope)
    if method.composite:
        psis = np.where(np.isnan(rate.value), 0.0, psi)
        estimate = mix(psis, rate, estimate)
    if method.strategy == "s2":
        estimate = mix(alphas, quantity("F1"), estimate)
    return Combined(estimate, alphas, psis, unadjusted & ~np.isnan(rate.value))


def quantities(method: Method) -> list[str]:
    """The direct quantities that a method reads."""
    occasions = {"newer": "2", "s2": "12", "s3": "12", "pooled": "c"}[method.strategy]
    names = ["F" + occasion for occasion in occasions]
    if method.uses_auxiliary:
        names += ["x" + occasion for occasion in ("2" if method.strategy == "s2" else occasions)]
    return [*names, "R2"] if method.adjustment == "synthetic" else names


def design_based(moments: Moments, method: Method, options: DomainOptions) -> Estimates:
    known_mean = moments.occasions.geography.auxiliary_mean
    direct = {quantity: moments.value(quantity) for quantity in quantities(method)}
    slope = moments.slope(method, options.slope)
    alpha, psi = _weights(moments, method, direct, options)
    combined = combine(method, direct, alpha, psi, known_mean, slope)
    scale = moments.scale
    value, clipped = scale.clipped(combined.estimate.value)

    steady = combined
    if method.adjustment == "ratio":
        rates = {name: _for_a_ratio(moments, name) for name in direct if name[0] == "F"}
        steady = combine(method, direct | rates, alpha, psi, known_mean, exact=True)
    unit = moments.unit_variance(steady.estimate.gradient, own=True)
    if scale.bounded:
        # No estimate is less precise than one row, though a ratio's linearisation says so when x is near 0.
        unit = np.minimum(unit, 1)
    like = moments.occasion("Fc" if method.strategy == "pooled" else "F2").area
    se, lower, upper = scale.errors(value, unit, steady.squared_bias(moments, method), options.level, like)
    down, up = moments.lacking(steady.estimate.gradient)
    if down.any() or up.any():
        se = np.hypot(se, np.maximum(-down, up))
        lower, upper = np.maximum(lower + down, np.minimum(lower, scale.least)), scale.clipped(upper + up)[0]
    if moments.limits_only:
        return Estimates(value, se, lower, upper, np.full(value.shape, np.nan))
    se_design = np.where(
        np.isnan(value), np.nan, np.sqrt(moments.design_variance(combined.estimate.gradient))
    )

    details = {"alpha": combined.alpha} if method.uses_alpha else {}
    if method.composite:
        details["psi"] = combined.psi
    if slope is not None:
        details["slope"] = slope
    if method == METHODS["direct"] and scale.bounded:
        details["effective_n"] = divide(1.0, unit, np.inf)
    details = {key: np.where(np.isnan(value), np.nan, values) for key, values in details.items()}
    flags = {
        NO_RATIO if method.adjustment == "ratio" else NO_SLOPE: combined.unadjusted,
        CLIPPED: clipped,
        options.wording.no_jackknife: ~np.isnan(value) & np.isnan(se_design),
    }
    return Estimates(value, se, lower, upper, se_design, details, flags)


def _for_a_ratio(moments: Moments, name: str) -> Floats:
    """θ in a ratio's error term (θ/x)·(x − X): the area's shrunken rate.

    The unit variance of x is relative to V(overall rate), and the limits multiply it by V(area's rate). The
    root of their ratio undoes that.
    """
    own, function = moments.area_level(name), moments.scale.variance_function
    return own * np.sqrt(divide(function(moments.level), function(own)))


def _weights(
    moments: Moments, method: Method, direct: dict[str, Floats], options: DomainOptions
) -> tuple[Floats, Floats]:
    """α and ψ: as given, or those with the least MSE that pooled quantities and sample sizes predict."""
    known_mean = moments.occasions.geography.auxiliary_mean
    given = (options.alpha, options.psi)
    weights = [np.full_like(moments.level, 0.5 if weight == "auto" else weight) for weight in given]
    free = [i for i, used in enumerate((method.uses_alpha, method.composite)) if used and given[i] == "auto"]
    if not free:
        return weights[0], weights[1]

    expected = {name: moments.level + 0 * values for name, values in direct.items()}
    if known_mean is not None:
        expected |= {name: known_mean + 0 * values for name, values in direct.items() if name[0] == "x"}
    slope = moments.slope(method, "overall")

    def mse(index: int, weight: float) -> Floats:
        trial = [np.array(weight) if i == index else weights[i] for i in (0, 1)]
        combined = combine(method, expected, trial[0], trial[1], known_mean, slope)
        unit = moments.unit_variance(combined.estimate.gradient, own=False)
        return moments.scale.variance_function(moments.level) * unit + combined.squared_bias(moments, method)

    for _ in range(_MOST_ROUNDS if len(free) == 2 else 1):
        moved = 0.0
        for index in reversed(free):
            # The MSE is a parabola in each weight, so three points give its lowest.
            at_0, at_half, at_1 = (mse(index, weight) for weight in (0.0, 0.5, 1.0))
            curve = 2 * (at_0 - 2 * at_half + at_1)
            lowest = np.clip(0.5 + divide(at_0 - at_1, 2 * curve), 0, 1)
            best = np.where(curve > 1e-12 * at_half, lowest, weights[index])
            moved = max(moved, float(np.abs(best - weights[index]).max()))
            weights[index] = best
        if moved < _SETTLED:
            break
    return weights[0], weights[1]
