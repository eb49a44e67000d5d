"""The EBLUP for independent areas: four estimators of σ², each with its second-order MSE."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sae_bridge.analyses.fay_herriot.models.problem import (
    BATCH,
    NEAR_ZERO,
    Problem,
    Solution,
    batches,
    normal_loglik,
    row_forms,
)

_SCAN_RATIO = 1.5


class Regressions(NamedTuple):
    """Weighted least squares, once for each row of the weights."""

    beta: np.ndarray
    covariance: np.ndarray
    residual: np.ndarray


def regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray, gram: np.ndarray | None = None) -> Regressions:
    if gram is None:
        gram = (weights[:, None, :] * np.ascontiguousarray(x.T)) @ x
    covariance = np.linalg.inv(gram)
    beta = (covariance @ (weights @ (x.T * y).T)[:, :, None])[:, :, 0]
    fitted = beta @ x.T
    return Regressions(beta, covariance, np.subtract(y, fitted, out=fitted))


@dataclass(frozen=True)
class ProfileLikelihood:
    """A method's log-likelihood as a function of σ², over the sampled rows."""

    y: np.ndarray
    psi: np.ndarray
    x: np.ndarray
    method: str

    def loglik(self, sigma2: np.ndarray) -> np.ndarray:
        """ℓ for ML, ℓ + ½·log|A| for REML, and that + log σ² (Li and Lahiri 2010); less a constant."""
        return np.concatenate([self._loglik(part) for part in batches(sigma2, self.x.size)])

    @cached_property
    def _products(self) -> np.ndarray | None:
        """Each row's xxᵀ, if they are few enough to hold: every XᵀWX is then one matrix product."""
        if self.x.size * self.x.shape[1] > 10 * BATCH:
            return None
        return (self.x.T[:, None] * self.x.T).reshape(-1, len(self.x)).T

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        if self._products is None:
            return (weights[:, None, :] * self.x.T) @ self.x
        return (weights @ self._products).reshape(len(weights), self.x.shape[1], -1)

    def _regress(self, sigma2: np.ndarray) -> tuple[np.ndarray, Regressions]:
        w = sigma2[:, None] + self.psi
        np.reciprocal(w, out=w)
        return w, regress(self.x, self.y, w, self._gram(w))

    def _loglik(self, sigma2: np.ndarray) -> np.ndarray:
        w, fit = self._regress(sigma2)
        loglik = 0.5 * (np.log(w) - w * fit.residual**2).sum(axis=1)
        if self.method != "ml":
            loglik += 0.5 * np.linalg.slogdet(fit.covariance)[1]
        return loglik + np.log(sigma2) if self.method == "adjusted" else loglik

    def score(self, sigma2: np.ndarray) -> np.ndarray:
        """Twice the derivative in σ²; for the moment method of Fay and Herriot (1979), Σw·r² − (m − p)."""
        w, fit = self._regress(sigma2)
        squares = np.square(fit.residual, out=fit.residual)
        if self.method == "fh":
            return np.vecdot(w, squares) - (len(self.y) - self.x.shape[1])
        score = -w.sum(axis=1)
        score += np.vecdot(np.square(w, out=w), squares)
        if self.method != "ml":
            score += (fit.covariance * self._gram(w)).sum(axis=(1, 2))
        return score + 2 / sigma2 if self.method == "adjusted" else score

    def ceiling(self) -> float:
        """A σ² beyond which every method's score is negative."""
        return float(max(8 * self.psi.max(), 5 * self.y @ self.y / (len(self.y) - self.x.shape[1])))

    def maximum(self) -> float:
        """The highest of all peaks."""
        adjusted = self.method == "adjusted"
        low, high = self.psi.min() / (len(self.y) if adjusted else 10), self.ceiling()
        scan = low * _SCAN_RATIO ** np.arange(np.log(high / low) / np.log(_SCAN_RATIO) + 1)
        scan = scan if adjusted else np.append(0, scan)
        scores = np.concatenate([self.score(part) for part in batches(scan, self.x.size)])
        peaks = [] if scores[0] > 0 else [scan[0]]
        # The scan's own scores at the ends, as rounding could change the sign of a recomputed one.
        known, typical = dict(zip(scan, scores, strict=True)), 1 / np.mean(1 / self.psi)

        # brentq holds its function in a reference cycle, so the data go in as an argument.
        def score(sigma2: float, data: ProfileLikelihood) -> float:
            found = known[sigma2] if sigma2 in known else data.score(np.array([sigma2]))[0]
            return found * (1 + sigma2 / typical) ** 2  # nearly a straight line, which takes fewer steps

        for at in np.flatnonzero((scores[:-1] > 0) & (scores[1:] <= 0)):
            peaks.append(brentq(score, scan[at], scan[at + 1], (self,), xtol=1e-13 * low, rtol=1e-13))
        return float(peaks[0] if len(peaks) == 1 else peaks[self.loglik(np.array(peaks)).argmax()])


