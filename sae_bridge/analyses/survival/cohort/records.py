"""Births, a table or a file as checked records of follow-up, before any row is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.outcomes import events
from sae_bridge.analyses.mortality.births.reading import read_births
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.survival.cohort.labels import variable_labels
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files import tables
from sae_bridge.files.labelled import add_labelled
from sae_bridge.files.tables import Table, refuse_rows
from sae_bridge.formula import Formula
from sae_bridge.notes import note
from sae_bridge.options.option import several
from sae_bridge.survey.columns import DESIGN, crossed, note_weight
from sae_bridge.survey.named_codes import formula_columns
from sae_bridge.survey.variables import with_variables

PERIOD = MAX_AGE = 60
MOST_PEOPLE = 10_000_000
_GROUPINGS = ("cluster", "stratum", "baseline_by", "frailty")
_AMOUNTS = ("entry", "weight", "frequency")


@dataclass(frozen=True, eq=False)
class Records:
    """`rows` has time, event, weight, death_from and death_to; a gap in time or event is NaN.

    Where they were given, it also has entry, since_birth (months from birth to interview), and the
    categoricals cluster, stratum, baseline_by and frailty. `columns` names the data's column for each
    keyword. `unit` is the width of a completed unit, and 0 for exact times. `labels` are the file's variable
    labels. A row with a frequency is repeated, and `source` is each record's position in the data.
    """

    rows: pd.DataFrame
    covariates: pd.DataFrame
    columns: dict[str, str]
    name: str
    are_births: bool
    unit: float
    labels: Mapping[str, str]
    source: np.ndarray
    #: Each birth's month code, where they are dated.
    born: np.ndarray | None = None

    @property
    def time_unit(self) -> str:
        return "months" if self.are_births else self.columns["time"]

    @property
    def time_label(self) -> str:
        return "Age in months" if self.are_births else self.labels.get(self.time_unit, self.time_unit)

    def within(self, period: float | None) -> np.ndarray:
        """Which were born in this many months before the interview."""
        if period is None:
            return np.ones(len(self.rows), dtype=bool)
        return (self.rows["since_birth"] < period).to_numpy()

    def numbered(self, chosen: np.ndarray) -> str:
        """'2 rows (3, 7)', from some records' positions. The data's first row is 1."""
        rows = np.unique(self.source[chosen])
        return f"{counted(len(rows), 'row')} ({listing(rows + 1)})"


def read_records(data: Any, formula: Formula, options: Mapping[str, Any]) -> Records:
    """A table is read by its `time` and `event`; without them it is taken for a file of births."""
    keywords = ("time", "event", *_AMOUNTS, *_GROUPINGS)
    given = {k: options[k] for k in keywords if options.get(k) not in (None, [])}
    if isinstance(data, Births):
        records = _of_births(data, formula, given, options)
    elif "time" in given and "event" in given:
        records = _of_table(data, formula, {k: v for k, v in given.items() if v is not False}, options)
    elif "time" in given or "event" in given:
        raise InputError("Name both `time` and `event`, or neither for a DHS, MICS or IPUMS file of births.")
    else:
        design = {keyword: given.pop(keyword) for keyword in DESIGN if keyword in given}
        births = read_births(data, keep=list(dict.fromkeys([*formula.covariates, *given.values()])), **design)
        records = _of_births(births, formula, given, options)
    return _repeated(records) if "frequency" in given else records


def _of_table(data: Any, formula: Formula, given: dict[str, Any], options: Mapping[str, Any]) -> Records:
    def pick(titles: list[str], name: str) -> list[str]:
        wanted = [(role, title) for role, named in given.items() for title in several(named)]
        wanted += [("the formula", covariate) for covariate in formula.covariates]
        return list(dict.fromkeys(tables.find_column(titles, title, name, role) for role, title in wanted))

    table = tables.as_table(
        data, needs=[given["time"], given["event"]], pick=pick, missing=options.get("missing")
    )
    time = tables.numbers(table, given["time"], "time", checked=True)
    event = events(table, given["event"], "event", value=options["event_value"])
    refuse_rows(table, given["time"], time < 0, "has a negative time", "Correct those cells.")
    remedy = "Fill those in: leaving deaths out would lower the risk."
    refuse_rows(table, given["time"], (event == 1) & np.isnan(time), "gives no time for a death", remedy)
    unit = float(options["resolution"] or 0)
    died_at = np.where(event == 1, time, np.nan)
    rows = pd.DataFrame(
        {"time": time, "event": event, "weight": 1.0, "death_from": died_at, "death_to": died_at + unit},
        copy=False,
    )
    values = formula_columns(formula, table)
    columns, labels = (
        _add_columns(rows, table, given),
        variable_labels(table, [*values, given["time"]]),
    )
    return Records(rows, values, columns, table.name, False, unit, labels, np.arange(len(rows)))


def _of_births(
    births: Births, formula: Formula, given: dict[str, Any], options: Mapping[str, Any]
) -> Records:
    records, covariates = births.records, formula.covariates
    note(*births.notes)
    unused = [k for k in ("time", "event") if given.pop(k, None)]
    if unused := unused + [k for k in ("event_value", "resolution") if options[k] is not None]:
        note(f"Births bring their own times and events, so these were ignored: {listing(unused)}.")
    without = [keyword for keyword in DESIGN if given.get(keyword) is False]
    given = {keyword: name for keyword, name in given.items() if keyword not in without}
    records = records.drop(columns=without, errors="ignore")
    rows = records.filter(["time", "event", "weight", "death_from", "death_to", "cluster", "stratum"])
    rows = rows.astype({"event": float}).assign(weight=records.get("weight", 1.0))
    if births.dated:
        rows["since_birth"] = records["interview"] - records["birth"]
    wanted = [*covariates, *(title for named in given.values() for title in several(named))]
    table = tables.with_missing(Table(_nameable(births, wanted), births.name), options.get("missing"))
    columns = _add_columns(rows, table, given)
    brought = {k: births.columns.get(k, k) for k in ("cluster", "stratum") if k in records}
    if "weight" in records and ("weight" in births.columns or records["weight"].nunique() > 1):
        brought["weight"] = births.columns.get("weight", "weight")
    values = formula_columns(formula, table)
    unit = float((rows["death_to"] > rows["death_from"]).any())
    dhs = births.columns.get("birth", "").casefold() == "b3"
    labels, source = variable_labels(table, covariates, dhs=dhs), np.arange(len(rows))
    born = records["birth"].to_numpy() if births.dated else None
    return Records(rows, values, brought | columns, births.name, True, unit, labels, source, born)


def _nameable(births: Births, wanted: Sequence[str]) -> pd.DataFrame:
    """The file's columns, and the areas and design under their keyword and under the file's name."""
    frame, records, columns = births.covariates, births.records, births.columns
    kept = [name for name in wanted if tables.match_column(list(frame), name, births.name)]
    for keyword in ("area", "region", "cluster", "stratum", "auxiliary"):
        for name in (columns.get(keyword, keyword), keyword):
            if keyword in records and tables.match_column(list(frame), name, births.name) is None:
                frame[name] = records[keyword]
    if loaded := kept + [
        name for name in wanted if tables.match_column(list(frame), name, births.name) is None
    ]:
        more = with_variables(births, loaded)
        note(*more.notes)
        add_labelled(frame, more.covariates)
    return frame


def _add_columns(rows: pd.DataFrame, table: Table, given: Mapping[str, Any]) -> dict[str, str]:
    """Returns the column of each keyword, as text."""
    for keyword, name in given.items():
        if len(titles := several(name)) > 1:
            rows[keyword] = crossed(table, titles, respell=True)
        elif keyword in _GROUPINGS:
            rows[keyword] = tables.labels(
                table, titles[0], keyword, respell=keyword in ("stratum", "baseline_by")
            )
        elif keyword in _AMOUNTS:
            rows[keyword] = values = tables.numbers(table, name, keyword, checked=True)
            refuse_rows(
                table, name, ~(values >= 0), f"has a negative or missing {keyword}", "Correct those cells."
            )
    if "weight" in given:
        note_weight(table, given["weight"], rows["weight"].to_numpy())
    if "frequency" in given:
        remedy = "A frequency counts people. Give sampling weights as `weight`."
        refuse_rows(table, given["frequency"], rows["frequency"] % 1 != 0, "is not a whole number", remedy)
    if "entry" in rows:
        late, remedy = (
            rows["entry"] > rows["time"] * (1 + 1e-12),
            "Both must be ages, counted from one origin.",
        )
        refuse_rows(table, given["entry"], late, "has an entry after the time of death or censoring", remedy)
    return {keyword: " × ".join(several(name)) for keyword, name in given.items()}


def _repeated(records: Records) -> Records:
    """A record for each person, so that every result is that of the table written out in full."""
    counts = records.rows["frequency"].to_numpy()
    if not 0 < counts.sum() <= MOST_PEOPLE:
        raise InputError(
            f"The frequencies in {records.columns['frequency']!r} add up to {counts.sum():,.0f}, and must "
            f"come to between 1 and {MOST_PEOPLE:,}. If they are sampling weights, give them as `weight`."
        )
    if not counts.all():
        note(f"Left out for a frequency of 0: {records.numbered(counts == 0)}.")
    source = np.repeat(records.source, counts.astype(np.intp))
    rows = records.rows.drop(columns="frequency").iloc[source].reset_index(drop=True)
    return replace(records, rows=rows, covariates=records.covariates.iloc[source], source=source)
