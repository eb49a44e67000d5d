"""Each child's survival and age, checked row by row.

An age at death is in months, or as it was told in days, months or years: DHS's b6, or MICS's unit and number.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.dates import OLDEST_MONTHS, read_dates
from sae_bridge.analyses.mortality.births.layouts import is_standard
from sae_bridge.analyses.mortality.births.outcomes import events
from sae_bridge.errors import InputError, counted
from sae_bridge.files.columns import is_declared
from sae_bridge.files.tables import Table, as_labels, codes, column, first_rows, label, numbers
from sae_bridge.notes import note
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.unusable import Unusable

# An age at death in years can be rounded up past the interview, but by less than this.
_OVERRUN_MONTHS = 12
# From here on, DHS and IPUMS have codes in place of an age at death.
_FIRST_CODE = 990
_NO_STATUS = (7, 8, 9)
_DAYS_IN_MONTH = 30.4375
# Above this are the codes for "unknown".
_LARGEST_NUMBER = 90
_UNITS = {1: r"day|jour|d[ií]as?\b", 2: r"month|mois|\bmes(es)?\b", 3: r"year|ann[ée]e|\bans?\b|\ba[ñn]os?\b"}


class CodedAges(NamedTuple):
    """`unit` is 1 for days, 2 for months and 3 for years."""

    title: str
    unit: np.ndarray
    number: np.ndarray

    def months(self) -> np.ndarray:
        """Completed months, as DHS makes b7: thirty days are a month.

        A unit with no number counts as UNICEF's syntax counts it: as 0, 1 or 24 months.
        """
        units = [self.unit == 1, self.unit == 2, self.unit == 3]
        stated = np.select(units, [self.number // 30, self.number, 12 * self.number], np.nan)
        return np.where(self.number <= _LARGEST_NUMBER, stated, np.select(units, [0, 1, 24], np.nan))

    def without_number(self) -> np.ndarray:
        return np.isin(self.unit, list(_UNITS)) & ~(self.number <= _LARGEST_NUMBER)


def read_history(reader: Reader, unusable: Unusable) -> dict[str, np.ndarray]:
    """`time`, `event`, `death_from` and `death_to`, with `birth` and `interview` where they are known.

    What is returned for an unusable row means nothing.
    """
    table, columns = reader.table, reader.columns
    coded = _coded_ages(table, columns)
    ages = columns.get("time") or columns.get("age_at_death") or (coded.title if coded else "")
    died = _died(reader, unusable, ages)
    dates = read_dates(reader, unusable) if columns.keys() & {"birth", "birth_year"} else {}
    lived = dates["interview"] - dates["birth"] if dates else None
    if "time" in columns:
        time = numbers(table, ages)
        remedy = "Give the age in months at death or, for a living child, at the interview."
        unusable.mark(ages, np.isnan(time), "is blank", remedy)
    else:
        at_death = _ages_at_death(reader, unusable, ages, coded, died)
        time = np.where(died, at_death, _current_ages(reader, unusable, died) if lived is None else lived)
    unusable.refuse(ages, time < 0, "is negative", "Correct those ages, or leave the rows out.")
    if lived is not None:
        _check_overrun(unusable, ages, time - lived)
    elif "time" not in columns:
        unusable.mark(ages, time > OLDEST_MONTHS, "is over 55 years", "Is that a code for 'missing'?")
    start, end = _death_intervals(coded, ages, np.where(died & ~unusable.rows, time, np.nan))
    return {"time": time, "event": died, "death_from": start, "death_to": end, **dates}


def _died(reader: Reader, unusable: Unusable, ages: str) -> np.ndarray:
    table, role = reader.table, "event" if "event" in reader.columns else "alive"
    if role not in reader.columns:
        return _died_by_age(reader, ages)
    title = reader.columns[role]
    if is_standard(title) and (special := table.frame[title].isin(_NO_STATUS)).any():
        table = table._replace(frame=table.frame.assign(**{title: table.frame[title].mask(special)}))
    died = events(table, title, role, value=reader.given["event_value"])
    unusable.mark(title, np.isnan(died), "is blank", "Say whether each child died, or leave it out.")
    return died == 1


def _died_by_age(reader: Reader, ages: str) -> np.ndarray:
    """DHS and MICS leave the age at death blank for the living, and IPUMS marks it as not in universe."""
    told = [reader.columns[role] for role in ("death_code", "death_unit") if role in reader.columns]
    died = np.zeros(len(reader.rows), bool)
    for title in (ages, *told):
        found = as_labels(reader.table.frame[title])
        living = found.categories.str.match(r"(?i)999$|.*\b(niu|not in universe)\b")
        died |= ~found.isna() & ~(found.isin(found.categories[living]) & (reader.programme == "IPUMS-DHS"))
    if died.all() and len(died) > 1:
        raise InputError(
            f"{reader.table.name} does not say whether each child is alive, and {ages} is filled in for all. "
            "Name that column with alive, or leave the age at death blank for the living."
        )
    note(f"No column says who is alive, so a child is taken to have died where {ages} is given.")
    return died


def _ages_at_death(
    reader: Reader, unusable: Unusable, title: str, coded: CodedAges | None, died: np.ndarray
) -> np.ndarray:
    columns = reader.columns
    status = columns.get("alive") or columns.get("event") or "the child's status"
    ages = numbers(reader.table, title) if "age_at_death" in columns else np.full(len(died), np.nan)
    alive = ~died & ~unusable.rows
    living = ages[alive]
    if len(living) > 1 and (living == living[0]).all() and not 0 < living[0] < 96:
        note(f"{title} is {living[0]:g} for every living child, and was taken as blank there.")
        ages[alive] = np.nan
    if coded is not None:
        # The told age stands in where the file gives none in months.
        lacking = (died if "age_at_death" in columns else True) & ~(ages < _FIRST_CODE)
        lacking &= ~np.isnan(months := coded.months())
        ages = np.where(lacking, months, ages)
        if count := int((lacking & died).sum()):
            note(f"The age in months of {counted(count, 'death')} comes from {coded.title} and its unit.")
        if count := int((lacking & died & coded.without_number()).sum()):
            note(
                f"{coded.title} gives only the unit for {counted(count, 'death')}. Days count as 0 months, "
                "months as 1 and years as 24, as in UNICEF's syntax."
            )
    remedy = f"Fill in the age in months, or check that {status} is not coded the other way round."
    unusable.mark(title, died & np.isnan(ages), "gives a dead child no age at death", remedy)
    remedy = f"Correct it or {status}. If it holds every child's age, give it as time."
    unusable.mark(title, alive & (ages < _FIRST_CODE), "gives a living child an age at death", remedy)
    return ages


def _current_ages(reader: Reader, unusable: Unusable, died: np.ndarray) -> np.ndarray:
    title, in_years = reader.columns["current_age"], reader.given["current_age_unit"] == "years"
    ages = numbers(reader.table, title)
    months = ages * 12 if in_years else ages
    lacking = ~died & ~((months >= 0) & (months <= OLDEST_MONTHS))
    remedy = "Check its unit, correct it, or leave those rows out."
    unusable.mark(title, lacking, "gives a living child no usable age", remedy)
    note("With current ages and no dates, all births count, however long ago, and there is no life table.")
    if in_years and (ages[~died & ~unusable.rows] % 1 == 0).all():
        note(
            f"{title} is in whole years, so each living child is taken to be in the middle of its year of "
            "age. That blurs who was at risk in each month, most in the first year. Dates or ages in "
            "months are better."
        )
        return months + 6
    return months


def _check_overrun(unusable: Unusable, title: str, overrun: np.ndarray) -> None:
    remedy = (
        "Check that it is in months and holds no code for 'missing', and that the dates are months, not "
        "years."
    )
    unusable.mark(title, overrun >= _OVERRUN_MONTHS, "runs a year or more past the interview", remedy)
    if (over := (overrun > 0) & ~unusable.rows).any():
        rows = first_rows(column(unusable.table, title), over)
        note(f"{title} runs past the interview, by under a year, in {rows}. The ages were kept as given.")


def _coded_ages(table: Table, columns: Mapping[str, str]) -> CodedAges | None:
    if "death_code" in columns:
        return CodedAges(columns["death_code"], *np.divmod(_coded(table, columns["death_code"]), 100))
    if "death_unit" in columns and "death_number" in columns:
        title = columns["death_number"]
        return CodedAges(title, _coded(table, columns["death_unit"]), _coded(table, title))
    return None


def _death_intervals(coded: CodedAges | None, ages: str, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A death at k completed months lies in [k, k + 1), unless a code such as b6 gives the day or year."""
    died = ~np.isnan(age)
    if (age[died] % 1).any():
        note("Ages at death are not whole months, so they are taken as exact.")
        return age, age.copy()
    if coded is None:
        return age, age + 1
    title, unit, count = coded
    width = np.select([unit == 1, unit == 2, unit == 3], [1 / _DAYS_IN_MONTH, 1, 12], np.nan)
    start, end = count * width, (count + 1) * width
    stated = died & ~np.isnan(start) & (count <= _LARGEST_NUMBER)
    agrees = stated & (start < age + 1) & (end > age)
    if (stated & ~agrees).any():
        note(
            f"{title} contradicts {ages} for "
            f"{counted(int((stated & ~agrees).sum()), 'death')}, where {ages} was used."
        )
    return np.where(agrees, start, age), np.where(agrees, end, age + 1)


def _coded(table: Table, title: str) -> np.ndarray:
    """The codes of b6 or of MICS's unit and number, also where an R factor has kept only their labels."""
    values = column(table, title)
    known = codes(table, values)
    position, distinct = pd.factorize(values.mask(is_declared(table, values)))
    return np.array([*(_code(label(known.get(str(v), v)).casefold()) for v in distinct), np.nan])[position]


def _code(text: str) -> float:
    if text.isdecimal():
        return float(text)
    if "day of birth" in text:
        return 100
    unit = next((code for code, words in _UNITS.items() if re.search(words, text)), np.nan)
    count = re.findall(r"\d+", text)
    if not count and re.fullmatch(r"\w+", text):
        return unit
    return 100 * unit + (int(count[0]) if len(count) == 1 else 99)
