"""`Areas`, and the one reader of tables that are keyed by area."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from sae_bridge.areas.boundaries import as_named, is_map, read_boundaries
from sae_bridge.areas.names import Corrections, match_names
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files import tables
from sae_bridge.files.spellings import unpadded
from sae_bridge.files.tables import Table, label
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Floats, Ints

# The headings of the row numbers that R and pandas save, and of codes.
ROW_NUMBERS = re.compile(r"column 1|Unnamed: \d+|\.\.\.1|row\.names")
_CODES = re.compile(r"(?i)(.*[ _.])?(id|fid|objectid|s\.? ?no\.?|no\.)|.*code|(id|code?)[ _].*")


@dataclass(frozen=True, eq=False)
class Keyed:
    """A table with one row for each of `names`. Its index has the rows' places in the source, for messages.

    `columns` hold data. `key`, and the `codes` that only name or number the rows, are not among them.
    """

    table: Table
    key: str
    names: list[str]
    columns: list[str]
    codes: list[str]

    def named(self, *titles: str | None) -> str | None:
        """The first of these that is a column."""
        own = [*self.columns, *self.codes]
        found = (tables.match_column(own, title, self.table.name) for title in titles if title)
        return next(filter(None, found), None)


@dataclass(frozen=True, eq=False)
class Areas:
    """The areas of an analysis, in the order of its results. Regions or post-strata can take their place.

    `names` are text labels.
    `titles` are the headings that their column may have in a table, and `region_titles` those of regions.
    """

    names: list[str]
    titles: Sequence[str | None] = ("area",)
    regions: Mapping[str, str] = field(default_factory=dict)
    region_titles: Sequence[str | None] = ("region",)
    neighbours: Any = None

    @property
    def region_codes(self) -> Ints:
        """Without regions, all areas are in one. An area whose region is unknown is a region of its own."""
        if not self.regions:
            return np.zeros(len(self.names), np.intp)
        codes, known = pd.factorize(self.frame()["region"])
        codes[codes < 0] = len(known) + np.arange((codes < 0).sum())
        return codes

    def frame(self) -> pd.DataFrame:
        """The column `area`, and `region` where any is known."""
        regions = {"region": [self.regions.get(name) for name in self.names]} if self.regions else {}
        return pd.DataFrame({"area": self.names} | regions)

    def read(self, given: Any, keyword: str) -> Keyed:
        """A path, a DataFrame, a map, a Series, a dict or a list of names, less its totals and footnotes.

        The key is the column that has one of `titles`, or else the one that holds most of the areas.
        """
        if isinstance(given, Keyed):
            return given
        table = given if isinstance(given, Table) else self._table(given, keyword)
        frame = table.frame
        key = Keyed(table, "", [], list(frame), []).named(*self.titles)
        if key is None or (set(self.names).isdisjoint(frame[key]) and not self._overlap(frame[key])):
            key = self._best_key(table)
        table = tables.area_rows(table, key, self.names, self.titles)
        names = pd.Index(tables.labels(table, key, sort=False).astype(object))
        if names.has_duplicates:
            raise InputError(
                f"Column {key!r} of {table.name} repeats "
                f"{listing(map(repr, names[names.duplicated()].unique()))}. Give each name one row."
            )
        codes = [title for title in frame if title != key and _identifies_rows(table.frame[title])]
        return Keyed(table, key, list(names), [t for t in frame if t != key and t not in codes], codes)

    def align(
        self,
        given: Any,
        keyword: str,
        *,
        needed: Iterable[str] | None = None,
        extra: Literal["note", "refuse", "ignore"] = "note",
        corrections: Corrections | None = None,
    ) -> Keyed:
        """`read`, with a row for each area in order. `names` of the result are the table's own spellings.

        Each area that is `needed`, by default all, must have a row. Any other without one gets a blank row,
        named "". `extra` says what becomes of rows that match no area.
        """
        source = self.read(given, keyword)
        table = source.table
        rows = pd.Index(source.names).get_indexer(self.names)
        if corrections is None and len(rows) == len(source.names) and (rows >= 0).all():
            return replace(source, table=table._replace(frame=table.frame.iloc[rows]), names=list(self.names))
        match = match_names(self.names, source.names, corrections=corrections, sides=("the data", table.name))
        if lacking := tuple(n for n in (self.names if needed is None else needed) if n not in match.pairs):
            raise InputError(
                f"There is no row in {table.name} for {counted(len(lacking), 'area')}. "
                f"{replace(match, left_only=lacking).leftovers()} Add the rows, or correct the names."
            )
        note(*match.notes)
        if match.right_only and extra != "ignore":
            text = f"Rows of {table.name} that match no area"
            if extra == "refuse":
                raise InputError(f"{text}: {listing(match.right_only)}. The areas are {listing(self.names)}.")
            note(f"{text} are not used: {listing(match.right_only)}.")
        names = [match.pairs.get(name, "") for name in self.names]
        rows = np.append(table.frame.index, -1)[pd.Index(source.names).get_indexer(names)]
        return replace(source, table=table._replace(frame=table.frame.reindex(rows)), names=names)

    def numbers(
        self,
        given: Any,
        keyword: str,
        titles: Sequence[str | None],
        needed: Sequence[str] | None = None,
    ) -> Floats:
        """A number for each area, from a table's only column of data or the first of `titles` that it has."""
        if isinstance(given, Real | list | tuple | np.ndarray) and not isinstance(given, Table):
            raise InputError(
                f"{keyword} must give its numbers by name: a Series, a dict, a DataFrame or a file."
            )
        source = self.align(given, keyword, needed=needed)
        table, columns = source.table, source.columns or source.codes
        column = columns[0] if len(columns) == 1 else source.named(*titles)
        if column is None:
            raise InputError(
                f"{table.name} must have a column of names and one of numbers, or a column called "
                f"{' or '.join(repr(title) for title in titles if title)}. It has: "
                f"{listing(table.frame.columns, 10)}."
            )
        if len({source.named(title) for title in titles} - {None}) > 1:
            note(f"{keyword} was taken from column {column!r} of {table.name}.")
        values = tables.numbers(table, column, None, checked=True)
        blank = pd.Index(self.names)[np.isnan(values)]
        if len(blank := blank if needed is None else blank.intersection(needed)):
            raise InputError(f"Column {column!r} of {table.name} is blank for {listing(blank)}. Fill it in.")
        return values

    def regions_in(self, source: Keyed, *, sole_column: bool) -> dict[str, str]:
        """Each row's region. With `sole_column`, the only column of data holds them, if it repeats."""
        column, table = source.named(*self.region_titles), source.table
        if column is None and sole_column and len(source.columns) == 1:
            values = table.frame[source.columns[0]]
            column = source.columns[0] if values.nunique() < len(values) else None
            if column not in (None, "value"):
                note(f"Column {column!r} of {table.name} is taken as the regions.")
        if column is None:
            return {}
        return dict(zip(source.names, tables.labels(table, column, None, respell=True), strict=True))

    def _table(self, given: Any, keyword: str) -> Table:
        title = self.titles[0]
        # pandas numbers rows from 0, and would shift areas that are numbered from 1.
        index = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
        by_position = isinstance(index, pd.RangeIndex) and 0 in index and "0" not in self._keys
        if by_position and isinstance(given, pd.Series) and keyword != "areas":
            raise InputError(
                f"{keyword} is matched by name, but this Series only numbers its rows. Index it by name."
            )
        if isinstance(given, Mapping | pd.Series):
            given = pd.DataFrame(list(given.items()), columns=[title, "value"])
            # A column of names, as in frame["district"], has nothing in its index.
            if keyword == "areas" and self._overlap(given["value"]) > self._overlap(given[title]):
                given = given[["value"]]
        elif is_map(given):
            boundaries = read_boundaries(given)
            given = pd.DataFrame(boundaries.drop(columns=boundaries.geometry.name))
            for name in given.columns:
                cells = np.array(list(map(label, given[name])), object)
                if ((apart := as_named(boundaries, cells, self.names)) != cells).any():
                    given[name] = apart
            given.attrs = boundaries.attrs
        elif isinstance(given, pd.DataFrame) and given.index.names == [None] and not by_position:
            in_index = self._overlap(given.index)
            if in_index and all(self._overlap(values) < in_index for _, values in given.items()):
                given = given.rename_axis("area (index)")
        elif isinstance(given, Iterable) and not isinstance(given, str | os.PathLike | pd.DataFrame):
            given = pd.DataFrame({title: list(given)})
        return tables.as_table(given, keyword, text=self.titles)

    def _best_key(self, table: Table) -> str:
        # By the areas that a column holds, and then by those that it spells exactly: "07" before 7.
        found = {
            str(title): (self._overlap(values), len(set(map(label, values)).intersection(self.names)))
            for title, values in table.frame.items()
        }
        key, enough = max(found, key=found.__getitem__), max(len(self.names), 3)
        # Ranks or row numbers can match codes as well as the codes do.
        tied = [title for title, counts in found.items() if counts == found[key] and counts[0] >= enough]
        if len({tuple(map(_key, table.frame[title])) for title in tied}) > 1:
            raise InputError(
                f"Columns {listing(map(repr, tied))} of {table.name} match the areas equally well, in "
                f"different orders. Call the right one {self.titles[0]!r}."
            )
        return key

    @cached_property
    def _keys(self) -> set[str]:
        return set(map(_key, self.names))

    def _overlap(self, values: Iterable[object]) -> int:
        return len(set(map(_key, values)) & self._keys)


def _key(value: object) -> str:
    """Equal for any two names that `match_names` could pair."""
    return unpadded(label(value))


def _identifies_rows(values: pd.Series) -> bool:
    """Whether a column holds the areas' codes or saved row numbers."""
    title = str(values.name)
    if title == "index":
        titled = values.is_monotonic_increasing
    else:
        titled = bool(ROW_NUMBERS.fullmatch(title) or _CODES.fullmatch(title))
    return titled and values.dtype.kind in "iuf" and values.is_unique and (values % 1 == 0).all()
