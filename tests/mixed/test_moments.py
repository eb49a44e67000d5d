"""Moment estimates of a SAR effect, against the truth that made the data."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sae_bridge.mixed.reml import sar_moments


@pytest.mark.parametrize("rho", [-0.5, 0, 0.7])
def test_the_moments_find_the_truth_on_a_long_chain(rho):
    rng, size = np.random.default_rng(1), 100_000
    weights = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(size, size), format="csr")
    effect = spsolve(sparse.eye_array(size) - rho * weights, 2 * rng.normal(size=size))
    x, psi = np.column_stack([np.ones(size), rng.normal(size=size)]), rng.uniform(0.5, 2, size)
    y = x @ [20, 3] + effect + psi**0.5 * rng.normal(size=size)
    variance, found = sar_moments(weights, x, y, 1 / psi)
    assert variance == pytest.approx(4, rel=0.03)
    assert found == pytest.approx(rho, abs=0.02)
