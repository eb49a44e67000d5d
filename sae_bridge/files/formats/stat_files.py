"""Stata, SPSS and SAS files, through pyreadstat. pandas reads Stata's rows, which it does much faster."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted
from sae_bridge.files.formats.text_files import is_misread_utf8
from sae_bridge.files.labelled import labelled_frame
from sae_bridge.files.limits import check_limit
from sae_bridge.notes import note

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
KINDS = tuple(_READERS)
_BLOCK_VALUES = 20_000_000
_STATA_8 = 113  # the number of its format, which is the file's first byte
# The unit that each display format of a date counts. pyreadstat knows few of them, and leaves Stata's months
# as numbers that pass for century-month codes. Both it and pandas lose a file for one impossible date.
_DATE_UNITS = {
    "Stata": {"%-?TC.*": "ms", "%-?T?D.*": "D", "%-?TM.*": "M", "%-?TQ.*": "3M", "%-?TH.*": "6M"},
    "SPSS": {"[AEJS]?DATE(TIME)?|YMDHMS|QYR|MOYR|WKYR": "s"},
    "SAS": {
        "DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|[EB])8601D[TNZX]": "s",
        "N?L?DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|YEAR|JULIAN"
        "|(IS|[EB])8601DA": "D",
    },
}
_CLOCK = "[DM]?TIME|TIMEAMPM|HHMM|TOD|(IS|[EB])8601TM"


def read_stat_file(path: Path, kind: str, name: str, pick: Callable[[list[str]], list[str]]) -> pd.DataFrame:
    """The picked columns with their labels."""
    layout = _read(path, kind, name, metadataonly=True)[1]
    check_limit(name, layout.number_rows or 0, "rows")
    if not _is_whole(path, kind, layout):
        raise ValueError("its end is missing")
    wanted = pick(layout.column_names)
    columns = _stata_columns(path, layout, wanted) if kind == "Stata" and layout.number_rows else {}
    if rest := [column for column in wanted if column not in columns]:
        columns |= _read(path, kind, name, usecols=rest)[0]
    for column, values in columns.items():
        if len(values) < (layout.number_rows or 0):
            raise ValueError(f"it should have {layout.number_rows:,} rows")
        if values.dtype != object:
            columns[column] = _dates(values, layout.original_variable_types.get(column) or "", kind)
            if columns[column] is not values and (lost := (pd.isna(columns[column]) > pd.isna(values)).sum()):
                note(f"{name}: {counted(int(lost), 'impossible date')} in {column} taken as missing.")
    labels = _catalog_labels(path, layout, name) if kind == "SAS" else layout.variable_value_labels
    return labelled_frame({c: columns[c] for c in wanted}, labels, layout.column_names_to_labels)


def _read(path: Path, kind: str, name: str, **options: Any) -> tuple[dict[str, np.ndarray], Any]:
    import pyreadstat

    reader = getattr(pyreadstat, _READERS[kind])
    options |= {"output_format": "dict", "disable_datetime_conversion": True}
    # Stata 13 and older declare no encoding, and pyreadstat assumes Windows-1252.
    for encoding in ({}, {"encoding": "UTF-8"}, {"encoding": "WINDOWS-1252"}):
        try:
            with warnings.catch_warnings(action="ignore"):
                given, layout = reader(str(path), **options, **encoding)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encod" in str(error):
                continue
            raise
        columns = {column: _typed(given.pop(column)) for column in list(given)}
        texts = [text for own in layout.value_labels.values() for text in own.values()] + layout.column_labels
        texts += [text for values in columns.values() if values.dtype == object for text in set(values)]
        if "UTF-8" in encoding.values() or kind == "SPSS portable" or not is_misread_utf8(texts):
            return columns, layout
    raise InputError(
        f"The text in {name} is in an unknown encoding, or in several. Save it again in UTF-8 (in Stata, "
        "after `unicode translate`)."
    )


def _typed(given: Any) -> np.ndarray:
    """A column of Python objects as an array, with NaN for gaps."""
    first = next((value for value in given if value is not None and value == value), None)
    if isinstance(first, str):
        position, distinct = pd.factorize(np.asarray(given, object))
        return np.array([*(text.rstrip() or np.nan for text in distinct), np.nan], object)[position]
    numbers = np.asarray(given, float)
    whole = isinstance(first, int | np.integer) and not np.isnan(numbers).any()
    return numbers.astype(np.int64) if whole else numbers


def _stata_columns(path: Path, layout: Any, wanted: list[str]) -> dict[str, np.ndarray]:
    """All but those with text that pandas misreads: it takes Stata 13 and older for Latin-1."""
    with path.open("rb") as stream:
        # pandas rejects older formats, or takes their largest integers as missing. The newest start with "<".
        if 100 < stream.read(1)[0] < _STATA_8:
            return {}
    rows = max(_BLOCK_VALUES // layout.number_columns, 1)
    options = {"convert_dates": False, "convert_categoricals": False, "chunksize": rows}
    with warnings.catch_warnings(action="ignore"), pd.read_stata(path, columns=wanted, **options) as reader:
        blocks = list(reader)
    columns = {}
    for column in wanted:
        values = np.concatenate([block[column].to_numpy() for block in blocks])
        if values.dtype != object:
            columns[column] = values.astype(np.int64 if values.dtype.kind == "i" else float, copy=False)
        elif not (is_misread_utf8(texts := set(values)) or re.search("[\x80-\x9f]", "".join(texts))):
            columns[column] = _typed(values)
    return columns


def _is_whole(path: Path, kind: str, layout: Any) -> bool:
    """ReadStat takes some files that are cut short for whole ones, with fewer rows or labels."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(1 << 20)
        stream.seek(max(size - 200, 0))
        end = stream.read()
    if start.startswith(b"<stata_dta>"):
        return b"</stata_dta>" in end
    undefined = set(layout.variable_to_label.values()) - set(layout.value_labels)
    if kind == "Stata" and start[0] >= _STATA_8 and undefined:
        # Older files end with their labels. ReadStat drops a set that is cut, and pandas keeps it or fails.
        with pd.read_stata(path, iterator=True) as reader:
            return sum(map(bool, reader.value_labels().values())) <= len(layout.value_labels)
    if kind == "SAS transport":
        # Rows follow an 80-byte header, and blanks fill the last 80 bytes.
        rows = size - start.index(b"HEADER RECORD*******OBS") - 80
        return (
            size % 80 == 0
            and not end[len(end) - rows % sum(layout.variable_storage_width.values()) :].strip()
        )
    return kind != "SPSS portable" or end.rstrip().endswith(b"Z")


