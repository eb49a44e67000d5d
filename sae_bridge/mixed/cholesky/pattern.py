"""A symmetric matrix's pattern, and its factor, both in the caller's order of unknowns."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from sae_bridge.mixed.cholesky.band import Band
from sae_bridge.mixed.cholesky.leaves import Leaves
from sae_bridge.mixed.cholesky.multifrontal import Multifrontal
from sae_bridge.mixed.cholesky.supernodes import invert_lower

_NUMBERS_AT_ONCE = 500_000


class Pattern:
    """The stored entries of a matrix's lower triangle, the diagonal first, and how best to factor it.

    The last `dense` unknowns may touch all others, and are eliminated last. `groups` labels the others,
    such as an area's years, to be kept together. `band_order` is one more order to try for a narrow band.
    A caller that mostly factors, and seldom inverts, gains from a band up to a larger `widest_band`.
    `leaves` are the sizes of the first runs of unknowns, in each of which none touches another. `groups`
    has no labels for them.
    """

    def __init__(
        self,
        matrix: sparse.sparray,
        dense: int = 0,
        groups: np.ndarray | None = None,
        band_order: np.ndarray | None = None,
        widest_band: int = 0,
        leaves: Sequence[int] = (),
    ) -> None:
        stored = sparse.coo_array(matrix)
        self.size, self.dense = stored.shape[0], 0 if leaves else dense
        keys = np.sort(self._key(stored.row, stored.col)[stored.row != stored.col])
        keys = keys[np.diff(keys, prepend=-1) > 0]  # np.unique hashes, which is several times slower
        keys = np.concatenate([np.arange(self.size) * (self.size + 1), keys])
        self.rows, self.columns = np.divmod(keys, self.size)
        self._by_key = np.argsort(keys, kind="stable")
        self._keys = keys[self._by_key]

        leading = self.size - self.dense
        self._inner = np.flatnonzero(self.rows < leading) if self.dense else slice(None)
        self._border = np.flatnonzero(self.rows >= leading)
        rows, columns = self.rows[self._inner], self.columns[self._inner]
        self.method: Any
        if leaves:
            rest = partial(Pattern, dense=dense, groups=groups, leaves=leaves[1:])
            self.method = Leaves(rows, columns, leaves[0], rest)
            return
        band = Band(leading, rows, columns, band_order)
        self.method = (
            band
            if band.is_quick or band.width <= widest_band
            else Multifrontal(leading, rows, columns, groups)
        )

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The positions of entries, from either triangle."""
        keys = self._key(rows, columns)
        found = np.searchsorted(self._keys, keys)
        if (self._keys[found] != keys).any():
            raise ValueError("an entry lies outside the pattern")
        return self._by_key[found]

    def values(self, matrix: sparse.sparray) -> np.ndarray:
        """A symmetric matrix's values on the pattern."""
        stored = sparse.coo_array(matrix)
        kept = (stored.row >= stored.col) & (stored.data != 0)
        places = self.locate(stored.row[kept], stored.col[kept])
        return np.bincount(places, stored.data[kept], len(self.rows)).astype(float)

    def trace(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """tr(AB), from the values of each."""
        return 2 * np.vecdot(one, other) - np.vecdot(one[..., : self.size], other[..., : self.size])

    def factor(self, values: np.ndarray) -> "Factor":
        """Of one matrix, or one for each row of `values`. Raises `LinAlgError` unless positive definite."""
        return Factor(self, values)


class Factor:
    """A = [[S, B], [Bᵀ, C]], held as the factors of the sparse S and of the Schur complement C − BᵀS⁻¹B.

    With a batch of matrices, results gain a first axis, and a right-hand side may have one.
    """

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self.pattern, self._batched = pattern, values.ndim == 2
        values = values if self._batched else values[None]
        self._count, self._leading = len(values), pattern.size - pattern.dense
        self._sparse = pattern.method.factor(values[:, pattern._inner])
        total = self._sparse.log_determinant
        if pattern.dense:
            leading, border = self._leading, pattern._border
            edge = np.zeros((len(values), pattern.size, pattern.dense))
            edge[:, pattern.columns[border], pattern.rows[border] - leading] = values[:, border]
            self._gain = self._sparse.solve(edge[:, :leading])
            root = np.linalg.cholesky(edge[:, leading:].mT - edge[:, :leading].mT @ self._gain)
            total = total + 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
            self._inverse_root = invert_lower(root)
        if not np.isfinite(total).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.log_determinant: Any = total if self._batched else float(total[0])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A⁻¹·right."""
        stacked = self._stacked(right)
        first, last = stacked[:, : self._leading], stacked[:, self._leading :]
        found = self._sparse.solve(first)
        if self.pattern.dense:
            found = self._with_dense(found, self._inverse_root @ (last - self._gain.mT @ first))
        return found if self._batched else found.reshape(right.shape)

    def draw(self, normals: np.ndarray) -> np.ndarray:
        """Columns with covariance A⁻¹, from columns of independent standard normals."""
        stacked = self._stacked(normals)
        found = self._sparse.draw(stacked[:, : self._leading])
        if self.pattern.dense:
            found = self._with_dense(found, stacked[:, self._leading :])
        return found if self._batched else found.reshape(normals.shape)

    def selected_inverse(self) -> np.ndarray:
        """The values of A⁻¹ on the pattern."""
        return self._selected if self._batched else self._selected[0]

    def inverse_diagonal(self) -> np.ndarray:
        return self.selected_inverse()[..., : self.pattern.size]

    def _stacked(self, right: np.ndarray) -> np.ndarray:
        right = np.asarray(right, float)
        stacked = right[None, :, None] if right.ndim == 1 else right[None] if right.ndim == 2 else right
        return stacked if len(stacked) == self._count else np.repeat(stacked, self._count, axis=0)

    def _with_dense(self, found: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        last = self._inverse_root.mT @ whitened
        found -= self._gain @ last
        return np.concatenate([found, last], axis=1)

    @cached_property
    def _selected(self) -> np.ndarray:
        pattern, inner = self.pattern, self._sparse.selected_inverse()
        if not pattern.dense:
            return inner
        covariance = self._inverse_root.mT @ self._inverse_root
        edge = np.concatenate([-self._gain @ covariance, covariance], axis=1)
        rows, columns, border = pattern.rows[pattern._inner], pattern.columns[pattern._inner], pattern._border
        step = max(_NUMBERS_AT_ONCE // (self._count * pattern.dense), 1)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            inner[:, part] -= np.vecdot(edge[:, rows[part]], self._gain[:, columns[part]])
        found = np.empty((self._count, len(pattern.rows)))
        found[:, pattern._inner] = inner
        found[:, border] = edge[:, pattern.columns[border], pattern.rows[border] - self._leading]
        return found
