"""The sparse factorisation against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sae_bridge.mixed.cholesky import band, multifrontal
from sae_bridge.mixed.cholesky.pattern import Pattern


def links(rng, areas, reach):
    """Random points, linked when near. A short reach leaves islands and separate parts."""
    points = rng.random((areas, 2))
    return np.linalg.norm(points[:, None] - points, axis=2) < reach


def matrices(rng, linked, dense, count):
    size = len(linked) + dense
    mask = rng.random((size, size)) < 0.5
    mask[: len(linked), : len(linked)] = linked
    lower = np.tril(mask, -1) * rng.normal(size=(count, size, size))
    full = lower + lower.mT
    return full + np.eye(size) * (np.abs(full).sum(axis=2, keepdims=True) + 0.01)


@pytest.fixture(params=["band", "multifrontal"])
def method(request, monkeypatch):
    if request.param == "multifrontal":
        monkeypatch.setattr(band, "_NARROW", -1)
        monkeypatch.setattr(band, "_MOST_OPERATIONS", -1)
        monkeypatch.setattr(multifrontal, "_CALLS", 5000)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("dense", [0, 3])
@pytest.mark.parametrize(
    ("areas", "years", "reach"), [(1, 1, 0), (30, 1, 0), (90, 1, 0.1), (110, 1, 0.2), (7, 1, 2), (25, 4, 0.3)]
)
def test_everything_equals_dense_algebra(areas, years, reach, dense):
    rng = np.random.default_rng(areas)
    first = np.diag(np.arange(years) == 0)
    linked = np.kron(links(rng, areas, reach), first) + np.kron(np.eye(areas), np.ones((years, years)))
    shuffle = rng.permutation(areas * years)
    full = matrices(rng, linked[shuffle][:, shuffle] > 0, dense, 2)
    pattern = Pattern(sparse.csr_array(full[0]), dense, shuffle // years if years > 1 else None)
    values = np.array([pattern.values(sparse.csr_array(matrix)) for matrix in full])
    assert_allclose(values[1], full[1][pattern.rows, pattern.columns])

    for chosen in (0, slice(None)):
        factor, inverse = pattern.factor(values[chosen]), np.linalg.inv(full[chosen])
        assert_allclose(factor.log_determinant, np.linalg.slogdet(full[chosen])[1])
        for columns in (1, 20):
            right = rng.normal(size=(2, pattern.size, columns))[chosen]
            assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
        root = factor.draw(np.eye(pattern.size))
        assert_allclose(root @ root.mT, inverse, atol=1e-10)
        assert_allclose(factor.selected_inverse(), inverse[..., pattern.rows, pattern.columns], atol=1e-10)
        assert_allclose(factor.inverse_diagonal(), inverse.diagonal(axis1=-2, axis2=-1))
        assert_allclose(pattern.trace(factor.selected_inverse(), values[chosen]), pattern.size)
    assert_allclose(pattern.factor(values[0]).solve(full[0, 0]), np.eye(pattern.size)[0], atol=1e-10)


@pytest.mark.parametrize("leaves", [[6], [6, 4]])
def test_leaves_that_go_first_equal_dense_algebra(leaves):
    rng = np.random.default_rng(1)
    linked = links(rng, 16, 0.4)
    linked[:6, :10] = linked[:10, :6] = linked[6:10, 6:10] = False
    linked[range(6), [6, 6, 7, 8, 9, 9]] = linked[[6, 6, 7, 8, 9, 9], range(6)] = True
    full = matrices(rng, linked, 2, 3)
    pattern, inverse = Pattern(sparse.csr_array(full[0]), 2, leaves=leaves), np.linalg.inv(full)
    factor = pattern.factor(np.array([pattern.values(sparse.csr_array(matrix)) for matrix in full]))
    assert_allclose(factor.log_determinant, np.linalg.slogdet(full)[1])
    assert_allclose(factor.solve(np.eye(18)), inverse, atol=1e-10)
    root = factor.draw(np.eye(18))
    assert_allclose(root @ root.mT, inverse, atol=1e-10)
    assert_allclose(factor.selected_inverse(), inverse[:, pattern.rows, pattern.columns], atol=1e-10)
    with pytest.raises(ValueError, match="touch each other"):
        Pattern(sparse.csr_array(full[0]), leaves=[10])


def test_a_matrix_may_be_all_dense_terms():
    matrix = sparse.csr_array([[2.0, 1], [1, 2]])
    pattern = Pattern(matrix, dense=2)
    assert_allclose(pattern.factor(pattern.values(matrix)).selected_inverse(), [2 / 3, 2 / 3, -1 / 3])


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("dense", [0, 1])
@pytest.mark.parametrize("values", [[1, 1, 2], [1, np.nan, 0], [-1, 1, 0]])
def test_a_matrix_that_is_not_positive_definite_is_refused(values, dense):
    with pytest.raises(np.linalg.LinAlgError):
        Pattern(sparse.csr_array(np.ones((2, 2))), dense).factor(np.array(values, float))


def test_an_entry_outside_the_pattern_is_refused():
    with pytest.raises(ValueError, match="outside the pattern"):
        Pattern(sparse.eye_array(3)).values(sparse.csr_array(np.ones((3, 3))))
