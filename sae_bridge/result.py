"""What every result shares: immutability, notes, a readable summary, plots and saving."""

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import sparray

from sae_bridge.headings import cell, heading
from sae_bridge.options.shared import REPORT
from sae_bridge.parts import load
from sae_bridge.provenance import Call
from sae_bridge.withholding import withheld_note

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_PRINTED = 60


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Immutable):
    """Base of all results. `notes` say what was dropped, assumed or repaired."""

    notes: tuple[str, ...]
    call: Call

    def overview(self) -> Overview:
        """The summary that is printed."""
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
