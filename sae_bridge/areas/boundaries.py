"""A map's polygons, and the join of areas to them."""

import os
import re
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
from sae_bridge.files.tables import Table, as_labels, column, label
from sae_bridge.notes import collecting, note, noted, warn_of_doubts

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# The usual titles of a map's column of regions.
_REGIONS = re.compile(r"regi[oó]n|state|provin|estado|governorate|^(adm(in)? ?1|name 1|gid 1|dhsreg)", re.I)
# An area that shares its name, as "Obi (Benue)" or "Obi (polygon 4)".
_QUALIFIED = re.compile(r"(.+) \((.+)\)")


def read_boundaries(
    path: "str | os.PathLike[str] | GeoDataFrame", *, layer: str | None = None
) -> "GeoDataFrame":
    """The polygons of a map, in their own projection.

    Invalid polygons are repaired. Notes are in `.attrs["notes"]`.

    Parameters
    ----------
    path
        A GeoJSON file, GeoPackage or shapefile, zipped or not.
    layer
        One of several layers.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> len(sb.read_boundaries(country.save("files")["map"]))
    12
    """
    with collecting() as notes:
        frame, _ = _polygons(_only(read_layers(path, "the map", layer)))
    frame.attrs["notes"] = tuple(notes)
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

    frame, name = layer.frame, layer.name
    shapes = np.array(frame.geometry.array)
    invalid = ~shapely.is_valid(shapes) & (shapely.get_dimensions(shapes) == 2)
    if invalid.any():
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        note(f"{name}: {counted(int(invalid.sum()), 'invalid polygon')} repaired.")
    for place in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[place])
        shapes[place] = shapely.union_all(parts[shapely.get_dimensions(parts) == 2])
    usable = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    if not usable.any():
        raise InputError(f"There are no polygons in {name}. Give the areas' boundaries, not points or lines.")
    if not usable.all():
        note(f"{name}: {counted(int((~usable).sum()), 'feature')} with no polygon left out.")
    frame = frame.set_geometry(shapes, crs=frame.crs)[usable].reset_index(drop=True)
    if frame.geometry.name != "geometry":
        frame = frame.rename_geometry("geometry")
    # A GeoPackage with no projection declares an "undefined" one.
    if frame.crs is not None and frame.crs.is_engineering:
        frame = frame.set_crs(None, allow_override=True)
    degrees = (np.abs(frame.total_bounds) <= [360, 90.1, 360, 90.1]).all()
    if frame.crs is None and degrees:
        frame = frame.set_crs(4326)
        note(f"{name} names no projection, and was taken as longitude and latitude.")
    elif frame.crs is not None and frame.crs.is_geographic and not degrees:
        frame = frame.set_crs(None, allow_override=True)
        note(f"{name} should be in degrees but is not, so its projection is unknown.")
    return Table(frame, name)


def labelled_polygons(
    source: Any, key: str | None, areas: Iterable[str] = ()
) -> tuple["GeoDataFrame", np.ndarray, str]:
    """The polygons that have a name, their names, and the map's name.

    `key` defaults to the column that best matches `areas`.
    """
    layers = read_layers(source, "the map")
    wanted = set(areas)
    if key is None:
        layer, key = _best_column(
            layers, wanted | {found[1] for found in map(_QUALIFIED.fullmatch, wanted) if found}
        )
    else:
        having = [t for t in layers if str(key).casefold() in (str(c).casefold() for c in t.frame)]
        # The finer levels of a set of boundaries repeat the names of the coarser.
        layer = min(having or layers, key=lambda table: len(table.frame))
    frame, name = _polygons(layer)
    if len(layers) > 1:
        note(f"Of {len(layers)} layers, {name} was used.")
    names = as_labels(column(Table(frame.rename(columns=str), name), str(key), "the areas' names"))
    if names.isna().any():
        note(f"{name}: {counted(int(names.isna().sum()), 'polygon')} with no {key} left out.")
    if names.isna().all():
        raise InputError(f"Column {key!r} of {name} is blank. Name the column that holds the areas' names.")
    return frame[~names.isna()], np.array(names.dropna(), object), name


