"""Estimates by area from survey records: what `mortality` and `estimate` return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sae_bridge.estimators.flags import thin_sample_flags
from sae_bridge.estimators.gaps import WHOLE_SAMPLE
from sae_bridge.estimators.inputs.prepare import Prepared
from sae_bridge.estimators.measure import Measure
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.files.containers import KIND_BY_SUFFIX
from sae_bridge.headings import chance
from sae_bridge.parts import load
from sae_bridge.provenance import Call, InputFile
from sae_bridge.result import About, AreaResult, Estimand, Overview, are_codes
from sae_bridge.survey.records import Survey

# With the columns that each has even when it is empty.
TABLES = {
    "table": ["area", "estimate"],
    "overall": ["estimate"],
    "regions": ["region", "estimate", "se", "lower", "upper"],
    "gaps": ["area", "group", "reference", "gap", "se", "lower", "upper"],
    "change": ["area", "change", "lower", "upper", "probability_fell"],
    "model": ["indicator", "term", "estimate", "se"],
}
_METHOD_NAMES = {"fay-herriot": "Fay–Herriot", "greg": "GREG", "horvitz-thompson": "Horvitz–Thompson"}
# Columns of DHS and MICS files that are no places, though a user may give one as the area.
_GROUPINGS = {
    **dict.fromkeys(("v190", "hv270", "windex5", "wealth"), "wealth quintile"),
    **dict.fromkeys(("v025", "v102", "hv025", "hh6", "residence"), "residence"),
    **dict.fromkeys(("v106", "v149", "welevel", "melevel", "education"), "education"),
    **dict.fromkeys(("b4", "bh3", "hv104", "sex"), "sex"),
    "bord": "birth order",
    "v013": "age group",
    "v130": "religion",
    "v131": "ethnicity",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DomainResult(AreaResult):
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

    def about(self) -> About:
        """A model leads where it is one of several methods. Without areas, the rows are the groups."""
        options, table, wording = self.options, self.table, self.options.wording
        by_groups = "group" in table and len(self.areas) == 1
        splits = {}
        if "group" in table and not by_groups:
            splits["group"] = {group: f"{self._grouping}: {group}" for group in table["group"].unique()}
        models = [name for name in options.methods if EVERY_METHOD[name].modelled]
        splits["method"] = {name: _METHOD_NAMES.get(name, name) for name in (*models, *options.methods)}
        alike = all(measure.wording.quantity == wording.quantity for measure in options.measures)
        quantity = wording.quantity if alike else "estimate"
        return About(
            estimands=[estimand_of(measure) for measure in options.measures],
            level=options.level,
            splits=splits,
            overall=self.overall,
            overall_name=f"the whole {'group' if 'group' in splits else 'sample'}'s {quantity}",
            named_by="group" if by_groups else "area",
            ordered=by_groups or (options.by is None and bool(self._grouping)),
            counts={
                wording.tally or "n": wording.counted.capitalize(),
                wording.cases: wording.cases.capitalize(),
            },
            unreliable=[*thin_sample_flags(wording), *(f for m in options.measures for f in m.thin_flags)],
            models=models,
        )

    @property
    def _grouping(self) -> str:
        """What the groups are groups of, or nothing where there are none."""
        survey, by = self.surveys[-1], self.options.by
        if by is None:
            return _GROUPINGS.get(survey.columns.get("area", "").casefold(), "")
        label = vars(survey)["covariates"].attrs.get("variable_labels", {}).get(by)
        return _GROUPINGS.get(by.casefold(), label or by)

    def _numbered(self) -> list[str]:
        found, groups = numbered(self.surveys, self._prepared.areas, self.call), self._prepared.groups
        if (
            groups
            and are_codes(groups)
            and not _has_text(vars(self.surveys[-1])["covariates"], self.options.by)
        ):
            found += ["group", "reference"]
        return found

    def tables(self) -> dict[str, pd.DataFrame]:
        others = {name: getattr(self, name) for name in ("overall", "regions", "gaps", "change", "model")}
        return {"estimates": self.table} | {name: table for name, table in others.items() if len(table)}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        return load("estimators.withheld:withheld_fields")(self, fewest)

    def overview(self) -> Overview:
        tables = {"Whole sample, direct": self.for_reading(self.overall, ["indicator", "group", "survey"])}
        if len(gaps := self.gaps):
            whole = gaps[gaps["area"] == WHOLE_SAMPLE]
            tables["Gaps between groups, direct"] = self.for_reading(
                whole, ["indicator", "group", "reference"]
            )
        titles = {
            measure.name: measure.title + (f", {measure.unit}" if measure.unit and self._mixed_units else "")
            for measure in self.options.measures
        }
        for (indicator, method), rows in self.table.groupby(["indicator", "method"], sort=False):
            tables[f"{titles[indicator]}, {method}"] = self.for_reading(rows, ["area", "group", "region"])
        return Overview(self._title(), self._facts(), tables)

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> tuple[str, ...]:
        raise NotImplementedError

    def for_reading(self, rows: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
        """Rows of any of its tables, rounded, in the unit that people read."""
        measures, rows = self.options.measures, rows.reset_index(drop=True)
        if not self._mixed_units or rows.empty:
            return self._in_unit(rows, labels, measures[0])
        parts = [
            self._in_unit(own, labels, measure).assign(unit=measure.unit)
            for measure in measures
            if len(own := rows[rows["indicator"].isin([measure.name, measure.title])])
        ]
        shown = pd.concat(parts).sort_index().fillna("")
        unit = shown.pop("unit")
        if unit.nunique() > 1:
            shown.insert(len(rows.filter(labels).columns), "unit", unit)
        return shown

    @property
    def _mixed_units(self) -> bool:
        return (
            len({(measure.unit, measure.shown(1), measure.signed) for measure in self.options.measures}) > 1
        )

    def _in_unit(self, rows: pd.DataFrame, labels: list[str], measure: Measure) -> pd.DataFrame:
        shown = rows.filter(labels)
        given = {name for name in rows if name == "estimate" or rows[name].notna().any()}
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
            if name in rows and (name in given or measure.scale.bounded):
                shown[heading] = formatted(rows[name], "{:,}".format)
        if "flag" in rows and rows["flag"].any():
            shown["flag"] = rows["flag"]
        return shown


def estimand_of(measure: Measure) -> Estimand:
    return Estimand(
        measure.title,
        measure.name,
        measure.unit,
        measure.per,
        measure.worse_if_high,
        measure.target,
        measure.signed,
        measure.as_total,
    )


def numbered(surveys: Sequence[Survey], areas: pd.DataFrame, call: Call, source: object = None) -> list[str]:
    """Which of `area` and `region` the user gave as integers, in the newest survey and in `areas=`.

    `source` is the table behind that survey, for one that holds only some of its rows.
    """
    if not surveys:
        return []
    if (origin := surveys[-1]._origin) is not None and not is_untyped(origin.call.inputs["source"]):
        source = origin.loaded.frame
    found = []
    for role in areas.columns.intersection(["area", "region"]):
        title = surveys[-1].columns.get(role)
        listed = role == "region" and _has_text(call.inputs.get("areas"), title, role)
        if not (listed or _has_text(source, title)) and are_codes(areas[role].dropna()):
            found.append(role)
    return found


def is_untyped(source: object, title: str | None = None) -> bool:
    """Whether its numbers may have become text: in a CSV file or a workbook, or as the levels of `title`."""
    if isinstance(source, pd.DataFrame) and title in source and source[title].dtype == "category":
        return source[title].cat.categories.dtype.kind in "iuf"
    kind = isinstance(source, InputFile) and KIND_BY_SUFFIX.get(source.path.suffix.lower(), "text")
    return kind in ("text", "workbook", "zip", "compressed")


def _has_text(table: object, *titles: str | None) -> bool:
    columns = [table[title] for title in titles if isinstance(table, pd.DataFrame) and title in table]
    return any(isinstance(value, str) for values in columns for value in values.dropna().head(1))


def formatted(values: pd.Series, form: Callable[[Any], str]) -> list[str]:
    return ["" if pd.isna(value) else form(value) for value in values]
