"""What the area-level models return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot import benchmark, diagnostics, estimates, withheld
from sae_bridge.analyses.fay_herriot.estimates import AreaLevelFit
from sae_bridge.analyses.fay_herriot.keywords import Benchmarking
from sae_bridge.analyses.fay_herriot.notes import CLIPPED
from sae_bridge.analyses.fay_herriot.options import BOOTSTRAPS, METHODS
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.results import is_untyped
from sae_bridge.files.tables import Source, Table, column
from sae_bridge.notes import collecting, is_doubtful, note, noted, reworded, warn_of_doubts
from sae_bridge.options.option import Number, plain
from sae_bridge.options.table import public
from sae_bridge.result import About, AreaResult, Estimand, Overview, Result, are_codes, with_codes
from sae_bridge.withholding import WITHHELD, blanked, too_small

Target: TypeAlias = float | str | Mapping[Any, float] | pd.Series | None
_SHOWN = ("area", "occasion", "direct", "estimate", "se", "lower", "upper", "cv", "gamma", "flag")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FayHerriotFit(AreaLevelFit, AreaResult):
    """A fitted area-level model. Every table by area is in the order of the input's rows."""

    #: Within `estimate`: the fit without what rests on fewer than so many records, or None if there is none.
    _refit: Callable[[int], "FayHerriotFit | None"] | None = None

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
        found = estimates.predict(self, new)
        warn_of_doubts(found.attrs["notes"])
        from_file = "area" in found and not isinstance(new, pd.DataFrame) and are_codes(found["area"])
        return with_codes(found, ["area"] if from_file and self.table["area"].dtype.kind == "i" else [])

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """Each row's chance that its true value is above `threshold`, which is on the original scale."""
        return estimates.exceedance(self, Number().check("threshold", plain(threshold)))

    def goodness(self) -> pd.Series:
        """Information criteria, R², Brown's test and tests of normality."""
        return diagnostics.goodness(self)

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
        untyped = is_untyped(self.call.inputs.get("data"), self.options.area)
        return ["area"] if untyped and are_codes(self.table["area"]) else []

    def _withheld(self, fewest: int) -> dict[str, Any]:
        sampled, refit = self._model.problem.sampled, None
        if self._refit is not None:
            other = self._refit(fewest)
            small = sampled if other is None else sampled & ~other._model.problem.sampled
            if other is not None:
                refit = vars(other) | {"table": other.table.assign(area=self.table["area"])}
        elif self._records is None:
            return {}
        elif (small := sampled & too_small(self._records, fewest)).any():
            refit = withheld.refitted(self, self.notes, small)
        if not small.any():
            return {}
        changes = withheld.marked(refit, small) if refit else withheld.without_fit(self, self.notes)
        return changes | {"call": withheld.without_data(self.call), "_records": None, "_refit": None}

    def overview(self) -> Overview:
        options, table = self.options, self.table
        if not self._has_fit:
            return Overview("Fay–Herriot model", (options.formula,), {"Estimates": table.filter(_SHOWN)})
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
        if not self._has_fit:
            return {"estimates": self.table}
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
        fit = replace(self.fit, **changes)
        try:
            table = self._from(fit) if fit._has_fit else None
        except InputError:
            note("No estimate is saved: those of the refitted model cannot meet the target.")
            table = None
        if table is None:
            table = blanked(self.table, np.ones(len(self.table), bool)).drop(
                columns="target", errors="ignore"
            )
        call = withheld.without_data(self.call)
        return {"table": table, "fit": fit, "notes": (*fit.notes, *noted()), "call": call}

    def _from(self, fit: FayHerriotFit) -> pd.DataFrame:
        """The same table from a saved fit."""
        given = {**self.call.inputs, **self.call.options}
        if self.kind == "counts":
            return benchmark.counts(fit, given["population"])[0]
        # In the default target, a prediction stands in for each withheld direct estimate.
        rows = fit.table
        rows["direct"] = rows["direct"].mask(WITHHELD.on(rows["flag"]), rows["estimate"])
        arguments: list[Any] = [given.get(name) for name in ("population", "mean", "total", "by", "method")]
        return benchmark.benchmark(replace(fit, table=rows), *arguments)[0]

    def overview(self) -> Overview:
        model, table = self.fit.overview(), self.table
        if self.kind == "counts":
            people = ["population", "estimate", "se", "lower", "upper"]
            table[people] = table[people].round().astype("Int64")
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
        return self.fits[int(self.table[self.criterion].fillna(np.inf).argmin())]

    @collecting()
    def _withheld(self, fewest: int) -> dict[str, Any]:
        fits = [replace(fit, **fit._withheld(fewest)) for fit in self.fits]
        if fits[0].notes == self.fits[0].notes:
            return {}
        steps, named = self.table.get("step"), dict(zip(self.table["model"], fits, strict=True))
        table = ranked(named, self.criterion, None if steps is None else list(steps))
        if steps is not None:
            note("The models listed are those of the search on all the data.")
        return {
            "table": table,
            "fits": tuple(fits),
            "notes": noted(),
            "call": withheld.without_data(self.call),
        }

    def overview(self) -> Overview:
        table = self.table
        for name in ("loglik", "aic", "bic", "kic", "delta_aic"):
            table[name] = table[name].map("{:.2f}".format, na_action="ignore")
        if self.criterion != "kic":
            table = table.drop(columns="kic")
        if not table["spatial"].any():
            table = table.drop(columns=["spatial", "rho"])
        method = METHODS[self.best.options.method].title
        facts = (f"Fitted by {method}. Rank 1 has the lowest {self.criterion.upper()}.",)
        return Overview("Fay–Herriot models compared", facts, {"Models": table})

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.table}


def ranked(fits: Mapping[str, FayHerriotFit], criterion: str, steps: list[int | None] | None) -> pd.DataFrame:
    """A comparison's table. Each of the fits' notes is made once, and only the best one's stay warnings."""
    table = pd.DataFrame(
        {
            "model": name,
            "formula": fit.options.formula,
            "spatial": fit.neighbours is not None,
            "df": fit._parameters,
            **{figure: getattr(fit, figure) for figure in ("loglik", "aic", "bic", "sigma2")},
            "rho": np.nan if fit.rho is None else fit.rho,
            "kic": diagnostics.criteria(fit)["kic"],
        }
        for name, fit in fits.items()
    )
    rank = (table[criterion] - table[criterion].min()).round(8).rank(method="min")
    table.insert(7, "delta_aic", table["aic"] - table["aic"].min())
    table.insert(8, "rank", rank.astype("Int64" if rank.hasnans else int))
    best = table["model"][table[criterion].fillna(np.inf).argmin()]
    for remark in dict.fromkeys(remark for fit in fits.values() for remark in fit.notes):
        models = [name for name, fit in fits.items() if remark in fit.notes]
        text = remark if len(models) == len(fits) else f"Model {listing(models)}: {remark}"
        note(text if is_doubtful(remark) and best not in models else reworded(remark, text))
    if steps is not None:
        table["step"] = pd.array(steps, "Int64")
        note("The chosen model's errors and p-values ignore the search, and so are too small.")
    if fits[best].options.method != "ml":
        note("As in R's sae, AIC uses the full log-likelihood at these estimates. Only 'ml' maximises it.")
    return table
