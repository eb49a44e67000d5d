"""Hierarchical Bayes for independent areas. Given the variances all is normal, so posteriors are mixtures."""

import numpy as np

from sae_bridge.analyses.fay_herriot.models.eblup import ProfileLikelihood, likelihood, regress
from sae_bridge.analyses.fay_herriot.models.problem import (
    Problem,
    Solution,
    VarianceMixture,
    batches,
    normal_loglik,
    row_forms,
)
from sae_bridge.errors import ConvergenceError, InputError
from sae_bridge.numeric.mixtures import NormalMixture

_CHAINS, _WARM_UP, _THINNING = 20, 200, 2
_MOST_KEPT = 50_000_000
_NODES = 201
_NEGLIGIBLE = 25  # in log density


def solve_bayes(problem: Problem, level: float) -> Solution:
    """σ² integrated out, with known sampling variances."""
    sigma2, weight = _quadrature(problem)
    return _mix(problem, sigma2, np.broadcast_to(problem.psi, (len(sigma2), len(problem.y))), weight, level)


def solve_you_chapman(
    problem: Problem, freedom: np.ndarray, order: np.ndarray, draws: int, seed: int, level: float
) -> Solution:
    """The same, with sampling variances estimated on `freedom` degrees of freedom, drawn in `order`."""
    if draws * len(problem.y) > _MOST_KEPT:
        raise InputError(
            f"{draws:,} draws of {len(problem.y):,} sampling variances are too many to hold. Give fewer "
            "draws, or use smooth_variance=True."
        )
    rows = order[problem.sampled[order]]
    sigma2, psi = _gibbs(problem, rows, freedom[rows], -(-draws // _CHAINS), np.random.default_rng(seed))
    return _mix(problem, sigma2, psi, np.full(len(sigma2), 1 / len(sigma2)), level)


def _quadrature(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that are even in log σ², and their masses. They narrow to where σ² and its mean have mass."""
    restricted = likelihood(problem, "reml")
    low, high = np.log(restricted.psi.min()) - 40, np.log(restricted.ceiling()) + 60
    while True:
        nodes = np.linspace(low, high, _NODES)
        density = restricted.loglik(np.exp(nodes)) + nodes
        both = np.array([density, density + nodes])
        kept = np.flatnonzero((both > both.max(axis=1, keepdims=True) - _NEGLIGIBLE).any(axis=0))
        if kept[-1] - kept[0] > 0.8 * _NODES:
            weight = np.exp(density - density.max())
            return np.exp(nodes), weight / weight.sum()
        low, high = nodes[max(kept[0] - 1, 0)], nodes[min(kept[-1] + 1, _NODES - 1)]


def _gibbs(
    problem: Problem, rows: np.ndarray, freedom: np.ndarray, length: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of σ² and ψ. The steps for β and σ² mix well because the area effects are integrated out."""
    data = ProfileLikelihood(problem.y[rows], problem.psi[rows], problem.x[rows], "reml")
    nodes, weight = _quadrature(problem)
    stride = 2.4 * np.sqrt(weight @ (np.log(nodes) - weight @ np.log(nodes)) ** 2)
    sigma2 = rng.choice(nodes, (_CHAINS, 1), p=weight)
    psi = np.tile(data.psi, (_CHAINS, 1))
    kept_sigma2, kept_psi = np.empty((length, _CHAINS)), np.full((length, _CHAINS, len(problem.y)), np.inf)

    def log_density(sigma2: np.ndarray, psi: np.ndarray, residual: np.ndarray) -> np.ndarray:
        total = sigma2 + psi
        return np.log(sigma2) - 0.5 * (np.log(total) + residual**2 / total).sum(axis=1, keepdims=True)

    for sweep in range(-_WARM_UP, length * _THINNING):
        fit = regress(data.x, data.y, 1 / (sigma2 + psi))
        noise = np.linalg.cholesky(fit.covariance) @ rng.standard_normal((*fit.beta.shape, 1))
        residual = fit.residual - noise[:, :, 0] @ data.x.T
        current = log_density(sigma2, psi, residual)
        for _ in range(2):
            proposal = sigma2 * np.exp(stride * rng.standard_normal(sigma2.shape))
            proposed = log_density(proposal, psi, residual)
            accept = rng.standard_exponential(sigma2.shape) > current - proposed
            sigma2, current = np.where(accept, proposal, sigma2), np.where(accept, proposed, current)
        shrink = psi / (sigma2 + psi)
        error = shrink * residual + np.sqrt(sigma2 * shrink) * rng.standard_normal(psi.shape)
        psi = (error**2 + freedom * data.psi) / rng.chisquare(freedom + 1, psi.shape)
        if sweep >= 0:
            kept_sigma2[sweep // _THINNING] = sigma2[:, 0]
            kept_psi[sweep // _THINNING][:, rows] = psi
    logs = np.log(kept_sigma2)
    if (r_hat := np.sqrt(logs.var() / logs.var(axis=0).mean())) > 1.1:
        raise ConvergenceError(
            f"The Gibbs chains did not converge (R-hat {r_hat:.2f}). Give more draws, or use "
            "smooth_variance=True."
        )
    return kept_sigma2.ravel(), kept_psi.reshape(-1, len(problem.y))


def _mix(problem: Problem, sigma2: np.ndarray, psi: np.ndarray, weight: np.ndarray, level: float) -> Solution:
    """Summaries of the normal laws given each σ² and row of ψ, mixed by `weight`."""
    x, y, sampled = problem.x, problem.y, problem.sampled
    parts = batches(np.arange(len(sigma2)), x.size)
    fits = [regress(x, y, 1 / (sigma2[part, None] + psi[part]))[:2] for part in parts]
    betas, covariances = (np.concatenate(column) for column in zip(*fits, strict=True))
    estimate, mse, gamma, limits = *np.empty((3, len(y))), np.empty((2, len(y)))
    posterior = VarianceMixture(problem, sigma2, psi, weight, betas, covariances)
    for rows, mixture, own in posterior.of_rows():
        gamma[rows] = own
        (estimate[rows], mse[rows]), limits[:, rows] = mixture.moments(), mixture.limits(level)
    beta, mean_sigma2 = weight @ betas, float(weight @ sigma2)
    means = problem.first_fit + betas @ problem.rotation.T
    sds = np.sqrt(row_forms(problem.rotation, covariances))
    sd = float(np.sqrt(weight @ (sigma2 - mean_sigma2) ** 2))
    return Solution(
        components={"sigma2": mean_sigma2},
        # The posterior's tail is too heavy for a variance with fewer areas.
        component_se={"sigma2": sd if sampled.sum() >= x.shape[1] + 7 else np.nan},
        near_zero=False,
        beta=beta,
        covariance=np.tensordot(weight, covariances, 1) + (betas - beta).T * weight @ (betas - beta),
        loglik=normal_loglik((y - x @ beta)[sampled], mean_sigma2 + problem.psi[sampled]),
        estimate=estimate,
        gamma=gamma,
        effect_variance=np.full(len(y), mean_sigma2),
        g1=mse,
        mse=mse,
        guarded=np.zeros(len(y), dtype=bool),
        new_area_variance=mean_sigma2,
        posterior=posterior,
        limits=limits,
        coefficient_limits=NormalMixture(weight, means, sds).limits(level),
        coefficient_p=2
        * np.minimum(*(NormalMixture(weight, sign * means, sds).above(0) for sign in (1, -1))),
    )
