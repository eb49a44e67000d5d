"""The robust EBLUP: Huber's ψ in the ML equations (Sinha and Rao 2009; Warnholz 2016).

Here `huber` is that function, and ψ stays the sampling variance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from scipy.special import chdtr, chdtrc

from sae_bridge.analyses.fay_herriot.models.eblup import (
    Blup,
    IndependentAreas,
    Regressions,
    likelihood,
    regress,
)
from sae_bridge.analyses.fay_herriot.models.problem import (
    NEAR_ZERO,
    Problem,
    Solution,
    batches,
    normal_loglik,
    row_forms,
)
from sae_bridge.errors import ConvergenceError

_ITERATIONS = 5000


def _moment(order: int, k: float) -> float:
    """E[huber(z)^order] for a standard normal z, where the order is 2 or 4."""
    return (order - 1) * chdtr(order + 1, k**2) + k**order * chdtrc(1, k**2)


def _huber_regression(
    problem: Problem, y: np.ndarray, sigma2: np.ndarray, k: float, tolerance: float = 1e-11
) -> tuple[Regressions, np.ndarray]:
    """β for each σ², by reweighted least squares; and the final weights."""
    precision = 1 / (sigma2[:, None] + problem.psi)
    root, weights, before = np.sqrt(precision), precision, np.inf
    for _ in range(_ITERATIONS):
        fit = regress(problem.x, y, weights)
        standardised = fit.residual * root
        weights = precision * k / np.maximum(np.abs(standardised), k)
        if (np.abs(standardised - before) <= tolerance * (1 + np.abs(standardised))).all():
            return fit, weights
        before = standardised
    raise ConvergenceError("The robust fit did not converge. Try a larger tuning constant, or fewer terms.")


def _sigma2(problem: Problem, y: np.ndarray, k: float) -> float:
    """The root of Σ(huber(r)² − K)/V = 0. Of several, and 0, the one where that sum's integral is highest."""

    def score(sigma2: np.ndarray, tolerance: float) -> np.ndarray:
        precision = 1 / (sigma2[:, None] + problem.psi)
        residual = _huber_regression(problem, y, sigma2, k, tolerance)[0].residual
        return np.vecdot(precision, np.minimum(residual**2 * precision, k**2) - _moment(2, k))

    low, high = problem.psi.min() / 10, 10 * likelihood(problem, "ml", y).ceiling()
    scan = np.append(0, np.geomspace(low, high, int(np.log2(high / low)) + 2))
    scores = np.concatenate([score(part, 1e-4) for part in batches(scan, problem.x.size)])
    at = int(cumulative_trapezoid(scores, scan, initial=0).argmax())
    # The highest node lies beside the root. Precise scores then say on which side.
    while at > 0 and score(scan[[at]], 1e-7)[0] <= 0:
        at -= 1
    if at == 0 and score(scan[:1], 1e-5)[0] <= 0:
        return 0.0
    while score(scan[[at + 1]], 1e-7)[0] > 0:
        at += 1

    def precise(sigma2: float) -> float:
        return (
            1 if sigma2 == scan[at] else -1 if sigma2 == scan[at + 1] else score(np.array([sigma2]), 1e-11)[0]
        )

    return float(brentq(precise, scan[at], scan[at + 1], xtol=1e-11 * low, rtol=1e-11))


@dataclass(frozen=True)
class _RobustBlup(Blup):
    tuning: float
    max_shift: float | None

    def parts(self, y: np.ndarray) -> tuple[Regressions, np.ndarray, np.ndarray, np.ndarray]:
        """The regression, its weights, each area's weight on its own residual, and the estimates."""
        psi, sigma2, k = self.problem.psi, self.sigma2, self.tuning
        fit, weights = _huber_regression(self.problem, y, np.array([sigma2]), k)
        residual = fit.residual[0]
        # Fellner's (1986) equation huber(e/√ψ)/√ψ = huber(u/σ)/σ, with u + e the residual. The one with the
        # larger variance reaches its cap first, and takes all the excess.
        sampled = np.where(self.problem.sampled, psi, 1)
        capped = 1 / np.maximum(sigma2 + psi, np.abs(residual) * np.sqrt(np.maximum(sigma2, sampled)) / k)
        gamma = np.where(sigma2 > psi, 1 - sampled * capped, sigma2 * capped)
        return fit, weights[0], gamma, y - (1 - gamma) * residual

    def limited(self, estimate: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The bias correction of Warnholz (2016): Efron and Morris's limited translation."""
        if self.max_shift is None:
            return estimate
        reach = np.sqrt(self.problem.psi)
        reach[self.problem.sampled] *= self.max_shift
        return estimate.clip(y - reach, y + reach)

    def blup(self, y: np.ndarray) -> np.ndarray:
        return self.limited(self.parts(y)[3], y)


@dataclass(frozen=True)
class RobustAreas(IndependentAreas):
    """With `max_shift`, no estimate lies further than that many standard errors from its direct one."""

    tuning: float
    max_shift: float | None

    def _at(self, y: np.ndarray) -> Any:
        return _RobustBlup(self.problem, _sigma2(self.problem, y, self.tuning), self.tuning, self.max_shift)

    def solve(self) -> Solution:
        """The MSE takes the weights as fixed, so that the estimate is linear (Chambers et al. 2011)."""
        fitted: Any = self.fitted
        problem, sigma2, k = self.problem, fitted.sigma2, self.tuning
        fit, weights, gamma, plain = fitted.parts(problem.y)
        x, sampled, psi = problem.x, problem.sampled, np.where(problem.sampled, problem.psi, 0)
        influence = weights[:, None] * x @ fit.covariance[0]  # β̂ = influenceᵀ·y
        covariance = influence.T * (sigma2 + psi) @ influence
        g1 = (1 - gamma) ** 2 * sigma2 + gamma**2 * psi
        shared = np.vecdot(x, influence) * (gamma * psi - (1 - gamma) * sigma2)
        mse = g1 + (1 - gamma) ** 2 * row_forms(x, covariance) + 2 * (1 - gamma) * shared
        estimate = fitted.limited(plain, problem.y)
        if (moved := estimate != plain).any():
            mse = np.where(moved, (1 + fitted.max_shift**2) * psi, mse)
        squares = np.sum((sigma2 + problem.psi) ** -2.0)
        se = float(np.sqrt((_moment(4, k) - _moment(2, k) ** 2) / squares) / chdtr(3, k**2))
        return Solution(
            components={"sigma2": sigma2},
            component_se={"sigma2": se},
            near_zero=sigma2 < NEAR_ZERO * se,
            beta=fit.beta[0],
            covariance=covariance,
            loglik=normal_loglik(fit.residual[0, sampled], sigma2 + psi[sampled]),
            estimate=estimate,
            gamma=1 - np.divide(problem.y - estimate, fit.residual[0], 1 - gamma, where=moved),
            effect_variance=np.full(len(x), sigma2),
            g1=sigma2 / (1 + sigma2 / problem.psi),
            mse=mse,
            guarded=np.zeros(len(x), bool),
            new_area_variance=sigma2,
        )
