"""Births, a survey, a table or a file as checked records of follow-up, before any row is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.indicators.outcome import term_of
from sae_bridge.analyses.mortality.births.outcomes import events
from sae_bridge.analyses.mortality.births.reading import read_births
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.inputs.stacking import design_of
from sae_bridge.files import tables
from sae_bridge.files.columns import bare_codes, is_declared, note_declared, refuse_codes
from sae_bridge.files.covariates import tidied
from sae_bridge.files.labelled import add_labelled
from sae_bridge.files.tables import Table, column, refuse_rows
from sae_bridge.formula import Formula
from sae_bridge.formula.expression import Expression, parse_expression
from sae_bridge.notes import collecting, note
from sae_bridge.options.option import several
from sae_bridge.options.table import OPTIONS
from sae_bridge.survey.columns import crossed, note_weight, read_weights
from sae_bridge.survey.design import Design
from sae_bridge.survey.layouts import DESIGN, Layout, Roles
from sae_bridge.survey.named_codes import formula_columns, refuse_unclear_codes
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.reading import find_design, survey_of
from sae_bridge.survey.records import LATER_STAGE, Survey, beyond_first_stage, origin_of, records_of
from sae_bridge.survey.replication import Replicates
from sae_bridge.survey.subsamples import weighted_for
from sae_bridge.survey.variables import carried, with_variables

PERIOD = MAX_AGE = 60
MOST_PEOPLE = 10_000_000
_COLUMNS = ("time", "event", "entry", "frequency", "baseline_by", "frailty")
# A narrow file is loaded whole, so that a likely weight is judged by its values as well as its name.
_NARROW = 30
#: The columns of `Records.rows` that make its design.
DESIGN_COLUMNS = (*DESIGN, "fpc")
# What a survey may hold. Anything else could be a part of its design, and is refused.
_KNOWN = {*DESIGN_COLUMNS, "area", "region", "id", "auxiliary", "cluster_number"}
_KNOWN |= {"records", "covariates", "columns", "name", "notes", "call", "area_regions", "context", "_origin"}
_KNOWN |= {"replicates", "_replicates", "calibration", "_calibrated"}
# Files that have passed through R or a spreadsheet have lost their labels.
_DHS = {
    "b0": "Multiple birth",
    "b4": "Sex of child",
    "b11": "Preceding birth interval (months)",
    "bord": "Birth order",
    "m15": "Place of delivery",
    "m18": "Size at birth",
    "m19": "Birth weight (grams)",
    "v012": "Mother's current age",
    "v013": "Mother's current age group",
    "v024": "Region",
    "v025": "Type of residence",
    "v106": "Mother's education",
    "v113": "Source of drinking water",
    "v116": "Type of toilet",
    "v119": "Household has electricity",
    "v127": "Main floor material",
    "v130": "Religion",
    "v131": "Ethnicity",
    "v133": "Mother's years of education",
    "v136": "Household members",
    "v151": "Sex of household head",
    "v161": "Type of cooking fuel",
    "v190": "Wealth index",
    "v212": "Mother's age at first birth",
    "v501": "Marital status",
    "v701": "Partner's education",
    "v714": "Mother is working",
}


@dataclass(frozen=True, eq=False)
class Records:
    """`rows` has time, event, weight, death_from and death_to; a gap in time or event is NaN.

    Where they were given, it also has entry, since_birth (months from birth to interview), fpc, inside (the
    subpopulation), and the categoricals cluster, stratum, baseline_by and frailty. `columns` names the data's
    column for each keyword.

    `unit` is the width of a completed unit, and 0 for exact times. `labels` are the file's variable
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
    #: The design, and words for it, where it has replicate weights, later stages or calibration.
    design: Design | None = None
    beyond: str = ""
    replicates: Replicates | None = None

    @property
    def time_unit(self) -> str:
        return "months" if self.are_births else self.columns["time"]

    @property
    def time_label(self) -> str:
        return "Age in months" if self.are_births else self.labels.get(self.time_unit, self.time_unit)

    def within(self, period: float | None) -> np.ndarray:
        """Which are in the subpopulation, and were born in this many months before the interview."""
        inside = _inside(self.rows)
        return inside if period is None else inside & (self.rows["since_birth"] < period).to_numpy()

    def numbered(self, chosen: np.ndarray) -> str:
        """'2 rows (3, 7)', from some records' positions. The data's first row is 1."""
        rows = np.unique(self.source[chosen])
        return f"{counted(len(rows), 'row')} ({listing(rows + 1)})"


