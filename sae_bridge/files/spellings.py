"""When two spellings are one name, or one category."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from sae_bridge.errors import listing
from sae_bridge.notes import note

# Letters that Unicode does not split into a base and an accent, and marks that are not seen.
_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe", "ʻ": "", "ʼ": ""})
INVISIBLE = dict.fromkeys(map(ord, "\x00\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def plain_letters(text: str) -> str:
    """Text without case or accents, and with single spaces."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.casefold()).translate(_PLAIN | INVISIBLE)
        # Only Latin, Greek and Cyrillic accents go: in Indic scripts the marks are vowels.
        text = re.sub("[\u0300-\u036f]", "", letters).replace("’", "'")
    return " ".join(text.lower().split())


def fold(name: str) -> str:
    """A name without case, accents, spacing or punctuation. "Ward 1-2" stays apart from "Ward 12"."""
    words = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in plain_letters(name)).split()
    return re.sub(r"(?<!\d) | (?!\d)", "", " ".join(words)) or name


def unpadded(name: str) -> str:
    """As `fold`, and a code loses its leading zeros."""
    key = fold(name)
    return key.lstrip("0") or "0" if name.isdecimal() else key


def category_key(text: str) -> str:
    """As `fold`, but signs that can carry a meaning stay: A+ and A-, <5 and >5, 1.5 and 15, Aa and AA."""
    if re.fullmatch(r"(?i)([a-z])\1", text):
        return text
    key = re.sub(r"(?<=[^\W\d])([-_.' ]+(?=[^\W\d])|\.$)", "", plain_letters(text).replace("–", "-"))
    return re.sub(r"(?<!\d) | (?!\d)", "", key)


def spelled_alike(values: pd.Series | pd.Categorical) -> list[list[str]]:
    """Each set of texts that spell one category, with the commonest first."""
    position, distinct = pd.factorize(values)
    uses = np.bincount(position[position >= 0], minlength=len(distinct))
    groups = defaultdict(list)
    for text, count in zip(distinct, uses, strict=True):
        if isinstance(text, str):
            groups[category_key(text)].append((-count, len(text), text))
    return [[text for *_, text in sorted(group)] for group in groups.values() if len(group) > 1]


def one_spelling(values: pd.Series, *, merge: bool = True) -> pd.Series:
    """A column with each category in its commonest spelling. Without `merge`, only the note is made."""
    if values.dtype.kind != "O" or not (groups := spelled_alike(values)):
        return values
    shown = listing(" and ".join(map(repr, group)) for group in groups)
    if not merge:
        note(f"{values.name} has names that are spelled almost alike, kept apart: {shown}.")
        return values
    note(f"{values.name} spells a category in several ways, taken as one: {shown}.")
    merged = values.copy()
    for usual, *others in groups:
        merged[values.isin(others)] = usual
    return merged.cat.remove_unused_categories() if merged.dtype == "category" else merged
