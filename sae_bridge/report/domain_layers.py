"""The layers of estimates from survey records: by area, or by group where there are no areas."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sae_bridge.errors import counted, listing
from sae_bridge.estimators.flags import HIGH_CV, LARGEST_CV, thin_sample_flags
from sae_bridge.estimators.measure import Measure
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.results import DomainResult
from sae_bridge.estimators.smoothed.estimator import FAR_FROM_DATA
from sae_bridge.flags import flag_column
from sae_bridge.headings import chance
from sae_bridge.report.layers import Layer, by_area

_NAMES = {"fay-herriot": "Fay–Herriot", "horvitz-thompson": "Horvitz–Thompson"}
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


def layers(result: DomainResult, measures: Sequence[Measure] | None = None) -> list[Layer]:
    """A model leads where it is one of several methods."""
    table, overall, found = result.table, result.overall, []
    by_groups = "group" in table and len(result.areas) == 1
    for measure in measures or result.options.measures:
        for group in table["group"].unique() if "group" in table and not by_groups else [None]:
            keys = {"indicator": measure.name} | ({} if group is None else {"group": group})
            whole = np.nan if by_groups else rows_of(overall, keys)["estimate"].iloc[-1]
            for method in methods_in_order(result):
                rows = rows_of(table, own := keys | {"method": method})
                layer = _layer(result, rows, measure, own, whole, "group" if by_groups else "area")
                found.append(layer)
    return found


def whole_groups(result: DomainResult) -> list[Layer]:
    """For each indicator, the groups of `by` in the whole of the newest survey."""
    found = []
    for measure in result.options.measures:
        rows = rows_of(result.overall, keys := {"indicator": measure.name})
        rows = rows.drop_duplicates("group", keep="last")
        cv = rows["se"] / rows["estimate"]
        flags = flag_column({HIGH_CV: (cv > LARGEST_CV) & (not measure.signed)}, rows.get("flag"))
        rows = rows.assign(cv=cv, flag=flags, direct=rows["estimate"])
        layer = _layer(result, rows, measure, {**keys, "method": "direct"}, np.nan, "group")
        found.append(replace(layer, threshold=np.nan, threshold_name=""))
    return found


def grouping(result: DomainResult) -> str:
    """What the groups are groups of, or nothing where there are none."""
    survey, by = result.surveys[-1], result.options.by
    if by is None:
        return _GROUPINGS.get(survey.columns.get("area", "").casefold(), "")
    label = vars(survey)["covariates"].attrs.get("variable_labels", {}).get(by)
    return _GROUPINGS.get(by.casefold(), label or by)


def rows_of(table: pd.DataFrame, keys: Mapping[str, object]) -> pd.DataFrame:
    matches = [table[name] == value for name, value in keys.items() if name in table]
    return table[np.all(matches, axis=0)]


def methods_in_order(result: DomainResult) -> list[str]:
    return sorted(result.options.methods, key=lambda method: not EVERY_METHOD[method].modelled)


def _layer(
    result: DomainResult, rows: pd.DataFrame, measure: Measure, keys: dict, whole: float, named_by: str
) -> Layer:
    wording, method = measure.wording, str(keys["method"])
    extras = {
        "region": "Region",
        wording.tally or "n": wording.counted.capitalize(),
        wording.cases: wording.cases.capitalize(),
    }
    shown = rows.dropna(axis="columns", how="all").filter([*extras, "exceedance", "threshold"])
    shown[["area", "cv", "flag"]] = rows[[named_by, "cv", "flag"]]
    if measure.signed:
        shown["cv"] = np.nan
    values = ["estimate", "lower", "upper", "direct"]
    shown[values] = rows[values] * measure.per
    threshold = shown["threshold"].max() if "exceedance" in shown else measure.target or np.nan
    is_target = threshold == measure.target
    if "exceedance" in shown:
        shown["chance"] = shown["exceedance"].map(chance, na_action="ignore")
        extras["chance"] = f"Above {'SDG target' if is_target else f'{threshold * measure.per:g}'}"
    if "rank" in rows and rows["rank"].notna().any():
        ranks = rows[["rank", "rank_lower", "rank_upper"]].to_numpy()
        shown["rank"], extras["rank"] = ["{:.0f} ({:.0f}–{:.0f})".format(*rank) for rank in ranks], "Rank"
    # A model allows for a small sample, so there only its CV counts.
    thin = [] if EVERY_METHOD[method].modelled else [*thin_sample_flags(wording), *measure.thin_flags]
    unreliable = np.any([flag.on(rows["flag"]) for flag in (HIGH_CV, *thin)], axis=0)
    ordered = named_by == "group" or (result.options.by is None and bool(grouping(result)))
    noun, far = "group" if ordered else "area", list(shown["area"][FAR_FROM_DATA.on(rows["flag"])])
    remark = f"In {counted(len(far), noun)}, the estimate is far from the {noun}'s own data: {listing(far)}."
    group = f" ({grouping(result)}: {keys['group']})" if "group" in keys else ""
    return Layer(
        topic=measure.title + group,
        variant=_NAMES.get(method, method),
        table=by_area(shown, rows["n"] == 0, pd.Series(unreliable, rows.index)),
        rows=rows,
        level=result.options.level,
        unit=measure.unit,
        reference=np.nan if measure.as_total else whole * measure.per,
        reference_name=f"the whole {'group' if group else 'sample'}'s {wording.quantity}",
        threshold=threshold * measure.per,
        threshold_name="the SDG target" * bool(is_target),
        noun=noun,
        ordered=ordered,
        worse_if_high=measure.worse_if_high,
        remarks=[remark] * bool(far),
        keys=keys,
        extras={name: heading for name, heading in extras.items() if name in shown},
    )
