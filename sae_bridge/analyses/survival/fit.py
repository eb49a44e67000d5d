"""One fitted model: its checks, and its result."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival import display, ph_tests, prediction, residuals
from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.estimate import CohortMatrix, Estimate, Specification, estimate
from sae_bridge.analyses.survival.inference import (
    alone_and_joint,
    concordance,
    nested_tests,
    parameter_table,
    ratio_table,
    refit,
    term_tests,
)
from sae_bridge.analyses.survival.kaplan_meier import SurvivalCurve, note_late_entry, roughly
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.residuals import CoxSnell
from sae_bridge.analyses.survival.wald import note_small_sample
from sae_bridge.analyses.survival.withheld import NO_REFIT, fields_of, in_place_of, refitted, small_categories
from sae_bridge.errors import ConvergenceError, InputError, check_choice, counted, listing
from sae_bridge.formula import refuse_collinear
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.grouped import sum_by
from sae_bridge.numeric.newton import invert
from sae_bridge.options.shared import SEED
from sae_bridge.provenance import Call
from sae_bridge.result import Overview, Result

_FEW_DEATHS = 5
_LEAST_DESIGN_EFFECT = 0.25
CRITERIA = ("loglik", "loglik_null", "df", "df_effective", "aic", "bic")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalFit(Result):
    """A fitted survival model.

    coefficients    term, estimate, se, lower, upper, p: log ratios in `metric`, the intercept first
    ancillary       the same for the scale, the shape or the bands; `covariance` covers both tables
    ratios          term, metric, ratio, lower, upper, p: in each metric that the model has
    term_tests      term, chisq, df, p: Wald tests of whole terms
    loglik          with weights of mean 1; partial for Cox, and marginal with a frailty
    loglik_null     of the same model without covariates or frailty
    df              the number of parameters; `df_effective` replaces it in `aic` and `bic` under a design
    frailty         one row of variance, lower, upper, chisq, p; `frailties` has each group's. Else None

    Under a design, the tables of estimates and tests end in `ddf`, the effective degrees of freedom.
    """

    model: str
    metric: str
    level: float
    time_unit: str
    n: int
    deaths: int
    coefficients: pd.DataFrame
    ancillary: pd.DataFrame
    covariance: pd.DataFrame
    ratios: pd.DataFrame
    term_tests: pd.DataFrame
    loglik: float
    loglik_null: float
    df: int
    df_effective: float
    aic: float
    bic: float
    frailty: pd.DataFrame | None
    frailties: pd.DataFrame | None
    _estimate: Estimate
    _fitter: Any

    @property
    def frailty_variance(self) -> float | None:
        return None if self.frailty is None else float(self.frailty["variance"].iloc[0])

    @cached_property
    def fitter(self) -> Any:
        """The fitted lifelines fitter; None for Breslow's ties and for frailty, which lifelines lacks.

        It saw merged rows, and its standard errors and criteria ignore the design.
        """
        if self._fitter is not None or not self._estimate.model.in_lifelines:
            return self._fitter
        _, fitter, notes = self._estimate.through_lifelines()
        for remark in notes:
            warnings.warn(remark, stacklevel=3)
        return fitter

    @cached_property
    def _cox(self) -> Estimate:
        """Cox's model on the same rows, on which any model's proportional hazards are checked."""
        own = self._estimate
        return (
            own if self.model == "cox" else estimate(own.matrix, Specification("cox", "hazard", self.level))
        )

    def alone_and_joint(self) -> pd.DataFrame:
        """Each covariate's ratios by itself, on the same rows, beside those of this model."""
        return alone_and_joint(self._estimate)

    def anova(self, smaller: "str | SurvivalFit") -> pd.DataFrame:
        """Likelihood-ratio and Wald tests against a model nested in this one: test, chisq, df, p.

        `smaller` is a formula, which is fitted to the same rows, or a fit of the same rows and options.
        """
        if isinstance(smaller, str):
            return nested_tests(self._estimate, refit(self._estimate, smaller, self.model))
        if not isinstance(smaller, SurvivalFit):
            raise InputError(f"anova takes a formula or a fit, not a {type(smaller).__name__}.")
        formula = smaller._estimate.matrix.cohort.formula.text
        same = refit(self._estimate, formula, smaller.model)
        if smaller.n != self.n or abs(same.point.loglik - smaller.loglik) > 1e-6 * (1 + abs(smaller.loglik)):
            raise InputError(
                f"The two fits, of {self.n:,} and {smaller.n:,} rows, differ in their rows or options. "
                f"To fit the smaller on this one's, give its formula: anova({formula!r})."
            )
        return nested_tests(self._estimate, same)

    def concordance(self) -> pd.DataFrame:
        """Harrell's C, the share of pairs that the covariates put in order: concordance, se, lower, upper."""
        return concordance(self._estimate)

    def cox_snell(self, *, seed: int = 0) -> CoxSnell:
        """The residuals, their curve and its distance. `seed` places each death within its interval."""
        return residuals.cox_snell(self._estimate, SEED.check("seed", seed))

    def residuals(self) -> pd.DataFrame:
        """row, time, event, linear_predictor, martingale, deviance. The data's first row is 1."""
        return residuals.residual_table(self._estimate)

    def hazards(self) -> pd.DataFrame:
        """time, observed, fitted. Cox's model has no hazard curve, so its `fitted` is missing."""
        return residuals.hazard_table(self._estimate)

    def schoenfeld(self) -> pd.DataFrame:
        """Scaled Schoenfeld residuals: term, row, time, residual, smooth (its mean in a band), estimate."""
        return ph_tests.schoenfeld_table(self._cox)

    def ph_test(self, terms: bool = True, *, transform: str = "km") -> pd.DataFrame:
        """The score test of proportional hazards: term, chisq, df, p. The last row is the global test."""
        check_choice("transform", transform, ph_tests.TRANSFORMS)
        return ph_tests.score_test(self._cox, terms, transform)

    def time_interactions(self) -> pd.DataFrame:
        """The coefficients of covariate × log(t + ½ unit), which are 0 under proportional hazards."""
        return ph_tests.time_interactions(self._cox)

    def predict(self, data: Any, times: Any) -> pd.DataFrame:
        """Survival, risk F(t) = P(T < t) and hazard, with limits, for each row of covariates and time."""
        return prediction.predict(self._estimate, data, times)

    def median(self, data: Any) -> pd.DataFrame:
        """The median time, with limits, for each row of covariates. Where there is none, a flag says so."""
        return prediction.median(self._estimate, data)

    def tables(self) -> dict[str, pd.DataFrame]:
        names = ("ancillary", "ratios", "term_tests", "frailty", "frailties")
        others = {name: table for name in names if (table := getattr(self, name)) is not None and len(table)}
        fit = pd.DataFrame(
            [{name: getattr(self, name) for name in ("model", "metric", "n", "deaths", *CRITERIA)}]
        )
        return {"estimates": self.coefficients, **others, "fit": fit}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """Frailties are never saved, as each stands beside a mother's or a household's ID."""
        matrix, changes = self._estimate.matrix, {}
        if small := small_categories(matrix, fewest):
            again = refitted(
                lambda rest: fit_model(CohortMatrix.of(rest), self.model, self.call),
                matrix.cohort,
                matrix.coding,
                small,
            )
            changes = fields_of(self._saved_from(again))
        return changes if self.frailties is None else changes | {"frailties": None}

    def _saved_from(self, again: "SurvivalFit | None") -> "SurvivalFit":
        """The fit without the small groups, with this one's rows. If there is none, every value is blank."""
        names = ("coefficients", "ratios", "term_tests")
        undetermined = again._estimate.matrix.undetermined if again else ()
        tables: dict[str, Any] = {
            name: in_place_of(getattr(self, name), getattr(again, name, None), undetermined) for name in names
        }
        if again:
            return replace(again, **tables)
        tables |= dict.fromkeys(set(CRITERIA) - {"df"}, np.nan) | dict.fromkeys(["frailty", "frailties"])
        notes = (*self._estimate.matrix.cohort.remarks, NO_REFIT)
        return replace(self, **tables, ancillary=self.ancillary[:0], covariance=pd.DataFrame(), notes=notes)

    def overview(self) -> Overview:
        cohort, model = self._estimate.matrix.cohort, self._estimate.model
        title, columns = f"{display.TITLES[self.model]} model: {cohort.formula.text}", cohort.records.columns
        details = [f"{model.ties.title()}'s ties"] if self.model == "cox" else []
        if "baseline_by" in columns:
            details.append(f"a baseline for each {columns['baseline_by']}")
        if model.frailty:
            details.append(f"a gamma frailty shared within {columns['frailty']}")
        if self.model != "cox":
            intervals = (
                f"{cohort.nouns[1]}s in intervals" if cohort.people.in_interval.any() else "exact times"
            )
            details.append(
                f"{cohort.nouns[1]}s at the midpoints of their intervals" if cohort.midpoints else intervals
            )
        kind = "Log" if self.model != "cox" else "Marginal log" if model.frailty else "Partial log"
        criteria = (
            f"{kind}-likelihood {self.loglik:,.2f} ({self.loglik_null:,.2f} without covariates); "
            f"{'design-adjusted ' if cohort.has_design else ''}AIC {self.aic:,.2f}, BIC {self.bic:,.2f}"
        )
        criteria = criteria if np.isfinite(self.loglik) else "The fit is withheld"
        parameters = pd.concat([self.coefficients, self.ancillary], ignore_index=True)
        tables = {f"Coefficients: log {self.metric} ratios": display.shown_coefficients(parameters)}
        tables |= {name.capitalize(): t for name, t in display.shown_ratios(self.ratios, self.level).items()}
        if (self.term_tests["df"] > 1).any():
            tables["Wald tests of whole terms"] = display.shown_tests(self.term_tests)
        if self.frailty is not None:
            tables["Frailty, and the test that it has no variance"] = display.shown_tests(self.frailty)
        return Overview(
            title,
            (
                *cohort.facts(),
                f"With {', '.join(details)}",
                criteria,
            ),
            tables,
        )


