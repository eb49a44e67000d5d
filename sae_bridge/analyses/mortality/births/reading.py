"""A births file or table to checked `Births`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sae_bridge.analyses.mortality.births import layouts, plausibility
from sae_bridge.analyses.mortality.births.dates import calendar_shift
from sae_bridge.analyses.mortality.births.history import read_history
from sae_bridge.analyses.mortality.births.keywords import AgeUnit, Calendar
from sae_bridge.analyses.mortality.births.outcomes import EventValue
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.areas.names import Corrections
from sae_bridge.errors import InputError, counted
from sae_bridge.files.tables import Source
from sae_bridge.notes import note
from sae_bridge.options.table import public
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.reading import DesignColumn
from sae_bridge.survey.unusable import MOST_UNUSABLE, Unusable
from sae_bridge.survey.weights import chosen_weights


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
    reader = Reader("read_births", arguments, layouts.find_roles, "birth")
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
    table, columns, given = reader.table, reader.columns, reader.given
    time, died, lived = records["time"], records["event"], None
    if "interview" in records:
        title, lived = columns["interview"], records["interview"] - records["birth"]
        standard = layouts.is_standard(title)
        plausibility.check_fieldwork(table, title, records["interview"], standard)
    else:
        ages = columns.get("time") or columns["current_age"]
        plausibility.refuse_years_as_months(table, ages, time, died)
    signs = {}
    if "time" in columns:
        signs[columns["time"]] = plausibility.sign_in_times(table, columns["time"], time, died, lived)
        if given["event_value"] is None:
            plausibility.refuse_most_dead(table, columns.get("event") or columns["alive"], died)
    elif "age_at_death" in columns and not layouts.is_standard(columns["age_at_death"]):
        signs[columns["age_at_death"]] = plausibility.sign_in_ages_at_death(time[died], lived)
    if given["current_age_unit"] == "months":
        signs[columns["current_age"]] = ""
    if not given["in_months"]:
        for title, sign in signs.items():
            plausibility.refuse_other_unit(table, title, sign)
    if not given["id"]:
        plausibility.check_repeats(table, time, "cluster" in columns)
