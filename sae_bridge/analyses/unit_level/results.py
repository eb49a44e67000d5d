"""What `nested_error` returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level import diagnostics
from sae_bridge.analyses.unit_level.estimates import Workings, area_table
from sae_bridge.errors import counted
from sae_bridge.estimators.results import is_untyped
from sae_bridge.result import About, AreaResult, Estimand, Overview, are_codes, with_codes
from sae_bridge.withholding import WITHHELD, blanked, hidden_areas, predicted, too_small

_PREDICTED = ["estimate", "mse", "se", "lower", "upper", "cv"]
_REFITTED = "The saved model was fitted without the withheld records."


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
        return 2 * (len(self.coefficients) + 2 - self.loglik)

    @property
    def bic(self) -> float:
        return float(np.log(len(self._workings.y)) * (len(self.coefficients) + 2) - 2 * self.loglik)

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
        return ["area"] if is_untyped(population) and are_codes(self.table["area"]) else []

    def overview(self) -> Overview:
        options, table, work = self.call.options, self.table, self._workings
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

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """A withheld area is predicted as unsampled.

        The areas' effects add up to 0, so the others give the sum of the withheld ones. Where that sum has
        too few records, the model is fitted again without them, or failing that, a further area is withheld.
        """
        work, options = replace(self._workings, fewest=max(fewest, 3)), self.call.options
        small, hidden = too_small(work.model.n, fewest), hidden_areas(work.model.n, fewest)[0]
        if not small.any():
            return {}
        rest = work.without(small) if (hidden != small).any() else None
        hidden = small if rest else hidden
        rows = work.population.of_areas(hidden) > 0
        fields: dict[str, Any] = {"table": self.table, "_workings": work}
        if rest:
            fields = rest.fields(options) | {"notes": (*self.notes, _REFITTED)}
        if not rows.any():
            return fields
        if rest:
            again = fields["table"][rows]
        else:
            alone = work.population.without_sample(hidden, work.model.n).only(rows)
            again = area_table(replace(work, population=alone), options)
        table = blanked(fields["table"].assign(**self.table[["n", "population"]]), rows)
        return fields | {"table": predicted(table, rows, again[_PREDICTED])}

    def tables(self) -> dict[str, pd.DataFrame]:
        components = self.components | ({} if self.power is None else {"power": self.power})
        return {
            "estimates": self.table,
            "coefficients": self.coefficients,
            "components": pd.DataFrame(components.items(), columns=["component", "estimate"]),
            "diagnostics": self.diagnostics(),
            "normality": self.normality(),
        }