@collecting()
def fit_model(matrix: CohortMatrix, name: str, call: Call) -> SurvivalFit:
    note(*matrix.cohort.remarks)
    model = _specify(matrix, name, matrix.cohort.options)
    fit, fitter = estimate(matrix, model), None
    if fit.suits_lifelines:
        try:
            fit, fitter, remarks = fit.through_lifelines()
            note(*remarks)
        except ConvergenceError as error:
            note(f"{error} The estimates are those of Newton's method, whose maximum is verified.")
    _cautions(fit)
    return _result(fit, fitter, call)


def _specify(matrix: CohortMatrix, name: str, options: Mapping[str, Any]) -> Specification:
    cohort, level = matrix.cohort, options["level"]
    metric = options.get("metric") or MODELS[name].metrics[0]
    if metric not in MODELS[name].metrics:
        others = [other for other, model in MODELS.items() if metric in model.metrics]
        raise InputError(
            f"The {name} model has no {metric} ratios. Leave out `metric`, or choose one of: "
            f"{', '.join(others)}."
        )
    if name == "cox":
        _check_cox(matrix)
        return Specification(
            name, metric, level, options["ties"], frailty="frailty" in cohort.records.columns
        )
    people = cohort.people
    if (instant := people.upper == 0).any():
        raise InputError(
            "A parametric model cannot take a death at exactly time 0, as in "
            f"{cohort.records.numbered(cohort.used[instant])}. If the times are completed units, give "
            "resolution=1: a death at 0 then lies in [0, 1)."
        )
    if not cohort.records.unit and not (people.time[people.event] % 1).any():
        note("The times are whole numbers, taken as exact. If they are completed units, give resolution=1.")
    cuts: tuple[float, ...] = ()
    if name == "piecewise":
        cuts = cohort.cuts if options["cuts"] is None else _checked_cuts(cohort, options["cuts"])
        note(f"The hazard is constant between the cuts at {listing((f'{c:g}' for c in (0, *cuts)), 20)}.")
    return Specification(name, metric, level, cuts=cuts)


