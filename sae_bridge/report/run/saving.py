"""`result.save()` and `--out`: a run's files, put in a folder without harm to any other file."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from sae_bridge.errors import InputError, counted
from sae_bridge.files.writing import drafting, not_written
from sae_bridge.notes import Topic, collecting, is_about, note, noted
from sae_bridge.options.shared import REPORT, checked_title
from sae_bridge.parts import part_of
from sae_bridge.provenance import Call, InputFile
from sae_bridge.rbridge.agreement import CrossCheck
from sae_bridge.report import style
from sae_bridge.report.layers import Layer, topics
from sae_bridge.report.maps import Atlas, estimate_and_uncertainty
from sae_bridge.report.page import page
from sae_bridge.report.plotting import draw_maps
from sae_bridge.report.run import sheets
from sae_bridge.report.run.record import RUN_FILE, checksum, leaves, run_json, saved_files, sealed
from sae_bridge.report.story import layers_of, story_of
from sae_bridge.result import Result

_NAMES_TO_FIX = "unmatched-names.csv"
_MOST_MAPS = 30


class Saved(NamedTuple):
    """Where the files are, and what was noticed in writing them."""

    folder: Path
    notes: tuple[str, ...]


def save(result: Result, folder: str | os.PathLike[str], **options: Any) -> Path:
    """As `write`, returning the folder."""
    for name in options.keys() - {"map", "map_key", "map_names", "title", "check", "suppress"}:
        raise InputError(
            f"save has no option {name!r}. It takes title, map, map_key, map_names, check and suppress."
        )
    return write(result, folder, **options).folder


@collecting()
def write(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    map: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
    title: str | None = None,
    check: CrossCheck | Exception | None = None,
    suppress: int = REPORT["suppress"].default,
) -> Saved:
    """Every file is made in memory first. `check` is R's answer, or the error that kept R from giving one."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"Give the name of a folder to save in, not {folder!r}.")
    if not isinstance(check, CrossCheck | Exception | None):
        raise InputError("check= takes the result of cross_check(result).")
    folder, title = Path(folder).expanduser(), checked_title(title)
    result = result.withheld(suppress)
    if isinstance(check, CrossCheck):
        check = check.withheld(suppress)
    layers = layers_of(result)
    atlas = None if map is None else _atlas(layers, map, map_key, map_names)

    tables = result.tables() | ({"cross_check": check.table} if isinstance(check, CrossCheck) else {})
    files = {f"{name}.csv": sheets.as_csv(table) for name, table in tables.items()}
    if any(sheets.has_formula(table) for table in tables.values()):
        note("In the CSV files, text that a spreadsheet would run as a formula follows an apostrophe.")
    overview = result.overview()
    about = dict.fromkeys([*filter(None, [title]), overview.title, *overview.facts, *result.notes, *noted()])
    files["estimates.xlsx"] = sheets.as_workbook(tables, [topic[0] for topic in topics(layers)], list(about))
    with style.house_style():
        if atlas is not None:
            try:
                files |= _map_files(atlas, layers, title, story_of(result).when)
            except OSError as error:
                raise not_written(folder, error) from error
        if figure_files := getattr(part_of(result, "report"), "figure_files", None):
            files |= figure_files(result)
        files["report.html"] = page(result, layers, atlas, check, title).encode(errors="replace")

    settings = {"map_key": map_key, "title": title, "suppress": suppress}
    report = Call.of("report", {"map": map, "map_names": map_names}, settings)
    corrections = report.inputs.get("map_names")
    if isinstance(corrections, InputFile) and corrections.path == (folder / _NAMES_TO_FIX).resolve():
        files.pop(_NAMES_TO_FIX, None)  # half filled in, and now the user's own
    checksums = {name: checksum(content) for name, content in files.items()}
    files[RUN_FILE] = sealed(run_json(result.call, folder, {**report.inputs, **report.options}, checksums))
    inputs = [v.path for call in (result.call, report) for _, v in leaves(call) if isinstance(v, InputFile)]
    publish(folder, files, inputs=inputs)
    return Saved(folder, (*(text for text in result.notes if is_about(text, Topic.SAVED)), *noted()))


