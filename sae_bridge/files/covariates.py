"""A table's columns as a formula takes them: each as numbers or as categories, with gaps for no answer."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from sae_bridge.errors import listing
from sae_bridge.files import cells
from sae_bridge.files.answers import is_no_answer, means_missing
from sae_bridge.files.columns import Table, codes, column, missing_note, no_answers, numbers
from sae_bridge.files.labelled import label
from sae_bridge.files.spellings import one_spelling
from sae_bridge.flags import doubt


def covariates(
    table: Table, wanted: Iterable[str], categories: Collection[str] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """Columns for a formula, under the names asked for, and notes.

    No answer becomes missing, spellings of one category become one, and unused levels go. Text such as 06, $6
    or 6 km becomes numbers, except in the columns that are known to be `categories`.
    """
    columns, titles, notes = {}, {}, list[str]()
    for name in wanted:
        values = column(table, name)
        if values.name in table.variable_labels:
            titles[name] = table.variable_labels[values.name]
        if values.dtype.kind in "iuf":
            values = _measure(table, values, notes)
        elif values.dtype.kind == "O":
            noted = len(notes)
            values = _answers(table, values, notes)
            if name not in categories and not codes(table, values):
                values = _amounts(table, values, len(notes) > noted, notes)
            values = one_spelling(values, notes, merge=not codes(table, values))
        columns[name] = values
    frame = pd.DataFrame(columns, index=table.frame.index)
    frame.attrs = {"variable_labels": titles} if titles else {}
    return frame, notes


def _measure(table: Table, values: pd.Series, notes: list[str]) -> pd.Series:
    found = values.to_numpy(float, na_value=np.nan)
    absent = no_answers(table, values, found, notes)
    if known := codes(table, values):
        used = set(found[~absent & np.isin(found, list(known.values()))])
        if kept := [f"{label(code)} ({text})" for text, code in known.items() if code in used]:
            notes.append(
                f"{values.name} is only partly labelled, so it is read as numbers, even {listing(kept)}."
            )
    return values.mask(absent) if absent.any() else values


def _answers(table: Table, values: pd.Series, notes: list[str]) -> pd.Series:
    known = codes(table, values)
    lost = [
        value
        for value in pd.factorize(values)[1]
        if str(value).strip() in ("", "NA") or is_no_answer(str(value), known.get(value, ""))
    ]
    if lost:
        absent = values.isin(lost)
        values = values.mask(absent)
        notes.append(missing_note(values.name, absent, lost))
    if values.dtype != "category":
        return values.infer_objects() if lost else values
    levels = [str(level) for level in values.cat.categories]
    answers = [level for level in levels if not means_missing(level)]
    values = values.cat.remove_unused_categories()
    # R turns a count with a code for "missing" into a factor.
    if not known and len(answers) < len(levels) and all(level.isdigit() for level in answers):
        return values.astype(object).astype(float)
    return values


def _amounts(table: Table, values: pd.Series, had_words: bool, notes: list[str]) -> pd.Series:
    """Text that holds amounts, as numbers. Where categories may be meant, they stay, with a doubt."""
    if values.dtype.kind != "O":
        return values
    given = pd.factorize(values)[1]
    texts = pd.Series(list(dict.fromkeys(map(label, given))), dtype=cells.TEXT)
    # Two categories give the same fit as a slope.
    if len(texts) < 3 or not any(isinstance(value, str) for value in given):
        return values
    bare = cells.without_unit(texts)[0]
    numeric = cells.is_number(bare, ".") | cells.is_number(bare, ",")
    name, shown = values.name, listing(map(repr, texts), 3)
    if not numeric.all():
        # Bands such as 15-19 and 5+ are categories. A stray word, or a second unit, is more likely a slip.
        amounts = np.array([re.fullmatch(r"[$€£]?-?[\d.,]+( ?[a-z]{1,2})?", t) is not None for t in texts])
        if amounts.sum() >= 5 and amounts.mean() > 0.7:
            odd = listing(map(repr, texts[~amounts] if not amounts.all() else texts[~numeric]), 3)
            notes.append(
                doubt(
                    f"{name} looks like numbers, but is taken as {len(texts):,} categories because of {odd}. "
                    "For a slope, correct or empty those cells."
                )
            )
        return values
    if values.dtype == "category":
        return values
    padded = texts.str.fullmatch(r"0\d+").any()
    spaced = any(str(value) != str(value).strip() for value in given)
    # Whole numbers that nothing forced to be text were made so by the user, for categories.
    if texts.str.fullmatch(r"-?\d+").all() and not (padded or spaced or had_words):
        if len(texts) > 10:
            notes.append(
                doubt(f"{name} holds numbers as text ({shown}), taken as {len(texts):,} categories.")
            )
        return values
    if padded and texts.str.fullmatch(r"\d+").all():
        whole = sorted(map(float, texts))
        if (whole[0] <= 1 and whole[-1] - whole[0] < len(whole)) or texts.str.len().min() > 4:
            notes.append(
                doubt(
                    f"{name} holds codes ({shown}), taken as categories. For a slope, drop the leading zeros."
                )
            )
            return values
    found = numbers(Table(values.to_frame(), table.name), str(name), notes=[])
    no_answers(table, values, found, notes)
    notes.append(
        doubt(f"{name} holds text ({shown}), read as numbers. For categories, write factor({name}).")
    )
    return pd.Series(found, index=values.index, name=name)
