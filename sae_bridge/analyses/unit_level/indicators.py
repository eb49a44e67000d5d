"""The scale of the fit, and the expected outcome and poverty of a unit that is normal on it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, inv_boxcox, ndtr

from sae_bridge.analyses.unit_level.model import NestedErrorModel
from sae_bridge.numeric.arrays import Floats

POWERS = (0.0, 2.0)
# In standard deviations. The upper reach is longer, as the outcome grows there.
_REACH = (-7.0, 10.0)


@cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(48)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True)
class BoxCox:
    """The Box–Cox transform of y + shift. A power of 0 is the logarithm, and None is no transform."""

    power: float | None = None
    shift: float = 0

    def forward(self, y: Floats) -> Floats:
        return y if self.power is None else boxcox(y + self.shift, self.power)

    def back(self, t: Floats) -> Floats:
        """Beyond the transform's range, the outcome is at its own limit: −shift, or infinity."""
        if self.power is None:
            return t
        if self.power == 0:
            return np.exp(t) - self.shift
        inside = self.power * t > -1
        limit = 0 if self.power > 0 else np.inf
        return np.where(inside, inv_boxcox(np.where(inside, t, 0), self.power), limit) - self.shift

    def partial_moments(self, mean: Floats, sd: Floats, line: float | None) -> tuple[Floats, Floats, Floats]:
        """E[yᵏ; y < line] for k = 0, 1 and 2, where the transform of y is normal."""
        top = np.inf if line is None else (self.forward(np.asarray(line, float)) - mean) / sd
        below = ndtr(top)
        if self.power is None:
            if line is None:
                return below, mean, mean**2 + sd**2
            tail = sd * np.exp(-(top**2) / 2) / np.sqrt(2 * np.pi)
            return below, mean * below - tail, (mean**2 + sd**2) * below - (mean + line) * tail
        if self.power == 0:
            first, second = (np.exp(k * mean + (k * sd) ** 2 / 2) * ndtr(top - k * sd) for k in (1, 2))
        else:
            start = np.clip((-1 / self.power - mean) / sd, *_REACH) if self.power > 0 else _REACH[0]
            width = np.maximum(np.minimum(top, _REACH[1]) - start, 0)
            first, second = np.zeros((2, *mean.shape))
            for node, weight in zip(*_legendre(), strict=True):
                z = start + width * node
                value = np.where(width > 0, self.back(mean + sd * z) + self.shift, 0)
                part = value * np.exp(-(z**2) / 2) * (width * weight / np.sqrt(2 * np.pi))
                first += part
                second += part * value
        shift = self.shift
        return below, first - shift * below, second - 2 * shift * first + shift**2 * below


@dataclass(frozen=True)
class Additive:
    """An indicator that is the mean over units of some value: y itself, or Foster, Greer and Thorbecke's."""

    name: str
    scale: BoxCox
    line: float = np.nan

    @property
    def linear(self) -> bool:
        return self.name == "mean" and self.scale.power is None

    @property
    def bounds(self) -> tuple[float, float]:
        if self.name == "mean":
            return -np.inf if self.scale.power is None else -self.scale.shift, np.inf
        return 0, 1 if self.name == "poverty-rate" else np.inf

    def of(self, y: Floats) -> Floats:
        """Each unit's value."""
        if self.name == "mean":
            return y
        return 1.0 * (y < self.line) if self.name == "poverty-rate" else np.maximum(1 - y / self.line, 0)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The expectation and the variance of a unit's value."""
        if self.linear:
            return mean, np.broadcast_to(sd**2, mean.shape)
        if self.name == "poverty-rate":
            poor = ndtr((self.scale.forward(np.asarray(self.line, float)) - mean) / sd)
            return poor, poor * (1 - poor)
        below, first, second = self.scale.partial_moments(
            mean, sd, None if self.name == "mean" else self.line
        )
        if self.name == "poverty-gap":
            first, second = below - first / self.line, below - 2 * first / self.line + second / self.line**2
        return first, second - first**2


def best_power(model: NestedErrorModel, positive: Floats) -> float:
    """The power of the highest likelihood. Scaled by the geometric mean, the Jacobian is 1."""
    centre = np.exp(np.log(positive).mean())

    def deviance(power: float) -> float:
        return model.fit(boxcox(positive, power)[None] / centre ** (power - 1)).deviance[0]

    found = minimize_scalar(deviance, bounds=POWERS, method="bounded", options={"xatol": 1e-6})
    return float(min((*POWERS, found.x), key=deviance))
