"""What every command does with its result, and the flags that say so."""

import errno
import inspect
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sae_bridge.cli.flags import Flags, option
from sae_bridge.errors import InputError, SetupError
from sae_bridge.options.shared import REPORT, checked_title

if TYPE_CHECKING:
    from sae_bridge.result import Result

_R_DISAGREES = 1
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


# These checks run before the analysis, so that a mistyped path does not waste a long run.
def _writable(folder: Path | None) -> Path | None:
    if folder is None:
        return None
    folder = folder.expanduser()
    nearest = next(filter(os.path.exists, (folder.absolute(), *folder.absolute().parents)), None)
    if nearest is None:
        raise InputError(f"There is no drive {folder.absolute().anchor}. Connect it, or give another folder.")
    if not nearest.is_dir():
        raise InputError(f"The output needs a folder, and {nearest} is a file. Give another name.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise SetupError(f"You may not write to {nearest}. Give another folder.")
    return folder


def _existing(path: Path | None) -> Path | None:
    if path is not None and not os.path.exists(path.expanduser()):
        raise InputError(f"There is no file {path}. Check its name and folder.")
    return path and path.expanduser()


def _title(text: str | None) -> str | None:
    return checked_title(text)


def _folder(text: str) -> Any:
    return typer.Option(metavar="DIR", callback=_writable, help=text)


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", callback=_existing, help=text)


@dataclass(frozen=True)
class Output:
    """Each field is a flag."""

    out: Annotated[
        Path | None, _folder("Write report.html, estimates.csv, a workbook and run.json to this folder.")
    ] = None
    title: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", callback=_title, help="The report's title, such as the country and the survey."
        ),
    ] = None
    map: Annotated[
        Path | None,
        _file(
            "The areas' boundaries: GeoJSON, GeoPackage or a shapefile, which may be zipped. With survey "
            "files, it also places --coordinates and lists unsampled areas."
        ),
    ] = None
    map_key: Annotated[
        str | None, option("COLUMN", "The map's column of area names. By default, the best match.")
    ] = None
    map_names: Annotated[
        Path | None,
        _file("Corrections for names that differ on the map. Two columns: the data's name, the map's name."),
    ] = None
    suppress: Annotated[
        int | None,
        typer.Option(
            metavar="NUMBER",
            min=0,
            help="Withhold from --out what rests on fewer records than this (3). 0 withholds nothing.",
        ),
    ] = None
    check_r: Annotated[bool, typer.Option("--check-r", help="Recompute the result in R and compare.")] = False
    export_r: Annotated[
        Path | None,
        _folder(
            "Write the records, an R script and the result to this folder, to repeat the check in R alone."
        ),
    ] = None

    def with_map(self, options: dict[str, Any]) -> dict[str, Any]:
        """`--neighbours map` means --map. Where they come from a map, --map-key and --map-names apply."""
        from sae_bridge.areas.boundaries import is_map

        if names_the_map(options.get("neighbours")):
            if self.map is None:
                raise InputError("--neighbours map takes the neighbours from --map. Give that too.")
            options = options | {"neighbours": self.map}
        if "neighbours" not in options or not is_map(options["neighbours"]):
            return options
        return options | {"map_key": self.map_key, "map_names": self.map_names}

    def deliver(self, result: "Result", summary: str | None = None) -> None:
        """Print a result or its `summary`, check it in R if asked, and save it, whatever becomes of R."""
        from sae_bridge.result import as_text

        say(summary or as_text(result))
        check: Any = None
        stopped = False
        if self.check_r:
            from sae_bridge.rbridge.bridge import cross_check

            try:
                check = cross_check(result)
                say(f"\n{check!r}")
            except (InputError, SetupError) as error:
                check = error
            except KeyboardInterrupt:
                check, stopped = SetupError("The check in R was interrupted."), True
                say(f"\n{check}{' The result is saved without it.' if self.out else ''}", error=True)
        if self.out is not None:
            from sae_bridge.report.run.saving import write

            given = {name: value for name in REPORT if (value := getattr(self, name)) is not None}
            saved = write(result, self.out, **given, check=check)
            say("\n".join(["", *saved.notes, f"Open {self.out / 'report.html'}. The tables are beside it."]))
        elif self.map is not None:
            say("\nTo see the map, add --out DIR and open report.html there.")
        if stopped:
            raise KeyboardInterrupt
        if self.export_r is not None:
            from sae_bridge.rbridge.bridge import export_to_r

            export_to_r(result, self.export_r)
            say(f"The check for R is in {self.export_r}.")
        if isinstance(check, Exception):
            raise SetupError(f"The result above stands, but it was not checked in R. {check}")
        if check is not None and check.table.empty and not check.failures:
            raise SetupError("The result above stands, but it was not checked: R has no reference for it.")
        # A result may itself be a check: a validation, or the rerun of a saved one.
        if not all(getattr(each, "agrees", True) for each in (result, check)):
            raise typer.Exit(_R_DISAGREES)


def names_the_map(value: object) -> bool:
    """Whether a flag that takes a file was given the word `map`, and no file has that name."""
    return isinstance(value, str) and value.casefold() == "map" and not os.path.isfile(value)


def output_flags(*, maps: bool = True, checks: bool = True) -> Flags:
    """The flags of an `Output`."""
    without = (
        *(() if maps else ("map", "map_key", "map_names")),
        *(() if checks else ("check_r", "export_r")),
    )
    return Flags([p for p in inspect.signature(Output).parameters.values() if p.name not in without], Output)


def command_line(lines: Sequence[Sequence[object]]) -> str:
    """A command to paste, from the words of each line. On Windows a backslash continues no line."""
    words = [[str(word) for word in line] for line in lines]
    if sys.platform == "win32":
        return subprocess.list2cmdline([word for line in words for word in line])
    return " \\\n    ".join(map(shlex.join, words))


def say(text: str, *, error: bool = False) -> None:
    """Print text as it is. If the reader has gone, as after `| head`, the run still saves its files."""
    stream = sys.stderr if error else sys.stdout
    try:
        print(_CONTROL_CHARACTERS.sub("", text), file=stream, flush=True)
    except OSError as fault:
        # A closed pipe gives EINVAL on Windows, and a closed terminal gives EIO.
        if not isinstance(fault, BrokenPipeError) and fault.errno not in (errno.EINVAL, errno.EIO):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
