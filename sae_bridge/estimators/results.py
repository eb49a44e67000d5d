"""What every result by area holds, and how it is printed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sae_bridge.estimators.gaps import WHOLE_SAMPLE
from sae_bridge.estimators.inputs.prepare import Prepared
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.withheld import withheld_fields
from sae_bridge.headings import chance
from sae_bridge.result import Overview, Result
from sae_bridge.survey.records import Survey


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DomainResult(Result):
    """Estimates by area. With `by`, every table also has the column `group`.

    `table` has a row for each indicator, group, method and area, in that order: `area`, `estimate`, `se`,
    `lower`, `upper`, `cv`, `se_design`, `n`, the cases of a proportion, `flag`, `indicator`, `method`,
    `direct` (the newest survey's own estimate) and, where they apply, `region`, `age`, `alpha`, `psi`,
    `slope`, `effective_n`, `threshold`, `exceedance`, `rank`, `rank_lower` and `rank_upper`.

    `overall` has the direct estimate of the whole sample in each survey in use, by `occasion` (from 1), and
    on the newer survey's row `p_change`, the test of no change. The others are empty unless they apply:
    `regions` has the direct and the smoothed estimates by region; `gaps`, each group less the first;
    `change`, each area's smoothed change between two surveys; and `model`, a model's terms.

    The inputs are kept, with every area under the label that it has in `table`: `surveys` (those in use),
    `areas` (`area`, and `region` and `auxiliary_mean` where known), `covariates` (the model's columns, a row
    to each area), `neighbours` (a sparse matrix in the same order), `options` and, with an entry for each
    survey, `population` (a number, or an array by area) and `post_totals`.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    regions: pd.DataFrame
    gaps: pd.DataFrame
    change: pd.DataFrame
    model: pd.DataFrame
    surveys: tuple[Survey, ...]
    areas: pd.DataFrame
    covariates: pd.DataFrame | None
    neighbours: Any
    population: tuple[Any, ...] | None
    post_totals: tuple[Mapping[str, float], ...]
    options: DomainOptions
    # For the R check: each smoothed model, each group's Fay–Herriot fit, and the arrays.
    _fits: Mapping[str, Any]
    _models: Mapping[str | None, Any]
    _prepared: Prepared

    def tables(self) -> dict[str, pd.DataFrame]:
        others = {name: getattr(self, name) for name in ("overall", "regions", "gaps", "change", "model")}
        return {"estimates": self.table} | {name: table for name, table in others.items() if len(table)}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        return withheld_fields(self, fewest)

    def overview(self) -> Overview:
        tables = {"Whole sample, direct": self.for_reading(self.overall, ["indicator", "group", "survey"])}
        if len(gaps := self.gaps):
            whole = gaps[gaps["area"] == WHOLE_SAMPLE]
            tables["Gaps between groups, direct"] = self.for_reading(
                whole, ["indicator", "group", "reference"]
            )
        titles = {measure.name: measure.title for measure in self.options.measures}
        for (indicator, method), rows in self.table.groupby(["indicator", "method"], sort=False):
            tables[f"{titles[indicator]}, {method}"] = self.for_reading(rows, ["area", "group", "region"])
        return Overview(self._title(), self._facts(), tables)

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> tuple[str, ...]:
        raise NotImplementedError

    def for_reading(self, rows: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
        """Rows of any of its tables, rounded, in the unit that people read."""
        measure, shown, rows = self.options.measures[0], rows.filter(labels), rows.reset_index(drop=True)
        shown, given = (
            shown.reset_index(drop=True),
            set(rows.dropna(axis="columns", how="all")) | {"estimate"},
        )
        given &= set(rows)
        # The limits are those of the first of these that the table has.
        first = next((name for name in ("estimate", "gap", "change") if name in given), "estimate")
        for name in (first, "lower", "upper", "se", "se_design", "change"):
            if name in given:
                shown[name] = formatted(rows[name], measure.shown)
        if "cv" in rows and not measure.signed:
            shown["cv"] = formatted(rows["cv"], "{:.0%}".format)
        if "exceedance" in given:
            threshold = rows["threshold"].max() * measure.per
            shown[f"P(above {threshold:g})"] = formatted(rows["exceedance"], "{:.2f}".format)
        if "probability_fell" in given:
            shown["chance of a fall"] = formatted(rows["probability_fell"], chance)
        if "rank" in given:
            ranks = rows[["rank", "rank_lower", "rank_upper"]].to_numpy()
            shown["rank"] = ["" if pd.isna(r[0]) else "{:.0f} ({:.0f}-{:.0f})".format(*r) for r in ranks]
        wording = measure.wording
        for name, heading in ((wording.tally or "n", wording.counted), (wording.cases,) * 2):
            if name in rows:
                shown[heading] = formatted(rows[name], "{:,}".format)
        if "flag" in rows and rows["flag"].any():
            shown["flag"] = rows["flag"]
        return shown


def formatted(values: pd.Series, form: Callable[[Any], str]) -> list[str]:
    return ["" if pd.isna(value) else form(value) for value in values]
