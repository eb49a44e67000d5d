"""The parametric likelihood and Cox's partial likelihood, with their scores and information.

The parametric one is Σ w·[log(S(l) − S(u)) − log S(entry)], for a death in [l, u).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from sae_bridge.analyses.survival.models import Distribution, Gompertz, Jet
from sae_bridge.analyses.survival.spells import ChangingRisk, FixedRisk, RiskSets, Spells
from sae_bridge.formula import INTERCEPT
from sae_bridge.numeric.grouped import cross_product, row_blocks
from sae_bridge.numeric.newton import Point, maximise

# Rows are taken in blocks of this size, so that their second derivatives stay in the processor's cache.
_BLOCK = 16_384


class FullLikelihood:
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
            start = self.distribution.start(s.weight[s.event].sum() / (s.weight @ (s.exit - s.entry)))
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


class PartialLikelihood:
    """Of d tied deaths, the j-th (from 0) sees the risk set less a fraction f = j/d of all d.

    Breslow's f is 0. Each of the d carries their mean weight, as in R's `coxph`.
    `offset` is added to every linear predictor.
    """

    def __init__(self, spells: Spells, ties: str, offset: np.ndarray | float = 0.0) -> None:
        self.spells, self.ties, self.offset, self.sets = spells, ties, offset, RiskSets(spells)
        dead = self.sets.dead
        self.deaths, counts = self.sets.dying(np.c_[spells.weight[dead], spells.count[dead]]).T
        steps = counts.astype(np.intp) if ties == "efron" else np.ones(self.sets.size, dtype=np.intp)
        self.step_slot = np.repeat(np.arange(self.sets.size), steps)
        within = np.arange(steps.sum()) - (np.cumsum(steps) - steps)[self.step_slot]
        self.fraction = within / steps[self.step_slot]
        self.step_weight = (self.deaths / steps)[self.step_slot]

    def at(self, eta: np.ndarray) -> "CoxState":
        return CoxState(self, FixedRisk(self.sets, eta + self.offset))

    def evaluate(self, beta: np.ndarray) -> Point:
        state = self.at(self.spells.x @ beta)
        return Point(beta, state.loglik, state.score(), state.information())

    def scores(self, beta: np.ndarray) -> np.ndarray:
        """Each row's score residual, for a weight of 1."""
        return self.at(self.spells.x @ beta).scores()

    def fit(self, names: Sequence[str]) -> Point:
        return maximise(self.evaluate, np.zeros(len(names)), names)

    def at_changing(self, parameters: np.ndarray, g: np.ndarray) -> "CoxState":
        """The model with coefficients β + γ·g, for parameters (β, γ) and a value of g in each slot."""
        eta, slope = (self.spells.x @ part for part in np.split(parameters, 2))
        if not slope.any():
            return self.at(eta)
        return CoxState(self, ChangingRisk(self.sets, eta + self.offset, slope, g))

    def evaluate_changing(self, parameters: np.ndarray, g: np.ndarray) -> Point:
        state = self.at_changing(parameters, g)
        plain, mixed, squared = state.informations(np.c_[np.ones(len(g)), g, g**2])
        information = np.block([[plain, mixed], [mixed, squared]])
        return Point(parameters, state.loglik, np.r_[state.score(), state.score(g)], information)


