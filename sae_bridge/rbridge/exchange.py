"""The folder of plain files through which Python and R talk. bridge.R is the other end.

Every file is UTF-8 CSV without quoting. In text, some characters are percent-encoded instead, so that
neither R nor a spreadsheet can take a label for a separator, a missing value or a formula.
"""

import csv
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from sae_bridge.rbridge.check import Check

SCRIPTS = {path.name: path for path in Path(__file__).resolve().parents[1].rglob("*.R")}

# Separators, quotes, and the signs with which a formula can start.
_ESCAPED = re.compile(r'^\s*[=+\-@]|[%,;"\t\n\r]')
_MISSING_TEXT = "%NA"
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def write_check(check: Check, folder: Path) -> None:
    """Everything that `Rscript <script>` needs in order to run in `folder`."""
    (folder / "data").mkdir(parents=True)
    for script in _scripts_behind(check.script) | _scripts_behind("bridge.R"):
        shutil.copyfile(SCRIPTS[script], folder / script)
    tables = {
        **check.tables,
        "python": pd.concat([claim.rows() for claim in check.claims] or [pd.DataFrame({"quantity": []})]),
        "unchecked": pd.DataFrame({"what": list(check.unchecked)}),
        "headlines": pd.DataFrame(map(vars, check.headlines), columns=["what", "count", "quantity"]),
    }
    columns: list[Sequence[str]] = []
    levels: list[Sequence[str]] = []
    for name, table in tables.items():
        cells = []
        for position, (label, values) in enumerate(table.items(), start=1):
            kind, written = _column(values)
            cells.append(written)
            columns.append((name, _escaped(label), kind))
            if kind == "factor":
                levels += [(name, str(position), _escaped(level)) for level in values.cat.categories]
        _write(folder / "data" / f"{name}.csv", map(_escaped, table.columns), zip(*cells, strict=True))
    _write(folder / "data" / "columns.csv", ("table", "column", "type"), columns)
    _write(folder / "data" / "levels.csv", ("table", "position", "level"), levels)
    _write(folder / "data" / "options.csv", ("option", "type", "value"), _option_rows(check.options))


def read_answer(folder: Path, name: str) -> pd.DataFrame:
    """A table that bridge.R wrote, as text."""
    table = pd.read_csv(
        folder / "answer" / f"{name}.csv",
        dtype=str,
        na_filter=False,
        quoting=csv.QUOTE_NONE,
        encoding_errors="replace",
    )
    return table.map(unquote)


def representable(text: object) -> str:
    """R's strings hold neither NUL nor half a surrogate pair."""
    return str(text).replace("\0", "\\0").encode(errors="backslashreplace").decode()


def _scripts_behind(script: str) -> set[str]:
    used = re.findall(r'\binclude\("([\w.]+)"\)', SCRIPTS[script].read_text(encoding="utf-8"))
    return {script}.union(*map(_scripts_behind, used))


def _escaped(text: object) -> str:
    return _ESCAPED.sub(lambda found: "".join(map(_percent, found[0])), representable(text))


def _percent(character: str) -> str:
    return f"%{ord(character):02X}" if character in '%,;"\t\n\r=+-@' else character


def _column(values: pd.Series) -> tuple[str, list[str]]:
    """R's type for a column, and its cells."""
    held = infer_dtype(values, skipna=True)
    if held == "boolean":
        return "logical", ["NA" if pd.isna(value) else str(bool(value)).upper() for value in values]
    if held in _NUMBERS:
        numbers = values.astype("Float64").to_numpy(float, na_value=np.nan).tolist()
        return "numeric", ["NA" if x != x else repr(x).removesuffix(".0") for x in numbers]
    escaped = cache(_escaped)
    cells = [_MISSING_TEXT if gap else escaped(str(v)) for v, gap in zip(values, values.isna(), strict=True)]
    return "factor" if held == "categorical" else "character", cells


def _option_rows(options: Mapping[str, Any]) -> Iterable[Sequence[str]]:
    for name, value in options.items():
        if value is not None:
            kind, cells = _column(pd.Series(list(value) if np.ndim(value) else [value]))
            yield from ((name, kind, cell) for cell in cells)


def _write(path: Path, header: Iterable[str], rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write(",".join(header) + "\n")
        stream.writelines(",".join(row) + "\n" for row in rows)
