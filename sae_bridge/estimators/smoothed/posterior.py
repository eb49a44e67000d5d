"""What the smoothed model says of each area and of sums of areas: values, changes, exceedance and ranks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from sae_bridge.estimators.smoothed.ranks import rank_limits
from sae_bridge.estimators.smoothed.scales import Data
from sae_bridge.mixed.gaussian import Gaussian
from sae_bridge.mixed.laplace import Approximation
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.numeric.intervals import normal_limits
from sae_bridge.numeric.mixtures import NormalMixture

# Multiples of irrational numbers fill the unit cube far more evenly than random points.
_POINTS, _STRIDES = 4096, (1 / 4096, (5**0.5 - 1) / 2, 2**0.5 - 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior:
    """Each area's linear predictors, as a mixture of normals over the variances and the kinds of outlier.

    weight, mean, covariance    [component, area], [component, occasion, area] and with two axes of occasions
    central, variances          the fit at the variances' posterior means, and those means
    coefficients                [covariate, 2]: the slope for one unit of each, and its SD
    terms                       the estimate and SD of the model's other terms, by name
    added_sd                    [occasion, area]: what benchmarking added, which a region's areas share
    """

    data: Data
    region: Ints
    weight: Floats
    mean: Floats
    covariance: Floats
    central: Approximation[Gaussian]
    variances: dict[str, float]
    coefficients: Floats
    terms: dict[str, tuple[float, float]]
    notes: tuple[str, ...]
    added_sd: Floats

    def predictor(self, occasion: int = -1) -> NormalMixture:
        variance = self.covariance[:, occasion, occasion] + self.added_sd[occasion] ** 2
        return NormalMixture(self.weight, self.mean[:, occasion], np.sqrt(variance))

    def moments(self, occasion: int = -1) -> tuple[Floats, Floats]:
        """The mean and SD of each area's value."""
        predictor = self.predictor(occasion)
        mean, variance = self.data.moments(predictor.mean, predictor.sd)
        mean, variance = NormalMixture(self.weight, mean, np.sqrt(variance)).moments()
        return mean, np.sqrt(variance)

    def summary(self, level: float) -> Floats:
        """[4, area]: the estimate, se, lower and upper limit on the newest occasion."""
        estimate, se = self.moments()
        lower, upper = self.data.inverse(self.predictor().limits(level))
        return np.array([estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def exceedance(self, threshold: float) -> Floats:
        """Each area's probability that its value is above the threshold."""
        return self.predictor().above(self.data.link(threshold))

    def ranks(self, level: float) -> Floats:
        """[3, area]: the rank of each estimate, 1 for the highest, and the limits of the true rank."""
        # Unsampled areas of one region differ by rounding error alone, and share a rank.
        lowered = -(self.moments()[0] / self.data.unit).round(11)
        rank = 1 + np.searchsorted(np.sort(lowered), lowered)
        gaussian = self.central.gaussian
        loadings = gaussian.loadings()[0, -1] / np.sqrt(gaussian.covariance[0, -1, -1, :, None])
        lower, upper = rank_limits(self.predictor(), loadings, level)
        return np.array([rank, np.minimum(lower, rank), np.maximum(upper, rank)])

    def change(self, level: float) -> Floats:
        """[4, area]: the newer value less the older, its limits, and the probability that it is negative."""
        older, newer = self.predictor(0), self.predictor(1)
        # The older predictor is taken given the step to the newer, on which the change mostly depends.
        step_sd = np.sqrt(older.sd**2 + newer.sd**2 - 2 * self.covariance[:, 0, 1])
        slope = (self.covariance[:, 0, 1] - older.sd**2) / step_sd
        rest = np.sqrt(np.maximum(older.sd**2 - slope**2, 0))
        cube = np.outer(_STRIDES, np.arange(_POINTS) + 0.5) % 1
        first, second = ndtri(cube[[0, 2]])
        found, tail = [], int(_POINTS * (1 - level) / 2)
        for area, order in enumerate(np.argsort(step_sd, axis=0).T):
            at = order[np.searchsorted(self.weight[order, area].cumsum()[:-1], cube[1])], area
            both = slope[at] * first + rest[at] * second
            gap = self.data.inverse(newer.mean[at] + both + step_sd[at] * first)
            gap -= self.data.inverse(older.mean[at] + both)
            found.append([*np.sort(gap)[[tail, -1 - tail]], np.count_nonzero(gap < 0) / _POINTS])
        change, (lower, upper, fell) = self.moments(1)[0] - self.moments(0)[0], np.transpose(found)
        return np.array([change, np.minimum(lower, change), np.maximum(upper, change), fell])

    def shifted(self, shift: Floats, added_sd: Floats) -> Self:
        """With the linear predictors moved by `shift` [occasion, area]."""
        return replace(self, mean=self.mean + shift, added_sd=added_sd)

    @cached_property
    def _values(self) -> tuple[Floats, Floats, Floats]:
        """[occasion, area]: the estimates, and what a unit of the central fit's SD or of `added_sd` adds."""
        occasions = range(self.mean.shape[1])
        estimate, se = np.swapaxes([self.moments(t) for t in occasions], 0, 1)
        variance = np.array([self.predictor(t).moments()[1] for t in occasions])
        slope = se / np.sqrt(variance)
        central = self.central.gaussian.variance().reshape(estimate.shape)
        return estimate, slope * np.sqrt((variance - self.added_sd**2) / central), slope * self.added_sd

    def total(self, shares: Floats) -> tuple[float, float]:
        """The mean and SD of a sum of values within one region or benchmark, by `shares` [occasion, area]."""
        estimate, by_model, by_benchmark = self._values
        score = (shares * by_model).reshape(1, -1)
        variance = max(np.vdot(score, self.central.gaussian.solve(score)[0]), 0)
        variance += ((shares * by_benchmark).sum(axis=1) ** 2).sum()
        return float((shares * estimate).sum()), float(np.sqrt(variance))

    def average(self, shares: Floats, level: float) -> list[float]:
        """What `summary` and then `change` give for an area, for the average of areas by `shares`."""
        newest = np.arange(len(shares))[:, None] == len(shares) - 1
        estimate, se = self.total(shares * newest)
        centre = self.data.link(estimate)
        found = [estimate, se, *self.data.inverse(normal_limits(centre, se / self.data.slope(centre), level))]
        if len(shares) == 2:
            change, sd = self.total(np.where(newest, shares, -shares))
            found += [change, *normal_limits(change, sd, level), ndtr(-change / sd)]
        return found
