"""The covariance V of a mixed model at given parameters: solves with it, predictions and draws.

Values are laid out as (group, time, column).
"""

from functools import cached_property

import numpy as np

from sae_bridge.mixed.cholesky.pattern import Factor
from sae_bridge.mixed.reml import MixedModel
from sae_bridge.numeric.variance_search import Parameters


class Covariance:
    """V at given parameters. The time effect's variance is the marginal one, not the innovations'."""

    def __init__(self, model: MixedModel, parameters: Parameters) -> None:
        self.model = model
        self.variance, self.rho = parameters[0]
        self.time_variance, self.time_rho = map(float, parameters[1] if model.timed else (0, 0))
        root = np.sqrt(model.precision)
        outer = root[:, :, None] * root[:, None, :]
        self.within = self.time_variance * self.time_rho**model.lags
        # B⁻¹ by group, with zeros for unobserved cells; its column sums; and their sums.
        self._blocks = (
            outer * np.linalg.inv(np.eye(len(self.within)) + outer * self.within) if model.timed else outer
        )
        self._sums = self._blocks.sum(axis=1, keepdims=True)
        self.total = self._sums.sum(axis=(1, 2))
        self.joint = model.factor(self.rho, self.variance * self.total)

    @cached_property
    def spatial(self) -> Factor:
        return self.model.factor(self.rho)

    def _precision(self, z: np.ndarray) -> np.ndarray:
        """Q·z, with zeros in the rows of unobserved groups."""
        innovations = z - self.rho * (self.model.sar.weights @ z)
        return (self.total > 0)[:, None] * (innovations - self.rho * (self.model.transposed @ innovations))

    def blup(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β̂, its covariance, and each row's best linear unbiased predictor."""
        model = self.model
        data = model.gridded(np.column_stack([model.x, y]))
        products = self.products(data)
        inverse = np.linalg.inv(products[:-1, :-1])
        beta = inverse @ products[:-1, -1]
        residual = data @ np.append(-beta, 1)[:, None]
        return beta, inverse, y - self.unexplained(residual)[model.cells][:, 0]

    def accumulate(self, innovations: np.ndarray) -> np.ndarray:
        """(I − ρW)⁻¹ε, for each column ε."""
        return self.spatial.solve(innovations - self.rho * (self.model.transposed @ innovations))

    def g2(self, inverse: np.ndarray) -> np.ndarray:
        """Each row's error from estimating β, whose covariance is `inverse`."""
        shrunk = self.unexplained(self.model.gridded(self.model.x))[self.model.cells]
        return np.vecdot(shrunk @ inverse, shrunk)

    def _group_part(self, z: np.ndarray) -> np.ndarray:
        """H⁻¹ZᵀB⁻¹z: σ² times this is the group effect that z implies."""
        sums = self._sums
        return self.joint.solve((sums @ z if self.model.timed else sums * z)[:, 0])

    def products(self, z: np.ndarray) -> np.ndarray:
        """zᵀV⁻¹z as two sums of squares, which lose no digits however small ψ is."""
        area = self._group_part(z)
        rest = z - self.variance * area[:, None]
        inverse = self._blocks
        weighted = inverse @ rest if self.model.timed else inverse * rest
        if self.rho:
            area = area - self.rho * (self.model.sar.weights @ area)
        columns = z.shape[2]
        return rest.reshape(-1, columns).T @ weighted.reshape(-1, columns) + self.variance * (area.T @ area)

    def solve(self, z: np.ndarray) -> np.ndarray:
        """V⁻¹z."""
        if not self.model.timed:
            return self._precision(self._group_part(z))[:, None]
        if z.shape[1] > 1:
            return self._blocks @ (z - self.variance * self._group_part(z)[:, None])
        # A z that is constant over occasions needs no subtraction, which would cost digits near ρ = 1.
        sums, total = self._sums, self.total[:, None]
        by_area = self._precision(self.joint.solve(total * z[:, 0])) / np.where(total > 0, total, 1)
        return sums.transpose(0, 2, 1) * by_area[:, None]

    def unexplained(self, z: np.ndarray) -> np.ndarray:
        """(I − GV⁻¹)z, which is ΨV⁻¹z in the sampled cells."""
        solved, precision = self.solve(z), self.model.precision[:, :, None]
        if self.model.precision.all():
            return solved / precision
        effect = self.variance * self.spatial.solve(solved.sum(axis=1))[:, None]
        effect = effect + self.within @ solved
        return np.divide(solved, precision, out=z - effect, where=precision > 0)
