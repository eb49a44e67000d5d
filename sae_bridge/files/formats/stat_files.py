"""Stata, SPSS and SAS files, through pyreadstat."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import counted
from sae_bridge.files.formats.stat_dates import as_dates
from sae_bridge.files.formats.stat_endings import is_whole
from sae_bridge.files.labelled import labelled_frame, undo_mojibake
from sae_bridge.files.limits import check_limit
from sae_bridge.flags import doubt, reworded

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_BLOCK_VALUES = 1_000_000
KINDS = tuple(_READERS)


def read_stat_file(
    path: Path, kind: str, name: str, pick: Callable[[list[str]], list[str]]
) -> tuple[pd.DataFrame, list[str]]:
    """The picked columns with their labels, and notes."""
    notes: list[str] = []
    layout = _read(path, kind, [], metadataonly=True)[1]
    rows = layout.number_rows or 0
    if not is_whole(path, kind, layout):
        raise ValueError("its end is missing")
    check_limit(name, rows, "rows")
    wanted = pick(layout.column_names)
    # pyreadstat makes a Python object of each value. Stata's rows can be sought, so they come in blocks.
    step = max(_BLOCK_VALUES // len(wanted), 1) if kind == "Stata" else 0
    blocks: dict[str, list[np.ndarray]] = {column: [] for column in wanted}
    for first in range(0, rows, step) if step and rows else [0]:
        block, meta = _read(path, kind, notes, usecols=wanted, row_offset=first, row_limit=step)
        for column in wanted:
            blocks[column].append(_typed(block.pop(column)))
    columns = {column: np.concatenate(blocks.pop(column)) for column in wanted}
    if rows > len(columns[wanted[0]]):
        raise ValueError(f"it should have {rows:,} rows")
    labels = _catalog_labels(path, meta, notes) if kind == "SAS" else meta.variable_value_labels
    labels = {c: {code: undo_mojibake(text) for code, text in own.items()} for c, own in labels.items()}
    for column in wanted:
        if (values := columns[column]).dtype != object:
            columns[column] = as_dates(values, meta.original_variable_types.get(column) or "", kind)
            if lost := int(pd.isna(columns[column]).sum() - pd.isna(values).sum()):
                notes.append(f"{counted(lost, 'impossible date')} in {column} taken as missing.")
    frame = labelled_frame(columns, labels, meta.column_names_to_labels)
    return frame, [reworded(note, f"{name}: {note}") for note in dict.fromkeys(notes)]


def _read(path: Path, kind: str, notes: list[str], **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    reader = getattr(pyreadstat, _READERS[kind])
    options |= {"output_format": "dict", "disable_datetime_conversion": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Stata 13 and older name no encoding. Latin-1 comes last, as any bytes are valid in it.
        for encoding in (None, "UTF-8", "WINDOWS-1252", "LATIN1"):
            try:
                found = reader(str(path), **options, **({"encoding": encoding} if encoding else {}))
                break
            except (UnicodeError, pyreadstat.ReadstatError) as error:
                in_text = isinstance(error, UnicodeError) or "encod" in str(error)
                if kind == "SPSS portable" or encoding == "LATIN1" or not in_text:
                    raise
    if encoding == "WINDOWS-1252":
        notes.append("its text is not in the encoding that it declares, and was read as Windows-1252.")
    elif encoding == "LATIN1":
        notes.append(doubt("its text is in an unknown encoding, so names may be garbled. Save it as UTF-8."))
    return found


def _typed(given: Any) -> np.ndarray:
    """A column of Python objects as an array, with NaN for gaps."""
    first = next((value for value in given if value is not None and value == value), None)
    if isinstance(first, str):
        position, distinct = pd.factorize(np.asarray(given, object))
        texts = [undo_mojibake(text) if text.strip() else np.nan for text in distinct]
        return np.array([*texts, np.nan], object)[position]
    numbers = np.asarray(given, float)
    whole = isinstance(first, int | np.integer) and not np.isnan(numbers).any()
    return numbers.astype(np.int64) if whole else numbers


def _catalog_labels(path: Path, meta: Any, notes: list[str]) -> dict[str, dict[Any, str]]:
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
        notes.append(f"the catalogs beside it disagree, so it has no labels. Name one {path.stem}.sas7bcat.")
        return {}
    notes.append(f"labels come from {catalogs[0].name}.")
    return found[catalogs[0]]
