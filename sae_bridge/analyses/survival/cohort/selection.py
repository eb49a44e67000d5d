"""The rows that an analysis uses: chosen and censored once for all of its models."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cohort.cohort import Cohort
from sae_bridge.analyses.survival.cohort.records import (
    MAX_AGE,
    PERIOD,
    Records,
    read_records,
)
from sae_bridge.analyses.survival.cohort.spells import Spells
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import Formula, parse_formula
from sae_bridge.notes import collecting, note, noted

# What R writes in the formula, and our keyword for it. R's strata() is not the design's stratum.
_R_SPECIALS = {"strata": "baseline_by", "cluster": "cluster", "frailty": "frailty"}


def covariate_formula(formula: str) -> Formula:
    if formula.partition("~")[0].strip() and "~" in formula:
        raise InputError(
            f"The formula {formula!r} must hold only the covariates, as in 'age + sex'. Name the outcome "
            "with `time` and `event`."
        )
    if special := re.search(rf"\b({'|'.join(_R_SPECIALS)})\(", formula):
        name = special[1]
        raise InputError(
            f"Take {name}(...) out of the formula, and give its column as `{_R_SPECIALS[name]}`."
        )
    return parse_formula(formula)


def _applicable(options: Mapping[str, Any], models: Sequence[str]) -> dict[str, Any]:
    """The options, less those that none of the models uses, and a note of them."""
    used = {name: value for name, value in options.items() if name != "data"}
    for owner, model in MODELS.items() if models else ():
        given = [name for name, default in model.options.items() if options.get(name, default) != default]
        if given and owner not in models:
            note(f"Only the {owner} model uses {listing(given)}, so that was ignored.")
            used |= model.options
    if list(models) == ["cox"] and used["midpoints"]:
        note("Cox's model uses completed units, so midpoints was ignored.")
        used["midpoints"] = False
    return used


@collecting()
def build_cohort(formula: str, data: Any, options: Mapping[str, Any], models: Sequence[str] = ()) -> Cohort:
    """`options` are the keywords of a public function, and `models` those that it fits."""
    options = _applicable(options, models)
    parsed = covariate_formula(formula)
    records = read_records(data, parsed, options)
    if not parsed.intercept:
        note("A survival model always has a baseline, so the formula's '0' or '- 1' was ignored.")
    period, max_age = options["period"], options["max_age"]
    if max_age == "auto":
        max_age = MAX_AGE if records.are_births else None
    if "since_birth" not in records.rows:
        if period not in (None, PERIOD):
            note(f"period={period:g} was ignored, as the data have no dates of birth and interview.")
        period = None
    midpoints = bool(options.get("midpoints"))
    if midpoints and not records.unit:
        note("midpoints was ignored, as the times are exact. For completed units, give resolution=1.")
    # As in R, knots and centres are fixed before incomplete rows are left out.
    parsed = parsed.fitted(records.covariates[records.within(period)])
    used = _choose_rows(parsed, records, period, max_age)
    rows = records.rows if len(used) == len(records.rows) else records.rows.iloc[used]
    people = _follow(rows, max_age, midpoints)
    if not people.event.any():
        raise InputError(
            f"There are no deaths among the {counted(len(used), 'row')} used, so there is nothing to fit. "
            "Check the event column, and widen `period` or `max_age` if you gave them."
        )
    return Cohort(parsed, records, period, max_age, midpoints, used, people, noted(), options)


def _choose_rows(
    formula: Formula, records: Records, period: float | None, max_age: float | None
) -> np.ndarray:
    rows = records.rows
    keep = records.within(period)
    gaps = formula.missing(records.covariates)
    reasons = {
        "a weight of 0": rows["weight"] == 0,
        "no time or no event": rows["time"].isna() | rows["event"].isna(),
        f"no value of {listing(formula.lacking(records.covariates[keep & gaps]))}": gaps,
    }
    for keyword in ("entry", "baseline_by", "frailty"):
        if keyword in rows:
            reasons[f"no {keyword} in {records.columns[keyword]}"] = rows[keyword].isna()
    if "entry" in rows:
        exact = ~(rows["death_to"] > rows["death_from"])
        reasons["no time between entry and exit"] = (
            exact & (rows["entry"] > 0) & (rows["entry"] >= rows["time"])
        )
        reasons["an entry at or after max_age"] = rows["entry"] >= (max_age or np.inf)
    for reason, lost in reasons.items():
        if (lost := keep & np.asarray(lost)).any():
            # Notes are saved, and a count among one or two rows would say who died.
            deaths = f", with {counted(int(rows['event'][lost].sum()), 'death')}" if lost.sum() > 2 else ""
            note(f"Left out for {reason}{deaths}: {records.numbered(np.asarray(lost))}.")
            keep = keep & ~lost
    if not keep.any():
        raise InputError(
            " ".join(["No rows are left to analyse. Check `period` and the covariates.", *noted()[-3:]])
        )
    return np.flatnonzero(keep)


def _follow(rows: pd.DataFrame, max_age: float | None, midpoints: bool) -> Spells:
    limit = np.inf if max_age is None else max_age
    time, weight = rows["time"].to_numpy(float), rows["weight"].to_numpy(float)
    entry = np.minimum(rows["entry"].to_numpy(float), time) if "entry" in rows else np.zeros(len(rows))
    died = (rows["event"].to_numpy() == 1) & (time < limit)
    time = np.minimum(time, limit)
    lower = np.where(died, np.maximum(rows["death_from"], entry), time)
    upper = np.where(died, rows["death_to"], np.inf)
    if (across := died & (upper > limit)).any():
        note(
            f"max_age={limit:g} falls inside the interval of {counted(int(across.sum()), 'death')}, counted "
            "as earlier, which overstates the risk. Choose an age at which they end: in DHS, whole years."
        )
    if midpoints:
        lower[died] = upper[died] = (lower[died] + upper[died]) / 2
    entry, time = _tie_near_times(np.array([entry, time])) if entry.any() else (entry, _tie_near_times(time))
    baseline = np.zeros(len(rows), dtype=np.intp)
    if "baseline_by" in rows:
        baseline = rows["baseline_by"].array.remove_unused_categories().codes.astype(np.intp)
    count = np.ones(len(rows), dtype=np.intp)
    return Spells(
        np.empty((len(rows), 0)), entry, time, lower, upper, baseline, weight / weight.mean(), count
    )


def _tie_near_times(times: np.ndarray) -> np.ndarray:
    """Times that differ only by rounding, as 0.1 + 0.2 does from 0.3, are one time."""
    codes, distinct = pd.factorize(times.ravel(), sort=True)
    apart = np.r_[True, np.diff(distinct) > 1e-11 * distinct[1:]]
    return distinct[apart][np.cumsum(apart) - 1][codes].reshape(times.shape)
