"""Numbers and dates from text, as offices write them."""

import re
from collections.abc import Iterable
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_bridge.errors import InputError
from sae_bridge.files.answers import MARKS
from sae_bridge.files.spellings import plain_letters

TEXT = "string[pyarrow]"
# These mean "no value" among numbers and dates. Among names they are names.
_GAPS = f"(|na|nat|none|{MARKS})"
_CURRENCY = (
    r"[A-Z]{0,2}\$|[€£¥₹₦₱₵₩₽฿]|R[sp]\.?|Tk|[KTU][Ss]h|F?CFA|X[AO]F"
    r"|USD|EUR|GBP|INR|PKR|BDT|NPR|IDR|PHP|EGP|KES|UGX|TZS|RWF|ETB|GHS|NGN|MWK|MZN|ZMW|ZAR"
)
_UNIT = (
    r"[Kkcm]?m[23²³]?|[Kkm]?g|K[GM]|ha|mi|ml|°[CF]?|‰|min"
    r"|(yr|hr|wk|mo|year|month|week|day|hour|an|jour|año|día)s?|mois|meses"
)
_AMOUNT = re.compile(
    rf"(?P<sign>[-+−]?)(?P<before>{_CURRENCY})? ?(?P<number>[-+−]?[\d.,]([\d.,' ]*\d)?)"
    rf"(?P<after> ?({_CURRENCY}|{_UNIT})| [^\W\d]+([ /][^\W\d]+[23]?)?)?"
)

# Arabic, Persian, Devanagari, Bengali and full-width digits, and their signs.
_ASCII = {zero + digit: str(digit) for zero in (0x660, 0x6F0, 0x966, 0x9E6, 0xFF10) for digit in range(10)}
_ASCII |= dict(zip(map(ord, "−–－．٫"), "---..", strict=True))
_SPACERS = "[ \u00a0\u202f\u2009'’]"
_PATTERNS = {
    mark: rf"[+-]?((\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?|[iI]nf"
    rf"|[1-9]\d{{0,2}}(([{group}]\d{{2,3}})*[{group}]\d{{3}}|({_SPACERS}\d{{3}})+)([{mark}]\d*)?)"
    for mark, group in (".,", ",.")
}
_CLOCK = r"([ T]\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])? ?(Z|UTC|[+-]\d\d:?\d\d)?)?"
FULL_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[- /.]*[A-Za-z]{3,9}[- /.,]*\d{4}"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4})" + _CLOCK
)
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%Y %m", "%m %Y", "%b %Y"),
    *("%d %m %y", "%m %d %y", "%d %b %y", "%b %d %y", "%b %y", "%Y %b", "%Y%m%d"),
)
# How each month's name starts in English, French, Spanish, Portuguese, German, Indonesian and Russian.
_MONTHS = {
    "Jan": "jan|ene|янв",
    "Feb": "feb|fev|фев",
    "Mar": "mar|mrz|maerz|мар",
    "Apr": "apr|avr|abr|апр",
    "May": "may|mai|mei|ма[ия]",
    "Jun": "jun|juin|июн",
    "Jul": "jul|juil|июл",
    "Aug": "aug|aou|ago|agu|авг",
    "Sep": "sep|set|сен",
    "Oct": "oct|out|okt|окт",
    "Nov": "nov|ноя",
    "Dec": "dec|dic|dez|des|дек",
}
# As in Stata's 2018m3, "1er mars", "3 de mayo" and "2nd May".
_FILLERS = ("m", "er", "de", "del", "of", "st", "nd", "rd", "th", "г")


def gaps(texts: pd.Series) -> np.ndarray:
    """Which stripped texts stand for no value."""
    # Arrow's patterns know only ASCII letters as \w.
    return texts.str.lower().str.fullmatch(_GAPS.replace(r"[^\W\d_]", r"\pL")).to_numpy(bool)


def is_currency(unit: str) -> bool:
    return re.fullmatch(_CURRENCY, unit) is not None


def without_unit(texts: pd.Series) -> tuple[pd.Series, str]:
    """Amounts such as $6 or 6 km as bare numbers, and their unit, if they have just one. Else as they are."""
    bare, units = [], set()
    for text, gap in zip(texts, gaps(texts), strict=True):
        if not gap:
            if (amount := _AMOUNT.fullmatch(text)) is None:
                return texts, ""
            text = amount["sign"] + amount["number"]
            unit = f"{amount['before'] or ''}{amount['after'] or ''}".strip()
            units |= {unit} if unit or text.strip("0.,") else set()
        bare.append(text)
    # A currency may be left off, but 3 beside "2 days" may be in another unit. "1 day" is not.
    units -= {""} if any(map(is_currency, units)) else set()
    if len({unit.casefold().removesuffix("s") for unit in units}) != 1:
        return texts, ""
    return pd.Series(bare, index=texts.index, dtype=TEXT), max(units)


def _bare(texts: pd.Series) -> pd.Series:
    if texts.str.contains("[^ -~]").any():
        texts = texts.str.translate(_ASCII)
    return texts.str.removesuffix("%").str.strip()


