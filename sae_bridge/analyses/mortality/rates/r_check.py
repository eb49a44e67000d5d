"""The check of `mortality` and `mortality_curve`."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates.results import MortalityResult
from sae_bridge.estimators.methods import METHODS
from sae_bridge.rbridge import smoothed as smoothed_model
from sae_bridge.rbridge.check import (
    Check,
    area_tables,
    column_claims,
    estimates_by_area,
    key_columns,
    row_labels,
)
from sae_bridge.rbridge.tolerances import ARITHMETIC, COUNT, VARIANCE

_RECORDS = ("area", "time", "event", "weight", "birth", "interview", "stratum", "cluster", "id", "auxiliary")
_COLUMNS = {
    "estimate": ARITHMETIC,
    "se_design": VARIANCE,
    "n": COUNT,
    "deaths": COUNT,
    "direct": ARITHMETIC,
    "alpha": ARITHMETIC,
    "psi": ARITHMETIC,
    "slope": ARITHMETIC,
}
_NO_PACKAGE = (
    "se, the limits, cv, effective_n and p_change, which rest on design effects pooled across areas. No R "
    "package has those. Their coverage is measured by simulation."
)


def checks(result: MortalityResult) -> list[Check]:
    """One run for each group recomputes every indicator and method."""
    prepared, by_area = (
        result._prepared,
        area_tables(result._prepared.areas, result.covariates, result.neighbours),
    )
    inputs = {**by_area, "indicators": pd.DataFrame(map(asdict, result.options.indicators))}
    children, found = _with_known_totals(result), []
    for code, (group, geography) in enumerate((prepared.groups or {"": prepared.geography}).items()):
        if prepared.groups:
            children = children.assign(in_group=prepared.sample.group == code)
        if code:
            children["in_reference"] = prepared.sample.group == 0
        if geography.auxiliary_mean is not None:
            inputs["areas"] = by_area["areas"].assign(auxiliary_mean=geography.auxiliary_mean)
        found.append(_check(result, group, inputs | {"children": children}))
    return [*found, *smoothed_model.checks(result._fits, by_area)]


def _check(result: MortalityResult, group: str, inputs: dict[str, pd.DataFrame]) -> Check:
    table, overall, regions, gaps = (
        rows[rows["group"].astype(str) == group] if "group" in rows else rows
        for rows in (result.table, result.overall, result.regions, result.gaps)
    )
    smoothed = table["method"] == "smoothed"
    by = key_columns(result, "group")
    columns = [name for name in _COLUMNS if name in table]
    claims = []
    for name in columns:
        rows = table[~smoothed] if name == "estimate" else table
        claims += column_claims(rows, by, {name: _COLUMNS[name]})
    in_overall = {name: tolerance for name, tolerance in _COLUMNS.items() if name in overall}
    claims += column_claims(overall, ["indicator", "occasion"], in_overall, "overall ")
    options = {
        name: value for name, value in vars(result.options).items() if name not in ("indicators", "measures")
    }
    options["columns"] = columns
    unchecked = [_NO_PACKAGE, *smoothed_model.unchecked(result._fits)]
    if "auto" in (options["alpha"], options["psi"]):
        weights = table.reindex(columns=["alpha", "psi"]).assign(label=row_labels(table, by))
        inputs = inputs | {"weights": weights}
        unchecked.append("the weights that were chosen automatically, which R takes as given.")
    if len(regions) and len(direct := regions[regions["method"] == "direct"]):
        limited = {name: _COLUMNS[name] for name in ("estimate", "se_design")}
        claims += column_claims(direct, ["region", "indicator"], limited, "region ")
        first = next(METHODS[name] for name in result.options.methods if not METHODS[name].posterior)
        options["regions_of"] = "both" if first.uses_older else "newer"
    if len(gaps):
        whole = gaps.drop_duplicates("indicator")
        claims += column_claims(whole, "indicator", {"gap": ARITHMETIC})
        claims += column_claims(whole, "indicator", {"se_design": VARIANCE}, "gap ")
        unchecked.append(
            "the gaps within areas, and the limits of gaps. They follow from the groups' own rows."
        )
    return Check(
        name=group,
        script="mortality.R",
        tables=inputs,
        options=options,
        claims=claims,
        unchecked=unchecked,
        headlines=[estimates_by_area(table[~smoothed]), estimates_by_area(table, "smoothed", quantity="")],
    )


def _with_known_totals(result: MortalityResult) -> pd.DataFrame:
    children = children_table(result.surveys)
    population = result.population
    if population is not None:
        areas = pd.Index(result._prepared.known.names)
        sizes = np.stack([np.broadcast_to(known, len(areas)) for known in population])
        children["population"] = sizes[children["survey"] - 1, areas.get_indexer(children["area"])]
        children["by_area"] = np.array([np.ndim(known) > 0 for known in population])[children["survey"] - 1]
    if result.post_totals:
        codes, totals = result._prepared.sample.post_stratum, result._prepared.geography.post_totals
        children = children.assign(post_stratum=codes, post_total=np.asarray(totals)[codes])
    return children


def children_table(surveys: Sequence[Births]) -> pd.DataFrame:
    """The surveys' records one under the other, with blanks for the columns that a survey lacks."""
    frames = []
    for number, survey in enumerate(surveys, start=1):
        records = survey.records.reindex(columns=_RECORDS)
        labels = dict.fromkeys(("area", "stratum", "cluster", "id"), object)
        designed = any(name in survey.columns for name in ("weight", "cluster", "stratum"))
        frames.append(records.astype(labels).assign(survey=number, designed=designed))
    return pd.concat(frames, ignore_index=True)