def likelihood(problem: Problem, method: str, y: np.ndarray | None = None) -> ProfileLikelihood:
    keep = problem.sampled
    y = problem.y if y is None else y
    return ProfileLikelihood(y[keep], problem.psi[keep], np.asfortranarray(problem.x[keep]), method)


@dataclass(frozen=True)
class Blup:
    """The predictor at a given σ²."""

    problem: Problem
    sigma2: float

    def regress(self, y: np.ndarray) -> Regressions:
        return regress(self.problem.x, y, 1 / (self.sigma2 + self.problem.psi[None]))

    @property
    def shrink(self) -> np.ndarray:
        return 1 / (1 + self.sigma2 / self.problem.psi)

    def blup(self, y: np.ndarray) -> np.ndarray:
        return y - self.shrink * self.regress(y).residual[0]

    def g1_g2(self) -> np.ndarray:
        leverage = row_forms(self.problem.x, self.regress(self.problem.y).covariance[0])
        return self.shrink * (self.sigma2 + self.shrink * leverage)


@dataclass(frozen=True)
class IndependentAreas:
    """`order` lists the rows as the bootstrap draws them."""

    problem: Problem
    method: str
    order: np.ndarray

    def _at(self, y: np.ndarray) -> Blup:
        return Blup(self.problem, likelihood(self.problem, self.method, y).maximum())

    @cached_property
    def fitted(self) -> Blup:
        return self._at(self.problem.y)

    def refit(self, samples: np.ndarray) -> Iterator[Blup]:
        return map(self._at, samples)

    def draw(
        self, innovations: Callable[..., np.ndarray], errors: Callable[..., np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        drawn = np.empty((2, len(self.order)))
        drawn[:, self.order] = innovations(len(self.order)), errors(len(self.order))
        return np.sqrt(self.fitted.sigma2) * drawn[0], drawn[1]

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        return np.diag(1 / (self.fitted.sigma2 + self.problem.psi)), np.eye(len(self.order))

    def solve(self) -> Solution:
        x, psi, sampled = self.problem.x, self.problem.psi, self.problem.sampled
        sigma2, shrink, fit = self.fitted.sigma2, self.fitted.shrink, self.fitted.regress(self.problem.y)
        w = 1 / (sigma2 + psi)
        leverage = row_forms(x, fit.covariance[0])
        m, total, squares = int(sampled.sum()), w.sum(), w @ w
        # The asymptotic variance and bias of the estimator of σ².
        variance, bias = 2 / squares, 0.0
        if self.method == "ml":  # Datta and Lahiri (2000)
            bias = -(w * w) @ leverage / squares
        elif self.method == "fh":  # Datta, Rao and Smith (2005)
            variance, bias = 2 * m / total**2, 2 * (m * squares - total**2) / total**3
        elif self.method == "adjusted":  # Li and Lahiri (2010)
            bias = 2 / (sigma2 * squares)
        # Prasad and Rao (1990): the errors from the area effect, from estimating β, and from estimating σ².
        g1, g2, g3 = sigma2 * shrink, shrink**2 * leverage, shrink**2 * w * variance
        g1_bias = bias * shrink**2
        if self.method == "adjusted":
            guarded, g1_bias = g1_bias > g1, np.minimum(g1_bias, g1)
        else:
            guarded = g1_bias >= g1 + g2 + 2 * g3
            g1_bias[guarded] = 0
        if self.method in ("reml", "adjusted"):  # REML's own information, ½·tr(P²)
            absorbed = fit.covariance[0] @ (x.T * w**2 @ x)
            information = (squares - 2 * w**3 @ leverage + np.vdot(absorbed, absorbed.T)) / 2
            variance = 1 / information if information > 1e-12 * squares else np.nan
        return Solution(
            components={"sigma2": sigma2},
            component_se={"sigma2": float(np.sqrt(variance))},
            near_zero=self.method != "adjusted" and sigma2 < NEAR_ZERO * np.sqrt(variance),
            beta=fit.beta[0],
            covariance=fit.covariance[0],
            loglik=normal_loglik(fit.residual[0, sampled], sigma2 + psi[sampled]),
            estimate=self.problem.y - shrink * fit.residual[0],
            gamma=sigma2 * w,
            effect_variance=np.full(len(w), sigma2),
            g1=g1,
            mse=g1 - g1_bias + g2 + 2 * g3,
            guarded=guarded,
            new_area_variance=max(sigma2 - bias, 0) if self.method == "adjusted" or bias < sigma2 else sigma2,
        )
