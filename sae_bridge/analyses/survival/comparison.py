"""`compare_survival`: several models on the same rows, ranked by AIC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import pandas as pd

from sae_bridge.analyses.mortality.births.outcomes import EventValue
from sae_bridge.analyses.survival import display
from sae_bridge.analyses.survival.cohort import Cohort, build_cohort
from sae_bridge.analyses.survival.estimate import CohortMatrix
from sae_bridge.analyses.survival.fit import CRITERIA, SurvivalFit, fit_model
from sae_bridge.analyses.survival.keywords import THAWANI, Model, Ties
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.records import PERIOD
from sae_bridge.analyses.survival.withheld import NO_REFIT, fields_of, refitted, small_categories
from sae_bridge.errors import ConvergenceError, InputError, listing
from sae_bridge.notes import Note, collecting, note, noted
from sae_bridge.options.option import several
from sae_bridge.options.shared import Limits
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.result import Overview, Result
from sae_bridge.withholding import blanked

_SLIGHT_LEAD = 4


class Remark(Enum):
    NO_COX_FIT = auto()
    SLIGHT_LEAD = auto()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalComparison(Result):
    """`table` has model, loglik, loglik_null, df, df_effective, aic, bic, delta_aic and rank, best first.

    Cox's partial likelihood is on another scale, so its row comes last and has no rank.
    `fits` holds each model's fit, and `best` names the one ranked first.
    """

    table: pd.DataFrame
    fits: dict[str, SurvivalFit]
    best: str | None
    level: float
    time_unit: str
    _cohort: Cohort

    def cox_snell(self, *, seed: int = 0) -> pd.DataFrame:
        """Each model's curve: model, residual, cumulative_hazard, distance."""
        checks = {model: fit.cox_snell(seed=seed) for model, fit in self.fits.items()}
        curves = [check.curve.assign(model=model, distance=check.distance) for model, check in checks.items()]
        return pd.concat(curves, ignore_index=True)[["model", "residual", "cumulative_hazard", "distance"]]

    def hazards(self) -> pd.DataFrame:
        """time, observed, and the fitted hazard of each parametric model."""
        tables = {model: fit.hazards() for model, fit in self.fits.items()}
        fitted = {model: table["fitted"] for model, table in tables.items() if model != "cox"}
        return next(iter(tables.values()))[["time", "observed"]].assign(**fitted)

    def tables(self) -> dict[str, pd.DataFrame]:
        parameters = {
            model: pd.concat([fit.coefficients, fit.ancillary]).assign(metric=fit.metric)
            for model, fit in self.fits.items()
        }
        return {"estimates": self.table, "coefficients": by_model(parameters)}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        matrix = next(iter(self.fits.values()))._estimate.matrix
        if not (small := small_categories(matrix, fewest)):
            return {}
        again = refitted(lambda rest: compare(rest, self.call), self._cohort, matrix.coding, small)
        return fields_of(self._saved_from(again))

    def _saved_from(self, again: "SurvivalComparison | None") -> "SurvivalComparison":
        """The comparison without the small groups. If there is none, every value is blank."""
        if again:
            fits = {model: self.fits.get(model, fit)._saved_from(fit) for model, fit in again.fits.items()}
            return replace(again, fits=fits)
        table = self.table.sort_values("model", ignore_index=True)
        return replace(
            self,
            table=blanked(table, [True] * len(table)),
            fits={model: fit._saved_from(None) for model, fit in self.fits.items()},
            best=None,
            notes=(*self._cohort.remarks, NO_REFIT),
        )

    def overview(self) -> Overview:
        title = f"Survival models compared: {self._cohort.formula.text}"
        return Overview(title, self._cohort.facts(), shown_comparison(self.table, self._cohort.has_design))


