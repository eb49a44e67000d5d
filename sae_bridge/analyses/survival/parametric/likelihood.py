"""The parametric log-likelihood, Σ w·[log(S(l) − S(u)) − log S(entry)], with its score and information."""

from collections.abc import Iterator, Sequence

import numpy as np

from sae_bridge.analyses.survival.cohort.spells import Spells
from sae_bridge.analyses.survival.parametric.distributions import Distribution, Gompertz, Jet
from sae_bridge.formula import INTERCEPT
from sae_bridge.numeric.newton import Point, maximise

# Rows at a time: the second derivatives then stay in the processor's cache.
_BLOCK = 16_384


class Likelihood:
    """Parameters are the intercept, the slopes, then the distribution's ancillary ones."""

    def __init__(self, distribution: Distribution, spells: Spells) -> None:
        self.distribution, self.spells = distribution, spells
        self.size = 1 + spells.x.shape[1]

    def split(self, parameters: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """η for some covariates, and α."""
        return parameters[0] + x @ parameters[1 : self.size], parameters[self.size :]

    def cumulative(self, parameters: np.ndarray, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """H(t | x), row by row."""
        eta, alpha = self.split(parameters, x)
        return np.where(t > 0, self.distribution.cumulative(np.where(t > 0, t, 1), eta, alpha).value, 0)

    def evaluate(self, parameters: np.ndarray) -> Point:
        p = self.size
        loglik, score, hessian = 0.0, np.zeros(len(parameters)), np.zeros((len(parameters),) * 2)
        for rows, jet in self._terms(parameters):
            w, x = self.spells.weight[rows], _with_intercept(self.spells.x[rows])
            loglik += w @ jet.value
            score += np.r_[(w * jet.first[0]) @ x, jet.first[1:] @ w]
            hessian[:p, :p] += (x.T * (w * jet.second[0, 0])) @ x
            hessian[p:, :p] += (jet.second[1:, 0] * w) @ x
            hessian[p:, p:] += jet.second[1:, 1:] @ w
        hessian[:p, p:] = hessian[p:, :p].T
        return Point(parameters, float(loglik), score, -hessian)

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """Each row's score for a weight of 1."""
        first = np.zeros((1 + len(self.distribution.ancillary), len(self.spells)))
        for rows, jet in self._terms(parameters):
            first[:, rows] += jet.first
        return by_parameter(first, self.spells.x)

    def fit(self, names: Sequence[str], start: np.ndarray | None = None) -> Point:
        """The maximum. `start` holds an intercept and α; the slopes start at 0."""
        s = self.spells
        if start is None:
            exposure = np.where(s.event, (s.lower + s.upper) / 2, s.lower) - s.entry
            start = self.distribution.start(s.weight[s.event].sum() / (s.weight @ exposure))
        start = np.r_[start[0], np.zeros(self.size - 1), start[1:]]
        reach = np.ones(len(start))
        if isinstance(self.distribution, Gompertz):
            reach[-1] = s.upper[s.event].mean()
        return maximise(self.evaluate, start, [INTERCEPT, *names, *self.distribution.ancillary], reach)

    def _terms(self, parameters: np.ndarray) -> Iterator[tuple[np.ndarray, Jet]]:
        """The parts of the rows' log-likelihoods, each with the rows that have it."""
        s, distribution = self.spells, self.distribution
        eta, alpha = self.split(parameters, s.x)
        for rows in _blocks(s.lower > 0):
            jet = distribution.cumulative(s.lower[rows], eta[rows], alpha)
            yield rows, Jet(-jet.value, -jet.first, -jet.second)
        for rows in _blocks(s.entry > 0):
            yield rows, distribution.cumulative(s.entry[rows], eta[rows], alpha)
        for rows in _blocks(s.lower == s.upper):
            yield rows, distribution.log_hazard(s.lower[rows], eta[rows], alpha)
        for rows in _blocks(s.in_interval & (s.lower == 0)):
            yield rows, _log_risk(distribution.cumulative(s.upper[rows], eta[rows], alpha))
        for rows in _blocks(s.in_interval & (s.lower > 0)):
            ends = [distribution.cumulative(t[rows], eta[rows], alpha) for t in (s.upper, s.lower)]
            yield rows, _log_risk(ends[0] - ends[1])


def by_parameter(first: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Derivatives in (η, α) as derivatives in the parameters, a row for each row of x."""
    return np.hstack([first[0][:, None] * _with_intercept(x), first[1:].T])


def _log_risk(gained: Jet) -> Jet:
    """log(1 − exp(−ΔH)), which keeps its digits where S(l) − S(u) would lose them."""
    risk = -np.expm1(-gained.value)
    slope = np.exp(-gained.value) / risk
    return gained.then(np.log(risk), slope, -slope * (1 + slope))


def _blocks(chosen: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.flatnonzero(chosen)
    return (rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK))


def _with_intercept(x: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(x), 1)), x])
