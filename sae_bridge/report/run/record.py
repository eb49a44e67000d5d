"""Writing run.json: any result's `Call` as plain data, with no survey record in it.

Numbers, text, truth values, null and lists stand for themselves. Every other value is an object
whose first key says what it is: function, file, mapping, table, series, array, number or not_stored.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge import __version__
from sae_bridge.options.option import Option, Role
from sae_bridge.options.shared import REPORT
from sae_bridge.options.table import OPTIONS
from sae_bridge.provenance import Call, InputFile

RUN_FILE = "run.json"
FORMAT_VERSION = 2

_LIBRARIES = ("numpy", "scipy", "pandas", "lifelines", "pyreadstat")
_SEAL = b',\n "checksum": "'
_MOST_CELLS = 20_000
_RECORDS = {"not_stored": "a table in memory, and survey records are never stored"}


def versions() -> dict[str, str]:
    """Ours, Python's, and those of the libraries that the numbers depend on."""
    found = {name: metadata.version(name) for name in _LIBRARIES}
    return {"sae-bridge": __version__, "python": python_version(), **found}


def leaves(value: Any) -> Iterator[tuple[str, Any]]:
    """Every argument of a call and of the calls behind it, with its keyword."""
    if isinstance(value, Call):
        value = {**value.options, **value.inputs}
    for name, argument in value.items():
        for item in argument if isinstance(argument, list | tuple) else [argument]:
            yield from leaves(item) if isinstance(item, Call) else [(name, item)]


def run_json(call: Call, folder: Path, report: Mapping[str, Any], files: Mapping[str, str]) -> bytes:
    """`report` holds the arguments that shaped the report alone, and `files` the outputs' checksums."""
    run = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "seed": _encoded(next((value for name, value in leaves(call) if name == "seed"), None), folder),
        **_encoded(call, folder),
        "report": _arguments(report, folder, REPORT),
        "files": dict(files),
    }
    return json.dumps(run, indent=1, allow_nan=False).encode() + b"\n"


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def sealed(run: bytes) -> bytes:
    """A run.json with a last key: the checksum of the bytes before it, which shows any later edit."""
    body = run.rstrip().removesuffix(b"}").rstrip()
    return body + _SEAL + checksum(body).encode() + b'"\n}\n'


def saved_files(folder: Path) -> dict[str, str]:
    """The files of the run that the folder holds, with their checksums. Another tool's run has none."""
    try:
        content = (folder / RUN_FILE).read_bytes()
        run = json.loads(content)
        files = dict(run["files"]) if "sae-bridge" in run["versions"] else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    untouched = content == sealed(content.rpartition(_SEAL)[0] + b"}")
    return files | {RUN_FILE: checksum(content) if untouched else ""}


def _arguments(arguments: Mapping[str, Any], folder: Path, rows: Mapping[str, Option]) -> dict[str, Any]:
    return {name: _encoded(value, folder, rows[name].role) for name, value in arguments.items()}


def _encoded(value: Any, folder: Path, role: Role = Role.SETTING) -> Any:
    match value.item() if isinstance(value, np.generic) else value:
        case Call(function, inputs, options):
            return {
                "function": function,
                "inputs": _arguments(inputs, folder, OPTIONS[function]),
                "options": _arguments(options, folder, OPTIONS[function]),
            }
        case InputFile(path, sha256, sheet):
            file = {"file": _relative(path, folder), "absolute": str(path), "sha256": sha256}
            return file if sheet is None else file | {"sheet": sheet}
        case os.PathLike():
            return os.fspath(value)
        case list() | tuple() as items if all(isinstance(item, Call | InputFile) for item in items):
            return [_encoded(item, folder) for item in items]
        case _ if role is Role.MICRODATA:
            return _RECORDS
        case float() as number if not math.isfinite(number):
            return {"number": str(number)}
        case None | bool() | int() | float() | str() as plain:
            return plain
        case list() | tuple() | range() | set() | frozenset() | pd.Index():
            return [_encoded(item, folder, role) for item in value]
        case Mapping():
            return {"mapping": _encoded(list(value.items()), folder, role)}
        case pd.DataFrame() | pd.Series() | np.ndarray():
            return _stored(value, folder) if role is Role.AREAS else _RECORDS
    return {"not_stored": "a function of your own" if callable(value) else "an object in memory"}


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _stored(data: Any, folder: Path) -> dict[str, Any]:
    if hasattr(data, "crs"):
        return {"not_stored": "a map in memory"}
    if data.size > _MOST_CELLS:
        return {"not_stored": f"a table in memory of more than {_MOST_CELLS:,} cells"}
    if isinstance(data, np.ndarray):
        return {"array": _encoded(data.tolist(), folder)}
    levels = range(data.index.nlevels)
    index = [_column(data.index.get_level_values(level).to_series(), folder) for level in levels]
    if isinstance(data, pd.Series):
        return {"series": _column(data, folder), "index": index}
    return {"table": [_column(values, folder) for _, values in data.items()], "index": index}


def _column(values: pd.Series, folder: Path) -> dict[str, Any]:
    dated = values.dtype.kind == "M"
    cells = (values.astype(str) if dated else values.astype(object)).tolist()
    column = {
        "name": _encoded(values.name, folder),
        "type": str(values.dtype),
        "values": _encoded([None if gap else c for c, gap in zip(cells, values.isna(), strict=True)], folder),
    }
    if isinstance(values.dtype, pd.CategoricalDtype):
        column |= {"categories": _encoded(values.cat.categories, folder), "ordered": values.cat.ordered}
    return column