def read_records(data: Any, formula: Formula, options: Mapping[str, Any]) -> Records:
    """A table is read by its `time` and `event`; without them it is taken for a file of births."""
    given = {k: options[k] for k in _COLUMNS if options.get(k) is not None}
    design = {k: options[k] for k in DESIGN if options[k] not in (None, [])}
    where = None if options["where"] is None else parse_expression(options["where"])
    if isinstance(data, Births):
        records = _of_births(data, formula, where, given, design, options)
    elif "time" in given and "event" in given:
        named = [*given.items(), *(("the formula", covariate) for covariate in formula.covariates)]
        named += [("where", name) for name in (where.columns() if where else ())]
        survey, table = (_of_own if isinstance(data, Survey) else _read)(data, named, design, options)
        records = _of_survey(survey, table, formula, where, given, options)
    elif "time" in given or "event" in given or isinstance(data, Survey):
        raise InputError("Name both `time` and `event`, or neither for a DHS, MICS or IPUMS file of births.")
    else:
        keep = [*formula.covariates, *given.values(), *(where.columns() if where else ())]
        births = read_births(data, keep=keep, missing=options["missing"], **design)
        records = _of_births(births, formula, where, given, {}, options)
    return _repeated(records) if "frequency" in given else records


@collecting()
def _read(
    data: Any, named: Sequence[tuple[str, str]], design: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Survey, Table]:
    """A table as `read_survey` reads it, and the rows that it keeps.

    `named` gives each role and its column. Such a column, even one called weight, is no sampling weight.
    """

    def find(titles: list[str], name: str, own: Roles) -> tuple[Layout | None, Roles]:
        layout, roles = find_design(None, design.get("weight"), titles, name, own)
        analysed = [tables.find_column(titles, title, name, role) for role, title in named]
        return layout, roles | {"analysed": analysed}

    arguments = dict.fromkeys(OPTIONS["read_survey"]) | {
        "source": data,
        "missing": options["missing"],
        **design,
    }
    in_memory = isinstance(data, pd.DataFrame)
    reader = Reader("read_survey", arguments, find, "record", np.inf if in_memory else _NARROW)
    survey = weighted_for(survey_of(reader), reader.roles["analysed"])
    return survey, reader.table._replace(name="the data") if in_memory else reader.table


def _of_own(
    survey: Survey, named: Sequence[tuple[str, str]], design: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Survey, Table]:
    """The same from a survey that was read before."""
    if design:
        raise InputError(f"A Survey brings its own design. Give {listing(design)} to read_survey instead.")
    found = (tables.find_column(survey.variables, title, survey.name, role) for role, title in named)
    titles, origin = list(dict.fromkeys(found)), origin_of(survey)
    table = origin.table(titles) if origin else Table(survey.covariates.reset_index(drop=True), survey.name)
    return weighted_for(survey, titles), tables.with_missing(table, options["missing"])


def _without_codes(table: Table, names: Sequence[str]) -> Table:
    """With gaps in these columns for the codes that `missing` gives them."""
    frame = table.frame.copy(deep=False)
    for values in (tables.column(table, name) for name in names):
        if (coded := is_declared(table, values)).any():
            note_declared(values, coded)
            frame[values.name] = values.mask(coded)
    return table._replace(frame=frame)


def _events(table: Table, name: str, event_value: Any) -> np.ndarray:
    """A code such as 9 may be no answer, so it is not taken for censoring unless `missing` says so."""
    table = _without_codes(table, [name])
    if (values := tables.column(table, name)).dtype.kind in "iuf":
        title, found = str(values.name), values.to_numpy(float, na_value=np.nan)
        meant = [tables.label(value) for value in several(event_value)]
        suspects = [code for code in bare_codes(table, title, found) if tables.label(code) not in meant]
        refuse_codes(table, title, found, suspects)
    return events(table, name, "event", value=event_value)


