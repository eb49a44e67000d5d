"""The estimators that divide by known sizes, for a single sample (Rao and Molina 2015, chapters 2 and 3)."""

import numpy as np

from sae_bridge.analyses.indicators.options import VariableOptions
from sae_bridge.errors import InputError, listing
from sae_bridge.estimators.effective_size import mean_squared_bias
from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.flags import CLIPPED
from sae_bridge.estimators.methods import Method
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.totals import as_totals
from sae_bridge.numeric.arrays import Floats, divide
from sae_bridge.survey.design import Sandwich

_FIELDS = ("estimate", "se", "lower", "upper", "se_design")


def horvitz_thompson(moments: Moments, method: Method, options: VariableOptions) -> Estimates:
    """Σwy/N. Without weights, each area is taken as a simple random sample."""
    found = _horvitz_thompson(moments, options)
    (value, clipped), (lower, _), (upper, _) = (
        moments.scale.clipped(found[name]) for name in ("estimate", "lower", "upper")
    )
    return Estimates(value, found["se"], lower, upper, found["se_design"], flags={CLIPPED: clipped})


def _horvitz_thompson(moments: Moments, options: VariableOptions) -> dict[str, Floats]:
    occasions, sizes = moments.occasions, moments.occasions.geography.sizes
    own, direct = occasions.newer.area, occasions.newer.area.direct
    errors = moments.scale.errors(direct.value, own.unit, 0.0, options.level, own)
    means = dict(zip(_FIELDS, (direct.value, *errors), strict=False))
    if sizes is not None and (over := direct.n[0] > sizes).any():
        names = listing(np.array(occasions.geography.names)[over])
        raise InputError(f"sizes is smaller than the sample in {names}. Give the number in the population.")
    if not options.weighted:
        if not options.unclustered:
            return means | {"se_design": np.sqrt(direct.variance) + 0 * direct.value}
        sampled = 0 if sizes is None else divide(direct.n, sizes)
        return means | {
            "se_design": np.sqrt((1 - sampled) * divide(direct.spread, direct.n - 1, np.nan))
            + 0 * direct.value
        }
    if sizes is None:
        raise InputError("method='horvitz-thompson' divides by each area's population. Give those as sizes.")
    totals = as_totals(
        {name: v[0] for name, v in means.items()},
        own,
        None,
        options.level,
        signed=occasions.measure.signed,
        own=True,
    )
    if options.unclustered:
        # The weights are all that is known of the design, so records count as drawn independently.
        weight = direct.subsample.weight
        variance = direct.sum(weight * (weight - 1) * direct.total.influence**2)[0]
        totals["se_design"] = np.sqrt(np.where(variance >= 0, variance, np.nan)) + 0 * totals["estimate"]
    return {name: divide(values, sizes, np.nan)[None] for name, values in totals.items()}


def post_stratified_synthetic(moments: Moments, method: Method, options: VariableOptions) -> Estimates:
    """Each post-stratum's mean over all areas, Σwy/N, averaged with the area's own shares of them."""
    value, variance, bias = _synthetic(moments, options)
    return _with_errors(moments, options, value, variance, bias, np.sqrt(variance), {})


def sample_size_dependent(moments: Moments, method: Method, options: VariableOptions) -> Estimates:
    """The two mixed by ψ = min(1, Σw/(δN)) (Drew, Singh and Choudhry 1982)."""
    synthetic, variance, bias = _synthetic(moments, options)
    direct, sizes = _horvitz_thompson(moments, options), moments.occasions.geography.sizes
    assert sizes is not None
    psi = np.minimum(divide(moments.direct("F2").weight, options.delta * sizes), 1)
    value = psi * np.nan_to_num(direct["estimate"]) + (1 - psi) * synthetic
    variance = (psi * np.nan_to_num(direct["se"])) ** 2 + (1 - psi) ** 2 * variance
    return _with_errors(
        moments, options, value, variance, (1 - psi) ** 2 * bias, np.nan * value, {"psi": psi}
    )


def _synthetic(moments: Moments, options: VariableOptions) -> tuple[Floats, Floats, Floats]:
    """The estimate, its design variance, and its squared bias averaged over areas."""
    occasions, scale = moments.occasions, moments.scale
    sizes, own, whole = occasions.geography.class_sizes, occasions.newer.area, occasions.newer.whole.direct
    assert sizes is not None
    if not options.weighted:
        raise InputError(
            "The post-stratified synthetic estimate needs weights that add up to the population. Read the "
            "survey with weight=, or give post_totals."
        )
    # Records with no area are left out, as the sizes may not count them.
    direct, classes = own.direct, occasions.sample.variables["class"][own.direct.subsample.rows]
    totals = np.bincount(classes, direct.total.linearised, sizes.shape[1])
    shares = divide(divide(sizes, sizes.sum(axis=1, keepdims=True), np.nan), sizes.sum(axis=0))
    by_class = Sandwich(direct.design, direct.subsample.rows, direct.total.linearised, classes)
    covariance = by_class.covariance(np.eye(classes.max() + 1, sizes.shape[1]))
    value, variance = shares @ totals, np.sum(shares @ covariance * shares, axis=1)
    gap = direct.value - value
    noise = scale.variance_function(scale.clipped(value)[0]) * own.pooled_unit
    bias = mean_squared_bias(gap, noise, direct.n, ~np.isnan(gap), scale.largest_variance(whole))
    return value[None], variance[None], bias


def _with_errors(
    moments: Moments,
    options: VariableOptions,
    raw: Floats,
    variance: Floats,
    bias: Floats,
    se_design: Floats,
    details: dict[str, Floats],
) -> Estimates:
    scale, whole = moments.scale, moments.occasions.newer.whole
    value, clipped = scale.clipped(raw)
    # A sample with no case has no design variance, but is no more precise than its weights allow.
    least = whole.direct.weighting_variance * scale.bounded
    unit = np.maximum(divide(variance, scale.variance_function(value)), least)
    se, lower, upper = scale.errors(value, unit, bias, options.level, whole)
    return Estimates(value, se, lower, upper, se_design, details, {CLIPPED: clipped})
