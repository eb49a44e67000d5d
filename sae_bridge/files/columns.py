"""A table's columns, found by name and read as numbers or labels."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, counted, listing, suggestion
from sae_bridge.files import cells
from sae_bridge.files.answers import likely_codes, means_missing, unanswered_codes
from sae_bridge.files.labelled import label
from sae_bridge.files.spellings import one_spelling
from sae_bridge.notes import note

# Among a column's codes in `missing=`, this says that it has no others.
ONLY = "only"


class Table(NamedTuple):
    """A table, its name for messages, and what was assumed in reading it."""

    frame: pd.DataFrame
    name: str

    @property
    def variable_labels(self) -> Mapping[str, str]:
        """What the file calls its columns, where it does: {"v190": "Wealth index"}."""
        return self.frame.attrs.get("variable_labels", {})


def folded_title(name: object) -> str:
    return label(name).casefold()


def match_column(columns: Sequence[str], wanted: object, name: str) -> str | None:
    """The column's own spelling, in any letter case, or None."""
    key = folded_title(wanted)
    found = [c for c in columns if c == wanted] or [
        c for c in columns if " ".join(c.split()).casefold() == key
    ]
    if len(found) > 1:
        raise InputError(
            f"{wanted!r} could mean {len(found)} columns of {name}: {listing(found)}. Rename one."
        )
    return found[0] if found else None


def find_column(columns: Sequence[str], wanted: object, name: str, keyword: str | None = None) -> str:
    """As `match_column`, but a column that is not there is refused, with near matches."""
    if not isinstance(wanted, str | int):
        raise InputError(
            f"{keyword or 'A column'} must be the name of a column, not a {type(wanted).__name__}."
        )
    found = match_column(columns, wanted, name)
    if found is None:
        hint = suggestion(wanted, columns) or f" Its columns are: {listing(columns, 15)}."
        raise InputError(
            f"There is no column {wanted!r}{f' (for {keyword})' if keyword else ''} in {name}.{hint}"
        )
    return found


def column(table: Table, wanted: str, keyword: str | None = None) -> pd.Series:
    """A column in any letter case, with the table's spelling as `.name`. `keyword` is what named it."""
    return table.frame[find_column(list(table.frame.columns), wanted, table.name, keyword)]


def codes(table: Table, values: pd.Series) -> dict[str, Any]:
    """The code behind each label of a column, where the file gave them."""
    return table.frame.attrs.get("codes" if values.dtype == "category" else "labels", {}).get(values.name, {})


def declared(table: Table, title: object) -> list[Any] | None:
    """The codes that `missing=` gave a column, or None where it was silent."""
    return table.frame.attrs.get("missing", {}).get(title)


def vouched_for(table: Table, title: object) -> bool:
    """Whether `missing=` says that the column's other values are all real."""
    given = declared(table, title)
    return given is not None and (not given or ONLY in given)


def declaring(title: object, given: Sequence[Any]) -> str:
    """`missing=` for one column, in Python and in a command."""
    texts = [code if isinstance(code, str) else f"{code:.10g}" for code in given]
    shown = [repr(code) if isinstance(code, str) else text for code, text in zip(given, texts, strict=True)]
    return f'missing={{{title!r}: [{", ".join(shown)}]}} (--missing "{title}={",".join(texts)}")'


def is_declared(table: Table, values: pd.Series) -> np.ndarray:
    """Which cells hold a code that `missing=` gave, as its number or as its label."""
    if not (given := {label(code) for code in declared(table, values.name) or ()} - {ONLY}):
        return np.zeros(len(values), bool)
    known = codes(table, values)
    given |= {label(part) for pair in known.items() if given & set(map(label, pair)) for part in pair}
    position, distinct = _factorized(values)
    # Single precision holds 9.99 as 9.98999977.
    texts = [f"{v:.6g}" if isinstance(v, float | np.floating) and v % 1 else label(v) for v in distinct]
    return np.array([*(text in given for text in texts), False])[position]