def _design_of(survey: Survey) -> tuple[pd.DataFrame, dict[str, str]]:
    """The design's columns of the records, and the survey's name for each that it has."""
    held = [field.name for field in fields(Survey) if vars(survey)[field.name] is not None]
    held += [] if isinstance(survey, Births) else [*records_of(survey), *survey.columns]
    if unknown := [
        name for name in dict.fromkeys(held) if name not in _KNOWN and not LATER_STAGE.match(name)
    ]:
        raise InputError(
            f"Survival analysis cannot allow for {listing(unknown)} in the design of {survey.name}. "
            "Read the survey without that."
        )
    rows = records_of(survey).filter(DESIGN_COLUMNS)
    weighted = "weight" in survey.columns or rows["weight"].nunique() > 1
    return rows, {k: survey.columns.get(k, k) for k in rows if k != "weight" or weighted}


def _subpopulation(where: Expression, text: str, table: Table) -> np.ndarray:
    """The rows that meet a condition, read as `estimate` reads it. As in R, the undecided do not."""
    term = term_of(where, table)
    term.tree.refuse_slips(term.frame)
    refuse_unclear_codes(term.tree, table, term.frame, selects=True)
    found = term.values()
    if not np.isin(found[~np.isnan(found)], (0, 1)).all():
        raise InputError(f"where={text!r} must be a condition, such as 'age >= 15', or be 0 or 1.")
    if unsure := int(np.isnan(found).sum()):
        note(f"It is not known whether {text} for {counted(unsure, 'row')}, left out.")
    if not (found == 1).any():
        raise InputError(f"No row of {table.name} meets where={text!r}. Check its codes and labels.")
    return found == 1


def _inside(rows: pd.DataFrame) -> np.ndarray:
    return rows["inside"].to_numpy() if "inside" in rows else np.ones(len(rows), dtype=bool)


def _of_survey(
    survey: Survey,
    table: Table,
    formula: Formula,
    where: Expression | None,
    given: dict[str, str],
    options: Mapping[str, Any],
) -> Records:
    note(*survey.notes)
    rows, columns = _design_of(survey)
    if where:
        origin = origin_of(survey)
        selectors = Table(carried(table, where.columns(), origin.programme if origin else None), table.name)
        rows = rows.assign(inside=_subpopulation(where, options["where"], selectors))
    time = tables.numbers(table, given["time"], "time", checked=True)
    event = _events(table, given["event"], options["event_value"])
    time, event = (np.where(_inside(rows), values, np.nan) for values in (time, event))
    refuse_rows(table, given["time"], time < 0, "has a negative time", "Correct those cells.")
    remedy = "Fill those in: leaving deaths out would lower the risk."
    refuse_rows(table, given["time"], (event == 1) & np.isnan(time), "gives no time for a death", remedy)
    unit, died_at = float(options["resolution"] or 0), np.where(event == 1, time, np.nan)
    rows = rows.assign(time=time, event=event, death_from=died_at, death_to=died_at + unit)
    values = formula_columns(formula, table)
    _add_columns(rows, table, given)
    labels, source = variable_labels(table, [*values, given["time"]]), table.frame.index.to_numpy()
    records = Records(rows, values, given | columns, table.name, False, unit, labels, source)
    if not (beyond := beyond_first_stage(survey)):
        return records
    if "frequency" in given:
        raise InputError(f"frequency does not go with the {beyond} of {survey.name}. Give a row to each.")
    return replace(records, design=design_of(survey), beyond=beyond, replicates=survey._replicates)