class CoxState:
    """The sums of one evaluation. With D = S₀ − f·(S₀ of the dead), each slot keeps, over its steps:

    hazard = Σ w/D     relief = Σ w·f/D     curvatures = Σ w/D², Σ w·f/D², Σ w·f²/D²

    `hazard` is the baseline's increment; one who dies in the slot is exposed to hazard − relief.
    """

    def __init__(self, likelihood: PartialLikelihood, risk: FixedRisk | ChangingRisk) -> None:
        self.likelihood, self.risk, self.sets = likelihood, risk, likelihood.sets
        self.x, self.weight = likelihood.spells.x, likelihood.spells.weight
        self.risk_at_death = np.exp(risk.eta_at_death)[:, None]
        slot, f, w = likelihood.step_slot, likelihood.fraction, likelihood.step_weight
        at_risk, dying = self._totals(np.ones((len(self.x), 1)))
        denominator = at_risk[slot, 0] - f * dying[slot, 0]
        self.loglik = float(self.weight[self.sets.dead] @ risk.eta_at_death - w @ np.log(denominator))
        once, twice = w / denominator, w / denominator**2
        self.hazard, self.relief, *self.curvatures = (
            np.bincount(slot, part)[:, None] for part in (once, once * f, twice, twice * f, twice * f**2)
        )

    def _totals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ w·exp(η)·value over each slot's risk set, and over its deaths."""
        dead = self.sets.dead
        dying = self.risk_at_death * self.weight[dead, None] * values[dead]
        return self.risk.at_risk(values, self.weight), self.sets.dying(dying)

    @cached_property
    def _x_totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self._totals(self.x)

    def _weighted_means(self, at_risk: np.ndarray, dying: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`hazard` and `relief`, with each step multiplied by the mean of some values over its risk set."""
        b0, b1, b2 = self.curvatures
        return b0 * at_risk - b1 * dying, b1 * at_risk - b2 * dying

    def _exposed(self, everyone: np.ndarray, spared: np.ndarray) -> np.ndarray:
        """Each row's exp(η) times the total of `everyone` while at risk, less `spared` at its own death."""
        total = self.risk.while_at_risk(everyone)
        total[self.sets.dead] -= self.risk_at_death * spared[self.sets.slot]
        return total

    @cached_property
    def expected(self) -> np.ndarray:
        """Each row's cumulative hazard over its follow-up."""
        return self._exposed(self.hazard, self.relief)[:, 0]

    def mean_x(self) -> np.ndarray:
        """The covariates' mean over each slot's risk set."""
        at_risk, dying = self._x_totals
        return (self.hazard * at_risk - self.relief * dying) / self.likelihood.deaths[:, None]

    def schoenfeld(self) -> np.ndarray:
        """A row for each of `sets.dead`."""
        return self.x[self.sets.dead] - self.mean_x()[self.sets.slot]

    def score(self, g: np.ndarray | None = None) -> np.ndarray:
        """The score for x, or for x·g."""
        weight = self.weight[self.sets.dead]
        return (weight if g is None else weight * g[self.sets.slot]) @ self.schoenfeld()

    def scores(self, g: np.ndarray | None = None) -> np.ndarray:
        """Each row's share of `score`, for a weight of 1."""
        by = np.ones((self.sets.size, 1)) if g is None else g[:, None]
        everyone, spared = self._weighted_means(*self._x_totals)
        shares = self._exposed(by * everyone, by * spared)
        expected = self._exposed(by * self.hazard, by * self.relief)
        for rows in row_blocks(shares):
            shares[rows] -= self.x[rows] * expected[rows]
        shares[self.sets.dead] += by[self.sets.slot] * self.schoenfeld()
        return shares

    def information(self) -> np.ndarray:
        return self.informations(np.ones((self.sets.size, 1)))[0]

    def informations(self, multipliers: np.ndarray) -> list[np.ndarray]:
        """For each column, the sum over the slots of their information times that column."""
        at_risk, dying = self._x_totals
        everyone, spared = self._weighted_means(at_risk, dying)
        exposures = self._exposed(multipliers * self.hazard, multipliers * self.relief)
        return [
            cross_product(self.x, self.weight * exposure)
            - (at_risk.T * by) @ everyone
            + (dying.T * by) @ spared
            for exposure, by in zip(exposures.T, multipliers.T, strict=True)
        ]

    def curvature(self, directions: np.ndarray) -> np.ndarray:
        """Minus the Hessian in the rows' own η, times some directions."""
        shared = self._exposed(*self._weighted_means(*self._totals(directions)))
        return self.weight[:, None] * (self.expected[:, None] * directions - shared)

    def mean_x_hazard(self) -> np.ndarray:
        """Minus the derivative of each slot's `hazard` in β."""
        return self._weighted_means(*self._x_totals)[0]

    def hazard_influence(self, chosen: np.ndarray) -> np.ndarray:
        """At fixed β, the derivative in each row's weight of the totals `chosen.T @ hazard`."""
        b0, b1, _ = self.curvatures
        influence = -self._exposed(chosen * b0, chosen * b1)
        influence[self.sets.dead] += (chosen * self.hazard / self.likelihood.deaths[:, None])[self.sets.slot]
        return influence
