"""From merged rows to estimates and their covariance, for any model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_bridge.errors import ConvergenceError
from sae_bridge.survival.coded import Coded
from sae_bridge.survival.distributions import FAMILIES, Piecewise
from sae_bridge.survival.frailty import Frailty, fit_frailty
from sae_bridge.survival.likelihood import Likelihood
from sae_bridge.survival.newton import Point, invert, maximise
from sae_bridge.survival.partial import CoxState, PartialLikelihood
from sae_bridge.survival.sandwich import Design

MODELS = ("cox", *FAMILIES, "piecewise")

# Beyond these sizes lifelines takes many times as long as the rest of a fit, and waits for `fit.fitter`.
_MOST_ROWS, _MOST_BASELINES, _MOST_LATE_CELLS = 20_000, 50, 20_000_000


@dataclass(frozen=True)
class Model:
    """What to fit. `metric` is the one to report, and `frailty` whether Cox's model has one."""

    name: str
    metric: str
    level: float
    ties: str = "efron"
    cuts: tuple[float, ...] = ()
    frailty: bool = False

    @property
    def in_lifelines(self) -> bool:
        return self.ties == "efron" and not self.frailty


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit on standardised covariates. `covariance` is the design's, where there is one."""

    model: Model
    coded: Coded
    kernel: Likelihood | PartialLikelihood
    point: Point
    loglik_null: float
    covariance: np.ndarray
    frailty: Frailty | None = None

    @property
    def slopes(self) -> slice:
        first = int(self.model.name != "cox")
        return slice(first, first + len(self.coded.scale))

    @property
    def df(self) -> int:
        return len(self.point.parameters) + self.model.frailty

    @property
    def df_effective(self) -> float:
        """The trace of the design effects (Lumley and Scott 2015)."""
        return float(
            self.df if self.coded.design is None else np.sum(self.point.information * self.covariance)
        )

    def cox_state(self) -> CoxState:
        assert isinstance(self.kernel, PartialLikelihood)
        return self.kernel.at(self.coded.spells.x @ self.point.parameters)

    def unscaling(self) -> np.ndarray:
        """The matrix that takes the parameters to the covariates' own units."""
        matrix = np.eye(len(self.point.parameters))
        matrix[self.slopes, self.slopes] /= self.coded.scale
        if self.model.name != "cox":
            matrix[0, self.slopes] = -self.coded.centre / self.coded.scale
        return matrix

    def reported(self, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and their covariance in the covariates' own units, in a metric."""
        jacobian = self.unscaling()
        values = jacobian @ self.point.parameters
        if isinstance(self.kernel, Likelihood) and metric != self.kernel.family.metric:
            # A log hazard ratio is −β/σ, and the log shape is −log σ.
            p = self.kernel.size
            factor = np.exp(-values[p:].sum())
            change = np.diag(np.r_[np.full(p, -factor), -np.ones(len(values) - p)])
            change[:p, p:] = factor * values[:p, None]
            values, jacobian = np.diag(change) * values, change @ jacobian
        return values, jacobian @ self.covariance @ jacobian.T

    @property
    def suits_lifelines(self) -> bool:
        spells = self.coded.spells
        if isinstance(self.kernel, PartialLikelihood):
            late_cells = spells.entry.any() * len(spells) * self.kernel.sets.size
            if late_cells > _MOST_LATE_CELLS or spells.baseline.max() >= _MOST_BASELINES:
                return False
        return self.model.in_lifelines and len(spells) <= _MOST_ROWS

    def through_lifelines(self) -> tuple["Estimate", Any, list[str]]:
        """lifelines maximises from here, and Newton's method polishes what it finds."""
        from sae_bridge.survival.fitters import run_lifelines

        coded, model, unscaling = self.coded, self.model, self.unscaling()
        spells = replace(coded.spells, x=coded.spells.x * coded.scale + coded.centre)
        start = unscaling @ self.point.parameters
        try:
            fitter, found, notes = run_lifelines(
                model.name, spells, coded.coding.names, start, model.cuts, model.level
            )
        except Exception as error:  # Whatever lifelines raises, the user gets its first sentence.
            reason = " ".join(str(error).split()).split(". ")[0]
            raise ConvergenceError(f"lifelines could not fit the {model.name} model: {reason}.") from None
        if abs(fitter.log_likelihood_ - self.point.loglik) > 1e-6 * (1 + abs(self.point.loglik)):
            raise ConvergenceError(
                f"lifelines reached a log-likelihood of {fitter.log_likelihood_:.3f} for the {model.name} "
                f"model, whose maximum is {self.point.loglik:.3f}."
            )
        getattr(fitter, "_model", fitter)._ll_null_ = self.loglik_null
        point = maximise(self.kernel.evaluate, np.linalg.solve(unscaling, found), list(map(str, found)))
        return replace(self, point=point), fitter, notes


def estimate(coded: Coded, model: Model, names: Sequence[str] | None = None) -> Estimate:
    """Fit a model by Newton's method. `names` are those of the columns, where they are not the coding's."""
    spells, names, frailty = coded.spells, coded.coding.names if names is None else names, None
    kernel: Likelihood | PartialLikelihood
    if model.name == "cox":
        kernel = PartialLikelihood(spells, model.ties)
        null = kernel.at(np.zeros(len(spells))).loglik
        if model.frailty:
            group = coded.cohort.groups("frailty").codes.astype(np.intp)
            point, frailty = fit_frailty(kernel, group, names, model.level)
            kernel = PartialLikelihood(spells, model.ties, frailty.effects[group])
        else:
            point = kernel.fit(names)
    else:
        family = Piecewise(model.cuts) if model.name == "piecewise" else FAMILIES[model.name]
        baseline = Likelihood(family, coded.without_covariates).fit([])
        kernel = Likelihood(family, spells)
        point, null = kernel.fit(names, baseline.parameters), baseline.loglik
    covariance = covariance_at(point, lambda: kernel.scores(point.parameters), coded.design)
    return Estimate(model, coded, kernel, point, null, covariance, frailty)


def estimate_alone(joint: Estimate, term: str) -> Estimate:
    """The same model on the same rows, with one of its terms."""
    coded, columns = joint.coded, list(joint.coded.coding.terms[term])
    spells, into = replace(coded.spells, x=coded.spells.x[:, columns]), coded.into
    if not joint.model.frailty:
        spells, merged_into = spells.merged()
        into = merged_into[into]
    centre, scale = coded.centre[columns], coded.scale[columns]
    narrow = replace(
        coded, centre=centre, scale=scale, spells=spells, into=into, design=coded.cohort.design(into)
    )
    return estimate(narrow, joint.model, [coded.coding.names[column] for column in columns])


def covariance_at(point: Point, scores: Callable[[], np.ndarray], design: Design | None) -> np.ndarray:
    """The inverse information, or the sandwich of the rows' scores."""
    bread = invert(point.information)
    return bread if design is None else bread @ design.covariance(scores()) @ bread
