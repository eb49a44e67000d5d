"""The flags that the commands share, and what every command does with its result."""

import functools
import inspect
import os
import re
import sys
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sae_bridge.errors import InputError, SetupError

if TYPE_CHECKING:
    from sae_bridge.result import Result

_R_DISAGREES = 1
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


# These two run before the analysis, so that a slip of the hand doesn't cost a long run.
def _writable(folder: Path | None) -> Path | None:
    if folder is None:
        return None
    folder = folder.expanduser()
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"--out needs a folder, and {nearest} is a file. Give another name.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise SetupError(f"You may not write to {nearest}. Give another folder with --out.")
    return folder


def _existing(path: Path | None) -> Path | None:
    if path is not None and not path.expanduser().exists():
        raise InputError(f"There is no file {path}. Check its name and folder.")
    return path and path.expanduser()


Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        callback=_writable,
        help="Write report.html, estimates.csv, a workbook and run.json to this folder.",
    ),
]
Map = Annotated[
    Path | None,
    typer.Option(
        "--map",
        metavar="FILE",
        callback=_existing,
        help="The areas' boundaries: GeoJSON, GeoPackage or a shapefile, which may be zipped.",
    ),
]
MapKey = Annotated[
    str | None,
    typer.Option(
        "--map-key", metavar="COLUMN", help="The map's column of area names. By default, the best match."
    ),
]
CheckR = Annotated[bool, typer.Option("--check-r", help="Recompute the result in R and compare.")]
_MapNames = Annotated[
    Path | None,
    typer.Option(
        "--map-names",
        metavar="FILE",
        callback=_existing,
        help="Corrections for names that differ on the map. Two columns: the data's name, the map's name.",
    ),
]

#: The value of --map-names in the running command.
map_names: ContextVar[Path | None] = ContextVar("map_names", default=None)


def with_map_names(command: Callable[..., None]) -> Callable[..., None]:
    """Give --map-names to a command that has --map. `deliver` finds its value."""
    signature = inspect.signature(command, eval_str=True)
    if "map_key" not in signature.parameters:
        return command

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        token = map_names.set(flags.pop("map_names"))
        try:
            command(**flags)
        finally:
            map_names.reset(token)

    flags = list(signature.parameters.values())
    place = list(signature.parameters).index("map_key")
    flags.insert(place + 1, flags[place].replace(name="map_names", annotation=_MapNames, default=None))
    run.__signature__ = signature.replace(parameters=flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def say(text: str, *, error: bool = False) -> None:
    """Print text as it is. If the reader has gone, as after `| head`, the run still saves its files."""
    stream = sys.stderr if error else sys.stdout
    try:
        print(_CONTROL_CHARACTERS.sub("", text), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def deliver(
    result: "Result",
    *,
    out: Path | None = None,
    map: Any = None,
    map_key: str | None = None,
    check_r: bool = False,
) -> None:
    """Print a result, check it in R if asked, and save it. The files are written even if R fails."""
    from sae_bridge.result import as_text

    say(as_text(result))
    check: Any = None
    if check_r:
        from sae_bridge.rcheck import cross_check

        try:
            check = cross_check(result)
            say(f"\n{check!r}")
        except (InputError, SetupError) as error:
            check = error
    if out is not None:
        from sae_bridge.report import write

        saved = write(result, out, map=map, map_key=map_key, map_names=map_names.get(), check=check)
        say("\n".join(["", *saved.notes, f"Open {out / 'report.html'}. The tables are beside it."]))
    elif map is not None:
        say("\nTo see the map, add --out DIR and open report.html there.")
    if isinstance(check, Exception):
        raise SetupError(f"The result above stands, but it was not checked in R. {check}")
    if check is not None and not check.agrees:
        raise typer.Exit(_R_DISAGREES)
