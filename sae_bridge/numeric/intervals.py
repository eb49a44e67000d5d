"""Confidence limits from an estimate and its error."""

import numpy as np
from scipy.special import ndtri, stdtrit

from sae_bridge.numeric.arrays import Floats, divide


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval: 1.96 for 0.95."""
    return float(-ndtri((1 - level) / 2))


def normal_limits(estimate: Floats | float, se: Floats | float, level: float) -> Floats:
    """The lower and the upper limit, on a new first axis. On another scale, transform them back."""
    reach = normal_quantile(level) * se
    return np.array([estimate - reach, estimate + reach])


def t_quantile(degrees: Floats | float, level: float) -> Floats:
    """Student's, at the nearest whole degrees. It is slow, so each distinct value is found once."""
    distinct, at = np.unique(np.round(degrees), return_inverse=True)
    return -stdtrit(distinct, (1 - level) / 2)[at].reshape(np.shape(degrees))


def t_limits(estimate: Floats | float, se: Floats | float, degrees: Floats | float, level: float) -> Floats:
    """The same, for an error that was itself estimated with these degrees of freedom."""
    reach = -stdtrit(degrees, (1 - level) / 2) * se
    return np.array([estimate - reach, estimate + reach])


def wilson_limits(
    rate: Floats, unit: Floats, squared_bias: Floats | float, level: float, degrees: Floats | float = np.inf
) -> tuple[Floats, Floats]:
    """Every θ with (rate − θ)² ≤ z²·(θ(1 − θ)·unit + bias²), where `unit` is 1/(effective size).

    Without bias, this is the interval of Wilson (1927). z is Student's where `unit` has few `degrees`.
    """
    z2 = t_quantile(degrees, level) ** 2
    k = z2 * unit
    half = np.sqrt(k * (rate * (1 - rate) + k / 4) + (1 + k) * z2 * squared_bias)
    lower, upper = ((rate + k / 2 + sign * half) / (1 + k) for sign in (-1, 1))
    return np.clip(lower, 0, rate), np.clip(upper, rate, 1)


def gamma_limits(amount: Floats, se: Floats, step: Floats, quantile: Floats) -> Floats:
    """Those of Fay and Feuer (1997): a gamma's quantiles, the upper one after one more case of size `step`.

    A gamma's cube root is all but normal (Wilson and Hilferty 1931), so `quantile` is z or Student's t.
    """

    def limit(mean: Floats, sd: Floats, z: Floats) -> Floats:
        third = divide(sd, 3 * mean)
        return mean * np.maximum(1 - third**2 + z * third, 0) ** 3

    return np.array([limit(amount, se, -quantile), limit(amount + step, np.hypot(se, step), quantile)])


def coefficient_of_variation(se: Floats, estimate: Floats) -> Floats:
    """Missing where the estimate is 0."""
    return se / np.where(estimate == 0, np.nan, np.abs(estimate))
