"""What a result was computed from, so that a run can be saved and repeated."""

import hashlib
import os
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.options.option import Data, Role
from sae_bridge.options.shared import REPORT
from sae_bridge.options.table import OPTIONS

# The files beside a shapefile that hold its attributes and projection.
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class SheetPath:
    """A path that also names the sheet, R object or file in a zip that is meant: a command's --sheet."""

    path: Path
    sheet: str

    def __fspath__(self) -> str:
        return os.fspath(self.path)


@dataclass(frozen=True)
class InputFile:
    """A file as it was when it was read."""

    path: Path
    sha256: str
    sheet: str | None = None

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "InputFile":
        whole = Path(path).expanduser().resolve()
        parts = [whole]
        if whole.suffix.lower() == ".shp":
            endings = [end.upper() if whole.suffix.isupper() else end for end in _SHAPEFILE_PARTS]
            parts += [whole.with_suffix(end) for end in endings if whole.with_suffix(end).is_file()]
        digest = hashlib.sha256()
        for part in parts:
            with part.open("rb") as stream:
                while block := stream.read(1 << 20):
                    digest.update(block)
        return cls(whole, digest.hexdigest(), path.sheet if isinstance(path, SheetPath) else None)


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a public function: `function(**inputs, **options)` repeats it.

    `inputs` are the arguments that hold data. A path is kept as an `InputFile`, and anything that
    has a `call` of its own (Births, a result) as that `Call`. `options` are plain values.
    A method of a result is named with a leading dot, and takes that result as the input `self`.
    """

    function: str
    inputs: Mapping[str, Any]
    options: Mapping[str, Any]

    @classmethod
    def of(cls, function: str, *arguments: Mapping[str, Any]) -> "Call":
        """From a function's arguments by keyword. Those that only say how to run it are left out."""
        table, inputs, options = REPORT if function == "report" else OPTIONS[function], {}, {}
        for name, value in (pair for part in arguments for pair in part.items()):
            if isinstance(table[name].kind, Data):
                if value is not None:
                    inputs[name] = _snapshot(value)
            elif table[name].role is not Role.RUNNING:
                options[name] = value
        return cls(function, inputs, options)


def _snapshot(value: Any) -> Any:
    if (
        type(value) is pd.DataFrame
        and len(value) == value.shape[1]
        and set(value.dtypes) == {np.dtype(float)}
    ):
        # pandas would transpose a matrix in memory as it copies it, which takes several times as long.
        copy = pd.DataFrame(value.to_numpy().copy("K"), value.index.copy(), value.columns.copy(), copy=False)
        copy.attrs = deepcopy(value.attrs)
        return copy
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray):
        return value.copy()
    if isinstance(value, str | os.PathLike):
        return InputFile.of(value) if os.path.isfile(os.path.expanduser(value)) else value
    if isinstance(getattr(value, "call", None), Call):
        return value.call
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        # Pairs and lists of names are data, even where a name happens to be a file's.
        return [item if isinstance(item, str | list | tuple) else _snapshot(item) for item in value]
    return value
