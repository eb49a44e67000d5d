"""`read_births`: a file's columns are found, each row's history is read, and then the whole is checked."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births import layouts
from sae_bridge.analyses.mortality.births.dates import OLDEST_MONTHS, calendar_shift
from sae_bridge.analyses.mortality.births.history import read_history
from sae_bridge.analyses.mortality.births.keywords import AgeUnit, Calendar
from sae_bridge.analyses.mortality.births.outcomes import EventValue, naming_the_event
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.areas.names import Corrections
from sae_bridge.errors import Ambiguous, InputError, counted
from sae_bridge.files.columns import declared, is_declared
from sae_bridge.files.tables import Source, Table, label
from sae_bridge.notes import note
from sae_bridge.options.table import public
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.reading import DesignColumn
from sae_bridge.survey.unusable import MOST_UNUSABLE, Unusable
from sae_bridge.survey.weights import chosen_weights

_LONGEST_LIFE = 12 * 110
# Below this many rows, no share says anything.
_FEWEST = 20
# Fieldwork pauses, as for COVID-19, but not for as long as lies between two rounds.
_LONG_PAUSE, _BETWEEN_ROUNDS = 12, 30
_IN_MONTHS = "It must be in months: divide days by 30.4375 or weeks by 4.348, and multiply years by 12."
_MONTHS = re.compile(r"month|(?<![a-z])(mois|meses)(?![a-z])")
_OTHER_UNIT = re.compile(r"(?<![a-z])(days?|weeks?|wks?|years?|yrs?|jours?|dias?|semaines?)(?![a-z])")


@public
def read_births(
    source: Source,
    *,
    area: str | None = None,
    region: str | None = None,
    keep: Sequence[str] | None = None,
    missing: Mapping[str, Any] | None = None,
    rename: Corrections | None = None,
    birth: str | None = None,
    interview: str | None = None,
    alive: str | None = None,
    age_at_death: str | None = None,
    current_age: str | None = None,
    current_age_unit: AgeUnit | None = None,
    time: str | None = None,
    event: str | None = None,
    event_value: EventValue | None = None,
    in_months: bool = False,
    calendar: Calendar | None = None,
    weight: DesignColumn = None,
    cluster: DesignColumn = None,
    stratum: DesignColumn | Sequence[str] = None,
    id: str | Sequence[str] | None = None,
    auxiliary: str | None = None,
    auxiliary_below: float | None = None,
    coordinates: Source | None = None,
    boundaries: Source | None = None,
    sheet: str | None = None,
) -> Births:
    """Read and check one survey's births.

    DHS, MICS and IPUMS-DHS columns are found in any letter case, and keywords override them. Other surveys
    name `alive` and `age_at_death` with `birth` and `interview`, or with `current_age` and its unit; or else
    `time` and `event`. Ages are in months.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = sb.read_births(country.save("files")["newer"], area="sdist", region="v024")
    """
    arguments = dict(locals())
    if (current_age is None) != (current_age_unit is None):
        raise InputError(
            "current_age and current_age_unit ('months' or 'years') go together. DHS's b8 is in years."
        )
    if event_value is not None and event is None:
        raise InputError(
            "event_value is the value that means a death in the column that event names. Give both."
        )
    if alive and event and (event_value is None or alive.casefold() != event.casefold()):
        raise InputError("Give alive or event, but not both: one is the opposite of the other.")
    reader = Reader("read_births", arguments, layouts.find_roles, "birth")
    _blank_declared_codes(reader)
    layouts.refuse_known_mistakes(reader.columns, reader.table.name, current_age_unit)
    records = _usable_records(reader)
    _check_whole(reader, records)
    shift = calendar_shift(reader, records["interview"]) if "interview" in records else 0
    if calendar is not None and "interview" not in records:
        note("There are no dates, so calendar was ignored.")
    for role in records.keys() & {"birth", "interview"}:
        records[role] = records[role].astype(np.int64) + shift
    reader.read_design(records)
    return Births(**reader.finish(records, needs_area=True), _calendar_shift=shift)


def _blank_declared_codes(reader: Reader) -> None:
    """Apply `missing`. An age at death keeps its code, which may be the only sign that the child died."""
    table = reader.table
    roles = reader.roles.keys() - {"age_at_death", *layouts.DEATH_CODES, "keep", "auxiliary"}
    titles = {title for role in roles for title in reader.roles[role] if declared(table, title)}
    blanked = {title: table.frame[title].mask(is_declared(table, table.frame[title])) for title in titles}
    if blanked:
        reader.loaded = reader.table = table._replace(frame=table.frame.assign(**blanked))


def _usable_records(reader: Reader) -> dict[str, Any]:
    """The weights and the history of the rows that can be used. The others are left out."""
    records = {"weight": chosen_weights(reader)}
    if title := reader.columns.get("weight"):
        reader.note_rows("Births with a weight of 0 were left out, in", title, records["weight"] == 0)
        reader.leave_out(records["weight"] == 0, records)
    unusable = Unusable(reader.table)
    if title:
        remedy = "Correct the weights, or give 0 to leave a birth out."
        unusable.mark(title, np.isnan(records["weight"]), "has no weight", remedy)
    records |= read_history(reader, unusable)
    reader.mark_blank_design(unusable)
    if area := reader.columns.get("area"):
        unusable.mark(area, reader.blank(area), "is blank", "Fill it in, or leave those rows out.")
    died = records["event"]
    lost = int((died & unusable.rows).sum())
    # Each death that is left out lowers the rates.
    if lost > max(1, MOST_UNUSABLE * died.sum()):
        reason = f"Leaving them out would lose {lost / died.sum():.0%} of the deaths, and lower the rates."
        unusable.refuse_among(died, reason)
    remark = f"They hold {lost:,} of the {counted(int(died.sum()), 'death')}."
    unusable.note_left_out(remark if lost else "")
    reader.leave_out(unusable.rows, records)
    return records


def _check_whole(reader: Reader, records: dict[str, Any]) -> None:
    """Look for signs that the file is not what it is taken for: another unit, or not exactly one survey."""
    table, columns, given = reader.table, reader.columns, reader.given
    time, died, lived = records["time"], records["event"], None
    if "interview" in records:
        title, lived = columns["interview"], records["interview"] - records["birth"]
        _check_fieldwork(table, title, records["interview"])
    else:
        ages = columns.get("time") or columns["current_age"]
        _refuse_years_as_months(table, ages, time, died)
    signs = {}
    if "time" in columns:
        signs[columns["time"]] = _sign_in_times(table, columns["time"], time, died, lived)
        if given["event_value"] is None:
            _refuse_most_dead(table, columns.get("event") or columns["alive"], died)
    elif "age_at_death" in columns and not layouts.is_standard(columns["age_at_death"]):
        signs[columns["age_at_death"]] = _sign_in_ages_at_death(time[died], lived)
    if given["current_age_unit"] == "months":
        signs[columns["current_age"]] = ""
    if not given["in_months"]:
        for title, sign in signs.items():
            _refuse_other_unit(table, title, sign)
    if not given["id"]:
        _check_repeats(table, time, "cluster" in columns)


def _refuse_years_as_months(table: Table, title: str, time: np.ndarray, died: np.ndarray) -> None:
    """Survivors are not all much younger than the dead, unless their ages are in another unit."""
    living, dead = time[~died], time[died]
    if len(living) < max(10, len(dead)) or not len(dead) or (living % 1).any():
        return
    if 0 < living.max() <= 50 and dead.max() >= 2 * (living.max() + 1) and living.min() < living.max():
        raise InputError(
            f"In column {title!r} of {table.name} no living child is older than {living.max():g} months, "
            f"yet children died at up to {dead.max():g}. The living children's ages are probably in years, "
            "as in DHS's b8. Use the dates of birth and interview, or current_age with "
            "current_age_unit='years'."
        )


def _refuse_other_unit(table: Table, title: str, sign: str) -> None:
    """Refuse ages whose spread (`sign`) or name suggests another unit, unless the name says months."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold()
    if unit := _OTHER_UNIT.search(name):
        sign = sign or f"has {unit[0]} in its name"
    if sign and not _MONTHS.search(name):
        raise Ambiguous(
            f"Column {title!r} of {table.name} {sign}, so it may be in another unit. {_IN_MONTHS} If it is "
            "in months, give in_months=True (--in-months).",
            in_months=True,
        )


