"""The months of birth and interview, from month codes, dates, or a month and a year.

Surveys in Ethiopia, Nepal and Afghanistan count months in their own calendars.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sae_bridge.analyses.mortality.births.layouts import is_standard
from sae_bridge.analyses.mortality.births.records import january, year_of
from sae_bridge.errors import Ambiguous, InputError
from sae_bridge.files import cells
from sae_bridge.files.tables import codes, column, label, numbers
from sae_bridge.notes import note
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.unusable import Unusable

OLDEST_MONTHS = 12 * 55
_NO_DATE = (9997, 9998, 9999)
_FILL_IN = "Fill in the dates, or leave those rows out."
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class _Calendar(NamedTuple):
    """`shifts` turn its month codes into Gregorian ones, to within a month: one for each base year."""

    title: str
    country: str
    shifts: tuple[int, ...]


_CALENDARS = {
    "ethiopian": _Calendar("Ethiopian", "ET", (92,)),
    # From the year 1900 of Bikram Sambat, or from 2000 in the survey of 1996.
    "nepali": _Calendar("Nepali (Bikram Sambat)", "NP", (-681, 519)),
    # From the year 1300, or from 1900 where the usual formula was applied.
    "afghan": _Calendar("Afghan (Solar Hijri)", "AF", (255, 7455)),
}
# No Ethiopian survey of a DHS phase was earlier, so an earlier year is not Gregorian.
_FIRST_ETHIOPIAN = {"4": 2000, "5": 2005, "6": 2010, "7": 2015}
_FIRST_YEAR = {"ethiopian": 2020, "nepali": 1990, "afghan": 2005}
_SURVEY_YEARS = range(1970, 2045)


def read_dates(reader: Reader, unusable: Unusable) -> dict[str, np.ndarray]:
    """`birth` and `interview` as floats, in the file's calendar. Their names go into `reader.columns`."""
    _choose_pair(reader)
    columns = reader.columns
    found: dict[str, np.ndarray] = {}
    days: dict[str, np.ndarray] = {}
    for role in ("birth", "interview"):
        if role in columns:
            found[role], day = _months(unusable, columns[role])
            days |= {} if day is None else {role: day}
        else:
            month, columns[role] = columns[f"{role}_month"], columns[f"{role}_year"]
            found[role] = _from_parts(unusable, month, columns[role])
            note(f"The month of {role} comes from {month} and {columns[role]}.")
    if days:
        real = " and ".join(columns[role] for role in days)
        note(f"The dates in {real} were turned into century-month codes; days are not used.")
    lived = found["interview"] - found["birth"]
    late = lived < 0
    if len(days) == 2:
        # Interviews that all fall on the first stand for whole months.
        day = days["interview"]
        late |= (days["birth"] > day) & (day > day.astype("datetime64[M]")).any()
    born, asked = columns["birth"], columns["interview"]
    remedy = "Correct those dates, or check that the two columns are not swapped and share a calendar."
    unusable.mark(born, late, f"puts the birth after the interview ({asked})", remedy)
    remedy = "Both must be dates, or month codes of one calendar, not counts of days."
    unusable.mark(born, lived > OLDEST_MONTHS, f"is over 55 years before {asked}", remedy)
    return found


def _choose_pair(reader: Reader) -> None:
    """The first two columns of one calendar that are filled in. IPUMS leaves those of the others blank."""

    def filled(title: str) -> bool:
        values = reader.table.frame[title]
        return (
            values.notna() if values.dtype.kind == "M" else numbers(reader.table, title) < 9997
        ).mean() > 0.5

    def ending(title: str) -> str:
        return title.upper().partition("CMC_")[2]

    pairs = list(itertools.product(reader.roles.get("birth", ()), reader.roles.get("interview", ())))
    for pair in pairs if len(pairs) > 1 else ():
        if ending(pair[0]) == ending(pair[1]) and all(map(filled, filter(is_standard, pair))):
            reader.columns["birth"], reader.columns["interview"] = pair
            return


