"""Mixtures of normal distributions, which is what a posterior is once its variances are summed over."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from sae_bridge.numeric.arrays import Floats, Ints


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
        from scipy.optimize.elementwise import find_root

        centre, variance = self.moments()
        mean, sd = (self.mean - centre) / np.sqrt(variance), self.sd / np.sqrt(variance)
        weight = np.broadcast_to(self.weight.reshape(len(mean), -1), mean.shape)
        target = ndtri((1 - level) / 2)

        def excess(at: Floats, column: Ints, sign: Floats) -> Floats:
            """On the probit scale, where a mixture is nearly straight. An upper limit is mirrored."""
            below = weight[:, column] * ndtr((at - sign * mean[:, column]) / sd[:, column])
            return ndtri(np.clip(below.sum(axis=0), 1e-200, 1 - 1e-16)) - target

        column, sign = np.tile(np.arange(len(centre)), 2), np.repeat([1.0, -1.0], len(centre))
        # The components' own quantiles bracket the mixture's.
        each = sign * mean[:, column] + target * sd[:, column]
        bracket = each.min(axis=0) - 1e-6, each.max(axis=0) + 1e-6
        root = find_root(excess, bracket, args=(column, sign), tolerances={"fatol": 1e-10})
        return centre + np.sqrt(variance) * (sign * root.x).reshape(2, -1)
