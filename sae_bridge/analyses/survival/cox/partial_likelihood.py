"""Cox's partial likelihood with Efron's or Breslow's ties: score, information and residuals."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sae_bridge.analyses.survival.cohort.spells import Spells
from sae_bridge.analyses.survival.cox.risk_sets import ChangingRisk, FixedRisk, RiskSets
from sae_bridge.numeric.grouped import cross_product, row_blocks
from sae_bridge.numeric.newton import Point, maximise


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
