"""`analyse_survival`: the whole of Thawani's (2012) analysis as one result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.outcomes import EventValue
from sae_bridge.analyses.survival import display
from sae_bridge.analyses.survival.cohort import Cohort, build_cohort
from sae_bridge.analyses.survival.comparison import (
    Remark,
    SurvivalComparison,
    by_model,
    call_of_part,
    chosen_models,
    compare,
    shown_comparison,
)
from sae_bridge.analyses.survival.description import SurvivalDescription, describe
from sae_bridge.analyses.survival.estimate import CohortMatrix
from sae_bridge.analyses.survival.fit import SurvivalFit, fit_model
from sae_bridge.analyses.survival.keywords import THAWANI, Model, Ties
from sae_bridge.analyses.survival.paper import PaperTable, paper_tables
from sae_bridge.analyses.survival.ph_tests import changing_terms
from sae_bridge.analyses.survival.records import PERIOD
from sae_bridge.analyses.survival.wald import note_small_sample
from sae_bridge.analyses.survival.withheld import fields_of, in_place_of, refitted, small_categories
from sae_bridge.errors import ConvergenceError, InputError, listing
from sae_bridge.notes import collecting, is_about, note, noted
from sae_bridge.options.shared import Limits
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.result import Overview, Result

_SCREENING_P, _ALARMING_P = 0.25, 0.05
_MOST_TIME_CELLS = 200_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalAnalysis(Result):
    """Which factors matter, whether hazards are proportional, and which model fits.

    table                the comparison's table, with each model's Cox–Snell distance in `cox_snell`
    coefficients         every model's ratios, each covariate alone beside the joint model
    ph_test, time_interactions    of `cox`; None where the data cannot give them
    frailty              Cox's model with a shared frailty, if one was named
    cox_variants         then the ratios of the plain, the cluster-robust and the frailty model
    """

    table: pd.DataFrame
    coefficients: pd.DataFrame
    description: SurvivalDescription
    comparison: SurvivalComparison
    cox: SurvivalFit
    ph_test: pd.DataFrame | None
    time_interactions: pd.DataFrame | None
    frailty: SurvivalFit | None
    cox_variants: pd.DataFrame | None
    level: float
    time_unit: str
    _cohort: Cohort

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "estimates": self.table,
            "ratios": self.coefficients,
            "coefficients": self.comparison.tables()["coefficients"],
            "groups": self.description.table,
            "curves": self.description.curves,
            "log_rank": self.description.tests,
            "medians": self.description.medians,
            "restricted_means": self.description.restricted_means,
            "ph_test": self.ph_test,
            "time_interactions": self.time_interactions,
            "frailty": self.frailty and self.frailty.frailty,
            "cox_variants": self.cox_variants,
            **{table.name: table.with_footnote() for table in self._paper_tables()},
        }
        return {name: table for name, table in tables.items() if table is not None}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        saved, matrix = self, self.cox._estimate.matrix
        if small := small_categories(matrix, fewest):
            again = refitted(lambda rest: _analyse(rest, self.call), self._cohort, matrix.coding, small)
            saved = self._saved_from(again)
        # A rare value of a number is a group in the description, but no category in the models.
        description = saved.description.withheld(fewest)
        if description is self.description and not small:
            return {}
        gone = set(saved.description.notes) - set(description.notes)
        notes = tuple(note for note in (*saved.notes, *description.notes) if note not in gone)
        return fields_of(saved) | {"description": description, "notes": notes}

    def _saved_from(self, again: "SurvivalAnalysis | None") -> "SurvivalAnalysis":
        """The analysis without the small groups. If there is none, only the description has values."""
        comparison = self.comparison._saved_from(again.comparison if again else None)
        undetermined = again.cox._estimate.matrix.undetermined if again else ()
        parts: dict[str, Any] = {
            name: in_place_of(whole, getattr(again, name, None), undetermined)
            for name in ("coefficients", "ph_test", "time_interactions", "cox_variants")
            if (whole := getattr(self, name)) is not None
        }
        parts["coefficients"] = parts["coefficients"].loc[lambda rows: rows["model"].isin(comparison.fits)]
        parts |= {"comparison": comparison, "cox": comparison.fits["cox"]}
        if again:
            return replace(again, **parts)
        notes = (*self.description.notes, *comparison.notes)
        return replace(self, **parts, table=comparison.table, frailty=None, notes=notes)

    def _paper_tables(self) -> list[PaperTable]:
        return paper_tables(self.description, self.comparison, self.coefficients)

    def overview(self) -> Overview:
        cohort, ratios = self.comparison._cohort, self.coefficients
        tables = dict(self.description.overview().tables)
        tables |= shown_comparison(self.table, cohort.has_design)
        for model in filter(None, ("cox", self.comparison.best)):
            for caption, table in display.shown_ratios(ratios[ratios["model"] == model], self.level).items():
                tables[f"{display.TITLES[model]} model: {caption}"] = table
        tables |= display.shown_ph_checks(self.ph_test, self.time_interactions)
        if self.frailty is not None and (variants := self.cox_variants) is not None:
            texts = variants.assign(
                text=display.with_limits(variants["ratio"], variants["lower"], variants["upper"])
            )
            wide = texts.pivot_table("text", "term", "model", aggfunc="first", sort=False)
            tables["Unweighted hazard ratios, without and with the frailty"] = wide.rename_axis(
                columns=None
            ).reset_index()
            tables["Frailty, and the test that it has no variance"] = display.shown_tests(
                self.frailty.frailty
            )
        return Overview(f"Survival analysis: {cohort.formula.text}", cohort.facts(), tables)


@public
def analyse_survival(
    formula: str,
    data: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: EventValue | None = None,
    missing: Mapping[str, Any] | None = None,
    where: str | None = None,
    models: Sequence[Model] = THAWANI,
    ties: Ties = "efron",
    entry: str | None = None,
    weight: str | bool | None = None,
    cluster: str | bool | None = None,
    stratum: str | Sequence[str] | bool | None = None,
    frequency: str | None = None,
    frailty: str | None = None,
    resolution: float | None = None,
    midpoints: bool = False,
    cuts: Sequence[float] | None = None,
    period: float | None = PERIOD,
    max_age: float | str | None = "auto",
    horizon: float | None = None,
    level: float = 0.95,
    limits: Limits = "default",
) -> SurvivalAnalysis:
    """Describe the groups, fit each covariate alone and all together, check Cox's model, and rank the rest.

    No covariate is ever selected for you.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> analysis = sb.analyse_survival("b4 + v025", births, models=["cox", "weibull"])
    """
    options = dict(locals())
    fitted = list(dict.fromkeys(["cox", *chosen_models(models)]))
    cohort = build_cohort(formula, data, options | {"models": fitted}, fitted)
    if not cohort.formula.terms:
        raise InputError(
            "The analysis needs a covariate. Without one, fit a single `model`, or use compare_survival()."
        )
    return _analyse(cohort, Call.of("analyse_survival", options))


@collecting()
def _analyse(with_frailty: Cohort, call: Call) -> SurvivalAnalysis:
    cohort, options = with_frailty.regrouped(frailty=None), with_frailty.options
    comparison = compare(
        cohort, call_of_part(call, "compare_survival", models=options["models"], frailty=None, horizon=None)
    )
    fits = comparison.fits
    if "cox" not in fits:
        raise ConvergenceError(
            next(remark for remark in comparison.notes if is_about(remark, Remark.NO_COX_FIT))
        )
    unused = dict.fromkeys(["models", "ties", "frailty", "midpoints", "cuts"])
    description = describe(cohort, options["horizon"], call_of_part(call, "describe_survival", **unused))
    note(*description.notes, *comparison.notes)

    def attempt(what: str, compute: Callable[[], Any]) -> Any:
        try:
            return compute()
        except InputError as error:
            note(f"{what} could not be computed. {error}")
            return None

    ratios = {name: attempt(f"The {name} model's ratios", fit.alone_and_joint) for name, fit in fits.items()}
    ph_test = attempt("The test of proportional hazards", fits["cox"].ph_test)
    interactions, kernel = None, fits["cox"]._estimate.kernel
    if len(kernel.spells) * len(np.unique(kernel.spells.time[kernel.spells.event])) <= _MOST_TIME_CELLS:
        interactions = attempt("The covariate × log time terms", fits["cox"].time_interactions)
    else:
        note(
            "The covariate × log time terms are slow with this many rows and times of death, and were left "
            "out. Round the times, or ask for them with .cox.time_interactions()."
        )
    if interactions is not None:
        note_small_sample(interactions, "the coefficient of")
    frail = variants = None
    if "frailty" in with_frailty.records.columns:
        plain, part = (
            with_frailty.without_design(),
            call_of_part(call, "survival_model", models=None, horizon=None),
        )
        frail = fit_model(CohortMatrix.of(plain), "cox", part)
        others = {
            "plain": plain.regrouped(frailty=None),
            "cluster-robust": plain.regrouped(cluster="frailty", frailty=None),
        }
        variants = by_model(
            {name: fit_model(CohortMatrix.of(own), "cox", part).ratios for name, own in others.items()}
            | {"frailty": frail.ratios}
        )
        note(*frail.notes)
    distances = {name: fit.cox_snell().distance for name, fit in fits.items()}
    _findings(description.tests, ph_test)
    return SurvivalAnalysis(
        table=comparison.table.assign(cox_snell=comparison.table["model"].map(distances)),
        coefficients=by_model(ratios),
        description=description,
        comparison=comparison,
        cox=fits["cox"],
        ph_test=ph_test,
        time_interactions=interactions,
        frailty=frail,
        cox_variants=variants,
        level=options["level"],
        _cohort=with_frailty,
        time_unit=cohort.records.time_unit,
        notes=noted(),
        call=call,
    )


def _findings(log_rank: pd.DataFrame, ph_test: pd.DataFrame | None) -> None:
    if len(weak := log_rank["term"][log_rank["p"] > _SCREENING_P]):
        note(
            f"Thawani's screening, a log-rank p of at most {_SCREENING_P}, would leave out "
            f"{listing(weak, 20)}. The joint models here keep every term."
        )
    if ph_test is not None and (changing := changing_terms(ph_test, _ALARMING_P)):
        terms = ph_test["p"].iloc[:-1].count()
        allowing = f", allowing for the {terms} terms by Holm's rule" if terms > 1 else ""
        note(
            f"The test of proportional hazards has p < {_ALARMING_P} for {listing(changing, 20)}{allowing}. "
            "A hazard ratio is then an average over the follow-up."
        )
    if ph_test is not None and len(untested := ph_test["term"][ph_test["p"].isna()]):
        note(
            f"There is no test of proportional hazards for {listing(untested, 20)}: there are too few "
            "clusters or deaths, or a category is at risk at only one time of death."
        )
