"""A table's columns as a formula takes them: each as numbers or as categories, with gaps for no answer."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing
from sae_bridge.files import cells
from sae_bridge.files.answers import is_no_answer, means_missing
from sae_bridge.files.columns import (
    Table,
    bare_codes,
    codes,
    column,
    is_declared,
    missing_note,
    no_answers,
    note_declared,
    numbers,
    refuse_codes,
)
from sae_bridge.files.labelled import label
from sae_bridge.files.spellings import one_spelling
from sae_bridge.notes import note

_NO_KEYWORD = (
    " For a table given as covariates=, give that to read_table. With --covariates, change the file: empty "
    "the cells of no answer, or divide a column of real values by 1000, which changes no estimate."
)


def covariates(table: Table, wanted: Iterable[str], categories: Collection[str] = ()) -> pd.DataFrame:
    """As `tidied`, for columns that enter a model as they stand. What could be read two ways is refused."""
    frame = tidied(table, wanted, categories)
    for name, values in frame.items():
        if name not in categories:
            refuse_numbers_as_text(values)
            if values.dtype.kind in "iuf":
                title, found = str(column(table, str(name)).name), values.to_numpy(float, na_value=np.nan)
                refuse_codes(table, title, found, bare_codes(table, title, found), _NO_KEYWORD)
    return frame


def tidied(table: Table, wanted: Iterable[str], categories: Collection[str] = ()) -> pd.DataFrame:
    """Columns under the names asked for.

    No answer becomes missing, spellings of one category become one, and unused levels go. Text such as 06, $6
    or 6 km becomes numbers, except in the columns that are known to be `categories`.
    """
    columns, titles = {}, {}
    for name in wanted:
        values = column(table, name)
        if values.name in table.variable_labels:
            titles[name] = table.variable_labels[values.name]
        if values.dtype.kind in "iuf":
            values = _measure(table, values)
        elif values.dtype.kind == "O":
            answered = values.count()
            values = _answers(table, values)
            if name not in categories and not codes(table, values):
                values = _amounts(table, values, values.count() < answered)
            values = one_spelling(values, merge=not codes(table, values))
        columns[name] = values
    frame = pd.DataFrame(columns, index=table.frame.index)
    frame.attrs = {"variable_labels": titles} if titles else {}
    return frame


def _measure(table: Table, values: pd.Series) -> pd.Series:
    found = values.to_numpy(float, na_value=np.nan)
    absent = no_answers(table, values, found, checked=True)
    if known := codes(table, values):
        used = set(found[~absent & np.isin(found, list(known.values()))])
        if kept := [f"{label(code)} ({text})" for text, code in known.items() if code in used]:
            note(f"{values.name} is only partly labelled, so it is read as numbers, even {listing(kept)}.")
    return values.mask(absent) if absent.any() else values


def _answers(table: Table, values: pd.Series) -> pd.Series:
    known = codes(table, values)
    if (given := is_declared(table, values)).any():
        note_declared(values, given)
        values = values.mask(given)
    lost = [
        value
        for value in pd.factorize(values)[1]
        if str(value).strip() in ("", "NA") or is_no_answer(str(value), known.get(value, ""))
    ]
    if lost:
        absent = values.isin(lost)
        values = values.mask(absent)
        note(missing_note(values.name, absent, lost))
    if values.dtype != "category":
        return values.infer_objects() if lost else values
    levels = [str(level) for level in values.cat.categories]
    answers = [level for level in levels if not means_missing(level)]
    values = values.cat.remove_unused_categories()
    # R turns a count with a code for "missing" into a factor.
    if not known and len(answers) < len(levels) and all(level.isdigit() for level in answers):
        return values.astype(object).astype(float)
    return values


def _amounts(table: Table, values: pd.Series, had_words: bool) -> pd.Series:
    """Text that holds amounts, as numbers. Where categories may be meant, they stay."""
    if values.dtype.kind != "O" or values.dtype == "category":
        return values
    given, texts, numeric = _texts(values)
    # Two categories give the same fit as a slope.
    if len(texts) < 3 or not numeric.all():
        return values
    name, shown = values.name, listing(map(repr, texts), 3)
    padded = texts.str.fullmatch(r"0\d+").any()
    spaced = any(value != value.strip() for value in given)
    # Whole numbers that nothing forced to be text were made so by the user, for categories.
    if texts.str.fullmatch(r"-?\d+").all() and not (padded or spaced or had_words):
        return values
    if padded and texts.str.fullmatch(r"\d+").all():
        whole = sorted(map(float, texts))
        if (whole[0] <= 1 and whole[-1] - whole[0] < len(whole)) or texts.str.len().min() > 4:
            note(f"{name} holds codes ({shown}), taken as categories. For a slope, drop the leading zeros.")
            return values
    note(f"{name} holds text ({shown}), read as numbers. For categories, write factor({name}).")
    bare = cells.without_unit(texts)[0]
    plain = values.map(label, na_action="ignore").map(dict(zip(texts, bare, strict=True)))
    return pd.Series(numbers(Table(plain.to_frame(), table.name), str(name)), values.index, name=name)


def _texts(values: pd.Series) -> tuple[list[str], pd.Series, np.ndarray]:
    """The distinct cells that are text; if there are any, all the labels; and which of those are numbers."""
    distinct = pd.factorize(values)[1]
    given = [value for value in distinct if isinstance(value, str)]
    texts = pd.Series(list(dict.fromkeys(map(label, distinct))) if given else [], dtype=cells.TEXT)
    bare = cells.without_unit(texts)[0] if given else texts
    return given, texts, np.asarray(cells.is_number(bare, ".") | cells.is_number(bare, ","))


def refuse_numbers_as_text(values: pd.Series) -> None:
    """Refuse what would be fitted as many categories, though it looks like a measure."""
    if values.dtype.kind != "O":
        return
    (_, texts, numeric), name = _texts(values), values.name
    if numeric.all():
        if len(texts) > 10 and values.dtype != "category" and not texts.str.fullmatch(r"0\d+").any():
            raise InputError(
                f"{name} holds numbers as text ({listing(map(repr, texts), 3)}). For a slope, turn the "
                f"column into numbers. For {len(texts):,} categories, write factor({name})."
            )
        return
    # Bands such as 15-19 and 5+ are categories. A stray word, or a second unit, is more likely a slip.
    amounts = np.array([re.fullmatch(r"[$€£]?-?[\d.,]+( ?[a-z]{1,2})?", t) is not None for t in texts])
    if amounts.sum() >= 5 and amounts.mean() > 0.7 and (values.dtype != "category" or len(texts) > 10):
        odd = listing(map(repr, texts[~amounts] if not amounts.all() else texts[~numeric]), 3)
        raise InputError(
            f"{name} looks like numbers, but holds {odd}. For a slope, correct or empty those cells. For "
            f"{len(texts):,} categories, write factor({name})."
        )
