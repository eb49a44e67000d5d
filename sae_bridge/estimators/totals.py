"""Totals by area, from any method's means."""

from typing import Any

import numpy as np

from sae_bridge.estimators.scales import SizedEstimate
from sae_bridge.numeric.arrays import Floats, divide
from sae_bridge.numeric.intervals import gamma_limits, normal_quantile, t_quantile

_SCALED = ("estimate", "se", "lower", "upper", "se_design")


def as_totals(
    means: dict[str, Any],
    sized: SizedEstimate,
    sizes: Floats | None,
    level: float,
    *,
    signed: bool,
    own: bool,
) -> dict[str, Any]:
    """The means of a single draw times the known `sizes`, or else times the sums of the weights.

    That sum has an error too: the part of the direct total's variance that the direct mean's does not
    explain. It is skewed, so its limits are taken on the log scale, and joined to the mean's by Zou and
    Donner's (2008) rule. `own` says that the means are the direct ones. A domain that stands alone then
    takes the design's variance of its total.
    """
    direct = sized.direct
    size = np.where(direct.weight[0] > 0, direct.weight[0], np.nan) if sizes is None else sizes
    totals = {name: means[name] * size for name in _SCALED if name in means}
    if sizes is not None:
        return totals
    variance, value = direct.total.variance[0], totals["estimate"]
    of_mean = size**2 * direct.taylor_variance[0]
    further = np.maximum(variance - of_mean, 0)
    if own:
        # Under sampling by size, the errors of the mean and of the summed weights largely cancel.
        weight = divide(direct.degrees[0], np.nan_to_num(of_mean + further))
        left = np.sqrt(divide(np.nansum(weight * variance), np.nansum(weight * (of_mean + further)), 1.0))
        totals["se"] = totals["se"] * left
        totals |= {name: value + left * (totals[name] - value) for name in ("lower", "upper")}
    relative = np.minimum(divide(further, direct.total.value[0] ** 2), 1)
    further = np.maximum(further * own, relative * value**2)
    z = normal_quantile(level)
    away, towards = (
        np.abs(value) * np.expm1(z * np.sqrt(relative)),
        -np.abs(value) * np.expm1(-z * np.sqrt(relative)),
    )
    if signed:
        away = towards = np.maximum(away, z * np.sqrt(further))
    lower = value - np.hypot(value - totals["lower"], towards)
    totals |= {
        "se": np.sqrt(totals["se"] ** 2 + further),
        "lower": lower if signed else np.clip(lower, np.minimum(value, 0), None),
        "upper": value + np.hypot(totals["upper"] - value, away),
        "se_design": np.sqrt(variance) * np.where(np.isnan(value) | (not own), np.nan, 1),
    }
    if own:
        se, t = totals["se_design"], t_quantile(sized.degrees, level)[0]
        limits = np.array([value - t * se, value + t * se])
        if not signed:
            limits = gamma_limits(value, se, divide(2 * variance, value), t)
        alone = sized.alone[0]
        for name, design in zip(("se", "lower", "upper"), (se, *limits), strict=True):
            totals[name] = np.where(alone > 0, alone * design + (1 - alone) * totals[name], totals[name])
    return totals
