"""The sparse model's Laplace approximation and its gradient, against dense algebra and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, ndtr, softmax
from scipy.stats import truncexpon

from sae_bridge.mixed.effects import AR1, IID, Effect, Exponential, Flat, LogitNormal, Product, indicators
from sae_bridge.mixed.intrinsic import icar, random_walk
from sae_bridge.mixed.laplace import Binomial, Normal
from sae_bridge.mixed.posterior import fit, orthogonal_design
from sae_bridge.mixed.posterior_mode import Fit, posterior_mode
from sae_bridge.mixed.sparse_model import SparseModel

AREAS, YEARS = 8, 5
# A chain of four, a triangle and an island.
BORDERS = sparse.csr_array((np.ones(6), ([0, 1, 2, 4, 5, 4], [1, 2, 3, 5, 6, 6])), (AREAS, AREAS))
BORDERS += BORDERS.T
THETA = np.array([-1.0, -0.7, -1.3, 0.6])


@pytest.fixture(scope="module")
def case():
    area, year = np.divmod(np.arange(AREAS * YEARS), YEARS)
    effects = [
        Effect("mean", indicators(0 * area, 1), sd=3.0),
        Effect("trend", indicators(year, YEARS), random_walk(YEARS), prior=Exponential(0.2)),
        Effect(
            "space", indicators(area, AREAS), icar(BORDERS), prior=Exponential(0.3), groups=np.arange(AREAS)
        ),
        Effect(
            "wander",
            indicators(np.arange(len(area)), len(area)),
            Product(IID(AREAS), AR1(np.arange(YEARS))),
            prior=Exponential(0.2),
            rho_prior=LogitNormal(1, 0.8),
            groups=area,
        ),
    ]
    rng = np.random.default_rng(1)
    risk = expit(-2 + rng.normal(0, 0.5, AREAS)[area] + rng.normal(0, 0.3, len(area)))
    data = Binomial(rng.binomial(60, risk) * 1.0, np.full(len(area), 60.0))
    return SparseModel(effects), data


def fit_at(case, theta):
    return Fit(*case, theta, np.full(AREAS * YEARS, -2.0), tolerance=1e-9)


def covariance(structure):
    return np.linalg.pinv(structure.matrix.toarray(), hermitian=True, rtol=1e-10)


def test_intrinsic_effects_have_a_typical_variance_of_one_in_each_part():
    variance = covariance(icar(BORDERS)).diagonal()
    assert_allclose([np.log(part).mean() for part in np.split(variance, [4, 7])], 0, atol=1e-10)
    assert_allclose(np.log(covariance(random_walk(12, 2)).diagonal()).mean(), 0, atol=1e-10)
    for structure in (icar(BORDERS), random_walk(12, 2)):
        assert_allclose(structure.matrix @ structure.constraints.T, 0, atol=1e-10)


def dense(case, theta, predictor):
    """The evidence, Newton's next predictor and the rows' variances, from the rows' own prior covariance."""
    model, data = case
    variances = np.exp(2 * theta)
    series = np.kron(np.eye(AREAS), expit(theta[3]) ** np.abs(np.subtract.outer(range(YEARS), range(YEARS))))
    blocks = (
        variances[1] * covariance(icar(BORDERS)),
        variances[2] * series,
        9,
        variances[0] * covariance(random_walk(YEARS)),
    )
    prior = model.design @ block_diag(*blocks) @ model.design.T
    slope, weight, _ = data.derivatives(predictor)
    scaled = np.eye(len(slope)) + prior * weight
    evidence = data.loglik(predictor).sum() - slope @ predictor / 2 - np.linalg.slogdet(scaled)[1] / 2
    return evidence, prior @ slope, np.linalg.solve(scaled, prior)


