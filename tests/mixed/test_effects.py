import numpy as np
import pytest
from scipy import sparse

from sae_bridge.mixed.effects import AR1, IID, SAR, Leroux, Product, indicators, shared_borders

CHAIN = shared_borders(sparse.csr_array(0.3 * np.eye(3, k=1) + np.eye(3)))


def test_leroux_on_a_chain_of_three():
    """Before it is rescaled, its covariance is [[5, 2, 1], [2, 4, 2], [1, 2, 5]] / 4."""
    leroux, near = Leroux(CHAIN, 0.5), 2 / 20**0.5
    correlation = np.array([[1, near, 0.2], [near, 1, near], [0.2, near, 1]])
    covariance = correlation / (1 - (2 * near + 0.2) / 3)
    assert leroux.precision().toarray() @ covariance == pytest.approx(np.eye(3))
    assert leroux.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])


def test_sar_is_the_precision_of_its_autoregression():
    weights = np.array([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    sar, spread = SAR(sparse.csr_array(weights)), np.linalg.inv(np.eye(3) - 0.6 * weights)
    assert sar.precision(0.6) @ spread @ spread.T == pytest.approx(np.eye(3))
    assert sar.slope(0.6).toarray() == pytest.approx((sar.precision(1.1) - sar.precision(0.1)).toarray())


def test_each_area_has_its_own_series_with_a_gap():
    series = np.array([[1, -0.5, -0.125], [-0.5, 1, 0.25], [-0.125, 0.25, 1]])
    ar1 = AR1(np.array([0, 1, 3]))
    assert ar1.correlation(-0.5) == pytest.approx(series)
    assert Product(IID(2), ar1).precision(-0.5) @ np.kron(np.eye(2), series) == pytest.approx(np.eye(6))


def test_a_random_slope_multiplies_its_level():
    assert indicators(np.array([1, 0, 1]), 2, np.array([2, 3, 4])).toarray().tolist() == [
        [0, 2],
        [3, 0],
        [0, 4],
    ]
