"""The scales on which a model can be fitted, and the way back from each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.numeric.intervals import coefficient_of_variation

Curve = Callable[[np.ndarray], np.ndarray]
Moment = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transform:
    """`variance` takes a direct estimate and its variance to the model's scale.

    `mse` takes a mean and variance there back, and `mean` gives the mean of `inverse` over that normal law.
    """

    forward: Curve
    inverse: Curve
    variance: Moment
    mse: Moment
    mean: Moment


def _mean_expit(eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    # The trapezoid rule stays accurate at variances where Gauss–Hermite does not.
    nodes = np.linspace(-9, 9, 181)
    weights, sd = np.exp(-(nodes**2) / 2), np.sqrt(variance)
    return sum(w * expit(eta + sd * node) for node, w in zip(nodes, weights, strict=True)) / weights.sum()


def _angle(eta: np.ndarray) -> np.ndarray:
    return np.clip(eta, 0, np.pi / 2)


TRANSFORMS: dict[str | None, Transform] = {
    None: Transform(lambda d: d, lambda eta: eta, lambda _, v: v, lambda _, v: v, lambda eta, _: eta),
    "log": Transform(
        np.log,
        np.exp,
        lambda d, v: v / d**2,
        lambda eta, v: np.exp(2 * eta) * v,
        lambda eta, v: np.exp(eta + v / 2),
    ),
    "logit": Transform(
        logit,
        expit,
        lambda d, v: v / (d * (1 - d)) ** 2,
        lambda eta, v: (expit(eta) * expit(-eta)) ** 2 * v,
        _mean_expit,
    ),
    "arcsine": Transform(
        lambda d: np.arcsin(np.sqrt(d)),
        lambda eta: np.sin(_angle(eta)) ** 2,
        lambda d, v: v / (4 * d * (1 - d)),
        lambda eta, v: np.sin(2 * _angle(eta)) ** 2 * v + 2 * (np.cos(2 * _angle(eta)) * v) ** 2,
        lambda eta, v: (1 - np.cos(2 * _angle(eta)) * np.exp(-2 * v)) / 2,
    ),
}


def back_transformed(
    eta: np.ndarray, eta_mse: np.ndarray, g1: np.ndarray, limits: np.ndarray, options: Options, rows: Rows
) -> dict[str, np.ndarray]:
    """A table's columns on the original scale."""
    transform = TRANSFORMS[options.transform]
    with np.errstate(over="ignore"):
        estimate = transform.mean(eta, g1) if options.bias_correction else transform.inverse(eta)
        mse, (lower, upper) = transform.mse(eta, eta_mse), transform.inverse(limits)
    rows.refuse(
        ~np.isfinite(estimate + mse + upper), "The estimate or its limit overflows", "Check its covariates."
    )
    se = np.sqrt(mse)
    cv = coefficient_of_variation(se, estimate)
    return {"estimate": estimate, "mse": mse, "se": se, "lower": lower, "upper": upper, "cv": cv}
