"""The months of birth and interview, from month codes, dates, or a month and a year."""

import itertools
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sae_bridge.analyses.mortality.births.calendars import to_gregorian
from sae_bridge.analyses.mortality.births.layouts import is_standard
from sae_bridge.analyses.mortality.births.plausibility import OLDEST_MONTHS
from sae_bridge.files import cells
from sae_bridge.files.tables import codes, column, label, numbers
from sae_bridge.notes import note
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.unusable import Unusable

_NO_DATE = (9997, 9998, 9999)
_FILL_IN = "Fill in the dates, or leave those rows out."
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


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


def calendar_shift(reader: Reader, interview: np.ndarray) -> int:
    columns, frame = reader.columns, reader.table.frame
    # DHS names its files by country, kind and phase, as in ETBR71FL.DTA.
    in_name = re.match(r"([A-Z]{2})[BK]R(\d)\w(FL|DT|SV|SD)\b", reader.table.name.upper())
    years = frame[columns["interview_year"]] if "interview_year" in columns else pd.Series([np.nan])
    return to_gregorian(
        reader.given["calendar"],
        title=columns["interview"],
        interview=float(np.median(interview)),
        survey=reader.sample or (in_name[1] + in_name[2] if in_name else ""),
        year=float(pd.to_numeric(years.iloc[:1].astype(object), errors="coerce").iloc[0]),
        standard=is_standard(columns["interview"]),
    )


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
            return np.where(np.isnat(days), np.nan, since_1970 + 12.0 * 70 + 1), days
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
