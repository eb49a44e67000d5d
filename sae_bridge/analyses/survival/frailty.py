"""Cox's model with a shared gamma frailty, by penalised partial likelihood (Therneau et al. 2003).

With ν = 1/θ and log frailties ω, the penalty is ν·Σ(exp(ω) − 1 − ω). At its maximum the penalised
likelihood differs from the marginal one by a function of θ and the groups' deaths alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.sparse.linalg import LinearOperator, cg

from sae_bridge.analyses.survival.likelihood import CoxState, PartialLikelihood
from sae_bridge.errors import ConvergenceError
from sae_bridge.numeric.newton import Point, invert

_SMALLEST, _LARGEST = 1e-5, 100.0


@dataclass(frozen=True, eq=False)
class Frailty:
    """The frailty's variance θ, its profile limits, the test of θ = 0, and each group's log frailty."""

    variance: float
    lower: float
    upper: float
    chisq: float
    p: float
    effects: np.ndarray


class _MarginalProfile:
    """The marginal likelihood as a function of θ. Each fit starts from the last one."""

    def __init__(self, likelihood: PartialLikelihood, group: np.ndarray, beta: np.ndarray) -> None:
        self.likelihood, self.group, self.x = likelihood, group, likelihood.spells.x
        self.groups = int(group.max()) + 1
        self.parameters = np.r_[beta, np.zeros(self.groups)]
        self.died = np.zeros(len(group))
        self.died[likelihood.sets.dead] = 1
        self.deaths = np.bincount(group, self.died)
        # log Γ(ν + D) − log Γ(ν) is Σ log(ν + j) over j < D, which keeps its digits for a large ν.
        self.ranks = np.concatenate([np.arange(deaths) for deaths in self.deaths[self.deaths > 0]])

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        return np.split(vector, [self.x.shape[1]])

    def _to_rows(self, vector: np.ndarray) -> np.ndarray:
        beta, omega = self.split(vector)
        return self.x @ beta + omega[self.group]

    def _from_rows(self, values: np.ndarray) -> np.ndarray:
        return np.r_[values @ self.x, np.bincount(self.group, values)]

    def _penalised(self, parameters: np.ndarray, nu: float) -> tuple[CoxState, float]:
        state, omega = self.likelihood.at(self._to_rows(parameters)), self.split(parameters)[1]
        return state, state.loglik - nu * (np.expm1(omega) - omega).sum()

    def _solve(self, state: CoxState, nu: float, vector: np.ndarray, rtol: float) -> np.ndarray:
        """The penalised information's inverse times a vector.

        By conjugate gradients, as there may be more groups than a dense matrix could hold.
        """
        beta, omega = self.split(self.parameters)
        penalty = nu * np.r_[0 * beta, np.exp(omega)]
        diagonal = np.r_[state.expected @ self.x**2, np.bincount(self.group, state.expected)] + penalty

        def times_information(v: np.ndarray) -> np.ndarray:
            return self._from_rows(state.curvature(self._to_rows(v)[:, None])[:, 0]) + penalty * v

        shape = (len(vector), len(vector))
        rough_inverse = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
        information = LinearOperator(shape, times_information, dtype=float)
        return cg(information, vector, rtol=rtol, M=rough_inverse)[0]

    def fit(self, theta: float) -> tuple[CoxState, float]:
        """The fit at θ, and its marginal log-likelihood, on the scale of the partial one."""
        nu = 1 / theta
        state, value = self._penalised(self.parameters, nu)
        for _ in range(200):
            beta, omega = self.split(self.parameters)
            score = self._from_rows(self.died - state.expected) - nu * np.r_[0 * beta, np.expm1(omega)]
            step = self._solve(state, nu, score, 1e-4)
            if step @ score < 1e-14:
                d = self.deaths
                rest = np.log1p(self.ranks / nu).sum() - ((nu + d) * np.log1p(d / nu) - d).sum()
                return state, value + rest
            step *= min(1, 3 / abs(step).max())
            for halvings in range(30):
                trial = self.parameters + step / 2**halvings
                state, higher = self._penalised(trial, nu)
                if higher >= value - 1e-12 * abs(value):
                    break
            self.parameters, value = trial, higher
        raise ConvergenceError("The frailty model did not converge. Use fewer terms, or `cluster` instead.")

    def slope(self, log_theta: float) -> float:
        """The derivative in θ."""
        nu = np.exp(-log_theta)
        self.fit(1 / nu)
        omega = self.split(self.parameters)[1]
        in_nu = (1 / (nu + self.ranks)).sum() - (np.log1p(self.deaths / nu) + np.expm1(omega) - omega).sum()
        return float(-(nu**2) * in_nu)

    def information(self, state: CoxState, theta: float) -> np.ndarray:
        """For β, allowing for the frailties."""
        p = self.x.shape[1]
        columns = [self._solve(state, 1 / theta, unit, 1e-10)[:p] for unit in np.eye(p, len(self.parameters))]
        return invert(np.reshape(columns, (p, p)))


def fit_frailty(
    likelihood: PartialLikelihood, group: np.ndarray, names: Sequence[str], level: float
) -> tuple[Point, Frailty]:
    """Rows must be unweighted and unmerged. The point's log-likelihood is the marginal one."""
    point = plain = likelihood.fit(names)
    profile = _MarginalProfile(likelihood, group, plain.parameters)
    theta, effects = 0.0, np.zeros(profile.groups)
    if profile.slope(np.log(_SMALLEST)) > 0:
        theta = _next_root(profile.slope, _SMALLEST)
        if np.isinf(theta):
            raise ConvergenceError(
                f"The frailty variance is above {_LARGEST:g}: the groups alone decide who dies. Use "
                "`cluster` or `baseline_by` instead."
            )
        state, loglik = profile.fit(theta)
        beta, effects = profile.split(profile.parameters)
        point = Point(beta, loglik, state.score(), profile.information(state, theta))

    def above_cut_off(log_theta: float) -> float:
        return profile.fit(np.exp(log_theta))[1] - point.loglik + stats.chi2.ppf(level, 1) / 2

    least, chisq = np.log(_SMALLEST), max(0.0, 2 * (point.loglik - plain.loglik))
    lower = 0.0
    if theta and above_cut_off(least) < 0:
        lower = np.exp(optimize.brentq(above_cut_off, least, np.log(theta), xtol=1e-6))
    upper = _next_root(above_cut_off, max(theta, _SMALLEST))
    # θ = 0 lies on the boundary, so the statistic is 0 half of the time.
    p = stats.chi2.sf(chisq, 1) / 2 if theta else 1.0
    return point, Frailty(theta, lower, upper, chisq, p, effects)


def _next_root(function: Callable[[float], float], start: float) -> float:
    """The first θ above `start` at which a function of log θ turns negative, or ∞."""
    low = start
    for high in (0.01, 0.1, 0.5, 2, 10, _LARGEST):
        if high > low:
            if function(np.log(high)) < 0:
                return float(np.exp(optimize.brentq(function, np.log(low), np.log(high), xtol=1e-7)))
            low = high
    return np.inf
