"""The calendars of Ethiopia, Nepal and Afghanistan, in which their surveys count months."""

import re
from typing import NamedTuple

from sae_bridge.errors import InputError
from sae_bridge.notes import note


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


def _year(month: float) -> int:
    return 1900 + int((month - 1) // 12)


def to_gregorian(
    calendar: str | None, *, title: str, interview: float, survey: str, year: float, standard: bool
) -> int:
    """The months to add to a survey's month codes.

    `interview` is the median of the column `title`. `survey` is DHS's code, such as ET7, and `year` the
    file's own year of interview, or NaN. `standard` is false for a survey's own columns.
    """
    reason = "as calendar says"
    if calendar is None:
        calendar, reason = _recognise(title, interview, survey, year, standard)
    if calendar is None and _year(interview) > _SURVEY_YEARS[-1]:
        if round(interview) in _SURVEY_YEARS and not standard:
            raise InputError(
                f"The interviews in {title} are at about {interview:.0f}, which looks like a year. Give "
                "dates or month codes. If these are month codes, name their calendar with calendar, or give "
                "calendar='gregorian' to leave them as they are."
            )
        year = _year(interview)
        note(f"The month codes in {title} fall in {year:.0f}, and were left so. calendar converts them.")
        return 0
    if calendar in (None, "gregorian"):
        return 0
    known = _CALENDARS[calendar]
    shift = next((shift for shift in known.shifts if _year(interview + shift) in _SURVEY_YEARS), None)
    if shift is None:
        raise InputError(
            f"A month code of {interview:g} in {title} is no date of a survey in the {known.title} calendar. "
            "Check the column, or give calendar='gregorian' to leave the codes as they are."
        )
    note(
        f"The dates are in the {known.title} calendar, {reason}. They were made Gregorian, to within a "
        "month, "
        f"by {'adding' if shift > 0 else 'taking away'} {abs(shift):,} months, which puts the interviews in "
        f"{_year(interview + shift)}. No age changes."
    )
    return shift


def _recognise(
    title: str, interview: float, survey: str, year: float, standard: bool
) -> tuple[str | None, str]:
    for name, known in _CALENDARS.items():
        if standard and title.upper().endswith(f"_{known.country}"):
            return name, f"by the name of {title}"
        if standard and (code := re.fullmatch(rf"{known.country}(\d?)", survey)):
            first = _FIRST_ETHIOPIAN.get(code[1]) if name == "ethiopian" else None
            # Otherwise the user has converted them already.
            if not (first or _FIRST_YEAR[name]) <= _year(interview) <= _SURVEY_YEARS[-1]:
                return name, f"as in all DHS files of that country ({survey})"
    if standard and 1350 < year < 1425 and _year(interview) == year + 600:
        return "afghan", f"as the year of interview is {year:g}"
    if standard and 2050 <= _year(interview) <= 2100:
        return "nepali", f"as the year of interview is {_year(interview)}"
    return None, ""
