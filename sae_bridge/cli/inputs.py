"""The survey files on a command line, their reader's flags, and what --map adds to them."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import sae_bridge
from sae_bridge.cli.flags import Flags, flagged_rows, parameter, spelled, value_of
from sae_bridge.cli.output import Output, names_the_map
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.options.option import REQUIRED
from sae_bridge.options.table import OPTIONS


@dataclass(frozen=True)
class Inputs:
    """`flags` are those that were given: each once, or once for each file."""

    reader: str
    files: list[Path]
    flags: dict[str, list[Any]]

    def keywords(self, place: int = 0) -> dict[str, Any]:
        """The reader's keywords for one of the files. A value of 'none' skips that file."""
        keywords = {}
        for name, texts in self.flags.items():
            if len(texts) not in (1, len(self.files)):
                raise InputError(
                    f"{spelled(name)} is given {len(texts)} times for {counted(len(self.files), 'file')}. "
                    "Give it once, or once for each file."
                )
            text, row = texts[place if len(texts) > 1 else 0], OPTIONS[self.reader][name]
            if (word := str(text).casefold()) in row.words:
                keywords[name] = row.words[word]
            elif word not in ("none", ""):
                keywords[name] = value_of(name, row, text)
        return keywords

    def read(self, **more: Any) -> list[Any]:
        """Each file, in the order given."""
        keywords, read = list(map(self.keywords, range(len(self.files)))), getattr(sae_bridge, self.reader)
        return [read(file, **own, **more) for file, own in zip(self.files, keywords, strict=True)]


def files_of(reader: str, help: str, *, without: Collection[str] = (), optional: bool = False) -> Flags:
    """The FILE argument, and the flags of a reader such as `read_births`. The command gets `Inputs`."""

    def collect(files: list[Path] | None, **values: Any) -> Inputs:
        given = {name: [v] if isinstance(v, bool) else v for name, v in values.items() if v}
        return Inputs(reader, files or [], given)

    files = inspect.Parameter(
        "files",
        inspect.Parameter.KEYWORD_ONLY,
        default=None if optional else REQUIRED,
        annotation=Annotated[list[Path], typer.Argument(metavar="FILE...", help=help, show_default=False)],
    )
    rows = flagged_rows([reader], without)
    return Flags([files, *(parameter(name, row, repeated=True) for name, row in rows.items())], collect)


# Each must have a row for every area, so the map may add none.
_BY_AREA = ("areas", "covariates", "population", "sizes", "auxiliary_means", "benchmark")


def run_with_map(run: Callable[..., Any], inputs: Inputs, options: dict[str, Any], output: Output) -> Any:
    """`run(surveys, **options)`, with the map standing in for the files that were not given."""
    surveys = placed_on_map(inputs, output).read()
    may_add = output.map is not None and _may_add_areas(options)
    options = output.with_map(options)
    added: list[str] = []
    if str(options.get("areas", "")).casefold() == "none":
        del options["areas"]
    elif names_the_map(options.get("areas")):
        options["areas"], added = _listed(surveys, output, asked=True)
    elif may_add:
        areas, added = _listed(surveys, output, asked=False)
        options |= {"areas": areas} if added else {}
    result = run(surveys, **options)
    if not added:
        return result
    note = (
        f"The rows for {counted(len(added), 'area')} with no sample came from the map: {listing(added)}. "
        "To leave them out, give --areas none."
    )
    return replace(result, notes=(*result.notes, note))


def placed_on_map(inputs: Inputs, output: Output) -> Inputs:
    """--map is the boundaries of each file that has --coordinates, and --map-key its column of names."""
    if output.map is None or "coordinates" not in inputs.flags or "boundaries" in inputs.flags:
        return inputs
    placed = ["coordinates" in inputs.keywords(place) for place in range(len(inputs.files))]
    flags = {"boundaries": [str(output.map) if own else "none" for own in placed]}
    if output.map_key is not None and all(placed):
        flags["area"] = [output.map_key]
    return replace(inputs, flags=flags | inputs.flags)


def _may_add_areas(options: dict[str, Any]) -> bool:
    words = ("nation", "region", "none")
    tables = [name for name in _BY_AREA if options.get(name, "none") not in words]
    return not tables and ("neighbours" not in options or names_the_map(options["neighbours"]))


def _listed(surveys: Sequence[Any], output: Output, *, asked: bool) -> tuple[Any, list[str]]:
    from sae_bridge.estimators.inputs.mapped import areas_of_map

    if output.map is None:
        raise InputError("--areas map takes the areas from --map. Give that too.")
    try:
        return areas_of_map(surveys, output.map, output.map_key, output.map_names)
    except InputError:
        if asked:
            raise
        return None, []  # the report says which names the map lacks
