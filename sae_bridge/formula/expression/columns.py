"""A table's column as numbers or as categories."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing, suggestion


def label(level: object) -> str:
    """A level as it is named: 2.0 is '2'."""
    return str(int(level)) if isinstance(level, float | np.floating) and level.is_integer() else str(level)


def is_missing(values: pd.Series) -> np.ndarray:
    """Empty cells, and cells of blank text."""
    if values.dtype.kind in "fiub":
        return np.asarray(pd.isna(values.array))
    codes, distinct = pd.factorize(values)
    return np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]


def numbers(values: pd.Series) -> np.ndarray:
    """A column as floats, NaN where it is missing."""
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan)
    cells = values.astype(object).mask(is_missing(values))
    found = pd.to_numeric(cells, errors="coerce")
    words = cells[found.isna() & cells.notna()]
    if len(words):
        condition = f', or a condition such as {values.name} == "{words.iloc[0]}"'
        compared = condition if values.dtype == "category" else ""
        raise InputError(
            f"Column {values.name!r} must hold numbers, but holds {listing(map(repr, words.unique()), 3)}. "
            f"Correct or empty those cells; if it holds categories, use factor({values.name}){compared}."
        )
    return found.to_numpy(dtype=float, na_value=np.nan)


def categories(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Codes, and the levels in use: in category order, else numbers by size and text by the alphabet."""
    codes, distinct = pd.factorize(values)
    found = list(distinct)
    if isinstance(values.dtype, pd.CategoricalDtype):
        found.sort(key=values.cat.categories.get_loc)
    elif any(isinstance(level, str) for level in found):
        found.sort(key=lambda level: (label(level).casefold(), label(level).swapcase()))
    else:
        found.sort()
    position = {name: index for index, name in enumerate(dict.fromkeys(map(label, found)))}
    return np.array([*(position[label(level)] for level in distinct), -1])[codes], tuple(position)


def require_columns(data: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if name not in data.columns:
            raise InputError(
                f"The formula names {name!r}, which is not a column.{suggestion(name, data.columns)} "
                f"The columns are {listing(data.columns, 12)}."
            )
        if not data.columns.is_unique and list(data.columns).count(name) > 1:
            raise InputError(f"Two columns are named {name!r}. Rename one.")


def named_rows(data: pd.DataFrame, chosen: np.ndarray) -> str:
    """'2 rows (row 3, 7)'. Rows go by their labels where the index is named (area, say), else from 1."""
    index = data.index[chosen]
    if index.name is None and index.dtype.kind == "i":
        index = index + 1
    return f"{counted(len(index), 'row')} ({'row' if index.name is None else index.name} {listing(index)})"


def refuse_undefined(what: str, data: pd.DataFrame, undefined: np.ndarray) -> None:
    if undefined.any():
        raise InputError(
            f"{what} is infinite or undefined in {named_rows(data, undefined)}. Correct those values, or "
            "change the term."
        )
