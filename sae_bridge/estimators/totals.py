"""Totals by area, from any method's means."""

from typing import Any

import numpy as np

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.numeric.arrays import Floats, divide
from sae_bridge.numeric.intervals import normal_quantile

_SCALED = ("estimate", "se", "lower", "upper", "se_design")


def as_totals(
    means: dict[str, Any],
    direct: DirectEstimate,
    sizes: Floats | None,
    level: float,
    *,
    signed: bool,
    own: bool,
) -> dict[str, Any]:
    """The means of a single draw times the known `sizes`, or else times the sums of the weights.

    That sum has an error too: the part of the direct total's variance that the direct mean's does not
    explain. It is skewed, so its limits are taken on the log scale, and joined to the mean's by Zou and
    Donner's (2008) rule. `own` says that the means are the direct ones.
    """
    size = np.where(direct.weight[0] > 0, direct.weight[0], np.nan) if sizes is None else sizes
    totals = {name: means[name] * size for name in _SCALED if name in means}
    if sizes is not None:
        return totals
    variance, value = direct.total.variance[0], totals["estimate"]
    further = np.maximum(variance - size**2 * direct.taylor_variance[0], 0)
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
    return totals | {
        "se": np.sqrt(totals["se"] ** 2 + further),
        "lower": lower if signed else np.clip(lower, np.minimum(value, 0), None),
        "upper": value + np.hypot(totals["upper"] - value, away),
        "se_design": np.sqrt(variance) * np.where(np.isnan(value) | (not own), np.nan, 1),
    }
