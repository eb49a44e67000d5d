"""`result.save()` and `--out`."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from sae_bridge.errors import InputError, counted
from sae_bridge.files.writing import not_written
from sae_bridge.notes import collecting, note, noted
from sae_bridge.options.shared import REPORT, checked_title
from sae_bridge.parts import part_of
from sae_bridge.provenance import Call, InputFile
from sae_bridge.rbridge.agreement import CrossCheck
from sae_bridge.report.figures import style
from sae_bridge.report.html.page import page
from sae_bridge.report.layers import Layer, topics
from sae_bridge.report.maps import panels
from sae_bridge.report.run import sheets
from sae_bridge.report.run.folder import RUN_FILE, checksum, publish, sealed
from sae_bridge.report.run.record import leaves, run_json
from sae_bridge.report.story import layers_of, story_of
from sae_bridge.result import Result

if TYPE_CHECKING:
    from sae_bridge.report.maps.atlas import Atlas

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
    return Saved(folder, noted())


def _atlas(layers: Sequence[Layer], map: Any, key: str | None, corrections: Any) -> "Atlas | None":
    from sae_bridge.report.maps.atlas import Atlas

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


def _map_files(atlas: "Atlas", layers: Sequence[Layer], title: str | None, when: str) -> dict[str, bytes]:
    from sae_bridge.report.figures.maps import maps

    names = ["estimates"] if len(layers) == 1 else ["_".join(map(str, x.keys.values())) for x in layers]
    files = {"estimates.gpkg": sheets.as_geopackage(names, map(atlas.with_rows, layers))}
    leads = [topic[0] for topic in topics(layers)]
    for place, lead in enumerate(leads[:_MOST_MAPS]):
        dated = not when or lead.keys.keys() & {"year", "occasion"}
        titles = [*filter(None, [title]), lead.title if dated else f"{lead.title}, {when}"]
        picture = style.rendered(maps(atlas, panels.estimate_and_uncertainty(lead), *titles), "png", dpi=200)
        files.setdefault("map.png", picture)
        if len(leads) > 1:
            keys = (str(v) for key, v in lead.keys.items() if key != "method")
            name = "-".join(["map", *re.findall(r"[^\W_]+", " ".join(keys).lower())])[:60]
            files[f"{name}{f'-{place + 1}' if f'{name}.png' in files else ''}.png"] = picture
    if atlas.match.names.left_only:
        files[_NAMES_TO_FIX] = sheets.as_csv(atlas.match.names.template())
    return files