def _atlas(layers: Sequence[Layer], map: Any, key: str | None, corrections: Any) -> Atlas | None:
    if not layers or layers[0].ordered:
        note("The map is not drawn: this result has no estimates by area.")
        return None
    atlas = Atlas.of(layers, map, key, corrections)
    note(*atlas.match.notes)
    if absent := atlas.match.names.left_only:
        note(
            f"To put the other {counted(len(absent), 'area').removeprefix('1 ')} on the map, fill in the "
            f"column `map` of {_NAMES_TO_FIX}, and give that file as --map-names (map_names= in Python)."
        )
    return atlas


def _map_files(atlas: Atlas, layers: Sequence[Layer], title: str | None, when: str) -> dict[str, bytes]:
    names = ["estimates"] if len(layers) == 1 else ["_".join(map(str, x.keys.values())) for x in layers]
    files = {"estimates.gpkg": sheets.as_geopackage(names, map(atlas.with_rows, layers))}
    leads = [topic[0] for topic in topics(layers)]
    for place, lead in enumerate(leads[:_MOST_MAPS]):
        dated = not when or lead.keys.keys() & {"year", "occasion"}
        titles = [*filter(None, [title]), lead.title if dated else f"{lead.title}, {when}"]
        picture = style.rendered(draw_maps(atlas, estimate_and_uncertainty(lead), *titles), "png", dpi=200)
        files.setdefault("map.png", picture)
        if len(leads) > 1:
            keys = (str(v) for key, v in lead.keys.items() if key != "method")
            name = "-".join(["map", *re.findall(r"[^\W_]+", " ".join(keys).lower())])[:60]
            files[f"{name}{f'-{place + 1}' if f'{name}.png' in files else ''}.png"] = picture
    if atlas.match.names.left_only:
        files[_NAMES_TO_FIX] = sheets.as_csv(atlas.match.names.template())
    return files


def publish(folder: Path, files: Mapping[str, bytes], *, inputs: Collection[Path]) -> None:
    """Replace the earlier run's files by `files`.

    Only a file that we wrote, and that nobody has edited since, is ever deleted.
    """
    way: dict[str, str | None] = {}

    def make_way(names: Collection[str]) -> dict[str, str | None]:
        way.update(_in_the_way(folder, names, inputs))
        return way

    with drafting(folder, make_way, last=RUN_FILE) as draft:
        for name, content in files.items():
            (draft / name).write_bytes(content)
    note(*(f"{name} may hold work of yours, so it was kept as {to}." for name, to in way.items() if to))


def _in_the_way(folder: Path, files: Collection[str], inputs: Collection[Path]) -> dict[str, str | None]:
    """New names for the user's files that stand in the way, and None for our own."""
    earlier = saved_files(folder)
    way: dict[str, str | None] = {}
    # Only names found in the folder are touched, whatever the earlier run.json lists.
    for path in sorted(folder.iterdir()):
        # On Windows and macOS, Estimates.csv is in the way of estimates.csv.
        name = path.name.lower() if _same_file(path, folder / path.name.lower()) else path.name
        if name not in files and name not in earlier:
            continue
        if any(_same_file(path, source) for source in inputs):
            if name in files:
                raise InputError(
                    f"{path} is an input of this run, and the output would replace it. "
                    "Give another folder, or rename the input."
                )
        elif path.is_file() and checksum(path.read_bytes()) == earlier.get(name):
            way[path.name] = None
        else:
            names = (f"{path.stem}.kept-{number}{path.suffix}" for number in count(1))
            way[path.name] = next(aside for aside in names if not os.path.lexists(folder / aside))
    return way


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:  # absent, or just removed by another run
        return False