def _check_cox(matrix: CohortMatrix) -> None:
    spells, cohort = matrix.spells, matrix.cohort
    if not (spells.event & ((spells.entry < spells.time) | (spells.entry == 0))).any():
        raise InputError("Every death is at its own time of entry, so nobody was at risk. Check `entry`.")
    if spells.baseline.any():
        sizes = np.bincount(spells.baseline)[:, None]
        within = spells.x - (sum_by(spells.baseline, spells.x, len(sizes)) / sizes)[spells.baseline]
        where = f" within each {cohort.records.columns['baseline_by']}"
        refuse_collinear(np.where(abs(within) < 1e-10, 0, within), matrix.coding.names, where=where)
    if "frailty" in cohort.records.columns and len(cohort.groups("frailty").categories) < 2:
        raise InputError(
            f"frailty={cohort.records.columns['frailty']!r} has one group. Name the mother or cluster."
        )


def _checked_cuts(cohort: Cohort, given: Any) -> tuple[float, ...]:
    try:
        cuts = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    cuts = cuts[1:] if len(cuts) and cuts[0] == 0 else cuts
    if not (np.isfinite(cuts) & (np.diff(np.r_[0, cuts]) > 0)).all():
        raise InputError(f"cuts={given!r:.60} must be rising times above 0, such as [1, 12, 24].")
    people, edges = cohort.people, np.r_[0, cuts, np.inf]
    deaths = np.bincount(np.searchsorted(cuts, people.lower[people.event], "right"), minlength=len(cuts) + 1)
    if not deaths.all():
        empty = [f"[{edges[k]:g}, {edges[k + 1]:g})" for k in np.flatnonzero(deaths == 0)]
        raise InputError(
            f"There are no deaths in the band {listing(empty)}, so it has no hazard. Use fewer cuts."
        )
    return tuple(cuts.tolist())