def refuse_codes(
    table: Table, title: str, found: np.ndarray, suspects: Sequence[float], remark: str = ""
) -> None:
    """Refuse numbers that may be codes for no answer."""
    if not suspects:
        return
    rows, shown = np.isin(found, suspects), ", ".join(f"{code:.10g}" for code in suspects)
    rest, given = found[~rows & ~np.isnan(found)], declared(table, title) or []
    others = f", while its other values run from {rest.min():g} to {rest.max():g}" if len(rest) else ""
    real = [*given, ONLY] if given else []
    raise Ambiguous(
        f"Column {title!r} of {table.name} holds {shown} in {counted(int(rows.sum()), 'row')}{others}. "
        f"If that stands for no answer, give {declaring(title, [*given, *suspects])}. If it is a real "
        f"value, give {declaring(title, real)}.{remark}",
        missing={title: real},
    )


def bare_codes(table: Table, title: str, found: np.ndarray) -> list[float]:
    """The numbers of a column that look like codes, and that neither a label nor `missing=` explains."""
    if vouched_for(table, title):
        return []
    known = table.frame.attrs.get("meanings", {}).get(title) or codes(table, table.frame[title])
    given = declared(table, title) or []
    # Beside a 9 for no answer, a 7 after 1 to 5 is a code too.
    suspects = likely_codes(np.append(found, 9) if 9 in given else found)
    return [code for code in suspects if code not in (*known.values(), *given)]


def first_rows(values: pd.Series, bad: Any) -> str:
    """'2 rows: row 3 (-1), row 7 (blank)', for a column of a Table. The first row of data is 1."""
    faulty = values[np.asarray(bad)]
    shown = [f"row {row + 1} ({label(value)[:40] or 'blank'})" for row, value in faulty.iloc[:5].items()]
    return f"{counted(len(faulty), 'row')}: {', '.join(shown)}{', ...' if len(faulty) > 5 else ''}"


def refuse_rows(table: Table, title: str, bad: Any, fault: str, remedy: str) -> None:
    """Refuse the rows in which a column has a fault, with their count and the first of them."""
    if np.any(bad):
        rows = first_rows(column(table, title), bad)
        raise InputError(f"Column {title!r} of {table.name} {fault} in {rows}. {remedy}")


def numbers(table: Table, wanted: str, keyword: str | None = None, *, checked: bool = False) -> np.ndarray:
    """A column as floats, with NaN for gaps and for no answer. Words and infinities are refused.

    If `checked`, so are unlabelled codes such as 999, and what was taken as missing is noted.
    """
    values = column(table, wanted, keyword)
    where = f"Column {values.name!r} of {table.name}"
    if values.dtype.kind in "mMc":
        raise InputError(f"{where} holds dates or times, where plain numbers are needed. Convert it first.")
    if values.dtype.kind in "biuf":
        found = values.to_numpy(float, na_value=np.nan, copy=True)
    else:
        found = _from_text(
            values.mask(is_declared(table, values)), codes(table, values), where, checked=checked
        )
    if np.isinf(found).any():
        raise InputError(
            f"{where} is infinite in {first_rows(values, np.isinf(found))}. Correct those cells."
        )
    found[no_answers(table, values, found, checked=checked)] = np.nan
    if checked:
        refuse_codes(table, str(values.name), found, bare_codes(table, str(values.name), found))
    return found


def no_answers(table: Table, values: pd.Series, found: np.ndarray, *, checked: bool) -> np.ndarray:
    """Which numbers `found` in a column are no answer, by their label or by `missing=`."""
    given = is_declared(table, values)
    known = codes(table, values) if values.dtype.kind in "iuf" else {}
    lost = unanswered_codes(np.where(given, np.nan, found) if given.any() else found, known)
    absent = np.isin(found, list(lost.values())) if lost else np.zeros(len(found), bool)
    if checked:
        if lost:
            note(missing_note(values.name, absent, lost))
        note_declared(values, given)
    return absent | given


def missing_note(title: object, absent: Any, texts: Iterable[object]) -> str:
    shown = listing(repr(str(text)) for text in texts)
    return f"{title} is taken as missing in {counted(int(absent.sum()), 'row')} labelled {shown}."