def is_number(texts: pd.Series, mark: str) -> np.ndarray:
    """Which texts are numbers, if this is the decimal mark."""
    return _bare(texts).str.fullmatch(_PATTERNS[mark]).to_numpy(bool)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: 0,5 proves the comma, and 1,234 proves nothing."""
    cells = pd.Series(list(texts), dtype=TEXT).str.strip()
    point, comma = is_number(cells, "."), is_number(cells, ",")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def integers_if_whole(numbers: np.ndarray) -> np.ndarray:
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if whole else numbers


def plain_numbers(texts: pa.ChunkedArray, mark: str | None) -> np.ndarray | None:
    """Stripped texts as numbers, quickly, if all are written as a program writes them. Else None."""
    present = pc.if_else(pc.is_in(texts, pa.array(["", "NA", "."], texts.type)), None, texts)
    if mark != "." and pc.any(pc.match_substring(present, ".")).as_py():
        return None
    try:
        numbers = (pc.replace_substring(present, ",", ".") if mark == "," else present).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    # Leading zeros mark a code, and so do more digits than a float can hold.
    digits = pc.binary_length(texts)
    codes = pc.or_(pc.greater(digits, 15), pc.and_(pc.greater(digits, 1), pc.starts_with(texts, "0")))
    if pc.any(pc.and_(codes, pc.ascii_is_decimal(texts))).as_py():
        return None
    values = np.require(numbers.to_numpy(), requirements="W")
    return None if np.isnan(values).all() else integers_if_whole(values)


def parse_numbers(texts: pd.Series, where: str, mark: str | None) -> np.ndarray | None:
    """Stripped texts as numbers, or None if any is a word. `mark` settles only what the texts leave open."""
    present = ~gaps(texts)
    cells = texts[present]
    point, comma = is_number(cells, "."), is_number(cells, ",")
    if not (point | comma).all():
        return None
    if not (point.all() or comma.all()):
        raise InputError(
            f"{where} mixes decimal points ({cells[~comma].iloc[0]}) and decimal commas "
            f"({cells[~point].iloc[0]}). Use one of them throughout."
        )
    if not (point.all() and comma.all()):
        mark = "." if point.all() else ","
    elif mark is None and (marked := cells.str.contains("[.,]")).any():
        raise InputError(
            f"{where} holds {cells[marked].iloc[0]}, whose mark may set off decimals or thousands. "
            "Save the table as a workbook, or with commas between columns and no thousands separators."
        )
    plain = _bare(cells).str.replace(f"{_SPACERS}|[{'.' if mark == ',' else ','}]", "", regex=True)
    found = plain.str.replace(",", ".").to_numpy(object).astype(float)
    percent = cells.str.endswith("%").to_numpy(bool)
    if percent.any():
        if (bare := ~percent & (found != 0)).any():
            raise InputError(
                f"{where} has a percent sign on {cells[percent].iloc[0]} but none on {cells[bare].iloc[0]}. "
                "Write all its values in one way."
            )
        found = np.array([float(f"{value / 100:.15g}") for value in found])
    numbers = np.full(len(texts), np.nan)
    numbers[present] = found
    return numbers


def _spaced(cell: str) -> str:
    """A date's parts: "5-Janvier-2020 10:30" becomes "5 Jan 2020"."""
    words = re.findall(r"\d+|[^\W\d_]+", plain_letters(re.sub(_CLOCK + "$", "", cell[:80])))
    return " ".join(
        word if word.isdigit() else next((m for m, start in _MONTHS.items() if re.match(start, word)), "?")
        for word in words
        if word not in _FILLERS
    )


def _read(spaced: pd.Series, form: str) -> np.ndarray:
    days = pd.to_datetime(spaced, format=form, errors="coerce")
    if "%y" in form:
        # Two digits stand for 1950 to 2049: old surveys have births in the 1950s.
        days = days.mask(days.dt.year >= 2050, days - pd.DateOffset(years=100))
    return days.to_numpy("datetime64[D]")


def parse_dates(texts: pd.Series, where: str) -> np.ndarray:
    """Stripped texts as days, with NaT for what is no date. Day and month are never guessed."""
    present = ~gaps(texts)
    cells = texts[present].tolist()
    spaced = pd.Series([_spaced(cell) for cell in cells], dtype=object)
    readings = [
        _read(spaced, form)
        for form in _DATE_FORMATS
        if form != "%Y%m%d" or spaced.str.fullmatch(r"\d{8}").all()
    ]
    whole = [reading for reading in readings if not np.isnat(reading).any()]
    if not whole:
        # A column in several spellings: each cell must be plain by itself.
        whole = [np.fmin.reduce(readings), np.fmax.reduce(readings)]
        if np.isnat(whole[0]).any():
            return _with_gaps(whole[0], present)
    for other in whole[1:]:
        if (differs := np.flatnonzero(other != whole[0])).size:
            raise InputError(
                f"{where} holds dates such as {cells[differs[0]]}, in which either the day or the month may "
                "come first. Write them as year-month-day (2020-01-31)."
            )
    return _with_gaps(whole[0], present)


def _with_gaps(found: np.ndarray, present: np.ndarray) -> np.ndarray:
    days = np.full(len(present), np.datetime64("NaT", "D"), "datetime64[D]")
    days[present] = found
    return days


def parse_moments(texts: pd.Series, where: str) -> np.ndarray | None:
    """Full dates, with their local time of day where they are in ISO form."""
    try:
        moments = [
            None if gap else datetime.fromisoformat(text).replace(tzinfo=None)
            for text, gap in zip(texts, gaps(texts), strict=True)
        ]
        return np.array(moments, "datetime64[us]")
    except ValueError:
        days = parse_dates(texts, where)
        return None if (np.isnat(days) & ~gaps(texts)).any() else days.astype("datetime64[us]")
