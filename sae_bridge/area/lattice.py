"""The precision Q = (I − ρW)ᵀ(I − ρW) of a spatial effect, held as a band and solved by Cholesky factors."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

_FEW_COLUMNS = 16
_LEAST_BLOCK = 24
_Step = tuple[slice, slice, np.ndarray]


class Factor:
    """The Cholesky factor of a band matrix, given in LAPACK's lower form."""

    def __init__(self, band: np.ndarray) -> None:
        self.band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the spatial precision is not positive definite")
        self.log_determinant = 2 * float(np.log(self.band[0]).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        if len(self.band) == 1:
            return right / self.band.T**2
        if right.shape[1] <= _FEW_COLUMNS:
            return lapack.dpbtrs(self.band, right, lower=1)[0]
        # LAPACK takes one column at a time. By blocks, the work is matrix products, several times as fast.
        found, first = right.copy(), int(right.any(axis=1).argmax())
        forward, backward = self._sweeps
        for rows, source, matrix in [step for step in forward if step[0].stop > first] + backward:
            found[rows] = matrix @ found[source]
        return found

    @cached_property
    def _sweeps(self) -> tuple[list[_Step], list[_Step]]:
        """Forward and back substitution, as steps that each make a run of rows from the rows near it."""
        width, size = len(self.band) - 1, self.band.shape[1]
        # In LAPACK's layout, a stride of one less than a column's length reads the band as a full matrix.
        full = as_strided(self.band, (size, size), (self.band.itemsize, width * self.band.itemsize))

        def part(rows: slice, columns: slice) -> np.ndarray:
            offset = rows.start - columns.start
            return np.triu(np.tril(full[rows, columns], offset), offset - width)

        forward, backward = [], []
        for start in range(0, size, height := max(width // 4, _LEAST_BLOCK)):
            rows = slice(start, end := min(start + height, size))
            inverse = lapack.dtrtri(part(rows, rows), lower=1)[0]
            left = part(rows, slice(max(start - width, 0), start))
            below = part(slice(end, min(end + width, size)), rows)
            # The band is full only at its widest.
            left = left[:, np.logical_or.accumulate(left.any(axis=0))]
            below = below[np.logical_or.accumulate(np.flip(below.any(axis=1)))[::-1]]
            forward.append((rows, slice(start - left.shape[1], end), np.hstack([-inverse @ left, inverse])))
            backward.append((rows, slice(start, end + len(below)), np.vstack([inverse, -below @ inverse]).T))
        return forward, backward[::-1]


class Lattice:
    """Areas in an order that keeps Q narrow: `order[k]` is the area in place k."""

    def __init__(self, weights: sparse.csr_array) -> None:
        both, squared = sparse.csr_array(weights + weights.T), sparse.csr_array(weights.T @ weights)
        pattern = sparse.csr_array(both + squared)
        rows, columns = pattern.nonzero()

        def width(order: np.ndarray) -> int:
            place = np.argsort(order)
            return int(np.abs(place[rows] - place[columns]).max(initial=0))

        orders = [reverse_cuthill_mckee(graph, symmetric_mode=True) for graph in (both, pattern)]
        self.order = min(orders, key=width)
        self.weights, self.both, self.squared = (
            m[self.order][:, self.order] for m in (weights, both, squared)
        )
        self._shape = (width(self.order) + 1, len(self.order))
        lower = sparse.tril(self.both + self.squared + sparse.eye_array(len(self.order)), format="coo")
        self._places = (lower.row - lower.col, lower.col)
        self._parts = [np.asarray(m[lower.row, lower.col]).ravel() for m in (self.both, self.squared)]

    def factor(self, rho: float, added: np.ndarray | float = 0) -> Factor:
        """Of Q plus a diagonal."""
        band = np.zeros(self._shape, order="F")
        band[self._places] = rho * (rho * self._parts[1] - self._parts[0])
        band[0] += 1 + added
        return Factor(band)

    def slope(self, rho: float) -> sparse.csr_array:
        """∂Q/∂ρ."""
        return 2 * rho * self.squared - self.both