def note_declared(values: pd.Series, given: np.ndarray) -> None:
    if not given.any():
        return
    rows, shown = counted(int(given.sum()), "row"), listing(sorted(map(label, values[given].unique())))
    note(f"{values.name} is taken as missing in {rows} with {shown}, as missing= says.")


def _from_text(values: pd.Series, known: Mapping[str, Any], where: str, *, checked: bool) -> np.ndarray:
    position, distinct = _factorized(values)
    texts = pd.Series([_number_text(value) for value in distinct], dtype=cells.TEXT)
    # Labels that are themselves numbers, as Stata's `encode` leaves them, are the values. Else codes are.
    if known and not (cells.gaps(texts) | cells.is_number(texts, ".")).all():
        texts = pd.Series([label(known.get(text, text)) for text in texts], dtype=cells.TEXT)
    bare, unit = cells.without_unit(texts)
    # Days may stand where months are needed, so only a currency is dropped without a word.
    if cells.is_currency(unit):
        texts = bare
    elif unit and checked:
        texts = bare
        note(f"{where} was read as numbers, without its unit ({unit}).")
    parsed = cells.parse_numbers(texts, where, None if texts.str.contains(",").any() else ".")
    if parsed is None:
        words = ~(cells.gaps(texts) | cells.is_number(texts, ".") | cells.is_number(texts, ","))
        raise InputError(
            f"{where} must hold numbers, but has text in "
            f"{first_rows(values, np.append(words, False)[position])}. Correct those cells, or leave "
            "them empty."
        )
    return np.append(parsed, np.nan)[position]


def _number_text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return "" if means_missing(value) else label(value)


def _natural(text: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,100})", text.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], text


def as_labels(
    values: Iterable[object], known: Mapping[str, Any] | None = None, *, sort: bool = True
) -> pd.Categorical:
    """Values as text labels (see `label`), less unused ones; blanks are missing.

    The categories keep the order of a categorical or of numbers; text is sorted with 2 before 10.
    `known` gives the labels of a partly labelled column.
    """
    series = pd.Series(values if hasattr(values, "dtype") else list(values))
    position, distinct = _factorized(series, sort=series.dtype != object)
    by_code = {} if series.dtype == "category" else {code: text for text, code in (known or {}).items()}
    name = str if series.dtype.kind in "iu" else label
    texts = [by_code.get(value) or name(value) for value in distinct]
    names = [text for text in dict.fromkeys(texts) if text]
    if sort and (series.dtype == object or isinstance(series.dtype, pd.StringDtype)):
        names.sort(key=_natural)
    categories = pd.Index(names, dtype=object)
    return pd.Categorical.from_codes(np.append(categories.get_indexer(texts), -1)[position], categories)


def labels_or_gaps(
    table: Table, wanted: str, keyword: str | None = None, *, sort: bool = True
) -> pd.Categorical:
    """A column as text labels, with a gap for each blank and each code that `missing=` gave."""
    values = column(table, wanted, keyword)
    if (given := is_declared(table, values)).any():
        note_declared(values, given)
        values = values.astype("Int64" if values.dtype.kind in "iu" else values.dtype).mask(given)
    return as_labels(values, codes(table, values), sort=sort)


def labels(
    table: Table, wanted: str, keyword: str | None = None, *, respell: bool = False, sort: bool = True
) -> pd.Categorical:
    """A column of areas, clusters or groups as text labels. A blank is refused.

    To `respell`, spellings of one category become one label, unless the file gives them codes of their own.
    """
    values = column(table, wanted, keyword)
    found = labels_or_gaps(table, wanted, sort=sort)
    if found.isna().any():
        raise InputError(
            f"Column {values.name!r} of {table.name} is blank in {first_rows(values, found.isna())}. "
            "Fill it in, or leave those rows out."
        )
    if not respell or values.dtype.kind != "O":
        return found
    return one_spelling(pd.Series(found, name=values.name), merge=not codes(table, values)).array


def _factorized(values: pd.Series, *, sort: bool = False) -> tuple[np.ndarray, Any]:
    try:
        return pd.factorize(values, sort=sort)
    except TypeError:
        raise InputError(
            f"Column {values.name!r} holds lists or other collections. Give each cell one value."
        ) from None
