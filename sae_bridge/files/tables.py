"""Any table argument as a `Table`. Other folders take all that they need of tables from here."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_bridge.errors import InputError, counted
from sae_bridge.files import containers, files
from sae_bridge.files.answers import R_INTEGER_NA
from sae_bridge.files.area_rows import area_rows
from sae_bridge.files.columns import (
    Table,
    as_labels,
    codes,
    column,
    find_column,
    first_rows,
    folded_title,
    is_declared,
    labels,
    match_column,
    no_answers,
    numbers,
    refuse_rows,
)
from sae_bridge.files.covariates import covariates
from sae_bridge.files.labelled import Codes, label
from sae_bridge.files.limits import check_limit
from sae_bridge.notes import collecting, note, warn_of_doubts
from sae_bridge.options.option import as_pandas
from sae_bridge.options.shared import MISSING
from sae_bridge.provenance import SheetPath

__all__ = [
    "Table",
    "area_rows",
    "as_labels",
    "as_table",
    "codes",
    "column",
    "covariates",
    "find_column",
    "first_rows",
    "label",
    "labels",
    "match_column",
    "numbers",
    "read_table",
    "refuse_rows",
    "with_missing",
]

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# pandas.read_sas reads the zero of a SAS transport file as the least number of IBM's format.
_SAS_ZERO = 16.0**-65


def read_table(
    path: str | os.PathLike[str], *, sheet: str | None = None, missing: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Any file of a table, as a DataFrame.

    Fully labelled columns are categoricals in the order of their codes. What was assumed is in
    `.attrs["notes"]`.

    Parameters
    ----------
    path
        A Stata, SPSS, SAS, R, Excel, Parquet or CSV file, or a zip that holds one.
    sheet
        The sheet, R object or file in a zip, where there are several.
    missing
        Each column's codes for no answer, which become gaps.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> len(sb.read_table(country.save("files")["areas"]))
    12
    """
    with collecting() as notes:
        frame, _ = table = as_table(path, sheet=sheet, missing=MISSING.check("missing", missing))
    for title in frame.attrs.get("missing", ()):
        frame[title] = frame[title].mask(is_declared(table, frame[title]))
    if notes:
        frame.attrs["notes"] = tuple(notes)
    warn_of_doubts(notes)
    return frame


def as_table(
    source: Source,
    what: str = "the data",
    *,
    needs: Iterable[str | None] = (),
    text: Iterable[str | None] | Literal[True] = (),
    pick: Callable[[list[str], str], list[str]] | None = None,
    sheet: str | None = None,
    header_only: bool = False,
    headless: bool = False,
    missing: Mapping[str, list[Any]] | None = None,
) -> Table:
    """A path or a DataFrame as a Table with a default index. The caller's frame is never changed.

    `what` names a DataFrame in messages. `needs` are columns that must be there, which also choose among
    sheets, and whose codes for no answer are noted.
    `text` are columns of names, which a CSV file must not turn into numbers (True for all).
    `pick(columns, name)` gives the only columns to load. `header_only` allows a table with no rows.
    `headless` takes the header of a CSV file or a sheet as its first row of data.
    `missing` gives columns' codes for no answer. They ride in `attrs`, for whatever reads those columns.
    """
    source = as_pandas(source, what)
    is_frame = isinstance(source, pd.DataFrame)
    if not is_frame and not isinstance(source, str | os.PathLike):
        raise InputError(f"Give {what} as a table or the path of a file, not as a {type(source).__name__}.")
    name = what if is_frame else os.path.basename(source)
    needed = [wanted for wanted in needs if wanted is not None]
    names = set() if text is True else {folded_title(wanted) for wanted in text}

    def choose(columns: list[str]) -> list[str]:
        for wanted in needed:
            find_column(columns, wanted, name)
        for wanted in missing or ():
            find_column(columns, wanted, name, "missing")
        return columns if pick is None else pick(columns, name)

    if isinstance(source, pd.DataFrame):
        frame = _own_frame(source, choose)
        note(*source.attrs.get("notes", ()))
    else:
        sheet = source.sheet if isinstance(source, SheetPath) else sheet
        request = files.Request(
            choose, lambda column: text is True or folded_title(column) in names, sheet, headless
        )
        frame = files.load(containers.existing(source), name, request)
    if not len(frame) and not header_only:
        raise InputError(f"There are no rows in {name}. Check that it was saved or filtered as you meant.")
    check_limit(name, len(frame), "rows")
    table = with_missing(Table(_mended(frame), name), missing)
    for wanted in dict.fromkeys(needed):
        title = match_column(list(frame.columns), wanted, name)
        if title and folded_title(title) not in names and (values := table.frame[title]).dtype.kind in "iuf":
            no_answers(table, values, values.to_numpy(float, na_value=np.nan), checked=True)
    return table


def with_missing(table: Table, missing: Mapping[str, list[Any]] | None) -> Table:
    """The table with the codes for no answer of those columns that it has."""
    if not missing:
        return table
    frame, titles = table.frame.copy(deep=False), list(table.frame.columns)
    own = {
        title: given for name, given in missing.items() if (title := match_column(titles, name, table.name))
    }
    frame.attrs = frame.attrs | {"missing": Codes(frame.attrs.get("missing", {}) | own)}
    return table._replace(frame=frame)


def _mended(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the numbers that other programs leave for a zero or a gap."""
    for place, (title, values) in enumerate(frame.items()):
        if values.dtype.kind == "f" and values.dtype.itemsize == 8:
            # A range, as a CSV file may have rounded it.
            zero = (values.values > 0.99 * _SAS_ZERO) & (values.values < 1.01 * _SAS_ZERO)
            if zero.any():
                values = values.mask(pd.array(zero).to_numpy(bool, na_value=False), 0.0)
                frame.isetitem(place, values)
        if (
            values.dtype.kind in "if"
            and values.dtype.itemsize >= 4
            and (absent := values.values == R_INTEGER_NA).any()
        ):
            frame.isetitem(place, np.where(values.isin([R_INTEGER_NA]), np.nan, values.astype(float)))
            note(
                f"{title} is taken as missing in {counted(int(absent.sum()), 'row')} with "
                f"{R_INTEGER_NA}, which is how R stores a missing integer."
            )
    return frame


def _own_frame(source: pd.DataFrame, choose: Callable[[list[str]], list[str]]) -> pd.DataFrame:
    """A shallow copy with text for column names. A named index counts as a column."""
    frame = source.copy(deep=False)
    frame.columns = pd.Index([c if isinstance(c, str) else label(c) for c in frame.columns], dtype=object)
    frame.index = pd.RangeIndex(len(frame))
    for level, title in enumerate(source.index.names):
        if isinstance(title, str) and title not in frame:
            frame.insert(level, title, source.index.get_level_values(level))
    columns = list(frame.columns)
    wanted = choose(columns)
    frame = frame if wanted == columns else frame[wanted]
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype | pd.SparseDtype):
            frame.isetitem(place, _plain(frame.iloc[:, place]))
        elif dtype == np.dtype(object) and len(frame) and not isinstance(frame.iat[0, place], str):
            # pandas can keep Stata's .a to .z among numbers, as objects that cannot be hashed.
            values = frame.iloc[:, place]
            frame.isetitem(place, values.mask([type(v).__name__ == "StataMissingValue" for v in values]))
    return frame


def _plain(values: pd.Series) -> pd.Series:
    """A sparse column, or one of Arrow's, in a type of NumPy's. The rules for text look only at those."""
    if isinstance(values.dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    return pa.array(values).to_pandas()
