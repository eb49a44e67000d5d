"""`Result`, which has notes, a summary, plots and saving; and `AreaResult`, for estimates by area."""

import os
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import sparray

from sae_bridge.flags import Flag
from sae_bridge.headings import cell, heading
from sae_bridge.options.shared import REPORT
from sae_bridge.parts import load
from sae_bridge.provenance import Call
from sae_bridge.withholding import blanked, hidden_areas, withheld_note

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNSAMPLED = Flag("unsampled")
_ROWS_PRINTED = 60
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class Immutable:
    """Hands out copies of its tables, arrays and dicts, so that no caller can change it."""

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | sparray | dict) and name[:2] != "__":
            return value.copy()
        return value


@dataclass(frozen=True)
class Overview:
    """A result as people read it: rounded, labelled, and per 1,000 where that is the custom."""

    title: str
    facts: tuple[str, ...]
    tables: Mapping[str, pd.DataFrame]


class Summary(str):
    """Text that a prompt or a notebook shows as it is printed."""

    __repr__ = str.__str__


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Immutable):
    """Base of all results. `notes` say what was dropped, assumed or repaired."""

    notes: tuple[str, ...]
    call: Call

    def __post_init__(self) -> None:
        if numbered := self._numbered():
            tables = {name: value for name, value in vars(self).items() if isinstance(value, pd.DataFrame)}
            vars(self).update({name: with_codes(table, numbered) for name, table in tables.items()})

    def _numbered(self) -> Collection[str]:
        """The columns, such as `area`, that the user gave as integers and the analysis holds as text."""
        return ()

    def summary(self) -> Summary:
        """The result as text, with every row of its main tables and its notes."""
        return Summary(as_text(self))

    def overview(self) -> Overview:
        """The parts of the summary."""
        raise NotImplementedError

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table at full precision, by file name. The first is `estimates`."""
        raise NotImplementedError

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """A Matplotlib figure. Every kind takes `ax=`, and results by area `map=` and `map_key=`."""
        return load("report.plotting:plot")(self, kind, **options)

    def save(self, folder: str | os.PathLike[str], **options: Any) -> Path:
        """Write the tables, `run.json` and `report.html` to a folder, whole or not at all.

        `title` heads the report. `map`, `map_key` and `map_names` give its map, and `check` R's verdict.
        Whatever rests on fewer than `suppress` records, by default 3, is withheld. 0 withholds nothing.
        """
        return load("report.run.saving:save")(self, folder, **options)

    def withheld(self, suppress: int = REPORT["suppress"].default) -> Self:
        """The result as it is saved: without whatever rests on fewer than `suppress` records."""
        fewest = REPORT["suppress"].check("suppress", suppress)
        if fewest < 2 or not (changes := self._withheld(fewest)):
            return self
        notes = dict.fromkeys([*changes.get("notes", self.notes), withheld_note(fewest)])
        changes["notes"] = tuple(notes)
        return replace(self, **changes)

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """The fields that differ in that copy. Saving reads nothing but the copy."""
        return {}

    def __repr__(self) -> str:
        return as_text(self, _ROWS_PRINTED)

    def _repr_html_(self) -> str:
        overview = self.overview()
        parts = [f"<h4>{escape(overview.title)}</h4>", f"<p>{'<br>'.join(map(escape, overview.facts))}</p>"]
        for caption, table in overview.tables.items():
            parts.append(f"<p><b>{escape(caption)}</b></p>")
            shown = table.head(_ROWS_PRINTED)
            cells = pd.DataFrame([[cell(v, name) for v in values] for name, values in shown.items()]).T
            parts.append(cells.set_axis(list(map(heading, shown)), axis=1).to_html(index=False, border=0))
            if len(shown) < len(table):
                parts.append(f"<p>... and {len(table) - len(shown):,} more rows</p>")
        notes = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys(self.notes))
        parts.append(f"<ul>{notes}</ul>")
        return "\n".join(parts)


class _SummaryTable(pd.DataFrame):
    _text: Callable[[], Summary]

    def __call__(self) -> Summary:
        return self._text()


class WithSummaryTable(Result):
    """A result whose field `summary` is a table. Called, that table gives the text of `Result.summary`."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "summary":
            value = _SummaryTable(value)
            value._text = partial(Result.summary, self)
        return value


