"""Zaman's estimators, as a few functions of arrays with any leading axes.

Each returns its value together with its derivatives, so that one rule gives every variance.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sae_bridge.estimators.methods import Method
from sae_bridge.numeric.arrays import Bools, Floats, divide


@dataclass(frozen=True)
class Linearised:
    """A value, and its derivative with respect to each direct quantity: F1, F2, Fc, R2, x1, x2, xc."""

    value: Floats
    gradient: Mapping[str, Floats]


@dataclass(frozen=True)
class Combined:
    """An estimate before clipping, the weights that it took, and where the auxiliary was of no use."""

    estimate: Linearised
    alpha: Floats
    psi: Floats
    unadjusted: Bools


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
