"""The generalised variance function ψ = c·n^b, which replaces each area's own noisy variance."""

import numpy as np
from scipy.optimize import brentq

from sae_bridge.errors import InputError

_STEEPEST, _FLATTEST = -2.0, 0.0
# How many standard errors from −1 the fitted power must lie before it is used at all.
_EVIDENCE = 3


def smoothed_variances(psi: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's ψ from its sample size, and the formula. Rows whose `psi` is missing teach nothing.

    A variance from n units is about ψ·χ²/(n − 1), so this is a gamma regression with weights n − 1. With
    b = −1, c is the pooled variance of a unit.
    """
    known = ~np.isnan(psi)
    if (psi > 0).sum() < 3:
        raise InputError("smooth_variance needs at least 3 areas with a positive variance to learn from.")
    freedom = np.maximum(size - 1, size / 10)[known]
    weight = freedom / freedom.sum()
    centre = weight @ np.log(size[known])
    logs = np.log(size) - centre
    power = _power(psi[known], logs[known], weight)
    factor = weight @ (psi[known] * np.exp(-power * logs[known]))
    return factor * np.exp(power * logs), f"{factor:.4g}·(n/{np.exp(centre):.4g})^{power:.3f}"


def _power(psi: np.ndarray, logs: np.ndarray, weight: np.ndarray) -> float:
    """b, drawn towards −1 by its own uncertainty. `logs` are centred."""
    if np.ptp(logs) < 1e-9:
        return -1.0

    def residuals(power: float) -> np.ndarray:
        ratio = psi * np.exp(-power * logs)
        return ratio / (weight @ ratio) - 1

    def score(power: float) -> float:
        return float((weight * logs) @ residuals(power))

    if score(_STEEPEST) <= 0 or score(_FLATTEST) >= 0:
        power = _STEEPEST if score(_STEEPEST) <= 0 else _FLATTEST
    else:
        power = brentq(score, _STEEPEST, _FLATTEST, xtol=1e-14)
    # The sandwich variance HC3 (MacKinnon and White 1985), as a few large areas hold most of the weight.
    information = weight @ logs**2
    leverage = weight * (1 + logs**2 / information)
    terms = weight * logs * residuals(power) / np.maximum(1 - leverage, 1e-6)
    noise, gap = _EVIDENCE**2 * (terms @ terms) / information**2, power + 1
    return -1.0 if gap**2 <= noise else float(power - noise / gap)