def _dates(counts: np.ndarray, form: str, kind: str) -> np.ndarray:
    """Dates or durations where the display format says so, else the numbers. Years past 9999 become NaT."""
    program, form = kind.split()[0], form.upper().rstrip("0123456789.")
    if re.fullmatch(_CLOCK, form):
        return np.round(counts * 1000.0).astype("timedelta64[ms]")
    unit = next((unit for forms, unit in _DATE_UNITS[program].items() if re.fullmatch(forms, form)), None)
    if unit is None:
        return counts
    epoch = np.datetime64("1582-10-14" if program == "SPSS" else "1960-01")
    first, last = (np.array(["0001", "9999"], f"datetime64[{unit}]") - epoch).astype(float)
    steps = np.where((counts > first) & (counts < last), counts, np.nan).astype(f"timedelta64[{unit}]")
    return (epoch + steps).astype("datetime64[us]")


def _catalog_labels(path: Path, meta: Any, name: str) -> dict[str, dict[Any, str]]:
    """SAS keeps labels in a catalog: the file's own, the folder's, or any others that agree."""
    import pyreadstat

    formats = {column: form.rstrip("0123456789.") for column, form in meta.variable_to_label.items()}
    found: dict[Path, dict[str, dict[Any, str]]] = {}
    for catalog in sorted(path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")):
        with suppress(pyreadstat.ReadstatError, UnicodeError):
            defined = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            known = {form.rstrip("."): own for form, own in defined.items()}
            if labels := {column: known[form] for column, form in formats.items() if form in known}:
                found[catalog] = labels
    named = [c for stem in (path.stem.lower(), "formats") for c in found if c.stem.lower() == stem]
    catalogs = named[:1] or list(found)
    if not catalogs:
        return {}
    if any(found[catalog] != found[catalogs[0]] for catalog in catalogs):
        note(f"{name}: the catalogs beside it disagree, so it has no labels. Name one {path.stem}.sas7bcat.")
        return {}
    note(f"{name}: labels come from {catalogs[0].name}.")
    return found[catalogs[0]]
