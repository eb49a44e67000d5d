"""The design's variance of a total, as R's `survey` gives it, and the tests that rest on it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from sae_bridge.survival.newton import quadratic_form
from sae_bridge.survival.spells import sum_by


@dataclass(frozen=True, eq=False)
class Design:
    """Sampling units within strata. Units whose rows were all left out still count: they total 0.

    `weights[u, r]` is the weight that unit u has in merged row r, and `stratum[u]` its stratum's number.
    """

    weights: sparse.csr_array
    stratum: np.ndarray

    @property
    def degrees_of_freedom(self) -> int:
        """Units with rows, less their strata. A stratum of one unit is centred on 0, and so keeps one."""
        occupied = np.bincount(
            self.stratum[np.diff(self.weights.indptr) > 0], minlength=self.stratum.max() + 1
        )
        several = np.bincount(self.stratum) > 1
        return int(occupied.sum() - max(1, (several & (occupied > 0)).sum()))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Unit totals about their stratum's mean, times √(k/(k − 1)). Their cross-product is the variance.

        The values must total 0 under the hypothesis, as scores and influences do.
        """
        totals = self.weights @ values
        k = np.bincount(self.stratum)[:, None]
        centres = np.where(k > 1, sum_by(self.stratum, totals, len(k)) / k, totals.mean(axis=0))
        return (totals - centres[self.stratum]) * np.sqrt(k / np.maximum(k - 1, 1))[self.stratum]

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of the weighted totals of some values, which have a row for each merged row."""
        deviations = self.deviations(values)
        return deviations.T @ deviations


def chi_square_test(
    vector: np.ndarray, covariance: np.ndarray, design: Design | None
) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom and p. Under a design p is from Hotelling's F (Korn–Graubard)."""
    statistic, q = quadratic_form(vector, covariance), len(vector)
    if design is None:
        return statistic, q, float(stats.chi2.sf(statistic, q))
    d = design.degrees_of_freedom
    if d < q:
        return np.nan, q, np.nan
    return statistic, q, float(stats.f.sf(statistic * (d - q + 1) / (d * q), q, d - q + 1))


def normal_quantile(level: float) -> float:
    return float(stats.norm.isf((1 - level) / 2))
