"""The bootstrap MSEs of Molina, Salvati and Pratesi (2009): parametric or not, and plain or corrected."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from sae_bridge.analyses.fay_herriot.models.problem import Problem, Solution, batches
from sae_bridge.errors import ConvergenceError, InputError

MOST_RESAMPLED_AREAS = 3000
Source = Callable[..., np.ndarray]


class Predictor(Protocol):
    """A model at given variance parameters."""

    def blup(self, y: np.ndarray) -> np.ndarray: ...

    def g1_g2(self) -> np.ndarray: ...


class Refittable(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def fitted(self) -> Predictor: ...

    def refit(self, samples: np.ndarray) -> Iterable[Predictor]: ...

    def draw(self, innovations: Source, errors: Source) -> tuple[np.ndarray, np.ndarray]:
        """Each row's effect and standardised error, from sources of numbers with mean 0 and variance 1."""

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        """V⁻¹, and the matrix that takes the innovations to the area effects."""


def bootstrap(
    model: Refittable, solution: Solution, draws: int, seed: int, *, resampled: bool, corrected: bool
) -> Solution:
    """The solution with its MSE from refits. No error depends on β, so samples are drawn at β = 0."""
    rng, problem = np.random.default_rng(seed), model.problem
    sources: list[Source] = [rng.standard_normal] * 2
    if resampled:
        sources = [partial(_resample, rng, pool) for pool in _standardised_residuals(model)]
    sd = np.sqrt(np.where(problem.sampled, problem.psi, 0))
    plain, g1_g2, g3 = np.zeros((3, len(sd)))
    for part in batches(np.arange(draws), len(sd)):
        truths, errors = np.array([model.draw(*sources) for _ in part]).transpose(1, 0, 2)
        samples = (truths + sd * errors) * problem.sampled
        try:
            for truth, y, refitted in zip(truths, samples, model.refit(samples), strict=True):
                eblup = refitted.blup(y)
                plain += (eblup - truth) ** 2 / draws
                if corrected:
                    g1_g2 += refitted.g1_g2() / draws
                    g3 += (eblup - model.fitted.blup(y)) ** 2 / draws
        except ConvergenceError:
            raise ConvergenceError(
                "The refit of a bootstrap sample did not converge. Use mse='analytic', or a simpler model."
            ) from None
    mse = 2 * model.fitted.g1_g2() - g1_g2 + g3 if corrected else plain
    guarded = mse < plain / 2
    return replace(solution, mse=np.where(guarded, plain, mse), guarded=guarded)


def _resample(rng: np.random.Generator, pool: np.ndarray, shape: int | tuple[int, ...]) -> np.ndarray:
    return rng.choice(pool, shape)


def _standardised_residuals(model: Refittable) -> list[np.ndarray]:
    """The predicted innovations and sampling errors, made uncorrelated, with mean 0 and variance 1."""
    problem, sampled = model.problem, model.problem.sampled
    if len(sampled) > MOST_RESAMPLED_AREAS:
        raise InputError(
            f"The non-parametric bootstrap takes up to {MOST_RESAMPLED_AREAS:,} areas, and there are "
            f"{len(sampled):,}. Use mse='bootstrap' or 'analytic'."
        )
    inverse, accumulate = model.dense()
    solved = inverse @ problem.x
    projection = (inverse - solved @ np.linalg.solve(problem.x.T @ solved, solved.T))[sampled][:, sampled]
    rank, pools = len(projection) - problem.x.shape[1], []
    # Each is a matrix times Py, whose covariance is P.
    for matrix in (accumulate[sampled].T, np.diag(problem.psi[sampled])):
        variances, axes = np.linalg.eigh(matrix @ projection @ matrix.T)
        kept = (np.arange(len(axes)) >= len(axes) - rank) & (variances > 1e-14 * variances[-1])
        predicted = axes[:, kept].T @ (matrix @ (projection @ problem.y[sampled]))
        pool = axes[:, kept] @ (predicted / np.sqrt(variances[kept]))
        pool = pool[sampled] if len(pool) > len(projection) else pool
        if pool.std() < 1e-8:
            raise InputError("The model fits exactly, so there are no residuals to resample.")
        # Sorted, so that the order of the rows has no effect.
        pools.append(np.sort(pool - pool.mean()) / pool.std())
    return pools
