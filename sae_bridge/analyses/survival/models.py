"""The survival models, and the parametric ones' cumulative and log hazards, each with two derivatives.

A distribution is a function of the linear predictor η and of its ancillary parameters α.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import factorial
from typing import Any

import numpy as np
from scipy.special import expit, log_ndtr

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Jet:
    """A value for each row, with its derivatives in (η, α). Rows are the last axis."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def then(self, value: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> "Jet":
        """The chain rule, given a function's value and two derivatives at `self.value`."""
        return Jet(value, slope * self.first, bend * self.first[:, None] * self.first + slope * self.second)

    def __sub__(self, other: "Jet") -> "Jet":
        return Jet(self.value - other.value, self.first - other.first, self.second - other.second)


class Distribution:
    """`metric` is that of η. Times are above 0."""

    metric: str
    ancillary: tuple[str, ...]

    def cumulative(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        raise NotImplementedError

    def log_hazard(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        raise NotImplementedError

    def start(self, rate: float) -> np.ndarray:
        """An intercept and α that are close to a constant hazard."""
        intercept = np.log(rate) if self.metric == "hazard" else -np.log(rate)
        return np.r_[intercept, np.zeros(len(self.ancillary))]

    def _linear(self, value: np.ndarray, slope: float) -> Jet:
        size = 1 + len(self.ancillary)
        first = np.zeros((size, len(value)))
        first[0] = slope
        return Jet(value, first, np.zeros((size, size, len(value))))


@dataclass(frozen=True)
class Accelerated(Distribution):
    """log T = η + σ·Z, as in R's `survreg`. α is log σ, or empty for the exponential."""

    cumulative_of_z: Callable[[np.ndarray], Triple]
    log_hazard_of_z: Callable[[np.ndarray], Triple]
    ancillary: tuple[str, ...] = ("log(scale)",)
    metric: str = "time"

    def _z(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        precision = np.exp(-alpha.sum())
        z = self._linear((np.log(t) - eta) * precision, -precision)
        if self.ancillary:
            z.first[1], z.second[1, 1] = -z.value, z.value
            z.second[0, 1] = z.second[1, 0] = precision
        return z

    def cumulative(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        z = self._z(t, eta, alpha)
        return z.then(*self.cumulative_of_z(z.value))

    def log_hazard(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        z = self._z(t, eta, alpha)
        value, slope, bend = self.log_hazard_of_z(z.value)
        jet = z.then(value - alpha.sum() - np.log(t), slope, bend)
        jet.first[1:] -= 1
        return jet


@dataclass(frozen=True)
class Gompertz(Distribution):
    """h(t) = exp(η + α·t), as in R's `flexsurv`."""

    ancillary: tuple[str, ...] = ("shape",)
    metric: str = "hazard"

    def cumulative(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        risk = np.exp(eta)
        h0, h1, h2 = (risk * t ** (j + 1) * m for j, m in enumerate(_exponential_moments(alpha[0] * t)))
        return Jet(h0, np.array([h0, h1]), np.array([[h0, h1], [h1, h2]]))

    def log_hazard(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        jet = self._linear(eta + alpha[0] * t, 1)
        jet.first[1] = t
        return jet


class Piecewise(Distribution):
    """A constant hazard between cuts. η is the first band's log hazard, and α the others' log ratio to it."""

    metric = "hazard"

    def __init__(self, cuts: tuple[float, ...]) -> None:
        self.cuts = cuts
        self.edges = np.array([0, *cuts, np.inf])
        self.ancillary = tuple(
            f"band[{a:g}, {b:g})" for a, b in zip(self.edges[1:-1], self.edges[2:], strict=True)
        )

    def cumulative(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        spent = np.clip(t - self.edges[:-1, None], 0, np.diff(self.edges)[:, None])
        first = spent * np.exp(np.r_[0, alpha])[:, None] * np.exp(eta)
        first[0] = first.sum(axis=0)
        second = np.zeros((len(first), *first.shape))
        diagonal = np.arange(len(first))
        second[0] = second[:, 0] = second[diagonal, diagonal] = first
        return Jet(first[0], first, second)

    def log_hazard(self, t: np.ndarray, eta: np.ndarray, alpha: np.ndarray) -> Jet:
        band = np.searchsorted(self.cuts, t, side="right")
        jet = self._linear(eta + np.r_[0, alpha][band], 1)
        jet.first[band, np.arange(len(t))] = 1
        return jet


def _exponential_moments(u: np.ndarray) -> Triple:
    """∫₀¹ sʲ·exp(u·s) ds for j = 0, 1, 2. Near u = 0 the closed forms cancel, so a series is used."""
    small = abs(u) < 0.1
    safe = np.where(small, 1, u)
    grown = np.exp(safe)
    m0 = (grown - 1) / safe
    m1 = (grown - m0) / safe
    m2 = (grown - 2 * m1) / safe
    near = u[small]
    for j, moment in enumerate((m0, m1, m2)):
        moment[small] = np.polyval([1 / (factorial(k) * (k + j + 1)) for k in range(9, -1, -1)], near)
    return m0, m1, m2


def _extreme_cumulative(z: np.ndarray) -> Triple:
    value = np.exp(z)
    return value, value, value


def _extreme_log_hazard(z: np.ndarray) -> Triple:
    return z, np.ones_like(z), np.zeros_like(z)


def _logistic_cumulative(z: np.ndarray) -> Triple:
    p = expit(z)
    return np.logaddexp(0, z), p, p * (1 - p)


def _logistic_log_hazard(z: np.ndarray) -> Triple:
    q = expit(-z)
    return -np.logaddexp(0, -z), q, -q * (1 - q)


def _log_normal_density(z: np.ndarray) -> np.ndarray:
    return -(z**2 + np.log(2 * np.pi)) / 2


def _normal_cumulative(z: np.ndarray) -> Triple:
    value = -log_ndtr(-z)
    hazard = np.exp(_log_normal_density(z) + value)
    return value, hazard, hazard * (hazard - z)


def _normal_log_hazard(z: np.ndarray) -> Triple:
    value, hazard, slope = _normal_cumulative(z)
    return _log_normal_density(z) + value, hazard - z, slope - 1


EXPONENTIAL = Accelerated(_extreme_cumulative, _extreme_log_hazard, ancillary=())
WEIBULL = Accelerated(_extreme_cumulative, _extreme_log_hazard)
LOGNORMAL = Accelerated(_normal_cumulative, _normal_log_hazard)
LOGLOGISTIC = Accelerated(_logistic_cumulative, _logistic_log_hazard)


@dataclass(frozen=True)
class ModelKind:
    """`metrics` are the kinds of ratio that it has, the default first.

    `distribution` takes the cuts, and is None for Cox's model. `fitter` names a class of
    `lifelines_fitters`. `options` are those that no other model uses, each with the value for "not given".
    `contains` is the model that it becomes when its ancillary parameters are 0.
    """

    title: str
    metrics: tuple[str, ...]
    distribution: Callable[[tuple[float, ...]], Distribution] | None = None
    fitter: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    contains: str | None = None


_BOTH, _HAZARD, _TIME = ("time", "hazard"), ("hazard",), ("time",)

MODELS: dict[str, ModelKind] = {
    "cox": ModelKind("Cox", _HAZARD, options={"ties": "efron", "baseline_by": None, "frailty": None}),
    "exponential": ModelKind("Exponential", _BOTH, lambda _: EXPONENTIAL, "ExponentialFitter"),
    "weibull": ModelKind("Weibull", _BOTH, lambda _: WEIBULL, "WeibullAFTFitter", contains="exponential"),
    "gompertz": ModelKind(
        "Gompertz", _HAZARD, lambda _: Gompertz(), "GompertzFitter", contains="exponential"
    ),
    "lognormal": ModelKind("Log-normal", _TIME, lambda _: LOGNORMAL, "LogNormalAFTFitter"),
    "loglogistic": ModelKind("Log-logistic", _TIME, lambda _: LOGLOGISTIC, "LogLogisticAFTFitter"),
    "piecewise": ModelKind(
        "Piecewise exponential",
        _HAZARD,
        Piecewise,
        "PiecewiseFitter",
        {"cuts": None},
        "exponential",
    ),
}