@dataclass(frozen=True)
class Estimand:
    """What is estimated. People read it times `per`, in `unit`. The column `indicator` holds its `name`.

    `target` is the SDG's. A `signed` quantity has no CV. A `total` is not compared with the whole sample's.
    """

    title: str
    name: str = ""
    unit: str = ""
    per: float = 1
    worse_if_high: bool = False
    target: float | None = None
    signed: bool = False
    total: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class About:
    """What a table by area holds. Maps, figures, findings and the R check's headline follow from this."""

    estimands: Sequence[Estimand]
    level: float = 0.95
    #: The name of the estimates, unless a method, an occasion or a year splits the table.
    method: str = "direct"
    #: The columns besides `indicator` that split the table: for each, its values and their names in the
    #: order shown. Each `group` is a topic of its own, and the other parts are shown side by side.
    splits: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    #: The whole sample's estimates, split alike. Without them, areas are compared with the median area.
    overall: pd.DataFrame | None = None
    overall_name: str = "the whole sample's estimate"
    #: The column that names the rows. `ordered` rows are groups, such as wealth quintiles, and no places.
    named_by: str = "area"
    ordered: bool = False
    #: Columns of counts to show, with their headings.
    counts: Mapping[str, str] = field(default_factory=lambda: {"n": "Sample", "population": "Population"})
    #: The flag of an area with no sample, where no column `n` says so.
    unsampled: Flag = UNSAMPLED
    #: The flags that make an estimate unreliable, as a high CV does. They don't count under `models`.
    unreliable: Sequence[Flag] = ()
    models: Collection[str] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AreaResult(Result):
    """Estimates by area. A subclass that defines `about` has a report, maps, plots and a workbook.

    `table` has `area`, `estimate`, `lower` and `upper`, and may have `se`, `cv`, `flag`, `region`, `direct`
    and `n`. Small cells are withheld by `n`.
    """

    table: pd.DataFrame

    def about(self) -> About:
        """What the table estimates, and what splits it."""
        raise NotImplementedError

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.table}

    def overview(self) -> Overview:
        about, tables = self.about(), {}
        for estimand, keys, rows in parts(self.table, about):
            names = [about.splits[column][keys[column]] for column in about.splits]
            shown = rows.filter([about.named_by, "estimate", "lower", "upper", *about.counts, "flag"])
            shown[["estimate", "lower", "upper"]] *= estimand.per
            tables[", ".join(filter(None, [estimand.title, estimand.unit, *names]))] = shown
        title = " and ".join(estimand.title for estimand in about.estimands)
        return Overview(f"{title} by area", (f"Intervals: {about.level * 100:g}%",), tables)

    def _withheld(self, fewest: int) -> dict[str, Any]:
        table = self.table.reset_index(drop=True)
        hidden = np.zeros(len(table), bool)
        for _, _, rows in parts(table, self.about()) if "n" in table else ():
            region = pd.factorize(rows["region"], use_na_sentinel=False)[0] if "region" in rows else None
            hidden[rows.index] = hidden_areas(rows["n"].to_numpy(), fewest, region)[0]
        return {"table": blanked(table, hidden)} if hidden.any() else {}


def parts(table: pd.DataFrame, about: About) -> Iterator[tuple[Estimand, dict[str, Any], pd.DataFrame]]:
    """Each set of rows that has one estimate for an area, with its estimand and the values that pick it."""
    for estimand, *values in product(about.estimands, *about.splits.values()):
        keys = {"indicator": estimand.name} if estimand.name else {}
        keys |= zip(about.splits, values, strict=True)
        if len(rows := rows_of(table, keys)):
            yield estimand, keys, rows


def rows_of(table: pd.DataFrame, keys: Mapping[str, object]) -> pd.DataFrame:
    """The rows with these values, in those of the columns that the table has."""
    matches = [table[name] == value for name, value in keys.items() if name in table]
    return table[np.all(matches, axis=0)] if matches else table


def are_codes(labels: Iterable[object]) -> bool:
    """Whether each is an integer as Python writes it: 7 or "7", but not "007"."""
    return all(_WHOLE_NUMBER.fullmatch(str(label)) for label in labels)


def with_codes(table: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """With the labels of these columns as integers. A row such as "Whole sample" keeps its text."""

    def coded(labels: pd.Series) -> pd.Series:
        place, distinct = pd.factorize(labels)
        codes = [int(label) if are_codes([label]) else label for label in distinct]
        dtype = object if not are_codes(distinct) else "Int64" if (place < 0).any() else "int64"
        return pd.Series(np.array([*codes, None], object)[place], labels.index).astype(dtype)

    found = {name: coded(table[name]) for name in columns if name in table and table[name].dtype.kind != "i"}
    return table.assign(**found) if found else table


def as_text(result: Result, rows: int | None = None) -> str:
    """The overview and the notes as plain text, with at most `rows` rows of each table."""
    overview = result.overview()
    lines = [overview.title, *overview.facts]
    for caption, table in overview.tables.items():
        shown = table if rows is None else table.head(rows)
        lines += ["", caption, *_aligned(shown)]
        if len(shown) < len(table):
            lines.append(f"... and {len(table) - len(shown):,} more rows")
    if result.notes:
        lines += ["", "Notes"]
        notes = dict.fromkeys(result.notes)
        lines += [textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in notes]
    return "\n".join(lines)


def _aligned(table: pd.DataFrame) -> list[str]:
    """Words to the left, numbers to the right. A short name such as `se` keeps a terminal's lines short."""
    columns = []
    for name, values in table.items():
        cells = [cell(value, name) for value in values]
        numeric = all(text.lstrip("<>-+ ")[:1].isdigit() for text in cells if text)
        cells.insert(0, str(name).replace("se_design", "design se"))
        width = max(map(len, cells))
        columns.append([text.rjust(width) if numeric else text.ljust(width) for text in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
