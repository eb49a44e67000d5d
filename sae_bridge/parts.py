"""Finds the parts of each analysis by their file names, and loads them only when they are used.

A folder may have `keywords`, `command`, `report`, `r_check`, `r_calls` and `examples`. So the shared code
names no analysis, and a new one needs no entry in any list.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_PACKAGE = Path(__file__).parent


def every(part: str) -> list[ModuleType]:
    """The modules of that name, from all folders."""
    paths = sorted(path.relative_to(_PACKAGE).with_suffix("") for path in _PACKAGE.rglob(f"{part}.py"))
    return [import_module(".".join([__package__, *path.parts])) for path in paths]


def part_of(result: Any, part: str) -> Any:
    """The module of that name nearest to a result's class, in its folder or one above. Else None."""
    folder = type(result).__module__
    while (folder := folder.rpartition(".")[0]).startswith(f"{__package__}.analyses."):
        if find_spec(f"{folder}.{part}"):
            return import_module(f"{folder}.{part}")
    return load(result._parts[part]) if part in getattr(result, "_parts", ()) else None


def load(name: str) -> Any:
    """A module of this package, or a `module:member`."""
    return resolve_name(f"{__package__}.{name}{'' if ':' in name else ':'}")
