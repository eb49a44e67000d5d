"""The nested-error model y = x'β + u + e, fitted by REML or ML to many outcomes at once.

With the ratio σ²ᵤ/σ²ₑ fixed, β and σ²ₑ have closed forms in the areas' means and the sums of squares within
areas. So the search is in one dimension, and no step of it reads the records.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sae_bridge.numeric.arrays import Floats

LARGEST_RATIO = 1e8
_MOST_STEPS = 60
_POSTERIOR_NODES = 100
_NEGLIGIBLE_DEVIANCE = 30


class Sums(NamedTuple):
    """All that the likelihood needs of each outcome: its least-squares fit, and sums of those residuals."""

    least_squares: Floats
    means: Floats
    cross: Floats
    squares: Floats


@dataclass(frozen=True)
class Fits:
    """Fits at given ratios, on leading axes. `effects` are the predicted u of the sampled areas."""

    ratio: Floats
    sigma2_e: Floats
    beta: Floats
    #: The covariance of β, over σ²ₑ.
    unscaled: Floats
    effects: Floats
    deviance: Floats
    slope: Floats

    @property
    def sigma2(self) -> Floats:
        return self.ratio * self.sigma2_e


class NestedErrorModel:
    """`group` numbers the areas from 0, and the rows are sorted by it."""

    def __init__(self, x: Floats, group: np.ndarray, method: str) -> None:
        self.x, self.group, self.method = x, group, method
        self.n = np.bincount(group)
        self._starts = np.cumsum(self.n) - self.n
        self._basis, triangle = np.linalg.qr(x)
        self._to_beta = np.linalg.inv(triangle)
        self._log_scale = 2 * np.log(np.abs(np.diag(triangle))).sum()
        self._means = self.area_means(self._basis.T).T
        self._within = self._basis - self._means[group]
        self._gram = self._within.T @ self._within
        least = 1e-2 / self.n.max()
        self.scan = np.append(0, np.geomspace(least, LARGEST_RATIO, int(np.log2(LARGEST_RATIO / least))))

    def area_means(self, values: Floats) -> Floats:
        """Over the last axis."""
        return np.add.reduceat(values, self._starts, axis=-1) / self.n

    def degrees(self) -> tuple[int, int]:
        """The degrees of freedom between areas and within them."""
        varying = int((np.linalg.eigvalsh(self._gram) > 1e-12).sum())
        return len(self.n) - (self.x.shape[1] - varying), len(self.x) - len(self.n) - varying

    def sums(self, y: Floats) -> Sums:
        """`y` has a row for each outcome."""
        least_squares = y @ self._basis
        residual = y - least_squares @ self._basis.T
        means = self.area_means(residual)
        squares = np.vecdot(residual, residual) - means**2 @ self.n
        return Sums(least_squares, means, residual @ self._within, squares)

    def at(self, sums: Sums, ratio: Floats, method: str | None = None) -> Fits:
        """The fits at these ratios, with −2 log-likelihood and its derivative in the ratio."""
        restricted = (method or self.method) == "reml"
        degrees = len(self.x) - restricted * self.x.shape[1]
        weight = self.n / (1 + ratio[..., None] * self.n)
        weighted = weight[..., None, :] * self._means.T
        inverse = np.linalg.inv(self._gram + weighted @ self._means)
        right = sums.cross + (weight * sums.means) @ self._means
        step = (inverse @ right[..., None])[..., 0]
        pull = weight * (sums.means - step @ self._means.T)
        squares = sums.squares + np.vecdot(weight, sums.means**2) - np.vecdot(right, step)
        squares = np.maximum(squares, np.finfo(float).tiny ** 0.5)
        deviance = degrees * (1 + np.log(2 * np.pi * squares / degrees)) + np.log(self.n / weight).sum(-1)
        slope = weight.sum(-1) - degrees * np.vecdot(pull, pull) / squares
        if restricted:
            deviance += self._log_scale - np.linalg.slogdet(inverse)[1]
            slope -= ((inverse @ weighted) * weighted).sum((-1, -2))
        return Fits(
            ratio=ratio,
            sigma2_e=squares / degrees,
            beta=(sums.least_squares + step) @ self._to_beta.T,
            unscaled=self._to_beta @ inverse @ self._to_beta.T,
            effects=ratio[..., None] * pull,
            deviance=deviance,
            slope=slope,
        )

    def fit(self, y: Floats) -> Fits:
        """The best point of a scan, then the root of the score beside it, by the Illinois method.

        With SciPy's `find_root`, one fit takes three times as long, and a Box–Cox power needs many.
        """
        sums, each = self.sums(y), np.arange(len(y))
        scanned = self.at(sums, self.scan[:, None])
        best = scanned.deviance.argmin(axis=0)
        other = np.clip(best + np.where(scanned.slope[best, each] < 0, 1, -1), 0, len(self.scan) - 1)
        old, new = self.scan[other], self.scan[best]
        old_slope, new_slope = scanned.slope[other, each], scanned.slope[best, each]
        active = old_slope * new_slope < 0
        for _ in range(_MOST_STEPS):
            step = new_slope * (old - new) / np.where(active, new_slope - old_slope, np.inf)
            fits = self.at(sums, new + step)
            active &= (np.abs(step) > 1e-11 * (new + self.scan[1])) & (fits.slope != 0)
            if not active.any():
                break
            crossed = fits.slope * new_slope < 0
            old, old_slope = np.where(crossed, new, old), np.where(crossed, new_slope, old_slope / 2)
            new, new_slope = fits.ratio, fits.slope
        return fits

    def posterior(self, y: Floats) -> tuple[Fits, Floats]:
        """Fits over the plausible ratios of one outcome, and their probabilities.

        The prior is uniform on the shrinkage of an area with the median sample size.
        """
        sums = self.sums(y[None])
        deviance = self.at(sums, self.scan, "reml").deviance
        low, high = np.flatnonzero(deviance < deviance.min() + _NEGLIGIBLE_DEVIANCE)[[0, -1]]
        typical = np.median(self.n)
        # On the scale of −log(shrinkage), that prior is exponential.
        ends = np.log1p(typical * self.scan[[max(low - 1, 0), min(high + 1, len(self.scan) - 1)]])
        nodes = ends[0] + (ends[1] - ends[0]) * (np.arange(_POSTERIOR_NODES) + 0.5) / _POSTERIOR_NODES
        fits = self.at(sums, np.expm1(nodes) / typical, "reml")
        log_density = -fits.deviance / 2 - nodes
        density = np.exp(log_density - log_density.max())
        return fits, density / density.sum()
