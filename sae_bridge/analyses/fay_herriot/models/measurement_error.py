"""Covariates that are themselves estimates (Ybarra and Lohr 2008), with a jackknife MSE."""

from dataclasses import dataclass

import numpy as np

from sae_bridge.analyses.fay_herriot.models.problem import (
    NEAR_ZERO,
    Problem,
    Solution,
    batches,
    normal_loglik,
    row_forms,
)
from sae_bridge.errors import ConvergenceError

_PASSES = 2000
# With more areas than the first number, the jackknife drops them in as many groups as the second.
_MOST_SINGLY, _GROUPS = 2000, 200


@dataclass(frozen=True)
class _Equations:
    """`errors` holds the variance of each of the user's columns in each row: the diagonal of C."""

    problem: Problem
    errors: np.ndarray

    def added(self, beta: np.ndarray) -> np.ndarray:
        """βᵀCβ, by fit and row."""
        return (self.problem.first_fit + beta @ self.problem.rotation.T) ** 2 @ self.errors.T

    def solve(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """β and σ² from the rows that each row of `kept` marks, by modified least squares."""
        problem, x, rotation = self.problem, self.problem.x, self.problem.rotation
        psi, weights = np.where(problem.sampled, problem.psi, 0), kept.astype(float)
        for done in range(_PASSES):
            gram, noise = (weights[:, None] * x.T) @ x, weights @ self.errors
            moments = gram - (rotation.T * noise[:, None]) @ rotation
            if (np.linalg.eigvalsh(moments - gram / kept.sum(axis=1)[:, None, None]) <= 0).any():
                raise ConvergenceError(
                    "A covariate's error variances are about as large as its whole variance between areas, "
                    "so its coefficient has no estimate. Check their unit, or drop that covariate."
                )
            # The first fit, which was taken out of y, has an error too.
            right = (weights * problem.y) @ x + (noise * problem.first_fit) @ rotation
            beta = np.linalg.solve(moments, right[:, :, None])[:, :, 0]
            added = self.added(beta)
            excess = np.vecdot(kept, (problem.y - beta @ x.T) ** 2 - psi - added)
            sigma2 = np.maximum(excess / (kept.sum(axis=1) - x.shape[1]), 0)
            before, weights = weights, kept / (sigma2[:, None] + problem.psi + added)
            if (np.abs(weights - before) <= 1e-9 * weights).all():
                break
            # Few areas can make the passes swing between two fits. Shorter steps settle between them.
            if done >= 20:
                weights = before + (weights - before) / 4
        else:
            raise ConvergenceError("The measurement-error fit did not converge. Try fewer such covariates.")
        return beta, sigma2

    def predict(self, beta: np.ndarray, sigma2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and g1, by fit and row."""
        problem, prior = self.problem, sigma2[:, None] + self.added(beta)
        shrink = 1 / (1 + prior / problem.psi)
        return problem.y - shrink * (problem.y - beta @ problem.x.T), prior * shrink


def solve_ybarra_lohr(problem: Problem, errors: np.ndarray, order: np.ndarray) -> Solution:
    equations, sampled = _Equations(problem, errors), problem.sampled
    beta, sigma2 = equations.solve(sampled[None])
    (estimate,), (g1,) = equations.predict(beta, sigma2)

    # Jiang, Lahiri and Wan (2002)
    rows = order[sampled[order]]
    count = len(rows) if len(rows) <= _MOST_SINGLY else _GROUPS
    group = np.full(len(sampled), -1)
    group[rows] = np.random.default_rng(1).permutation(len(rows)) % count
    share, (g1_bias, squares), shifts = (count - 1) / count, np.zeros((2, len(sampled))), []
    for dropped in batches(np.arange(count), problem.x.size):
        refit = equations.solve(sampled & (group != dropped[:, None]))
        estimates, g1s = equations.predict(*refit)
        g1_bias += share * (g1s - g1).sum(axis=0)
        squares += share * ((estimates - estimate) ** 2).sum(axis=0)
        shifts.append(np.column_stack([refit[0] - beta, refit[1] - sigma2]))
    covariance = share * np.vstack(shifts).T @ np.vstack(shifts)
    guarded = sampled & (g1_bias > (g1 + squares) / 2)
    prior = sigma2 + equations.added(beta)[0]
    total = (prior + problem.psi)[sampled]
    return Solution(
        components={"sigma2": float(sigma2[0])},
        component_se={"sigma2": float(np.sqrt(covariance[-1, -1])) or np.nan},
        near_zero=bool(np.median(prior) < NEAR_ZERO * np.sqrt(2 * total @ total) / len(total)),
        beta=beta[0],
        covariance=covariance[:-1, :-1],
        loglik=normal_loglik((problem.y - problem.x @ beta[0])[sampled], total),
        estimate=estimate,
        gamma=g1 / problem.psi,
        effect_variance=prior,
        g1=g1,
        mse=np.where(
            sampled, g1 - g1_bias * ~guarded + squares, g1 + row_forms(problem.x, covariance[:-1, :-1])
        ),
        guarded=guarded,
        new_area_variance=float(sigma2[0]),
    )