def _sign_in_times(
    table: Table, title: str, time: np.ndarray, died: np.ndarray, lived: np.ndarray | None
) -> str:
    """What suggests that `time` is not in months. `lived` are the months from birth to interview."""
    longest = time.max()
    if longest > _LONGEST_LIFE:
        raise InputError(
            f"Column {title!r} of {table.name} runs to {longest:,g} months, and no child is "
            f"{longest / 12:,.0f} years old. {_IN_MONTHS} Look for a code for 'missing', too."
        )
    if lived is not None:
        older = ~died & (lived >= 24)
        if older.sum() >= _FEWEST and np.mean(np.abs(time[older] - lived[older] / 12) < 1.1) > 0.9:
            return "gives the living a twelfth of the months since their birth"
    elif longest > OLDEST_MONTHS:
        return f"runs to {longest / 12:.0f} years, further than a birth history"
    elif died.sum() >= _FEWEST and longest > 150 and np.mean(time[died] >= 60) > 0.25:
        return f"puts {np.mean(time[died] >= 60):.0%} of the deaths after the fifth birthday"
    elif len(time) >= 5 * _FEWEST and longest <= 6 and len(pd.unique(time[~died])) > 2:
        return f"has no child older than {longest:g} months"
    return ""


def _sign_in_ages_at_death(ages: np.ndarray, lived: np.ndarray | None) -> str:
    """In years, most deaths are at 0, most others at 1 to 4, and hardly any at 12 or more."""
    if len(ages) >= 2 * _FEWEST and (lived is None or np.median(lived) >= 24):
        at_0, to_5, to_12, later = np.histogram(ages, [0, 1, 5, 12, np.inf])[0] / len(ages)
        if at_0 > 0.5 and to_5 > 2 * to_12 and later < 0.03:
            return f"puts {1 - later:.0%} of the deaths in infancy, and {at_0:.0%} in the first month"
    return ""


