"""Mixtures of normal distributions, which is what a posterior is once its variances are summed over."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from sae_bridge.errors import ConvergenceError
from sae_bridge.numeric.arrays import Floats

_MOST_STEPS = 200
# In standard normal units. The Newton step that follows squares what is left.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A mixture in each column. `mean` and `sd` are [component, column]; `weight` is too, or [component]."""

    weight: Floats
    mean: Floats
    sd: Floats

    def average(self, values: Floats) -> Floats:
        """Of values [component, column], over the components."""
        return self.weight @ values if self.weight.ndim == 1 else np.einsum("kc,kc->c", self.weight, values)

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        mean = self.average(self.mean)
        return mean, self.average(self.sd**2 + (self.mean - mean) ** 2)

    def above(self, value: Floats | float) -> Floats:
        return np.minimum(self.average(ndtr((self.mean - value) / self.sd)), 1)

    def limits(self, level: float) -> Floats:
        """[2, column]: the equal-tailed interval."""
        tail = (1 - level) / 2
        return np.array([self._quantile(tail), -replace(self, mean=-self.mean)._quantile(tail)])

    def _quantile(self, probability: float) -> Floats:
        """Newton's method on the probit scale, where a mixture is nearly straight, guarded by bisection."""
        centre, target = self.average(self.mean), ndtri(probability)
        mean = self.mean - centre
        each = mean + target * self.sd
        low, high, at = each.min(axis=0), each.max(axis=0), self.average(each)
        slack = 1e-10 * self.average(self.sd)
        for _ in range(_MOST_STEPS):
            z = (at - mean) / self.sd
            reached = ndtri(np.clip(self.average(ndtr(z)), 1e-200, 1 - 1e-16))
            slope = self.average(np.exp(-0.5 * z**2) / self.sd) * np.exp(0.5 * reached**2)
            low, high = np.where(reached < target, at, low), np.where(reached < target, high, at)
            newton = at + (target - reached) / np.maximum(slope, 1e-200)
            inside = (low - slack <= newton) & (newton <= high + slack)
            close = np.abs(reached - target) < _TOLERANCE
            at = np.where(inside, newton, np.where(close, at, (low + high) / 2))
            if (close | (high - low < slack)).all():
                return centre + at
        raise ConvergenceError("The limits of the posterior did not converge.")
