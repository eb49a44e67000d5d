"""The design-based methods' estimates, errors and limits."""

import numpy as np

from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.flags import CLIPPED, NO_RATIO, NO_SLOPE
from sae_bridge.estimators.methods import METHODS, Method
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.two_occasion.formulas import Combined, combine, quantities
from sae_bridge.estimators.two_occasion.moments import Moments
from sae_bridge.numeric.arrays import Floats, divide

# The weights of a composite on two occasions are improved in turn, until they move less than this.
_SETTLED, _MOST_ROUNDS = 1e-10, 200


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
    whole = moments.occasions.newer.whole.direct
    se, lower, upper = scale.errors(value, unit, moments.squared_bias(method, steady), options.level, whole)
    if moments.limits_only:
        return Estimates(value, se, lower, upper, np.full(value.shape, np.nan))
    se_design = np.where(
        np.isnan(value), np.nan, np.sqrt(moments.design_variance(combined.estimate.gradient))
    )

    details = _details(method, combined, slope)
    if method == METHODS["direct"] and scale.bounded:
        details["effective_n"] = divide(1.0, unit, np.inf)
    details = {key: np.where(np.isnan(value), np.nan, values) for key, values in details.items()}
    flags = {
        NO_RATIO if method.adjustment == "ratio" else NO_SLOPE: combined.unadjusted,
        CLIPPED: clipped,
        options.wording.no_jackknife: ~np.isnan(value) & np.isnan(se_design),
    }
    return Estimates(value, se, lower, upper, se_design, details, flags)


def _details(method: Method, combined: Combined, slope: Floats | None) -> dict[str, Floats]:
    details = {}
    if method.uses_alpha:
        details["alpha"] = combined.alpha
    if method.composite:
        details["psi"] = combined.psi
    if slope is not None:
        details["slope"] = slope
    return details


def _for_a_ratio(moments: Moments, name: str) -> Floats:
    """The rate that multiplies the error of x: the area's own, without its noise.

    A unit variance is later multiplied by V of the area's rate, but that of x is over V of the overall one.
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
        return moments.scale.variance_function(moments.level) * unit + moments.squared_bias(method, combined)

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
