"""Elimination of unknowns that do not touch each other, such as independent effects of areas, all at once.

A = [[D, B], [Bᵀ, C]] with a diagonal D. With G = D⁻¹B, what remains to be factored is C − BᵀG.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse


class Leaves:
    """The first `count` unknowns of a pattern. `analyse` makes the `Pattern` of what remains."""

    batch_scale = 1

    def __init__(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        count: int,
        analyse: Callable[[sparse.sparray], Any],
    ) -> None:
        edge = np.flatnonzero((columns < count) & (rows > columns))
        # B's entries by row, and C's entries.
        self.edge, self.kept = (
            edge[np.argsort(columns[edge], kind="stable")],
            np.flatnonzero(columns >= count),
        )
        self.count, self.leaf, self.stem = count, columns[self.edge], rows[self.edge] - count
        if (self.stem < 0).any():
            raise ValueError("the leaves touch each other")
        self.starts = np.searchsorted(self.leaf, np.arange(count + 1))

        # Each entry of B is paired with itself and with those before it in its row.
        partners = np.arange(len(edge)) - self.starts[self.leaf] + 1
        self.one = np.arange(len(edge)).repeat(partners)
        self.other = self.one - (partners.cumsum().repeat(partners) - 1 - np.arange(len(self.one)))
        paired, own = self.stem[[self.one, self.other]], np.array([rows, columns])[:, self.kept] - count
        both, size = np.hstack([paired, own]), rows.max() + 1 - count
        self.rest = analyse(sparse.csr_array((np.ones(both.shape[1], bool), tuple(both)), (size, size)))
        self.pair_in_rest, self.kept_in_rest = self.rest.locate(*paired), self.rest.locate(*own)

        self.into_rest = _adder(self.pair_in_rest, len(self.rest.rows))
        self.into_one = _adder(self.one, len(edge))
        self.into_other = _adder(self.other, len(edge), self.one != self.other)
        self.into_leaf = _adder(self.leaf, count)

    def factor(self, values: np.ndarray) -> "LeafFactor":
        return LeafFactor(self, values)


class LeafFactor:
    """Entries are held as [entry, matrix of the batch], which is the quick way to gather them."""

    def __init__(self, leaves: Leaves, values: np.ndarray) -> None:
        self._leaves, batch, values = leaves, len(values), np.ascontiguousarray(values.T)
        self._pivots, edge = values[: leaves.count], values.take(leaves.edge, 0)
        if not (self._pivots > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._gain = edge / self._pivots.take(leaves.leaf, 0)
        rest = -(leaves.into_rest @ (self._gain.take(leaves.one, 0) * edge.take(leaves.other, 0)))
        rest[leaves.kept_in_rest] += values[leaves.kept]
        self._rest = leaves.rest.factor(rest.T)
        self.log_determinant = np.log(self._pivots).sum(axis=0) + self._rest.log_determinant

        # The batch's G, along the diagonal of one matrix.
        member, size = np.arange(batch)[:, None], leaves.rest.size
        starts = np.append(0, leaves.starts[1:] + len(edge) * member)
        self._gains = sparse.csr_array(
            (self._gain.T.ravel(), (leaves.stem + size * member).ravel(), starts),
            (batch * leaves.count, batch * size),
        )
        self._transposed = self._gains.T

    def solve(self, right: np.ndarray) -> np.ndarray:
        first, last = right[:, : self._leaves.count], right[:, self._leaves.count :]
        last = last - (self._transposed @ first.reshape(-1, first.shape[2])).reshape(last.shape)
        return self._joined(first / self._pivots.T[:, :, None], self._rest.solve(last))

    def draw(self, normals: np.ndarray) -> np.ndarray:
        first, last = normals[:, : self._leaves.count], normals[:, self._leaves.count :]
        return self._joined(first / np.sqrt(self._pivots).T[:, :, None], self._rest.draw(last))

    def _joined(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        first -= (self._gains @ last.reshape(-1, last.shape[2])).reshape(first.shape)
        return np.concatenate([first, last], axis=1)

    def selected_inverse(self) -> np.ndarray:
        """With Σ the inverse of what remains, the other blocks are −GΣ and D⁻¹ + GΣGᵀ."""
        leaves, gain, rest = self._leaves, self._gain, np.ascontiguousarray(self._rest.selected_inverse().T)
        paired = rest.take(leaves.pair_in_rest, 0)
        edge = leaves.into_one @ (gain.take(leaves.other, 0) * paired)
        edge += leaves.into_other @ (gain.take(leaves.one, 0) * paired)
        found = np.empty((leaves.count + len(edge) + len(leaves.kept), gain.shape[1]))
        found[: leaves.count] = 1 / self._pivots + leaves.into_leaf @ (gain * edge)
        found[leaves.edge], found[leaves.kept] = -edge, rest[leaves.kept_in_rest]
        return found.T


def _adder(target: np.ndarray, size: int, times: np.ndarray | float = 1.0) -> sparse.csc_array:
    """The matrix that adds each row of its operand to the row `target`."""
    return sparse.csc_array(
        (np.ones(len(target)) * times, target, np.arange(len(target) + 1)), (size, len(target))
    )
