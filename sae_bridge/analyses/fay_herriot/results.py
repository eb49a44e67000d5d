"""What the area-level models return."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias

import pandas as pd

import sae_bridge
from sae_bridge.analyses.fay_herriot import benchmark, diagnostics, goodness, prediction
from sae_bridge.analyses.fay_herriot.design import response_of
from sae_bridge.analyses.fay_herriot.estimates import Estimates
from sae_bridge.analyses.fay_herriot.flags import CLIPPED
from sae_bridge.analyses.fay_herriot.keywords import Benchmarking
from sae_bridge.analyses.fay_herriot.methods import BOOTSTRAPS, METHODS
from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.results import is_untyped
from sae_bridge.files.tables import Source, Table, column, numbers
from sae_bridge.flags import flag_column
from sae_bridge.formula import parse_formula
from sae_bridge.notes import collecting, noted, warn_of_doubts
from sae_bridge.options.option import Number, plain
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.result import About, AreaResult, Estimand, Overview, Result, are_codes, with_codes
from sae_bridge.withholding import PREDICTED, WITHHELD, too_small

Target: TypeAlias = float | str | Mapping[Any, float] | pd.Series | None
_SHOWN = ("area", "occasion", "direct", "estimate", "se", "lower", "upper", "cv", "gamma", "flag")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FayHerriotFit(Estimates, AreaResult):
    """A fitted area-level model. Every table by area is in the order of the input's rows."""

    @public
    def benchmark(
        self,
        population: str | Mapping[Any, float] | pd.Series,
        *,
        mean: Target = None,
        total: Target = None,
        by: str | None = None,
        method: Benchmarking = "ratio",
    ) -> "AreaTable":
        """Estimates adjusted so that their population-weighted `mean`, or their `total`, meets a target.

        A target is a number, a column, or a mapping from the groups of the column `by`. Without one,
        it is the weighted mean of the direct estimates.
        """
        table, call = benchmark.benchmark(self, population, mean, total, by, method)
        return AreaTable(table=table, fit=self, kind="benchmark", notes=(*self.notes, *noted()), call=call)

    @public
    def counts(self, population: str | Mapping[Any, float] | pd.Series) -> "AreaTable":
        """Prevalence as numbers of people. `population` is a column, or a mapping from areas."""
        table, call = benchmark.counts(self, population)
        return AreaTable(table=table, fit=self, kind="counts", notes=(*self.notes, *noted()), call=call)

    def predict(self, new: Source) -> pd.DataFrame:
        """Estimates for areas with no sample, from a table of their covariates, on that table's index."""
        found = prediction.predict(self, new)
        warn_of_doubts(found.attrs["notes"])
        from_file = "area" in found and not isinstance(new, pd.DataFrame) and are_codes(found["area"])
        return with_codes(found, ["area"] if from_file and self.table["area"].dtype.kind == "i" else [])

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """Each row's chance that its true value is above `threshold`, which is on the original scale."""
        return prediction.exceedance(self, Number().check("threshold", plain(threshold)))

    def goodness(self) -> pd.Series:
        """Information criteria, R², Brown's test and tests of normality."""
        return goodness.goodness(self)

    def diagnostics(self) -> pd.DataFrame:
        """For each row: the standardised residual, the shrinkage, and the gain over the direct estimate."""
        return diagnostics.by_area(self)

    def moran(
        self, neighbours: Any = None, *, map_key: str | None = None, map_names: Any = None
    ) -> pd.DataFrame:
        """Moran's I of the direct estimates and of the residuals, by default on the fit's own neighbours."""
        return diagnostics.moran(self, neighbours, map_key, map_names)

    def about(self) -> About:
        """With occasions, the latest leads."""
        options, occasions = self.options, reversed(self.steps or {})
        # Only the scale of the model tells a proportion from any other small number.
        unit, per = ("%", 100) if options.transform in ("logit", "arcsine") else ("", 1)
        title, signed = options.formula.partition("~")[0].strip().strip("`"), self.table["estimate"].min() < 0
        return About(
            estimands=[Estimand(title, unit=unit, per=per, signed=bool(signed))],
            level=options.level,
            method="Fay–Herriot",
            splits={"occasion": {o: f"{options.occasion} {o}" for o in occasions}} if self.steps else {},
            unreliable=[CLIPPED],
        )

    def _numbered(self) -> list[str]:
        return ["area"] if is_untyped(self.call.inputs.get("data")) and are_codes(self.table["area"]) else []

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """The fit without the small areas' direct estimates, which its other numbers would give back."""
        data, options, table = self.data, dict(self.call.options), Table(self.data, "the fit's data")
        if options["sample_size"] is None:
            return {}
        small = too_small(numbers(table, options["sample_size"]), fewest) & self._model.problem.sampled
        if not small.any():
            return {}
        response = column(table, response_of(parse_formula(options["formula"]))).name
        data[response] = self.table["direct"].mask(small).to_numpy()
        options |= {"neighbours": self.neighbours, "neighbours_in_order": False, "map_key": None}
        try:
            fit = sae_bridge.fay_herriot.__wrapped__(data=data, **options)  # type: ignore[attr-defined]
        except InputError as error:
            raise InputError(
                f"Nothing was saved: without the {counted(int(small.sum()), 'direct estimate')} of under "
                f"{fewest} records, the model has no fit. {error} Or give suppress=0 to save them too."
            ) from error
        flags = fit.table["flag"].mask(small, "")
        note = f"The saved model was fitted without {counted(int(small.sum()), 'direct estimate')}."
        return {field.name: getattr(fit, field.name) for field in fields(fit)} | {
            "table": fit.table.assign(flag=flag_column({WITHHELD: small, PREDICTED: small}, flags)),
            "notes": (*fit.notes, note),
            "call": _without_data(self.call),
        }

    def overview(self) -> Overview:
        options, table = self.options, self.table
        rows = counted(len(table), "area-occasion" if options.occasion else "area")
        scale = f", on the {options.transform} scale" if options.transform else ""
        mse = METHODS[options.method].mse if options.mse == "analytic" else BOOTSTRAPS[options.mse]
        facts = (
            f"{options.formula}{scale}",
            f"{rows}, {table['direct'].count():,} with a direct estimate; {mse}; "
            f"{100 * options.level:g}% limits",
            ", ".join(f"{name} = {value:.4g}" for name, value in self.components.items()),
            f"Log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            *diagnostics.summary(self),
        )
        kind = ("Fay–Herriot", "Spatial Fay–Herriot", "Rao–Yu", "Space-time Fay–Herriot")[
            (self.neighbours is not None) + 2 * (self.steps is not None)
        ]
        tables = {"Coefficients": self.coefficients, "Estimates": table.filter(_SHOWN)}
        return Overview(f"{kind} model, by {METHODS[options.method].title}", facts, tables)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "estimates": self.table,
            "coefficients": self.coefficients,
            "components": self._components(),
            "diagnostics": self.diagnostics(),
            "goodness": self.goodness().reset_index(),
        }
        return tables if self.neighbours is None else tables | {"moran": self.moran()}

    def _components(self) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": self.components, "se": self.component_se})
        return table.rename_axis("component").reset_index()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AreaTable(AreaResult):
    """Benchmarked estimates, or counts of people, made from `fit`."""

    #: area, [occasion], population, estimate, se, lower, upper, cv, flag. Counts add prevalence.
    #: Benchmarking adds [group], unbenchmarked, target (a mean), mse, [count, count_lower, count_upper].
    table: pd.DataFrame
    fit: FayHerriotFit
    kind: Literal["benchmark", "counts"]

    def about(self) -> About:
        about = self.fit.about()
        if self.kind == "counts":
            return replace(about, estimands=[Estimand("Number of people", total=True)])
        return replace(about, method="benchmarked")

    def _numbered(self) -> list[str]:
        if (by := self.call.options.get("by")) is None:
            return []
        given = column(Table(self.fit.data, "the fit's data"), by)
        as_text = any(isinstance(value, str) for value in given)
        return ["group"] if are_codes(self.table["group"].unique()) and not as_text else []

    @collecting()
    def _withheld(self, fewest: int) -> dict[str, Any]:
        if not (changes := self.fit._withheld(fewest)):
            return {}
        fit, given = replace(self.fit, **changes), {**self.call.inputs, **self.call.options}
        if self.kind == "counts":
            table, _ = benchmark.counts(fit, given["population"])
        else:
            # In the default target, a prediction stands in for each withheld direct estimate.
            rows = fit.table
            rows["direct"] = rows["direct"].mask(WITHHELD.on(rows["flag"]), rows["estimate"])
            arguments = [given.get(name) for name in ("population", "mean", "total", "by", "method")]
            table, _ = benchmark.benchmark(replace(fit, table=rows), *arguments)  # type: ignore[arg-type]
        return {"table": table, "fit": fit, "notes": (*fit.notes, *noted()), "call": _without_data(self.call)}

    def overview(self) -> Overview:
        model, table = self.fit.overview(), self.table
        if self.kind == "counts":
            people = ["population", "estimate", "se", "lower", "upper"]
            table[people] = table[people].round().astype("int64")
        shown = table.drop(
            columns=["population", "mse", "count", "count_lower", "count_upper"], errors="ignore"
        )
        title = "Numbers of people" if self.kind == "counts" else "Benchmarked estimates"
        return Overview(title, (model.title, *model.facts[:2]), {"Estimates": shown})

    def tables(self) -> dict[str, pd.DataFrame]:
        model = self.fit.tables()
        return {"estimates": self.table, "model_estimates": model.pop("estimates"), **model}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FayHerriotComparison(Result):
    """Several models of the same direct estimates."""

    #: model, formula, spatial, df, loglik, aic, bic, delta_aic, rank, sigma2, rho, kic: in the order
    #: given. A stepwise search adds step, which is missing for the last step's rivals.
    table: pd.DataFrame
    #: One fit for each row of the table.
    fits: tuple[FayHerriotFit, ...]
    criterion: str

    @property
    def best(self) -> FayHerriotFit:
        """The fit that ranks first."""
        return self.fits[int(self.table[self.criterion].argmin())]

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """Only the best fit is shown by area."""
        best = self.best
        if not (changes := best._withheld(fewest)):
            return {}
        fits = tuple(replace(fit, **changes) if fit is best else fit for fit in self.fits)
        notes = (*(note for note in self.notes if note not in best.notes), *changes["notes"])
        return {"fits": fits, "notes": notes, "call": _without_data(self.call)}

    def overview(self) -> Overview:
        table = self.table
        for name in ("loglik", "aic", "bic", "kic", "delta_aic"):
            table[name] = table[name].map("{:.2f}".format)
        if self.criterion != "kic":
            table = table.drop(columns="kic")
        if not table["spatial"].any():
            table = table.drop(columns=["spatial", "rho"])
        method = METHODS[self.best.options.method].title
        facts = (f"Fitted by {method}. Rank 1 has the lowest {self.criterion.upper()}.",)
        return Overview("Fay–Herriot models compared", facts, {"Models": table})

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.table}


def _without_data(call: Call) -> Call:
    """run.json would store a table of areas that was given in memory, with its direct estimates."""
    inputs = dict(call.inputs)
    if isinstance(inputs.get("self"), Call):
        inputs["self"] = _without_data(inputs["self"])
    if isinstance(inputs.get("data"), pd.DataFrame):
        inputs["data"] = object()
    return replace(call, inputs=inputs)
