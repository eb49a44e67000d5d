"""What `nested_error` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.unit_level import diagnostics
from sae_bridge.analyses.unit_level.estimates import area_table
from sae_bridge.analyses.unit_level.indicators import Scale
from sae_bridge.analyses.unit_level.model import Fits, Model
from sae_bridge.analyses.unit_level.population import Population
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.errors import counted
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.numeric.intervals import normal_limits
from sae_bridge.result import Overview, Result
from sae_bridge.withholding import WITHHELD, blanked, hidden_areas, predicted, too_small

_PREDICTED = ["estimate", "mse", "se", "lower", "upper", "cv"]
_REFITTED = "The saved model was fitted without the withheld records."


@dataclass(frozen=True, eq=False)
class Workings:
    """The records and the fit, for diagnostics and the check in R. `y` is on the scale of the fit."""

    sample: Sample
    population: Population
    scale: Scale
    model: Model
    y: Floats
    fit: Fits
    #: The fewest records behind a dot of a figure.
    fewest: int = 3

    def standardised(self) -> tuple[Floats, Floats]:
        return diagnostics.standardised(self.model, self.y, self.fit)

    def fields(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the result, but for its notes and its call."""
        fit = self.fit
        beta, se = fit.beta[0], np.sqrt(fit.sigma2_e[0] * np.diag(fit.unscaled[0]))
        lower, upper = normal_limits(beta, se, options["level"])
        columns = {
            "term": self.sample.coding.names,
            "estimate": beta,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        return {
            "table": area_table(self, options),
            "coefficients": pd.DataFrame(columns | {"p": 2 * ndtr(-abs(beta / se))}),
            "sigma2": float(fit.sigma2[0]),
            "sigma2_e": float(fit.sigma2_e[0]),
            "power": self.scale.power,
            "loglik": float(-fit.deviance[0] / 2),
            "_workings": self,
        }

    def without(self, areas: Bools) -> "Workings | None":
        """The fit to the other sampled areas, if they can bear one."""
        sample, kept = self.sample.without(areas), ~areas[self.sample.group]
        if np.linalg.matrix_rank(sample.x) < sample.x.shape[1]:
            return None
        model, y = Model(sample.x, sample.group, self.model.method), self.y[kept]
        if min(model.degrees()) < 1:
            return None
        population = self.population.without_sample(areas, self.model.n)
        return replace(self, sample=sample, population=population, model=model, y=y, fit=model.fit(y[None]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NestedErrorFit(Result):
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
        return pd.DataFrame(columns, index=sample.index[sample.rows]).iloc[np.argsort(sample.rows)]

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