def _refuse_most_dead(table: Table, title: str, died: np.ndarray) -> None:
    if len(died) >= 5 * _FEWEST and 0.6 < died.mean() < 1:
        raise Ambiguous(
            f"By column {title!r} of {table.name}, {died.mean():.0%} of the children died, so it may be "
            "coded the other way round. Give it as event, and say which value is a death with event_value.",
            **naming_the_event(title, [label(value) for value in table.frame[title][died].unique()]),
        )


def _check_fieldwork(table: Table, title: str, interview: np.ndarray) -> None:
    """Two rounds in one file show as a long pause. Outside the standard layouts, that may be a cohort's."""
    months, counts = np.unique(interview, return_counts=True)
    before = np.cumsum(counts)[:-1]
    enough = np.minimum(before, len(interview) - before) >= max(_FEWEST, 0.05 * len(interview))
    pauses = np.diff(months) * enough
    if not len(pauses) or pauses.max() < _LONG_PAUSE:
        return
    text = (
        f"By column {title!r} of {table.name}, {counted(int(before[pauses.argmax()]), 'birth')} were "
        f"reported at least {pauses.max():,.0f} months before all the others"
    )
    remedy = "Read each round by itself, and give both to mortality or mortality_trend."
    if layouts.is_standard(title) and pauses.max() >= _BETWEEN_ROUNDS:
        raise InputError(
            f"{text}, so it holds several surveys, which would be blended into one rate. {remedy}"
        )
    note(f"{text}. They were taken as one survey, whose fieldwork paused.")


def _check_repeats(table: Table, time: np.ndarray, clustered: bool) -> None:
    """A file that was appended to itself has every record an equal number of times, or a multiple of it."""
    if np.gcd.reduce(np.bincount(pd.factorize(time)[0])) < 2:
        return
    rows = pd.util.hash_pandas_object(table.frame, index=False)
    counts = rows.value_counts().to_numpy()
    if len(counts) < _FEWEST or (times := np.gcd.reduce(counts)) < 2:
        return
    text = f"Every record of {table.name} is there {times} times"
    # Copies within a cluster change neither a rate nor its design's standard error. A file that was
    # appended to itself repeats its rows in the same order.
    if clustered and np.ptp(rows.to_numpy().reshape(times, -1), axis=0).any():
        note(f"{text} in its cluster, and each was taken as a child.")
        return
    raise InputError(
        f"{text}, as if the file had been appended to itself. Keep one copy or, if they are different "
        "children, name the columns that tell them apart with id."
    )