def _cautions(fit: Estimate) -> None:
    spells, deaths = fit.matrix.spells, fit.matrix.cohort.deaths
    if deaths < _FEW_DEATHS * fit.df:
        note(
            f"There are only {counted(deaths, 'death')} for {counted(fit.df, 'parameter')}, so the limits "
            "and p-values are rough."
        )
    # If one cluster alone carries a term, its scores for that term sum to 0, and the sandwich is too small.
    effects = (np.diag(fit.covariance) / np.diag(invert(fit.point.information)))[fit.slopes]
    if shrunk := list(compress(fit.matrix.coding.names, effects < _LEAST_DESIGN_EFFECT)):
        note(
            f"The design-based standard error of {listing(shrunk)} is under half the model-based one. It is "
            "probably too small, as happens when a term rests on very few clusters or deaths. Merge rare "
            "categories."
        )
    if fit.matrix.cohort.records.replicates is not None and fit.df and not fit.refitted:
        note(
            f"The {fit.model.name} model has no fit in some replicates, as when one drops all of a "
            "category's deaths. So the replicates were applied to its scores instead."
        )
    if (uncounted := deaths - int(fit.died.sum())) > 0:
        note(f"Cox's model leaves out {counted(uncounted, 'death')} in the very unit of entry.")
    if fit.frailty is not None and not fit.frailty.variance:
        note("The frailty variance is estimated as 0, so the fit is that of the plain Cox model.")
    if fit.model.name == "cox" and spells.entry.any() and not spells.baseline.any():
        # Only a note, as thin risk sets spoil the baseline but not the ratios.
        note_late_entry({"": SurvivalCurve(spells)}, "Predicted survival")
    if spells.entry.all():
        note(
            f"Nobody is followed before about time {roughly(spells.entry.min()):g}, so predicted survival "
            + ("is conditional on reaching it." if fit.model.name == "cox" else "extrapolates back to 0.")
        )


def _result(fit: Estimate, fitter: Any, call: Call) -> SurvivalFit:
    cohort, model, loglik = fit.matrix.cohort, fit.model, fit.point.loglik
    parameters, deaths = parameter_table(fit, model.metric), int(fit.died.sum())
    frailty = frailties = None
    if fit.frailty is not None:
        frailty = pd.DataFrame([{k: v for k, v in vars(fit.frailty).items() if k != "effects"}])
        groups = cohort.groups("frailty").categories
        frailties = pd.DataFrame({"group": groups, "frailty": np.exp(fit.frailty.effects)})
    # As in R, the size of a Cox fit is its number of deaths.
    size = deaths if model.name == "cox" else len(cohort.used)
    note_small_sample(parameters, "the coefficient of")
    return SurvivalFit(
        model=model.name,
        metric=model.metric,
        level=model.level,
        time_unit=cohort.records.time_unit,
        n=len(cohort.used),
        deaths=deaths,
        coefficients=parameters.iloc[: fit.slopes.stop].copy(),
        ancillary=parameters.iloc[fit.slopes.stop :].reset_index(drop=True),
        covariance=pd.DataFrame(
            fit.reported(model.metric).covariance, parameters["term"], parameters["term"].tolist()
        ),
        ratios=ratio_table(fit),
        term_tests=term_tests(fit),
        loglik=loglik,
        loglik_null=fit.loglik_null,
        df=fit.df,
        df_effective=fit.df_effective,
        aic=-2 * loglik + 2 * fit.df_effective,
        bic=float(-2 * loglik + np.log(size) * fit.df_effective),
        frailty=frailty,
        frailties=frailties,
        _estimate=fit,
        _fitter=fitter,
        notes=noted(),
        call=call,
    )
