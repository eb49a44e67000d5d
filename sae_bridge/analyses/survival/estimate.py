"""From a cohort to its model matrix, and from that to any model's estimates and their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.frailty import Frailty, fit_frailty
from sae_bridge.analyses.survival.likelihood import CoxState, FullLikelihood, PartialLikelihood
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.spells import Spells
from sae_bridge.analyses.survival.wald import Support, Wald
from sae_bridge.errors import ConvergenceError, InputError, counted, listing
from sae_bridge.formula import INTERCEPT, Coding
from sae_bridge.formula.expression import label
from sae_bridge.numeric.grouped import number_patterns, row_blocks
from sae_bridge.numeric.newton import Point, invert, maximise
from sae_bridge.survey.design import Sandwich, summed

# Beyond these sizes lifelines is far slower than the rest of a fit, so it runs only for `fit.fitter`.
_MOST_ROWS, _MOST_BASELINES, _MOST_LATE_CELLS = 20_000, 50, 20_000_000
_MOST_COEFFICIENTS = 50
# As in R, a row that a replicate drops keeps this weight, and so its place among Efron's ties.
_DROPPED = 1e-10


@dataclass(frozen=True, eq=False)
class CohortMatrix:
    """A cohort's model matrix. `spells` are its merged rows, with x = (covariates − centre) / scale.

    Person i went to merged row into[i]. `undetermined` names the coefficients that the cohort no longer
    determines, once its small groups are left out.
    """

    cohort: Cohort
    coding: Coding
    centre: np.ndarray
    scale: np.ndarray
    spells: Spells
    into: np.ndarray
    design: Sandwich | None
    undetermined: frozenset[str]

    @classmethod
    def of(cls, cohort: Cohort) -> "CohortMatrix":
        covariates = cohort.covariates
        if cohort.whole is None:
            x, coding = cohort.formula.design(covariates, intercept_column=False)
            undetermined: frozenset[str] = frozenset()
        else:
            x, coding, undetermined = _of_full_rank(cohort.whole.matrix(covariates), cohort.whole)
        _refuse_groups_without_deaths(coding, covariates, cohort.people.event)
        spells, into = replace(cohort.people, x=x), np.arange(len(x))
        if "frailty" not in cohort.records.columns and spells.worth_merging():
            spells, into = spells.merged()
        standard, centre, scale = _standardised(spells.x, spells.count / len(x))
        spells = replace(spells, x=standard)
        return cls(cohort, coding, centre, scale, spells, into, cohort.design(into), undetermined)

    @cached_property
    def without_covariates(self) -> Spells:
        return replace(self.spells, x=self.spells.x[:, :0]).merged()[0]


def _of_full_rank(x: np.ndarray, coding: Coding) -> tuple[np.ndarray, Coding, frozenset[str]]:
    """Without the last column of each collinear set; and the coefficients that are not estimable.

    Those are the ones with a part in the null space of the model matrix.
    """
    peak = abs(x).max(axis=0)
    scaled = np.column_stack([np.ones(len(x)), x / np.where(peak > 0, peak, 1)])
    null = null_space(np.linalg.qr(scaled, mode="r"), rcond=1e-10)
    undetermined = frozenset(compress((INTERCEPT, *coding.names), (abs(null) > 1e-6).any(axis=1)))
    kept = list(range(x.shape[1]))
    while null.size:
        last = np.flatnonzero((abs(null) > 1e-6).any(axis=1))[-1]
        kept.remove(last - 1)
        null = null @ null_space(null[[last]])
    terms = {term: tuple(kept.index(k) for k in own if k in kept) for term, own in coding.terms.items()}
    coding = replace(
        coding,
        columns=tuple(coding.columns[k] for k in kept),
        names=tuple(coding.names[k] for k in kept),
        terms={term: own for term, own in terms.items() if own},
    )
    return x[:, kept], coding, undetermined


def _standardised(x: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard scores, stored row by row; then the columns' means and standard deviations."""
    standard, centre, variance = np.empty(x.shape), share @ x, np.zeros(x.shape[1])
    for rows in row_blocks(x):
        standard[rows] = x[rows] - centre
        variance += share[rows] @ standard[rows] ** 2
    standard /= np.sqrt(variance)
    return standard, centre, np.sqrt(variance)


