"""A result's areas on a map, whose outlines are equal in area, simplified, and on a grid of integers."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from sae_bridge.areas.boundaries import MapMatch, match_map
from sae_bridge.errors import InputError
from sae_bridge.report.layers import Layer

if TYPE_CHECKING:
    from geopandas import GeoSeries

WIDTH = 4000
LETTER_HEIGHT = 84
_TALLEST = 4400
_BORDER = 20
# Enough for smooth borders at eight times the size, in about half a megabyte of the page.
_MOST_POINTS = 90_000


@dataclass(frozen=True, eq=False)
class Outline:
    """One area: its closed rings with y downward, a point well inside, and the room there for a name."""

    rings: list[np.ndarray]
    centre: tuple[int, int]
    room: tuple[float, float]

    def zoom_to_fit(self, name: str) -> float:
        """How far the map must be enlarged before the name fits inside."""
        return max(0.52 * LETTER_HEIGHT * len(name) / self.room[0], LETTER_HEIGHT / self.room[1])


def outlines(geometry: "GeoSeries") -> tuple[list[Outline], int]:
    """Each area's outline on a sheet WIDTH wide, and the sheet's height."""
    shapes = np.asarray(_flattened(geometry).array)
    west, south, east, north = shapely.total_bounds(shapes)
    zoom = min((WIDTH - 2 * _BORDER) / (east - west), _TALLEST / (north - south))
    left = (WIDTH - zoom * (east - west)) / 2
    shapes = shapely.transform(shapes, lambda xy: (xy - (west, north)) * (zoom, -zoom) + (left, _BORDER))
    for tolerance in (0.7, 1.5, 3, 6):
        simple = shapely.simplify(shapes, tolerance, preserve_topology=False)
        # An area smaller than the tolerance would vanish.
        shapes = np.where(shapely.is_empty(simple), shapely.convex_hull(shapes), simple)
        if shapely.get_num_coordinates(shapes).sum() <= _MOST_POINTS:
            break
    return [_outline(shape) for shape in shapes], round(zoom * (north - south)) + 2 * _BORDER


def _flattened(geometry: "GeoSeries") -> "GeoSeries":
    """Lambert's equal-area projection about the map's own centre, which may lie on the date line."""
    if geometry.crs is None or not (geometry.crs.is_geographic or geometry.crs.is_projected):
        return geometry
    points = shapely.get_coordinates(geometry.representative_point().to_crs(4326).array)
    longitude = np.angle(np.exp(1j * np.radians(points[:, 0])).mean(), deg=True)
    flat = geometry.to_crs(f"+proj=laea +lat_0={points[:, 1].mean():.4f} +lon_0={longitude:.4f} +datum=WGS84")
    return flat if np.isfinite(flat.bounds.to_numpy()).all() else geometry


def _outline(shape: shapely.Geometry) -> Outline:
    parts = shapely.get_parts(shapely.orient_polygons(shape))
    rings = [np.rint(shapely.get_coordinates(ring)).astype(int) for ring in shapely.get_rings(parts)]
    largest = shapely.make_valid(max(parts, key=lambda part: part.area))
    if largest.area < 4 or largest.geom_type not in ("Polygon", "MultiPolygon"):
        x, y = shapely.get_coordinates(largest.representative_point())[0]
        return Outline(rings, (round(x), round(y)), (1, 1))
    circle = shapely.maximum_inscribed_circle(largest, max(largest.area**0.5 / 40, 0.2))
    x, y = circle.coords[0]
    across = shapely.get_coordinates(largest.boundary & shapely.LineString([(0, y), (WIDTH, y)]))[:, 0]
    reach = np.abs(across - x).min(initial=WIDTH)
    return Outline(rings, (round(x), round(y)), (max(2 * reach, 1), max(2 * circle.length, 1)))


@dataclass(frozen=True, eq=False)
class Atlas:
    """For each polygon: its area in the data or None, the name to show, and its outline."""

    match: MapMatch
    areas: list[str | None]
    names: list[str]
    outlines: list[Outline]
    height: int
    width: int = WIDTH

    @classmethod
    def of(cls, layers: Sequence[Layer], map: Any, key: str | None, corrections: Any) -> "Atlas":
        labels = dict.fromkeys(area for layer in layers for area in layer.table.index)
        match = match_map(labels, map, key, corrections)
        areas = [None if pd.isna(area) else area for area in match.polygons["area"]]
        if not any(areas):
            name = os.path.basename(map) if isinstance(map, str | os.PathLike) else "the map"
            raise InputError(
                f"No area of the result is in {name}. {match.names.leftovers()} "
                "Name the right column with map_key, or match the names with map_names."
            )
        names = [area or name for area, name in zip(areas, match.polygons["name"], strict=True)]
        return cls(match, areas, names, *outlines(match.polygons.geometry))

    @property
    def names_fit(self) -> bool:
        """Whether most names fit their areas. Naming only a few would draw the eye to the large ones."""
        fits = [o.zoom_to_fit(name) <= 1 for o, name in zip(self.outlines, self.names, strict=True)]
        return sum(fits) >= 0.6 * len(fits)

    def with_rows(self, layer: Layer) -> Any:
        """The polygons, in their own projection, joined to a result's rows at full precision."""
        text = {name: object for name, dtype in layer.rows.dtypes.items() if dtype == "category"}
        rows = layer.rows.astype(text).assign(area=layer.table.index.to_numpy())
        return self.match.polygons.rename(columns={"name": "map_name"}).merge(rows, "left", on="area")
