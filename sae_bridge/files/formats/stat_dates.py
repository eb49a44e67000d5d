"""Dates and times in Stata, SPSS and SAS, which store a count from an epoch and a display format."""

import re
from datetime import datetime, timedelta

import numpy as np

_DAY = 86_400
_SPSS_DATE = r"[AEJS]?DATE(TIME)?|YMDHMS|QYR|MOYR|WKYR"
_SAS_MOMENT = r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|[EB])8601D[TNZX]"
_SAS_DATE = (
    r"N?L?DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|YEAR|JULIAN"
    r"|(IS|[EB])8601DA"
)
_CLOCK = r"[DM]?TIME|TIMEAMPM|HHMM|TOD|(IS|[EB])8601TM"
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def as_dates(counts: np.ndarray, form: str, kind: str) -> np.ndarray:
    """Dates, or times of day, where the format says so; else the numbers. Years past 9999 become NaT."""
    if kind == "Stata":
        unit = re.match(r"%-?(?:t([cCdmqh])|d)(.*)", form)
        if unit is None:
            return counts
        if unit[1] in _STATA_MONTHS:
            months = (counts * _STATA_MONTHS[unit[1]]).astype("timedelta64[M]")
            return _moments(
                (np.datetime64("1960-01") + months - np.datetime64("1960-01-01")) / np.timedelta64(1, "s")
            )
        if unit[1] not in ("c", "C"):
            return _moments(counts * float(_DAY))
        only_clock = unit[2][:2].upper() == "HH" and not (counts >= 1000 * _DAY).any()
        return _clock(counts / 1000) if only_clock else _moments(counts / 1000)
    word = form.upper().rstrip("0123456789.")
    if re.fullmatch(_CLOCK, word):
        return _clock(counts)
    if kind.startswith("SPSS"):
        return _moments(counts, "1582-10-14") if re.fullmatch(_SPSS_DATE, word) else counts
    if re.fullmatch(_SAS_MOMENT, word):
        return _moments(counts)
    return _moments(counts * _DAY) if re.fullmatch(_SAS_DATE, word) else counts


def _moments(seconds: np.ndarray, epoch: str = "1960-01-01") -> np.ndarray:
    start = np.datetime64(epoch, "us")
    first, last = (np.array([datetime.min, datetime.max], start.dtype) - start) / np.timedelta64(1, "s")
    # Counted from 1582, a float holds no more than milliseconds exactly.
    milliseconds = np.where((seconds >= first) & (seconds < last), np.round(seconds * 1000), np.nan)
    return start + milliseconds.astype("timedelta64[ms]")


def _clock(seconds: np.ndarray) -> np.ndarray:
    if ((seconds < 0) | (seconds >= _DAY)).any():
        return np.round(seconds * 1000.0).astype("timedelta64[ms]")
    return np.array(
        [(datetime.min + timedelta(seconds=float(s))).time() if s == s else np.nan for s in seconds]
    )