def namesakes_apart(
    polygons: "GeoDataFrame", names: np.ndarray, homes: pd.Series, nested: bool
) -> np.ndarray:
    """The polygons' names, where those of one name in different regions are told apart.

    The regions are the map's, or else `homes`: those of the clusters, by the position of their polygon.
    Polygons that touch are one area whatever their clusters' regions, unless areas are `nested` in those.
    """
    import shapely
    from scipy.sparse.csgraph import connected_components

    parents = [
        own.map(label).to_numpy()
        for title, own in polygons.items()
        if _REGIONS.search(str(title).replace("_", " ")) and own.nunique() < len(set(names))
    ]
    apart, shapes = names.copy(), np.array(polygons.geometry.array)
    for name in pd.unique(names[pd.Index(names).duplicated()]):
        rows = np.flatnonzero(names == name)
        if parent := [own[rows] for own in parents if len(set(own[rows])) > 1 and all(own[rows])]:
            apart[rows] = [f"{name} ({region})" for region in parent[0]]
            continue
        piece = connected_components(shapely.intersects(shapes[rows, None], shapes[rows]))[1]
        home = []
        for row, joined in zip(rows, piece, strict=True):
            voters = [row] if nested and row in homes.index else rows[piece == joined]
            home.append(next(iter(homes[homes.index.isin(voters)].mode()), ""))
        if len(set(home) - {""}) > 1:
            for _, own in pd.Series(rows).groupby(np.array(home)):
                apart[own] = f"{name} (polygon {'+'.join(map(str, polygons.index[own] + 1))})"
    if len(split := pd.unique(apart[apart != names])):
        note(f"Areas of one name in different regions are kept apart: {listing(split, 10)}.")
    _taken_as_one(apart)
    return apart


def as_named(polygons: "GeoDataFrame", names: np.ndarray, areas: Iterable[str]) -> np.ndarray:
    """Polygons that share a name take that of the area which says which of them it is."""
    own = names.copy()
    for found in filter(None, map(_QUALIFIED.fullmatch, set(areas) - set(names))):
        rows = np.flatnonzero([fold(name) == fold(found[1]) for name in names])
        numbers = found[2].removeprefix("polygon ").split("+") if found[2].startswith("polygon ") else []
        for row in rows if len(rows) > 1 else ():
            cells = map(label, polygons.iloc[row].drop("geometry"))
            if str(polygons.index[row] + 1) in numbers or fold(found[2]) in map(fold, cells):
                own[row] = found[0]
    return own


def _taken_as_one(names: np.ndarray) -> None:
    repeated = pd.unique(names[pd.Index(names).duplicated()])
    text = (
        f"Polygons that share a name were taken as one area: {listing(map(repr, repeated))}. If they are "
        "different areas, use a column that tells them apart."
    )
    if len(repeated):
        note(text)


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
    note(f"The areas' names are in column {field!r} of {layer.name}.")
    if field.casefold() in ("fid", "objectid", "objectid_1", "ogc_fid"):
        raise InputError(
            f"Column {field!r} of {layer.name} matches the areas best, but it usually numbers the polygons, "
            f"and may match by chance. If it does hold the areas' codes, give map_key={field!r}. Otherwise "
            "name the right column with map_key."
        )
    # Row numbers can match codes exactly, while the true column has leading zeros.
    own = {title: (score, placed) for score, table, title, placed in padless if table is layer}
    rivals = [t for t, (score, placed) in own.items() if score >= own[field][0] and placed != own[field][1]]
    if rivals:
        raise InputError(
            f"Without leading zeros, column {rivals[0]!r} of {layer.name} matches the areas as well as "
            f"{field!r}, but places them differently. Name the right one with map_key."
        )
    return layer, field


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


@collecting()
def match_map(
    areas: Iterable[object], map: Any, key: str | None = None, corrections: Corrections | None = None
) -> MapMatch:
    """Join areas to polygons by name. What is left over on either side is in the notes, never guessed."""
    labels = [label(area) for area in areas]
    wishes = {} if corrections is None else corrections_for(labels, corrections, "the data")
    wanted = [wishes.get(area, area) for area in labels]
    polygons, own, name = labelled_polygons(map, key, wanted)
    own = as_named(polygons, own, wanted)
    polygons = polygons[["geometry"]].assign(name=own)
    _taken_as_one(own)
    if len(set(own)) < len(own):
        polygons = polygons.dissolve("name", sort=False, as_index=False)
    polygons = polygons[["name", "geometry"]].reset_index(drop=True)
    names = match_names(labels, polygons["name"], corrections=corrections, sides=("the data", name))
    area_of = {theirs: ours for ours, theirs in names.pairs.items()}
    polygons.insert(1, "area", pd.Series([area_of.get(each) for each in polygons["name"]], dtype=object))
    note(*names.notes, names.leftovers())
    return MapMatch(polygons, names, noted())
