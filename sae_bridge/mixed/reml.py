"""REML and ML for y = Xβ + Zu + e, where the variances ψ of e are known.

The effects are one for groups, independent or SAR, and perhaps one within groups, independent or AR(1).
V = B + Z·σ²Q⁻¹·Zᵀ, where B has one small block for each group and Z sums a group's times. So every solve
with V is one with the sparse H = Q + σ²·ZᵀB⁻¹Z.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sae_bridge.errors import ConvergenceError
from sae_bridge.mixed.cholesky.pattern import Factor, Pattern
from sae_bridge.mixed.effects import AR1, SAR, Effect, Product
from sae_bridge.numeric.variance_search import Parameters, Search

_NUMBERS_AT_ONCE = 100_000
_MANY_GROUPS, _MANY_ROWS = 500, 5000
# Up to here, W's eigenvalues cost less than a factor of Q for each ρ: for any W, and with mutual links.
_FEW_GROUPS, _FEW_MUTUAL = 40, 250
# Up to here, LAPACK's band factor was measured to be quicker than the multifrontal one.
_WIDEST_BAND = 150


class MixedModel:
    """An unobserved row has ψ = inf. A second effect's levels are the first's crossed with the times."""

    def __init__(self, effects: Sequence[Effect], x: np.ndarray, psi: np.ndarray, restricted: bool) -> None:
        self.effects, self.x, self.psi, self.restricted = effects, x, psi, restricted
        between, within = effects[0], effects[-1]
        groups, times = self.shape = between.size, within.size // between.size
        self.cells = np.divmod(within.design.indices.astype(np.intp), times)
        self.spatial, self.timed = isinstance(between.structure, SAR), len(effects) > 1
        no_links = SAR(sparse.csr_array((groups, groups)))
        self.sar = between.structure if isinstance(between.structure, SAR) else no_links
        series = within.structure.inner if isinstance(within.structure, Product) else None
        self.autoregressive = isinstance(series, AR1)
        steps = series.steps if isinstance(series, AR1) else np.arange(times)
        self.lags = np.abs(steps[:, None] - steps)
        self.precision = self.gridded(1 / psi)
        parts = self.sar.parts
        order = reverse_cuthill_mckee(parts[1], symmetric_mode=True)
        self.pattern = Pattern(abs(parts[1]) + parts[2], band_order=order, widest_band=_WIDEST_BAND)
        self.parts = np.array([self.pattern.values(part) for part in parts])
        self.transposed = sparse.csr_array(self.sar.weights.T)
        self._log_psi = np.log(2 * np.pi * psi[psi < np.inf]).sum()
        self._log_determinants = {0.0: 0.0}
        # (column, time, group): ones, then X.
        self._columns = self.gridded(np.column_stack([np.ones(len(x)), x])).T

    def gridded(self, by_row: np.ndarray) -> np.ndarray:
        """Values by row as values by group and time, with zeros in the cells that have no row."""
        grid = np.zeros((*self.shape, *by_row.shape[1:]))
        grid[self.cells] = by_row
        return grid

    def factor(self, rho: np.ndarray | float, added: np.ndarray | float = 0) -> Factor:
        """Of Q plus a diagonal, or of one such matrix for each ρ."""
        values = np.array([rho**0, rho, rho * rho]).T @ self.parts
        values[..., : self.shape[0]] += added
        return self.pattern.factor(values)

    def log_determinant(self, rhos: np.ndarray) -> np.ndarray:
        """log|Q| at each ρ. A search asks for the same few again and again."""
        if self._eigenvalues is not None:
            return 2 * np.log(np.abs(1 - rhos[:, None] * self._eigenvalues)).sum(axis=1)
        known, asked = self._log_determinants, rhos.tolist()
        if new := sorted(set(asked).difference(known)):
            known.update(zip(new, self._log_determinant(np.array(new)).tolist(), strict=True))
        return np.fromiter(map(known.__getitem__, asked), float, len(asked))

    def _log_determinant(self, rhos: np.ndarray) -> np.ndarray:
        if self._symmetric is None:
            return self.factor(rhos).log_determinant
        pattern, links = self._symmetric
        values = np.multiply.outer(-rhos, links)
        values[:, : pattern.size] += 1
        return 2 * pattern.factor(values).log_determinant

    @cached_property
    def _eigenvalues(self) -> np.ndarray | None:
        if self.shape[0] <= _FEW_GROUPS:
            return np.linalg.eigvals(self.sar.weights.toarray())
        if self.shape[0] <= _FEW_MUTUAL and self.spatial and self._similar is not None:
            return np.linalg.eigvalsh(self._similar.toarray())
        return None

    @cached_property
    def _similar(self) -> sparse.csr_array | None:
        """With mutual links of equal weight, W has the eigenvalues of a symmetric S (Ord 1975)."""
        weights, back = self.sar.weights, self.transposed
        counts = np.diff(weights.indptr)
        if not weights.has_sorted_indices:
            weights = weights.sorted_indices()
        mutual = np.array_equal(weights.indptr, back.indptr) and np.array_equal(weights.indices, back.indices)
        if (
            not mutual
            or (abs(weights.data * counts.repeat(counts) - back.data * counts[back.indices]) > 1e-13).any()
        ):
            return None
        return sparse.csr_array((np.sqrt(weights.data * back.data), back.indices, back.indptr), back.shape)

    @cached_property
    def _symmetric(self) -> tuple[Pattern, np.ndarray] | None:
        """|Q| = |I − ρS|², and that matrix is much sparser than Q."""
        if self._similar is None:
            return None
        pattern = Pattern(self._similar, widest_band=_WIDEST_BAND)
        return pattern, pattern.values(self._similar)

    def fit(self, y: np.ndarray, guess: np.ndarray) -> Parameters:
        """For each row of `y`, the highest peak found. `guess` is its variance of all effects together."""
        responses = np.ascontiguousarray(self.gridded(y.T).T)
        numbers = _NUMBERS_AT_ONCE * self.pattern.method.batch_scale
        size = max(numbers // (self._columns.size + len(self.pattern.rows)), 1)

        def loss(parameters: Parameters, samples: np.ndarray) -> np.ndarray:
            order, values = np.lexsort((*parameters[:, -1].T, samples)), np.empty(len(samples))
            for part in (order[start : start + size] for start in range(0, len(order), size)):
                values[part] = -self._loglik(parameters[part], responses, samples[part], self.restricted)
            return values

        psi = self.psi[self.psi < np.inf]
        typical = 1 / np.mean(1 / psi)
        whole = np.maximum(guess, 0.1 * typical)
        low, high = 1e-4 * typical, 2 * np.maximum(whole, 1)
        scan = np.geomspace(low, high, min(int(np.log(high.max() / low) / np.log(4)) + 1, 16), axis=1)
        # Shares of the whole variance. A lasting time effect and a group effect can stand in for one another.
        shares = [[(0.5, 0), (0.5, 0)], [(0.02, 0), (1, 0.8)]] if self.timed else [[(1, 0)]]
        units = np.column_stack([whole, np.ones(len(y))])[:, None]
        correlated = [self.spatial, self.autoregressive][: 1 + self.timed]
        search = Search(loss, correlated, scan, 0.02 * np.sqrt(psi.min()), costly=len(psi) > _MANY_ROWS)
        starts = [units * start for start in shares]
        if self.spatial and self.shape[0] >= _MANY_GROUPS:
            starts[0] = self._nearer(starts[0], y, guess, responses)
        return search.best(starts)

    def _nearer(
        self, start: Parameters, y: np.ndarray, guess: np.ndarray, responses: np.ndarray
    ) -> Parameters:
        """A start that saves factors on a large map: the time effect of unlinked groups, then moments."""
        if self.timed:
            unlinked = [replace(self.effects[0], structure=None), *self.effects[1:]]
            with suppress(ConvergenceError):
                start = MixedModel(unlinked, self.x, self.psi, self.restricted).fit(y, guess)
        totals, means, _, _ = self._within_groups(start[:, -1] * self.timed, responses)
        for found, total, mean in zip(start, totals[:, :, 0], means, strict=True):
            variance, rho = sar_moments(self.sar.weights, mean[:, :-1], mean[:, -1], total)
            if variance > 0:
                found[0] = variance, rho
        return start

    def loglik(self, parameters: Parameters, y: np.ndarray) -> float:
        """The full log-likelihood, with β at its best."""
        responses = self.gridded(y).T[None]
        return float(self._loglik(parameters[None], responses, np.zeros(1, int), restricted=False)[0])

    def _loglik(
        self, parameters: Parameters, responses: np.ndarray, samples: np.ndarray, restricted: bool
    ) -> np.ndarray:
        """−½·(log|2πV| + yᵀPy), and for REML −½·log|XᵀV⁻¹X| too (Harville 1977), for each set of parameters.

        [X y]ᵀV⁻¹[X y] is taken as sums of squares, which lose no digits however small ψ is.
        """
        (variance, rho), count = parameters[:, 0].T, len(parameters)
        # A run of sets that differ only in the group effect shares the work within groups.
        in_time, new = parameters[:, -1] * self.timed, np.ones(count, bool)
        new[1:] = (samples[1:] != samples[:-1]) | (in_time[1:] != in_time[:-1]).any(axis=1)
        run, shared = new.cumsum() - 1, self._within_groups(in_time[new], responses[samples[new]])
        total, means, products, log_v = (part.take(run, axis=0) for part in shared)
        joint = self.factor(rho, variance[:, None] * total[:, :, 0])
        effect = joint.solve(total * means)  # σ² times this is the group effect that each column implies
        rest = means - variance[:, None, None] * effect
        if self.spatial:
            lagged = self.sar.weights @ effect.transpose(1, 0, 2).reshape(self.shape[0], -1)
            effect = effect - rho[:, None, None] * lagged.reshape(self.shape[0], count, -1).transpose(1, 0, 2)
        products += (total * rest).mT @ rest + variance[:, None, None] * (effect.mT @ effect)
        products[:, -1, -1] += 1  # keeps the factor defined when the fit is exact
        diagonal = np.linalg.cholesky(products).diagonal(axis1=1, axis2=2)
        log_v = log_v + self._log_psi + joint.log_determinant - self.log_determinant(rho)
        loglik = -0.5 * (log_v + diagonal[:, -1] ** 2 - 1)
        return loglik - np.log(diagonal[:, :-1]).sum(axis=1) if restricted else loglik

    def _within_groups(self, in_time: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each group's 1ᵀB⁻¹1 and weighted means of [X y], the products about them, and log|B| − log|Ψ|."""
        whitened, log_b = self._whiten(in_time, responses)
        sums = np.einsum("ntg,nctg->ncg", whitened[:, 0], whitened)
        total = sums[:, :1]
        means = sums[:, 1:] / np.where(total > 0, total, 1)
        rest = (whitened[:, 1:] - whitened[:, :1] * means[:, :, None]).reshape(*means.shape[:2], -1)
        return total.mT, means.mT, rest @ rest.mT, log_b

    def _whiten(self, in_time: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹[1 X y], where B = LLᵀ, and log|B| − log|Ψ|. For AR(1), L⁻¹ is Kalman's filter."""
        count, precision = len(in_time), self.precision.T
        data = np.empty((count, len(self._columns) + 1, *precision.shape))
        data[:, :-1], data[:, -1] = self._columns, responses
        variance, rho = in_time.T[:, :, None]
        ratio = 1 + variance[:, None] * precision  # each innovation's variance over its ψ
        if self.autoregressive:
            state, uncertainty = np.zeros_like(data[:, :, 0]), variance
            for time in range(1, len(precision)):
                kept, left = rho ** self.lags[time, time - 1], uncertainty / ratio[:, time - 1]
                state += (left * precision[time - 1])[:, None] * data[:, :, time - 1]
                state *= kept[:, None]
                data[:, :, time] -= state
                uncertainty = variance + kept**2 * (left - variance)
                ratio[:, time] = 1 + uncertainty * precision[time]
        data *= np.sqrt(precision / ratio)[:, None]
        return data, np.log(ratio).sum(axis=(1, 2))


def sar_moments(
    weights: sparse.csr_array, x: np.ndarray, y: np.ndarray, precision: np.ndarray
) -> tuple[float, float]:
    """Moment estimates of σ², which may be negative, and ρ, after Kelejian and Prucha (1999).

    An unobserved group has a `precision` of 0.
    With A = I − ρW, the innovations Au have no correlation with their neighbours'. So (Ar)ᵀW(Ar) for the
    residuals r must equal tr(AᵀWAΨ), which is a quadratic in ρ. Then |Ar|² gives σ².
    """
    observed, root = precision > 0, (precision / (1 + precision)) ** 0.5
    psi = np.divide(1, precision, np.zeros(len(y)), where=observed)
    residual = (y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]) * observed
    lagged = weights @ residual
    twice, squares = weights @ lagged, weights.power(2).sum(axis=0)
    a = lagged @ twice - psi @ (weights * (weights @ weights)).sum(axis=0)
    b = lagged @ lagged + residual @ twice - psi @ (squares + (weights * weights.T).sum(axis=0))
    c = residual @ lagged
    rho = np.clip(2 * c / max(b + np.sqrt(max(b**2 - 4 * a * c, 0)), 1e-12), -0.9, 0.9)
    return (((residual - rho * lagged) ** 2).sum() - psi.sum() - rho**2 * (psi @ squares)) / len(y), rho