def test_the_fit_under_constraints_equals_dense_algebra(case):
    gaps = []
    for theta in (THETA, THETA + np.array([0.5, -1, 0.8, 1])):
        fit = fit_at(case, theta)
        evidence, predictor, posterior = dense(case, theta, fit.predictor)
        assert_allclose(fit.predictor, predictor, atol=1e-5)
        assert_allclose(fit.gaussian.variance()[0], posterior.diagonal(), rtol=1e-5)
        root = case[0].design @ fit.gaussian.draw(np.eye(len(fit.mode)))[0]
        assert_allclose(root @ root.T, posterior, atol=1e-6)
        gaps.append(fit.evidence - evidence)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_the_gradient_is_exact(case):
    def evidence(theta):
        return fit_at(case, theta).evidence

    central = [(evidence(THETA + step) - evidence(THETA - step)) / 2e-3 for step in 1e-3 * np.eye(4)]
    assert_allclose(fit_at(case, THETA).gradient, central, atol=1e-4)


def test_the_mode_and_its_curvature_are_those_that_a_general_optimiser_finds(case):
    found, scores, precision = posterior_mode(*case, np.zeros(4), np.full(AREAS * YEARS, -2.0), lambda: None)

    def loss(scores):
        found = fit_at(case, case[0].theta(scores))
        return scores @ scores / 2 - found.evidence, scores - found.gradient @ approx_fprime(
            scores, case[0].theta
        )

    best = minimize(loss, np.zeros(4), jac=True, method="L-BFGS-B").x
    sd = np.sqrt(np.linalg.inv(approx_fprime(best, lambda scores: loss(scores)[1], 1e-3)).diagonal())
    assert (np.abs(scores - best) < 0.25 * sd).all()
    assert_allclose(found.theta, case[0].theta(scores))
    assert_allclose(np.sqrt(np.linalg.inv(precision).diagonal()), sd, rtol=0.25)


@pytest.mark.parametrize("size", [2, 6, 7, 11, 12])
def test_two_levels_have_the_normals_mean_and_covariance(size):
    steps = orthogonal_design(size)
    assert_allclose(steps.mean(axis=0), 0)
    assert_allclose(steps.T @ steps / len(steps), np.eye(size))


def test_priors_give_their_quantiles():
    scores = np.linspace(-4, 4, 9)
    assert_allclose(np.exp(Exponential(0.2, 1)(scores)), truncexpon.ppf(ndtr(scores), 5, scale=0.2))
    assert_allclose(np.exp(2 * Flat(2, 3)(scores)), 9 * ndtr(scores))


def test_moments_and_joint_draws_are_those_of_the_eight_schools():
    """Rubin's (1981) data. Given σ all is normal, so a fine grid over σ gives the exact posterior."""
    value, sd = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    priors = 30**2 + np.linspace(0.01, 39.99, 2000)[:, None, None] ** 2 * np.eye(8)
    total = priors + np.diag(sd**2)
    solved = np.linalg.solve(total, value)
    weight = softmax(-(solved @ value + np.linalg.slogdet(total)[1]) / 2)
    means = value - sd**2 * solved
    mean = weight @ means
    covariance = np.tensordot(weight, sd**2 * np.linalg.solve(total, priors).mT, 1)
    covariance += np.cov(means.T, aweights=weight, ddof=0)

    school = np.arange(8)
    effects = [
        Effect("mean", indicators(0 * school, 1), sd=30),
        Effect("school", indicators(school, 8), prior=Flat(1, 40), groups=school),
    ]
    posterior = fit(Normal(value, sd**-2), effects, start=value)
    design = posterior.mode.model.design
    assert_allclose(posterior.weight @ posterior.moments(design)[0], mean, atol=0.03)
    count, by_node = posterior.draws(40_000, np.random.default_rng(0))
    draws = design @ np.hstack([effects for _, effects in by_node])
    assert draws.shape == (8, count)
    assert_allclose(draws.mean(axis=1), mean, atol=0.2)
    assert_allclose(np.cov(draws), covariance, atol=0.04 * covariance.max())