def _months(unusable: Unusable, title: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Month codes, and the days where the column holds dates."""
    table = unusable.table
    values = column(table, title)
    position, distinct = pd.factorize(values)
    unusable.mark(title, position < 0, "is blank", _FILL_IN)
    remedy = (
        "Give dates such as 2015-03-17, or month codes such as DHS's b3, not a spreadsheet's serial numbers."
    )
    if distinct.dtype.kind in "iuf" and not codes(table, values) and _are_codes(distinct).all():
        months = np.append(distinct.to_numpy(float), np.nan)[position]
    else:
        texts = pd.Series([label(value) for value in distinct], dtype=cells.TEXT)
        # 201503 and 20150317 are dates; no month code is that large.
        texts = texts.str.replace(r"^((?:19|20)\d\d)([01]\d)$", r"\1-\2", regex=True)
        is_date = texts.str.fullmatch(r"\d{8}").to_numpy(bool) | ~(
            cells.is_number(texts, ".") | cells.gaps(texts)
        )
        if is_date.mean() > 0.5:
            days = cells.parse_dates(texts, f"Column {title!r} of {table.name}")
            days = np.append(days, np.datetime64("NaT", "D"))[position]
            unusable.mark(title, np.isnat(days), "is not a date", remedy)
            since_1970 = days.astype("datetime64[M]").astype(np.int64)
            return np.where(np.isnat(days), np.nan, since_1970 + january(1970)), days
        months = numbers(table, title)
    unusable.mark(title, np.isnan(months) | np.isin(months, _NO_DATE), "has a code for 'missing'", _FILL_IN)
    unusable.mark(title, ~_are_codes(months), "is not a month code", remedy)
    return months, None


def _are_codes(months: ArrayLike) -> np.ndarray:
    values = np.asarray(months, float)
    return (values == np.round(values)) & (np.abs(values) < 30_000)


def _from_parts(unusable: Unusable, month_title: str, year_title: str) -> np.ndarray:
    table = unusable.table
    values = column(table, month_title)
    if values.dtype.kind not in "iuf" and not codes(table, values):
        # An R factor has kept only the months' names.
        texts = values.astype(object).map(label)
        named = texts.str[:3].str.lower().map({name: n for n, name in enumerate(_MONTHS, 1)})
        month = named.fillna(pd.to_numeric(texts, errors="coerce")).to_numpy(float)
    else:
        month = numbers(table, month_title)
    year = numbers(table, year_title)
    unusable.mark(month_title, ~np.isin(month, range(1, 13)), "is no month", _FILL_IN)
    unusable.mark(year_title, ~(year < 9990), "is no year", _FILL_IN)
    # The early surveys give the year in two digits, and Afghanistan's count their months from 1300.
    return 12 * np.select([year < 100, year < 1500], [year, year - 1300], year - 1900) + month


def calendar_shift(reader: Reader, interviews: np.ndarray) -> int:
    """The months to add to a survey's month codes, to make them Gregorian."""
    title, interview = reader.columns["interview"], float(np.median(interviews))
    calendar, reason, year = reader.given["calendar"], "as calendar says", int(year_of(interview))
    if calendar is None and is_standard(title):
        calendar, reason = _recognise_calendar(reader, year)
    if calendar is None and year > _SURVEY_YEARS[-1]:
        if round(interview) in _SURVEY_YEARS and not is_standard(title):
            raise Ambiguous(
                f"The interviews in {title} are at about {interview:.0f}, which looks like a year. Give "
                "dates or month codes. If these are month codes, name their calendar with calendar, or give "
                "calendar='gregorian' to leave them as they are.",
                calendar="gregorian",
            )
        note(f"The month codes in {title} fall in {year}, and were left so. calendar converts them.")
        return 0
    if calendar in (None, "gregorian"):
        return 0
    known = _CALENDARS[calendar]
    shift = next((shift for shift in known.shifts if int(year_of(interview + shift)) in _SURVEY_YEARS), None)
    if shift is None:
        raise InputError(
            f"A month code of {interview:g} in {title} is no date of a survey in the {known.title} calendar. "
            "Check the column, or give calendar='gregorian' to leave the codes as they are."
        )
    note(
        f"The dates are in the {known.title} calendar, {reason}. They were made Gregorian, to within a "
        f"month, by {'adding' if shift > 0 else 'taking away'} {abs(shift):,} months, which puts the "
        f"interviews in {year_of(interview + shift)}. No age changes."
    )
    return shift


def _recognise_calendar(reader: Reader, year: int) -> tuple[str | None, str]:
    """The calendar of a standard layout, and why. `year` is that of the codes, taken as Gregorian."""
    columns, title = reader.columns, reader.columns["interview"]
    # DHS names its files by country, kind and phase, as in ETBR71FL.DTA.
    in_name = re.match(r"([A-Z]{2})[BK]R(\d)\w(FL|DT|SV|SD)\b", reader.table.name.upper())
    survey = reader.sample or (in_name[1] + in_name[2] if in_name else "")
    for name, known in _CALENDARS.items():
        if title.upper().endswith(f"_{known.country}"):
            return name, f"by the name of {title}"
        if code := re.fullmatch(rf"{known.country}(\d?)", survey):
            first = _FIRST_ETHIOPIAN.get(code[1]) if name == "ethiopian" else None
            # A year in this range means that the user has converted the codes already.
            if not (first or _FIRST_YEAR[name]) <= year <= _SURVEY_YEARS[-1]:
                return name, f"as in all DHS files of that country ({survey})"
    if "interview_year" in columns:
        stated = pd.to_numeric(reader.table.frame[columns["interview_year"]].iloc[0], errors="coerce")
        if pd.notna(stated) and 1350 < stated < 1425 and year == stated + 600:
            return "afghan", f"as the year of interview is {stated:g}"
    if 2050 <= year <= 2100:
        return "nepali", f"as the year of interview is {year}"
    return None, ""
