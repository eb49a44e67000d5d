"""What `nested_error` returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level import diagnostics
from sae_bridge.analyses.unit_level.estimates import Workings
from sae_bridge.analyses.unit_level.withheld import exposed_records, without
from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.results import is_untyped
from sae_bridge.notes import Note, Topic, collecting, note, noted
from sae_bridge.result import About, AreaResult, Estimand, Overview, are_codes, with_codes
from sae_bridge.withholding import WITHHELD, blanked, predicted

_PREDICTED = ["estimate", "mse", "se", "lower", "upper", "cv"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NestedErrorFit(AreaResult):
    """A fitted unit-level model. Coefficients, variances and the likelihood are on the scale of the fit."""

    #: area, n, population, direct, estimate, mse, se, lower, upper, cv, gamma, flag
    table: pd.DataFrame
    #: term, estimate, se, lower, upper, p
    coefficients: pd.DataFrame
    #: The variance between areas, and that between the units of an area.
    sigma2: float
    sigma2_e: float
    #: The Box–Cox power: 0 for the logarithm, and None without a transform.
    power: float | None
    #: Restricted under REML, as in lme4.
    loglik: float
    _workings: Workings

    @property
    def components(self) -> dict[str, float]:
        return {"sigma2": self.sigma2, "sigma2_e": self.sigma2_e}

    @property
    def aic(self) -> float:
        return 2 * (self._workings.fit.beta.size + 2 - self.loglik)

    @property
    def bic(self) -> float:
        return float(np.log(len(self._workings.y)) * (self._workings.fit.beta.size + 2) - 2 * self.loglik)

    def residuals(self) -> pd.DataFrame:
        """For each record used, on the input's index: area, fitted, residual, standardised. Never saved."""
        work = self._workings
        sample = work.sample
        fitted = sample.x @ work.fit.beta[0] + work.fit.effects[0, sample.group]
        columns = {
            "area": sample.areas[sample.group],
            "fitted": fitted,
            "residual": work.y - fitted,
            "standardised": work.standardised()[0],
        }
        found = pd.DataFrame(columns, index=sample.index[sample.rows]).iloc[np.argsort(sample.rows)]
        return with_codes(found, ["area"] if self.table["area"].dtype.kind == "i" else [])

    def diagnostics(self) -> pd.DataFrame:
        """For each area of the table: its predicted effect, and its sample's standardised mean residual."""
        work = self._workings
        residual = work.population.of_areas(work.standardised()[1])
        table = self.table[["area", "n", "gamma"]].assign(
            effect=work.population.of_areas(work.fit.effects[0]),
            residual=np.where(work.population.group < 0, np.nan, residual),
        )
        return blanked(table, WITHHELD.on(self.table["flag"]))

    def normality(self) -> pd.DataFrame:
        """The skewness and excess kurtosis of the residuals of records and of areas, and a test of both."""
        return diagnostics.normality(*self._workings.standardised())

    @property
    def _has_fit(self) -> bool:
        """False only for a saved copy in which too few records are left."""
        return not np.isnan(self.sigma2)

    @property
    def _topic(self) -> str:
        """The indicator's name."""
        outcome, indicator = self._workings.sample.outcome, self.call.options["indicator"]
        if callable(indicator):
            name = getattr(indicator, "__name__", "")
            return f"{name if name.isidentifier() else 'indicator'} of {outcome}"
        return f"mean {outcome}" if indicator == "mean" else indicator.replace("-", " ")

    @property
    def _scale(self) -> str:
        """The left side as it was fitted, or nothing without a transform."""
        outcome, shift = self._workings.sample.outcome, self._workings.scale.shift
        shifted = f"{outcome} {'+' if shift > 0 else '−'} {abs(shift):,.10g}" if shift else outcome
        if self.power:
            return f"the Box–Cox transform of {shifted}, with power {self.power:.3g}"
        return "" if self.power is None else f"log({shifted})"

    def about(self) -> About:
        options = self.call.options
        poverty = options["indicator"] in ("poverty-rate", "poverty-gap")
        estimand = Estimand(
            self._topic[0].upper() + self._topic[1:],
            unit="%" if poverty else "",
            per=100 if poverty else 1,
            worse_if_high=poverty,
            signed=bool(self.table["estimate"].min() < 0),
        )
        return About(
            estimands=[estimand], level=options["level"], method="nested-error model", counts={"n": "Sample"}
        )

    def _numbered(self) -> list[str]:
        population = self.call.inputs.get("means", self.call.inputs.get("census"))
        untyped = is_untyped(population, self._workings.sample.area_column)
        return ["area"] if untyped and are_codes(self.table["area"]) else []

    def overview(self) -> Overview:
        options, table, work = self.call.options, self.table, self._workings
        if not self._has_fit:
            return Overview("Nested-error model", (options["formula"],), {"Estimates": table})
        line = f", with the line at {options['line']:,.10g}" if options["line"] is not None else ""
        mse = f"MSE from {counted(options['draws'], 'bootstrap sample')}" if options["draws"] else "no MSE"
        facts = (
            options["formula"] + (f", fitted to {self._scale}" if self._scale else ""),
            f"Estimates of the {self._topic}{line}; {mse}; {100 * options['level']:g}% limits",
            f"{counted(len(work.y), 'record')} in {counted(len(work.model.n), 'area')}; "
            f"{counted(len(table), 'area')} estimated, {(table['n'] == 0).sum():,} of them unsampled",
            f"Variance between areas {self.sigma2:.4g}, and within them {self.sigma2_e:.4g}",
            f"Log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        )
        shown = table.drop(columns=["population", "mse"]).dropna(axis=1, how="all")
        tables = {"Coefficients": self.coefficients, "Residuals": self.normality(), "Estimates": shown}
        return Overview(f"Nested-error model, by {options['method'].upper()}", facts, tables)

    @collecting()
    def _withheld(self, fewest: int) -> dict[str, Any]:
        work, options, table = self._workings, self.call.options, self.table
        if not self._has_fit or not (exposed := exposed_records(work.sample, fewest)).any():
            return {}
        earlier = [note for note in self.notes if note not in work.notes]
        records = counted(int(exposed.sum()), "withheld record")
        try:
            rest, blank = without(work, exposed, options)
            fields = replace(rest, fewest=max(fewest, 3)).fields(options)
        except InputError:
            return {
                "table": blanked(table, np.ones(len(table), bool)),
                "coefficients": self.coefficients[["term"]].reindex(columns=self.coefficients.columns),
                **dict.fromkeys(("sigma2", "sigma2_e", "loglik"), np.nan),
                "power": None,
                "notes": (
                    *earlier,
                    Note(f"No estimate is saved: without {records}, the model has no fit.", Topic.SAVED),
                ),
            }
        why = (
            f"The saved numbers differ from the printed ones: the model was fitted again without {records}, "
            f"which the whole fit would give back, as from an area or a category of under {fewest:,}."
        )
        note(Note(why, Topic.SAVED))
        if rest.span is not None and not rest.span.kept.all():
            note(
                "A blank coefficient needs the withheld records. The units of their category count as those "
                "of another, and an area with many such units is blank."
            )
        again = fields["table"]
        emptied = ((again["n"] == 0) & (table["n"] > 0)).to_numpy()
        again = again.assign(n=again["n"].mask(emptied, table["n"]), population=table["population"])
        shown = emptied & ~blank
        table = predicted(blanked(again, emptied | blank), shown, again.loc[shown, _PREDICTED])
        return fields | {"table": table, "notes": (*earlier, *noted())}

    def tables(self) -> dict[str, pd.DataFrame]:
        if not self._has_fit:
            return {"estimates": self.table}
        components = self.components | ({} if self.power is None else {"power": self.power})
        return {
            "estimates": self.table,
            "coefficients": self.coefficients,
            "components": pd.DataFrame(components.items(), columns=["component", "estimate"]),
            "diagnostics": self.diagnostics(),
            "normality": self.normality(),
        }
