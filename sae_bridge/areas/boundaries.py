"""A map's polygons, and the join of areas to them."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sae_bridge.areas.map_files import is_map as is_map
from sae_bridge.areas.map_files import read_layers
from sae_bridge.areas.names import Corrections, NameMatch, corrections_for, match_names
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.spellings import fold, unpadded
from sae_bridge.files.tables import Table, as_labels, column, label, warn_of_doubts
from sae_bridge.flags import doubt

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def read_boundaries(
    path: "str | os.PathLike[str] | GeoDataFrame", *, layer: str | None = None
) -> "GeoDataFrame":
    """The polygons of a GeoJSON file, GeoPackage or shapefile, zipped or not, in their own projection.

    Invalid polygons are repaired. `layer` names one of several layers. Notes are in `.attrs["notes"]`.
    """
    frame, _, notes = _polygons(_only(read_layers(path, "the map", layer)))
    frame.attrs["notes"] = notes
    warn_of_doubts(notes)
    return frame


def _only(layers: list[Table]) -> Table:
    if len(layers) > 1:
        raise InputError(
            f"There are several layers: {listing((table.name for table in layers), 10)}. Choose one with "
            "read_boundaries(path, layer=...), or save it in a file of its own."
        )
    return layers[0]


def _polygons(layer: Table) -> Table:
    """Valid polygons only, with a projection where one can be told."""
    import shapely

    frame, name, notes = layer.frame, layer.name, list(layer.notes)
    shapes = np.array(frame.geometry.array)
    invalid = ~shapely.is_valid(shapes) & (shapely.get_dimensions(shapes) == 2)
    if invalid.any():
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        notes.append(f"{name}: {counted(int(invalid.sum()), 'invalid polygon')} repaired.")
    for place in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[place])
        shapes[place] = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    usable = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    if not usable.any():
        raise InputError(f"There are no polygons in {name}. Give the areas' boundaries, not points or lines.")
    if not usable.all():
        notes.append(f"{name}: {counted(int((~usable).sum()), 'feature')} with no polygon left out.")
    frame = frame.set_geometry(shapes, crs=frame.crs)[usable].reset_index(drop=True)
    if frame.geometry.name != "geometry":
        frame = frame.rename_geometry("geometry")
    # A GeoPackage with no projection declares an "undefined" one.
    if frame.crs is not None and frame.crs.is_engineering:
        frame = frame.set_crs(None, allow_override=True)
    degrees = (np.abs(frame.total_bounds) <= [360, 90.1, 360, 90.1]).all()
    if frame.crs is None and degrees:
        frame = frame.set_crs(4326)
        notes.append(f"{name} names no projection, and was taken as longitude and latitude.")
    elif frame.crs is not None and frame.crs.is_geographic and not degrees:
        frame = frame.set_crs(None, allow_override=True)
        notes.append(f"{name} should be in degrees but is not, so its projection is unknown.")
    return Table(frame, name, tuple(notes))


def named_polygons(source: Any, key: str | None, areas: Iterable[str] = ()) -> Table:
    """One row a name, as `name` and `geometry`. `key` defaults to the column that best matches `areas`."""
    layers = read_layers(source, "the map")
    wanted = set(areas)
    if key is None:
        layer, key = _best_column(layers, wanted)
    else:
        having = [t for t in layers if str(key).casefold() in (str(c).casefold() for c in t.frame)]
        # The finer levels of a set of boundaries repeat the names of the coarser.
        layer = min(having or layers, key=lambda table: len(table.frame))
    frame, name, found = _polygons(layer)
    notes = list(found) + [f"Of {len(layers)} layers, {name} was used."] * (len(layers) > 1)
    names = as_labels(column(Table(frame.rename(columns=str), name), str(key), "the areas' names"))
    if names.isna().any():
        notes.append(f"{name}: {counted(int(names.isna().sum()), 'polygon')} with no {key} left out.")
    frame = frame[["geometry"]].assign(name=names.astype(object))[~names.isna()]
    if frame.empty:
        raise InputError(f"Column {key!r} of {name} is blank. Name the column that holds the areas' names.")
    if repeated := frame["name"][frame["name"].duplicated()].unique().tolist():
        frame = frame.dissolve("name", sort=False, as_index=False)
        notes.append(
            f"{name}: polygons that share a name were taken as one area: {listing(map(repr, repeated))}. "
            "If they are different areas, use a column that tells them apart."
        )
    return Table(frame[["name", "geometry"]].reset_index(drop=True), name, tuple(notes))


def _best_column(layers: list[Table], wanted: set[str]) -> tuple[Table, str]:
    """The column with most of the names. Two that match as well but place them differently are refused."""
    scored = _scored(layers, wanted, fold)
    padless = _scored(layers, wanted, unpadded) if any(map(str.isdecimal, wanted)) else []
    if not any(score[0] for score, *_ in scored):
        scored, padless = padless, []
    best = max((score for score, *_ in scored), default=(0, 0))
    if best[0] == 0:
        first = layers[0].frame.drop(columns=layers[0].frame.geometry.name).head(1)
        examples = listing((f"{field} ({label(v)})" for field in first for v in first[field]), 12)
        raise InputError(
            f"No column of {layers[0].name} holds any of the areas' names. Its columns are: "
            f"{examples or 'none'}. Use a map of these areas, or name the column with map_key and match the "
            "names with map_names."
        )
    tied = [entry for entry in scored if entry[0] == best]
    # A district's name may also be its province's: the column that repeats fewest is the district's.
    fewest = min(sum(map(bool, placed)) for *_, placed in tied)
    tied = [entry for entry in tied if sum(map(bool, entry[3])) == fewest]
    if any(placed != tied[0][3] for *_, placed in tied):
        raise InputError(
            f"Columns {listing(repr(entry[2]) for entry in tied)} of {tied[0][1].name} match the areas "
            "equally well, but place them differently. Name one with map_key, or drop the others from the "
            "map."
        )
    _, layer, field, _ = tied[0]
    notes = [*layer.notes, f"The areas' names are in column {field!r} of {layer.name}."]
    if field.casefold() in ("fid", "objectid", "objectid_1", "ogc_fid"):
        text = f"Column {field!r} of {layer.name} usually numbers the polygons, and may match by chance."
        notes.append(doubt(f"{text} If it does hold the areas' codes, name it with map_key."))
    # Row numbers can match codes exactly, while the true column has leading zeros.
    own = {title: (score, placed) for score, table, title, placed in padless if table is layer}
    rivals = [t for t, (score, placed) in own.items() if score >= own[field][0] and placed != own[field][1]]
    if rivals:
        notes.append(
            doubt(
                f"Without leading zeros, column {rivals[0]!r} of {layer.name} matches the areas as well as "
                f"{field!r}, but places them differently. Name the right one with map_key."
            )
        )
    return layer._replace(notes=tuple(notes)), field


def _scored(
    layers: list[Table], names: set[str], key_of: Callable[[str], str]
) -> list[tuple[tuple[int, int], Table, str, list[str]]]:
    """For each column: how many names it has in how few rows, its layer, its title, and each row's name."""
    wanted, scored = set(map(key_of, names)), []
    for layer in layers:
        for field in layer.frame.columns.drop(layer.frame.geometry.name):
            keys = [key_of(label(value)) for value in layer.frame[field]]
            placed = [key if key in wanted else "" for key in keys]
            scored.append(((len(set(placed) - {""}), -len(keys)), layer, str(field), placed))
    return scored


@dataclass(frozen=True)
class MapMatch:
    """`polygons` has every polygon: its `name`, its `area` in the data or None, and its `geometry`."""

    polygons: "GeoDataFrame"
    names: NameMatch
    notes: tuple[str, ...]


def match_map(
    areas: Iterable[object], map: Any, key: str | None = None, corrections: Corrections | None = None
) -> MapMatch:
    """Join areas to polygons by name. What is left over on either side is in the notes, never guessed."""
    labels = [label(area) for area in areas]
    wishes = {} if corrections is None else corrections_for(labels, corrections, "the data")[0]
    polygons, name, found = named_polygons(map, key, (wishes.get(area, area) for area in labels))
    names = match_names(labels, polygons["name"], corrections=corrections, sides=("the data", name))
    area_of = {theirs: ours for ours, theirs in names.pairs.items()}
    polygons.insert(1, "area", pd.Series([area_of.get(own) for own in polygons["name"]], dtype=object))
    return MapMatch(polygons, names, (*found, *names.notes, *filter(None, [names.leftovers()])))