def _refuse_groups_without_deaths(coding: Coding, covariates: pd.DataFrame, died: np.ndarray) -> None:
    """A category with no deaths has an infinite coefficient, or gives all the others one."""
    variables = coding.formula.variables
    for term in coding.formula.terms:
        values = [variables[index].values(covariates) for index in term]
        if all(coding.levels[index] or two_valued(own) for index, own in zip(term, values, strict=True)):
            cell = number_patterns(values)
            whole = len(term) == 1 or all(coding.levels[index] for index in term)
            if whole and len(empty := np.flatnonzero(np.bincount(cell, died) == 0)):
                first = np.unique(cell, return_index=True)[1][empty]
                names = [
                    ":".join(
                        f"{variables[i].label}[{label(own.iloc[row])}]"
                        for i, own in zip(term, values, strict=True)
                    )
                    for row in first
                ]
                rows = counted(int(np.isin(cell, empty).sum()), "row")
                raise InputError(
                    f"There are no deaths in {listing(names)} ({rows}), so there is no finite estimate. "
                    "Merge each such category with another, or leave those rows out."
                )


def two_valued(values: pd.Series) -> bool:
    return values.head(100).nunique() <= 2 and values.nunique() == 2


@dataclass(frozen=True)
class Specification:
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

    model: Specification
    matrix: CohortMatrix
    kernel: FullLikelihood | PartialLikelihood
    point: Point
    loglik_null: float
    covariance: np.ndarray
    frailty: Frailty | None = None
    #: Whether the covariance is from fitting each replicate anew.
    refitted: bool = False

    @property
    def slopes(self) -> slice:
        first = int(self.model.name != "cox")
        return slice(first, first + len(self.matrix.scale))

    @property
    def df(self) -> int:
        return len(self.point.parameters) + self.model.frailty

    @property
    def df_effective(self) -> float:
        """The trace of the design effects (Lumley and Scott 2015)."""
        return float(
            self.df if self.matrix.design is None else np.sum(self.point.information * self.covariance)
        )

    @property
    def died(self) -> np.ndarray:
        """Whose deaths count. Cox's model leaves out a death in the very unit of entry."""
        died = self.matrix.spells.event
        if isinstance(self.kernel, PartialLikelihood):
            died = np.isin(np.arange(len(died)), self.kernel.sets.dead)
        return died[self.matrix.into]

    def cox_state(self) -> CoxState:
        assert isinstance(self.kernel, PartialLikelihood)
        return self.kernel.at(self.matrix.spells.x @ self.point.parameters)

    def unscaling(self) -> np.ndarray:
        """The matrix that takes the parameters to the covariates' own units."""
        change = np.eye(len(self.point.parameters))
        change[self.slopes, self.slopes] /= self.matrix.scale
        if self.model.name != "cox":
            change[0, self.slopes] = -self.matrix.centre / self.matrix.scale
        return change

    @cached_property
    def support(self) -> Support | None:
        """The effective clusters and deaths behind each slope; None without a design."""
        return self.support_of(None)

    def support_of(self, contrasts: np.ndarray | None) -> Support | None:
        matrix, spells, parameters = self.matrix, self.matrix.spells, self.point.parameters
        if matrix.design is None:
            return None
        if isinstance(self.kernel, FullLikelihood):
            expected = self.kernel.cumulative(parameters, spells.x, spells.exit)
            if spells.entry.any():
                expected -= self.kernel.cumulative(parameters, spells.x, spells.entry)
        else:
            expected = self.cox_state().expected
        degrees = matrix.design.degrees_of_freedom
        return Support.of(matrix.cohort, spells, matrix.into, expected, degrees, contrasts)

    def reported(self, metric: str) -> Wald:
        """The parameters in the covariates' own units, in a metric."""
        jacobian = self.unscaling()
        values = jacobian @ self.point.parameters
        if isinstance(self.kernel, FullLikelihood) and metric != self.kernel.distribution.metric:
            # A log hazard ratio is −β/σ, and the log shape is −log σ.
            p = self.kernel.size
            factor = np.exp(-values[p:].sum())
            change = np.diag(np.r_[np.full(p, -factor), -np.ones(len(values) - p)])
            change[:p, p:] = factor * values[:p, None]
            values, jacobian = np.diag(change) * values, change @ jacobian
        covariance, model_based = (jacobian @ v @ jacobian.T for v in (self.covariance, self._model_based))
        support = self.support and self.support.padded(self.slopes.start, len(values) - self.slopes.stop)
        return Wald.of(values, covariance, model_based, support)

    @cached_property
    def _model_based(self) -> np.ndarray:
        return invert(self.point.information)

    @property
    def suits_lifelines(self) -> bool:
        spells, rows = self.matrix.spells, len(self.matrix.spells)
        if isinstance(self.kernel, PartialLikelihood):
            rows = max(rows, self.matrix.cohort.deaths)  # lifelines needs a row for each death
            late_cells = spells.entry.any() * len(spells) * self.kernel.sets.size
            if late_cells > _MOST_LATE_CELLS or spells.baseline.max() >= _MOST_BASELINES:
                return False
        return self.model.in_lifelines and rows <= _MOST_ROWS and self.df <= _MOST_COEFFICIENTS

    def through_lifelines(self) -> tuple["Estimate", Any, list[str]]:
        """Refit by lifelines, starting at this estimate, and refine its result by Newton's method."""
        from sae_bridge.analyses.survival.lifelines_fitters import run_lifelines

        matrix, model, unscaling = self.matrix, self.model, self.unscaling()
        spells = replace(matrix.spells, x=matrix.spells.x * matrix.scale + matrix.centre)
        start = unscaling @ self.point.parameters
        try:
            fitter, found, notes = run_lifelines(
                model.name, spells, matrix.coding.names, start, model.cuts, model.level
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


def estimate(matrix: CohortMatrix, model: Specification, names: Sequence[str] | None = None) -> Estimate:
    """Fit a model by Newton's method. `names` are those of the columns, where they are not the coding's."""
    spells, names, frailty = matrix.spells, matrix.coding.names if names is None else names, None
    kernel: FullLikelihood | PartialLikelihood
    if (distribution := MODELS[model.name].distribution) is None:
        kernel = PartialLikelihood(spells, model.ties)
        null = kernel.at(np.zeros(len(spells))).loglik
        if model.frailty:
            group = matrix.cohort.groups("frailty").codes.astype(np.intp)
            point, frailty = fit_frailty(kernel, group, names, model.level)
            kernel = PartialLikelihood(spells, model.ties, frailty.effects[group])
        else:
            point = kernel.fit(names)
    else:
        baseline = FullLikelihood(distribution(model.cuts), matrix.without_covariates).fit([])
        kernel = FullLikelihood(distribution(model.cuts), spells)
        point, null = kernel.fit(names, baseline.parameters), baseline.loglik
    covariance = _by_refitting(matrix, kernel, point)
    refitted = covariance is not None
    if covariance is None:
        covariance = covariance_at(point, lambda: kernel.scores(point.parameters), matrix.design)
    return Estimate(model, matrix, kernel, point, null, covariance, frailty, refitted)


def _by_refitting(
    matrix: CohortMatrix, kernel: FullLikelihood | PartialLikelihood, point: Point
) -> np.ndarray | None:
    """Σ scale·(θᵣ − θ)(θᵣ − θ)′. None without replicates, or if one of them has no fit."""
    if (replicates := matrix.cohort.records.replicates) is None or not len(point.parameters):
        return None
    moves, variances = [], np.diag(invert(point.information))
    merging = summed(matrix.cohort.people.weight, matrix.into, len(matrix.spells))
    for weight in (merging @ (1 + replicates.change[matrix.cohort.used])).T:
        spells = replace(matrix.spells, weight=weight + _DROPPED)
        own = (
            PartialLikelihood(spells, kernel.ties)
            if isinstance(kernel, PartialLikelihood)
            else FullLikelihood(kernel.distribution, spells)
        )
        try:
            found = maximise(own.evaluate, point.parameters, list(map(str, point.parameters)))
        except ConvergenceError:
            return None
        # Only the dropped rows hold such a coefficient back from infinity.
        if (np.diag(invert(found.information)) > variances / np.sqrt(_DROPPED)).any():
            return None
        moves.append(found.parameters - point.parameters)
    deviations = np.array(moves)
    if replicates.about_mean:
        deviations -= deviations[replicates.scale > 0].mean(axis=0)
    return deviations.T * replicates.scale @ deviations


def estimate_alone(joint: Estimate, term: str) -> Estimate:
    """The same model on the same rows, with one of its terms."""
    matrix, columns = joint.matrix, list(joint.matrix.coding.terms[term])
    spells, into = replace(matrix.spells, x=matrix.spells.x[:, columns]), matrix.into
    if not joint.model.frailty:
        spells, merged_into = spells.merged()
        into = merged_into[into]
    centre, scale = matrix.centre[columns], matrix.scale[columns]
    narrow = replace(
        matrix, centre=centre, scale=scale, spells=spells, into=into, design=matrix.cohort.design(into)
    )
    return estimate(narrow, joint.model, [matrix.coding.names[column] for column in columns])


def covariance_at(point: Point, scores: Callable[[], np.ndarray], design: Sandwich | None) -> np.ndarray:
    """The inverse information, or the sandwich of the rows' scores."""
    bread = invert(point.information)
    return bread if design is None else bread @ design.covariance(scores()) @ bread
