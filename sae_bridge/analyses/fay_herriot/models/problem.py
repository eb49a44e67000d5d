"""The arrays that every area-level model takes and returns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sae_bridge.numeric.mixtures import NormalMixture

#: How many numbers a batch of regressions may hold at once.
BATCH = 200_000
#: A variance within this many of its standard errors cannot be told from 0, at 5% on one side.
NEAR_ZERO = 1.645


@dataclass(frozen=True)
class Problem:
    """Direct estimates in standard units, so that no fit depends on the scale or origin of the data.

    A first least-squares fit is taken out of `y`, the median of `psi` is 1, and the columns of `x` are
    orthonormal. An unsampled row has y = 0 and psi = inf.
    """

    y: np.ndarray
    psi: np.ndarray
    x: np.ndarray
    sampled: np.ndarray
    scale: float
    offset: np.ndarray
    first_fit: np.ndarray
    rotation: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, psi: np.ndarray, x: np.ndarray) -> "Problem":
        sampled = ~np.isnan(y)
        scale = float(np.sqrt(np.median(psi[sampled])))
        y, psi = np.where(sampled, y / scale, 0), np.where(sampled, psi / scale**2, np.inf)
        root_weight = (1 + psi) ** -0.5
        triangle = np.asarray(np.linalg.qr(x * root_weight[:, None], mode="r"))
        # The signs that QR picks depend on the order of the rows, and seeded draws must not.
        rotation = np.linalg.inv(triangle) * np.sign(triangle.diagonal())
        x = x @ rotation
        first = x.T @ (y * root_weight**2)
        fitted = x @ first
        y = np.where(sampled, y - fitted, 0)
        return cls(y, psi, x, sampled, scale, fitted * scale, rotation @ first, rotation)

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """Those of the user's own columns, in the user's unit."""
        return self.scale * (self.first_fit + self.rotation @ beta)


@dataclass(frozen=True)
class VarianceMixture:
    """The variances σ² and ψ at each node or draw, its weight, and the normal law of β given them."""

    problem: Problem
    sigma2: np.ndarray
    psi: np.ndarray
    weight: np.ndarray
    betas: np.ndarray
    covariances: np.ndarray

    def of_rows(self) -> Iterator[tuple[np.ndarray, NormalMixture, np.ndarray]]:
        """A few rows at a time: the rows, their laws, and the mean weight on their direct estimates."""
        for rows in batches(np.arange(len(self.problem.y)), self.betas.size):
            shrink = 1 / (1 + self.sigma2[:, None] / self.psi[:, rows])
            yield (
                rows,
                self._mixture(self.problem.x[rows], self.problem.y[rows], shrink),
                self.weight @ (1 - shrink),
            )

    def of_new_areas(self, x: np.ndarray) -> Iterator[NormalMixture]:
        return (self._mixture(part, 0, 1) for part in batches(x, self.betas.size))

    def _mixture(self, x: np.ndarray, y: np.ndarray | float, shrink: np.ndarray | float) -> NormalMixture:
        variances = self.sigma2[:, None] * shrink + shrink**2 * row_forms(x, self.covariances)
        return NormalMixture(self.weight, y - shrink * (y - self.betas @ x.T), np.sqrt(variances))


@dataclass(frozen=True)
class Solution:
    """A fitted model, in its Problem's units. The arrays but `beta` and `covariance` are by row."""

    components: dict[str, float]
    component_se: dict[str, float]
    near_zero: bool
    beta: np.ndarray
    covariance: np.ndarray
    loglik: float
    estimate: np.ndarray
    gamma: np.ndarray
    effect_variance: np.ndarray
    g1: np.ndarray
    mse: np.ndarray
    guarded: np.ndarray
    #: The MSE of an area with no sample and no links, less the part from estimating β.
    new_area_variance: float
    #: Posterior limits of the rows; and limits and p-values of the user's coefficients, less their scale.
    limits: np.ndarray | None = None
    coefficient_limits: np.ndarray | None = None
    coefficient_p: np.ndarray | None = None
    posterior: VarianceMixture | None = None


def batches(values: np.ndarray, numbers_each: int) -> list[np.ndarray]:
    size = max(1, BATCH // numbers_each)
    return [values[start : start + size] for start in range(0, len(values), size)]


def row_forms(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """xᵀAx for each row x, and for each of a stack of matrices A."""
    return np.einsum("...ij,...ij->...i", rows @ matrix, rows)


def normal_loglik(residual: np.ndarray, variance: np.ndarray) -> float:
    return float(-0.5 * np.sum(np.log(2 * np.pi * variance) + residual**2 / variance))