def _of_births(
    births: Births,
    formula: Formula,
    where: Expression | None,
    given: dict[str, str],
    design: dict[str, Any],
    options: Mapping[str, Any],
) -> Records:
    """A column in `design` replaces the births' own, and False does without."""
    records, covariates = records_of(births), formula.covariates
    note(*births.notes)
    unused = [k for k in ("time", "event") if given.pop(k, None)]
    if unused := unused + [k for k in ("event_value", "resolution") if options[k] is not None]:
        note(f"Births bring their own times and events, so these were ignored: {listing(unused)}.")
    rows, columns = _design_of(births)
    if "fpc" in rows and design.keys() - {"weight"}:
        raise InputError(
            "The births' fpc is for their own clusters and strata. Leave out cluster and stratum."
        )
    rows = rows.drop(columns=list(design), errors="ignore").assign(weight=lambda r: r.get("weight", 1.0))
    rows = rows.join(records[["time", "event", "death_from", "death_to"]].astype({"event": float}))
    if births.dated:
        rows["since_birth"] = records["interview"] - records["birth"]
    replaced = {keyword: several(names) for keyword, names in design.items() if names}
    wanted = [*covariates, *given.values(), *(name for names in replaced.values() for name in names)]
    wanted += where.columns() if where else []
    table = tables.with_missing(Table(_nameable(births, wanted), births.name), options["missing"])
    columns = {keyword: name for keyword, name in columns.items() if keyword not in design}
    for keyword, names in replaced.items():
        columns[keyword] = " × ".join(names)
        if keyword == "weight":
            rows[keyword] = weights = np.nan_to_num(read_weights(table, names[0]))
            note_weight(table, names[0], weights)
        else:
            rows[keyword] = crossed(_without_codes(table, names), names, respell=keyword == "stratum")
    if where:
        selectors = Table(carried(table, where.columns(), None), table.name)
        rows["inside"] = _subpopulation(where, options["where"], selectors)
    _add_columns(rows, table, given)
    values = formula_columns(formula, table)
    unit = float((rows["death_to"] > rows["death_from"]).any())
    dhs = births.columns.get("birth", "").casefold() == "b3"
    labels, source = variable_labels(table, covariates, dhs=dhs), np.arange(len(rows))
    born = records["birth"].to_numpy() if births.dated else None
    return Records(rows, values, given | columns, births.name, True, unit, labels, source, born)


def _nameable(births: Births, wanted: Sequence[str]) -> pd.DataFrame:
    """The columns that a formula may name: the file's, and the areas and design under their keywords too."""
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


def _add_columns(rows: pd.DataFrame, table: Table, given: Mapping[str, str]) -> None:
    """No answer is a gap. A blank entry is refused, as it may mean an entry at 0."""
    if name := given.get("baseline_by"):
        known = tables.codes(table, tables.column(table, name))
        rows["baseline_by"] = tables.as_labels(tidied(table, [name], [name])[name], known)
    if name := given.get("frailty"):
        values = tables.column(_without_codes(table, [name]), name)
        rows["frailty"] = tables.as_labels(values, tables.codes(table, values))
    if name := given.get("frequency"):
        rows["frequency"] = counts = tables.numbers(table, name, "frequency", checked=True)
        refuse_rows(
            table, name, ~(counts >= 0), "has a negative or missing frequency", "Correct those cells."
        )
        remedy = "A frequency counts people. Give sampling weights as `weight`."
        refuse_rows(table, name, counts % 1 != 0, "is not a whole number", remedy)
    if name := given.get("entry"):
        rows["entry"] = entry = tables.numbers(table, name, "entry", checked=True)
        unclear = _inside(rows) & ~(entry >= 0) & ~is_declared(table, tables.column(table, name))
        refuse_rows(table, name, unclear, "has a negative or missing entry", "Correct those cells.")
        late, remedy = entry > rows["time"] * (1 + 1e-12), "Both must be ages, counted from one origin."
        refuse_rows(table, name, late, "has an entry after the time of death or censoring", remedy)


def _repeated(records: Records) -> Records:
    """A record for each person, so that every result is that of the table written out in full."""
    if "fpc" in records.rows:
        raise InputError(
            "An fpc counts the survey's rows. In place of `frequency`, give a row for each person."
        )
    counts = records.rows["frequency"].to_numpy()
    if not 0 < counts.sum() <= MOST_PEOPLE:
        raise InputError(
            f"The frequencies in {records.columns['frequency']!r} add up to {counts.sum():,.0f}, and must "
            f"come to between 1 and {MOST_PEOPLE:,}. If they are sampling weights, give them as `weight`."
        )
    if not counts.all():
        note(f"Left out for a frequency of 0: {records.numbered(counts == 0)}.")
    each = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
    rows = records.rows.drop(columns="frequency").iloc[each].reset_index(drop=True)
    born = None if records.born is None else records.born[each]
    return replace(
        records, rows=rows, covariates=records.covariates.iloc[each], source=records.source[each], born=born
    )


def variable_labels(table: Table, names: Sequence[str], *, dhs: bool = False) -> dict[str, str]:
    """For those of the columns that have one, with a capital first."""
    standard, found = _DHS if dhs else {}, {}
    for name in names:
        title = str(column(table, name).name)
        if label := table.variable_labels.get(title) or standard.get(title.casefold()):
            found[name] = label[0].upper() + label[1:]
    return found
