"""Intrinsic effects, whose prior says nothing of their mean or slope: constraints fix those at zero.

Each is scaled so that its levels' variances have a geometric mean of 1 (Sørbye and Rue 2014). So σ is a
typical level's SD, whatever the map or the number of years.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from sae_bridge.mixed.cholesky.pattern import Pattern
from sae_bridge.numeric.arrays import Floats

# Makes the precision definite. Under the constraints it changes nothing else before the seventh digit.
_RIDGE = 1e-8


@dataclass(frozen=True, eq=False)
class Intrinsic:
    """A singular precision, and `constraints` [constraint, level] that span its null space."""

    matrix: sparse.csr_array
    constraints: Floats

    def precision(self, rho: float = 0.0) -> sparse.csr_array:
        return sparse.csr_array(self.matrix + _RIDGE * sparse.eye_array(self.matrix.shape[0]))


def icar(borders: sparse.csr_array) -> Intrinsic:
    """Besag's conditional autoregression, which sums to zero in each connected part of the map.

    Each part is scaled by itself, and an island is standard normal (Freni-Sterrantino and others 2018).
    """
    part = connected_components(borders, directed=False)[1]
    size = np.bincount(part)
    island = size[part] == 1
    # With one area of each part tied down the matrix is definite, and centring its inverse unties them.
    tied = np.zeros(len(part))
    tied[np.unique(part, return_index=True)[1]] = 1
    matrix = sparse.csr_array(laplacian(borders))
    pattern = Pattern(matrix)
    factor = pattern.factor(pattern.values(matrix + sparse.diags_array(tied)))
    with_mean = factor.solve(1 / size[part])
    variance = factor.inverse_diagonal() - 2 * with_mean + (np.bincount(part, with_mean) / size)[part]
    scale = np.exp(np.bincount(part, np.log(np.where(island, 1, variance))) / size)[part]
    return Intrinsic(
        sparse.csr_array(sparse.diags_array(scale) @ matrix + sparse.diags_array(island * 1.0)),
        (part == np.flatnonzero(size > 1)[:, None]) * 1.0,
    )


def random_walk(steps: int, copies: int = 1) -> Intrinsic:
    """Independent second-order random walks of three steps or more, each with no mean and no slope."""
    differences = np.diff(np.eye(steps), 2, axis=0)
    scale = np.exp(np.log((np.linalg.pinv(differences) ** 2).sum(axis=1)).mean())
    return Intrinsic(
        sparse.csr_array(np.kron(np.eye(copies), scale * differences.T @ differences)),
        np.kron(np.eye(copies), [np.ones(steps), np.linspace(-1, 1, steps)]),
    )
