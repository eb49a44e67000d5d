"""Value labels, and the one way in which a value becomes a text label."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.files.answers import is_no_answer
from sae_bridge.files.answers import means_missing as means_missing
from sae_bridge.files.spellings import INVISIBLE


class Codes(dict[str, Any]):
    """The code behind each label, by column. It rides in `frame.attrs`.

    Categoricals' are under "codes" and other columns' under "labels", so that a column which the user has
    since turned into numbers is not given the old labels.
    """

    def __deepcopy__(self, memo: object) -> "Codes":
        # pandas copies attrs at every step, which is slow with a thousand labelled columns.
        return self


def label(value: object) -> str:
    """A value as a name: 7, 7.0 and "7" all give "7", and "007" stays. Missing gives ""."""
    if type(value) in (int, np.int64):  # codes of areas come by the thousand
        return str(value)
    if isinstance(value, bytes):
        value = decode(value)
    if isinstance(value, str):
        plain = value.isascii() and "\x00" not in value
        text = " ".join(
            (value if plain else unicodedata.normalize("NFC", value.translate(INVISIBLE))).split()
        )
        return text.partition(".")[0] if ".0" in text and re.fullmatch(r"-?(0|[1-9]\d*)\.0+", text) else text
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return str(value)


def decode(raw: bytes) -> str:
    """UTF-8 where the bytes allow it, else Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def undo_mojibake(text: str) -> str:
    """Old Stata files and shapefiles name no encoding, so UTF-8 in them arrives garbled."""
    for encoding in ("cp1252", "latin-1"):
        with suppress(UnicodeError):
            return text.encode(encoding).decode()
    return text


def distinct_labels(labels: Mapping[Any, str]) -> dict[str, Any]:
    """Label to code, in the order of the codes. Codes that share a label each get their code after it."""
    texts = {code: label(labels[code]) or label(code) for code in sorted(labels)}
    uses = Counter(texts.values())
    return {f"{text} ({label(code)})" if uses[text] > 1 else text: code for code, text in texts.items()}


def labelled_frame(
    columns: Mapping[str, Any],
    labels: Mapping[str, Mapping[Any, str]],
    titles: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """A table whose fully labelled columns are categoricals. Partly labelled ones keep their codes.

    `titles` are the variable labels.
    """
    built, codes, partial = {}, Codes(), Codes()
    for name, given in columns.items():
        values = built[name] = pd.Series(given)
        numeric = values.dtype.kind in "iuf"
        # Labels of tagged missing values (.a) have letters for codes.
        own = {c: t for c, t in labels.get(name, {}).items() if isinstance(c, str) != numeric and c == c}
        if not own or values.dtype.kind == "M":
            continue
        known = distinct_labels(own)
        position = pd.Index(list(known.values())).get_indexer(values)
        only_gaps = all(is_no_answer(text, code) for code, text in own.items())
        if not only_gaps and ((position >= 0) | values.isna()).all():
            built[name] = pd.Series(pd.Categorical.from_codes(position, list(known)))
            codes[name] = known
        else:
            partial[name] = known
    frame = pd.DataFrame(built, copy=False)
    described = Codes(
        {name: label(undo_mojibake(text)) for name in built if (text := (titles or {}).get(name))}
    )
    attrs = {"codes": codes, "labels": partial, "variable_labels": described}
    frame.attrs = {key: found for key, found in attrs.items() if found}
    return frame


def add_labelled(frame: pd.DataFrame, more: pd.DataFrame) -> None:
    """Add the columns of `more` to the frame, with their codes and labels."""
    for name, values in more.items():
        frame[name] = values
    frame.attrs |= {key: Codes(frame.attrs.get(key, {}) | found) for key, found in more.attrs.items()}
