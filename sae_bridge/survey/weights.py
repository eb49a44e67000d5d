"""Which of a file's columns is the weight."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, listing
from sae_bridge.files.spellings import plain_letters
from sae_bridge.files.tables import as_labels, first_rows, numbers
from sae_bridge.notes import Note, note
from sae_bridge.survey.columns import DesignNote, read_weights, stray_weights
from sae_bridge.survey.layouts import LAYOUTS
from sae_bridge.survey.reader import Reader

_WEIGHT = re.compile(
    r"wei?ght|wgh?t|wts?(?![a-z])|(?<![a-z])wt|poids|ponder|gewicht|bobot|expan[sc]|fexp"
    r"|(?<![a-z])(pond|pesos?|fex)(?![a-z])|fac(tor)? ?(de )?(exp|elev)"
    r"|multiplier|(?<![a-z])(hh|pop|comb)?(mult|mlt)(?![a-z])|grossing|gross ?(up|fac)|raising ?fac|hochrech"
    r"|^(w|pw|ipw|factor ?(0\d)?|fac (tri|men|per|hog|viv))$"
)
# The weight of a body or a harvest, and a question about one.
_NOT_SAMPLING = re.compile(
    r"birth|body|baby|naiss|nac(er|im)|geburt|korper|(under|over|low|sur|sobre|bajo) ?(weight|wt|poids|peso)"
    r"|^(b|lb|l|bir|brth) ?(weight|wgt|wt)|(?<![a-z])(kgs?|g|grams?|kilo\w*|lbs?|pounds?|oz|z)(?![a-z])"
    r"|w(eigh)?t ?kg|gain|loss|height|for age|weighted|harvest"
)
_SAMPLING_LABEL = re.compile(
    r"(sampl\w+|survey|design|final|probability) weight|expansion factor|factor de exp"
)


def weigh(reader: Reader) -> dict[str, Any]:
    """Rows of weight 0 stay for the count of clusters, as in R, if they say which cluster they are in."""
    weights = chosen_weights(reader)
    records: dict[str, Any] = {"weight": weights}
    if not (title := reader.columns.get("weight")):
        return records
    if "fpc" in reader.columns and reader.given["fpc"] is None:
        records["fpc"] = _saved_fpc(reader)
    blank, zero = np.isnan(weights), weights == 0
    if reader.given["weight"] is None and (others := _other_weights(reader, title)):
        text = f"Of the file's weights, {title} is used, not {listing(others)}. weight chooses another."
        note(Note(text, DesignNote.WEIGHT))
        # The rows without it may count for the variables of another part of a merged file.
        records["weight"], zero, blank = np.nan_to_num(weights), zero | blank, np.zeros_like(blank)
        _join_designs(reader)
    reader.note_rows("Records with no weight were left out, in", title, blank)
    if zero.any():
        rows = first_rows(reader.table.frame[title], zero).removesuffix(".")
        note(Note(f"Records with a weight of 0 count in no estimate, in {rows}.", DesignNote.WEIGHT))
        for part in reader.design_titles():
            blank |= zero & reader.blank(part)
    reader.leave_out(blank, records)
    return records


def chosen_weights(reader: Reader) -> np.ndarray:
    """Each row's weight, or NaN. Where the user named none, the choice must be beyond doubt."""
    title, found = reader.columns.get("weight"), reader.given["weight"] is None
    if not title:
        if found and reader.given.get("fpc") is None:
            _refuse_unweighted(reader)
        return np.ones(len(reader.rows))
    table, weights = reader.table, read_weights(reader.table, title)
    if not found:
        return weights
    confirm = f"give weight={title!r} (--weight {title})"
    values = pd.Series(weights[weights > 0])
    small = title.endswith("05") and pd.to_numeric(table.frame[title], errors="coerce").max() < 100
    surely_dhs = reader.unit == "birth" or reader.sample[:2].isalpha()
    if small and not surely_dhs and values.nunique() > 1 and not (values % 1).any():
        raise Ambiguous(
            f"Column {title!r} of {table.name} has the name of DHS's weight, but holds small whole numbers. "
            f"If it is the weight, {confirm}. If this is no DHS file, name its weight, cluster and stratum, "
            "or give False for each.",
            weight=title,
        )
    for cycle in reader.roles.get("cycle", ()):
        if len(cycles := as_labels(table.frame[cycle]).categories) > 1:
            raise Ambiguous(
                f"{table.name} pools several surveys, as its {cycle} holds {listing(cycles)}, but {title} "
                f"adds up to the population in each. Name a weight made for the pooled years, or {confirm}.",
                weight=title,
            )
    if stray := stray_weights(table, title, weights):
        raise Ambiguous(f"{stray} Correct them or, if they are right, {confirm}.", weight=title)
    return weights


def _refuse_unweighted(reader: Reader) -> None:
    analysed = reader.roles.get("analysed", ())
    likely = [title for title in reader.titles if title not in analysed and _looks_like_weight(reader, title)]
    if likely:
        raise Ambiguous(
            f"No weight was named, but {reader.table.name} has {listing(map(repr, likely))}, which may be a "
            f"sampling weight. If so, name it: weight={likely[0]!r} (--weight {likely[0]}). If it is "
            "something else, such as a body weight, give weight=False (--weight none) to do without.",
            weight=False,
        )


def _looks_like_weight(reader: Reader, title: str) -> bool:
    name = re.sub(r"[\W_]+", " ", plain_letters(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)))
    label = plain_letters(reader.table.variable_labels.get(title, ""))
    if _SAMPLING_LABEL.search(label):
        return True
    if not _WEIGHT.search(name) or _NOT_SAMPLING.search(name) or _NOT_SAMPLING.search(label):
        return False
    # In a cohort's table, w is more often a covariate, beside x and z.
    if name == "w" and "analysed" in reader.roles:
        return False
    if title not in reader.table.frame:
        return True
    # Words, negative numbers and a column of 0 and 1 weight nothing.
    values = pd.to_numeric(reader.table.frame[title].astype(object), errors="coerce").dropna()
    if name == "w" and (values.nunique() < 2 or not (values > 0).all()):
        return False
    return bool((values >= 0).all() and not values.isin([0, 1]).all())


def _other_weights(reader: Reader, title: str) -> list[str]:
    known = {layout.weight.casefold() for layout in LAYOUTS if layout.programme == reader.programme}
    return [other for other in reader.titles if other != title and other.casefold() in known]


def _join_designs(reader: Reader) -> None:
    """In a merged DHS file, each part has its design under its own prefix: mv021, v021, hv021."""
    frame = reader.table.frame
    for role in reader.columns.keys() & {"cluster", "stratum", "site"}:
        title = reader.columns[role]
        twins = [other for other in reader.roles[role] if other != title and other[-3:] == title[-3:]]
        for twin in twins if title[-3:].isdecimal() else ():
            if frame[title].isna().any():
                own, other = (
                    pd.Series(numbers(reader.table._replace(frame=frame), t)) for t in (title, twin)
                )
                frame = frame.assign(**{title: own.fillna(other)})
    reader.loaded = reader.table = reader.table._replace(frame=frame)


def _saved_fpc(reader: Reader) -> np.ndarray:
    """A saved design's population sizes count its own clusters in its own strata."""
    title = reader.columns["fpc"]
    if reader.given["cluster"] is not None or reader.given["stratum"] is not None:
        raise InputError(
            f"The design in {reader.table.name} has a finite-population correction for its own clusters and "
            "strata. Leave out cluster and stratum, or name fpc too."
        )
    return numbers(reader.table, title)