def by_model(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables one below the other, under a first column `model`."""
    return pd.concat(tables, names=["model", None]).reset_index(level=0).reset_index(drop=True)


def shown_comparison(table: pd.DataFrame, adjusted: bool) -> dict[str, pd.DataFrame]:
    digits = {"df": 0, "rank": 0, "cox_snell": 3}
    shown = table.assign(
        **{name: display.fixed(table[name], digits.get(name, 1)) for name in table.select_dtypes("number")}
    )
    shown, cox = shown.drop(columns=[] if adjusted else ["df_effective"]), table["model"] == "cox"
    parts = {
        f"Parametric models, by {'design-adjusted ' if adjusted else ''}AIC": shown[~cox],
        "Cox's model: a partial likelihood, never ranked with the rest": shown[cox].drop(
            columns=["delta_aic", "rank"]
        ),
    }
    return {caption: part for caption, part in parts.items() if len(part)}


@public
def compare_survival(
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
    resolution: float | None = None,
    midpoints: bool = False,
    cuts: Sequence[float] | None = None,
    period: float | None = PERIOD,
    max_age: float | str | None = "auto",
    level: float = 0.95,
    limits: Limits = "default",
) -> SurvivalComparison:
    """Fit several models to the same rows, and rank the parametric ones by AIC, adjusted for any design.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> ranking = sb.compare_survival("b4", births, models=["exponential", "weibull"]).table
    """
    options = dict(locals())
    cohort = build_cohort(formula, data, options, chosen_models(models))
    return compare(cohort, Call.of("compare_survival", options))


def chosen_models(models: Any) -> list[str]:
    chosen = several(models)
    if not chosen:
        raise InputError(f"models={models!r} names no model. Choose from: {', '.join(MODELS)}.")
    return list(dict.fromkeys(chosen))


def call_of_part(call: Call, function: str, **changes: Any) -> Call:
    """The call that would give one part of a result by itself. A change to None drops that keyword."""
    options = {**call.options, **changes}
    return Call(function, call.inputs, {k: v for k, v in options.items() if changes.get(k, True) is not None})


@collecting()
def compare(cohort: Cohort, call: Call) -> SurvivalComparison:
    """A model that has no fit keeps its row."""
    note(*cohort.remarks)
    matrix, models = CohortMatrix.of(cohort), chosen_models(cohort.options["models"])
    fits, failures = {}, []
    for name in models:
        try:
            fit = fit_model(matrix, name, call_of_part(call, "survival_model", model=name, models=None))
        except ConvergenceError as error:
            failures.append(error)
            topic = Remark.NO_COX_FIT if name == "cox" else None
            note(Note(f"The {name} model has no fit, and is not ranked. {error}", topic))
        else:
            fits[name] = fit
            note(*fit.notes)
    if not fits:
        raise failures[0]
    rows = {name: [getattr(fit, criterion) for criterion in CRITERIA] for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=CRITERIA).reindex(models)
    ranked = table["aic"].mask(table.index == "cox")
    table = table.assign(delta_aic=ranked - ranked.min(), rank=ranked.rank(method="first"))
    table = table.sort_values("rank", kind="stable").rename_axis("model").reset_index()
    best = table["model"].iloc[0] if ranked.notna().any() else None
    _slight_lead(table)
    return SurvivalComparison(
        table=table,
        fits=fits,
        best=best,
        level=cohort.options["level"],
        time_unit=cohort.records.time_unit,
        _cohort=cohort,
        notes=noted(),
        call=call,
    )


def _slight_lead(table: pd.DataFrame) -> None:
    # Differences of AIC grow with the design effect, and so does their noise.
    effect = max(1.0, table["df_effective"].iloc[0] / max(table["df"].iloc[0], 1))
    close = table[(table["rank"] > 1) & (table["delta_aic"] < _SLIGHT_LEAD * effect)]
    if close.empty:
        return
    rivals = listing(f"{row.model} ({row.delta_aic:.1f} behind)" for row in close.itertuples())
    text = (
        f"The lead of {table['model'].iloc[0]} in AIC is slight: the data can hardly tell it from {rivals}. "
        "Another sample could rank them differently."
    )
    note(Note(text, Remark.SLIGHT_LEAD))
