"""What the maps show: outlines, classes, colours and marks. The page and the figures both draw these."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from matplotlib.ticker import MaxNLocator

from sae_bridge.areas.boundaries import MapMatch, match_map
from sae_bridge.errors import InputError
from sae_bridge.headings import chance
from sae_bridge.report.layers import Layer, wants_baseline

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
    """Each area's simplified outline, in whole numbers on a sheet WIDTH wide, and the sheet's height."""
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


NO_ESTIMATE = "#d4d7da"
MARKS = {
    "unreliable": "Unreliable estimate",
    "unsampled": "Predicted from other areas",
    "missing": "No estimate",
}


@dataclass(frozen=True)
class Scale:
    """Classes of equal width. The first and last are open, so that one outlier can't flatten the map."""

    label: str
    breaks: tuple[float, ...]
    colours: tuple[str, ...]

    @classmethod
    def of(cls, label: str, values: pd.Series, palette: str, *, from_zero: bool = False) -> "Scale":
        """The palettes are ColorBrewer's sequential ones: lightness alone orders them."""
        finite = values[np.isfinite(values)]
        if finite.empty:
            return cls.at(label, (), palette)
        low, high = np.percentile(finite, [2, 98]) if len(finite) > 30 else (finite.min(), finite.max())
        low = 0 if from_zero else low
        if high - low <= 1e-9 * abs(high):
            low, high = finite.min(), finite.max()
        if high - low <= 1e-9 * abs(high):
            return cls.at(label, (float(f"{high:.3g}"),), palette)
        steps = np.asarray(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        return cls.at(label, [float(f"{s:.12g}") for s in steps[(steps > low) & (steps <= high)]], palette)

    @classmethod
    def at(cls, label: str, breaks: Sequence[float], palette: str) -> "Scale":
        shades = colormaps[palette](np.linspace(0.08, 0.92, len(breaks) + 1))
        return cls(label, tuple(breaks), tuple(to_hex(shade) for shade in shades))

    @property
    def ticks(self) -> list[str]:
        return [f"{value:z,.12g}" for value in self.breaks]

    def colour(self, value: float) -> str:
        return NO_ESTIMATE if np.isnan(value) else self.colours[np.searchsorted(self.breaks, value, "right")]


@dataclass(frozen=True, eq=False)
class Panel:
    """One map. `values`, `marks` (a key of MARKS, or "") and `tips` are indexed by area."""

    title: str
    scale: Scale
    values: pd.Series
    marks: pd.Series
    tips: pd.Series

    @property
    def one_colour(self) -> bool:
        """Whether every area falls in one class. The page leaves such a map out."""
        return self.values.dropna().map(self.scale.colour).nunique() < 2

    def paint(self, areas: Sequence[str | None]) -> pd.DataFrame:
        """For each polygon: its colour, whether that is dark, its mark and its tip."""
        values = self.values.reindex(areas)
        colours = [self.scale.colour(value) for value in values]
        return pd.DataFrame(
            {
                "colour": colours,
                "dark": [np.dot(to_rgb(colour), (0.299, 0.587, 0.114)) < 0.47 for colour in colours],
                "mark": self.marks.reindex(areas).where(values.notna(), "missing").to_numpy(),
                "tip": self.tips.reindex(areas).fillna("No estimate: not in the data").to_numpy(),
            }
        )


def estimate_and_uncertainty(layer: Layer) -> list[Panel]:
    table, marks, tips = layer.table, _marks(layer), _tips(layer)
    scale = Scale.of(layer.label, table["estimate"], "YlOrBr")
    # From zero, or margins that are all much the same would look as different as the estimates.
    margins = Scale.of(f"Half the width of the {layer.interval}", layer.margin, "GnBu", from_zero=True)
    margin_tips = "Margin of error: " + layer.margin.map(layer.show).astype(str) + "\n" + tips
    return [
        Panel("Estimate", scale, table["estimate"], marks, tips),
        Panel("Margin of error", margins, layer.margin, marks, margin_tips.where(layer.margin.notna(), tips)),
    ]


def side_by_side(layers: Sequence[Layer]) -> list[Panel]:
    """The methods or occasions of one topic on one scale, after their baseline."""
    lead = layers[0]
    shown = [(layer.variant, layer.table["estimate"], _marks(layer), _tips(layer)) for layer in layers]
    if lead.keys.keys() & {"occasion", "year"}:
        shown.reverse()
    if wants_baseline(layers):
        direct = lead.table[lead.baseline]
        tips = direct.map(lambda value: f"{lead.baseline.capitalize()}: {lead.show(value) or 'no estimate'}")
        shown.insert(0, (lead.baseline, direct, pd.Series("", direct.index), tips))
    scale = Scale.of(lead.label, pd.concat([values for _, values, _, _ in shown]), "YlOrBr")
    return [Panel(title, scale, *rest) for title, *rest in shown]


def exceedance(layer: Layer) -> list[Panel]:
    above, title = layer.table["exceedance"], f"Chance of being above {layer.target}"
    tips = above.map(lambda value: f"{title}: {chance(value)}\n") + _tips(layer)
    return [
        Panel(title, Scale.at("Per cent", (10, 25, 50, 75, 90), "RdPu"), 100 * above, _marks(layer), tips)
    ]


def _marks(layer: Layer) -> pd.Series:
    table = layer.table
    marks = np.select([table["unsampled"], table["unreliable"]], ["unsampled", "unreliable"], "")
    return pd.Series(marks, table.index, object)


def _tips(layer: Layer) -> pd.Series:
    unit = np.where(layer.table["estimate"].notna(), layer.unit_after, "").astype(object)
    return ((layer.spans() + unit).str.strip() + "\n" + layer.table["flag"].astype(str)).str.strip()


@dataclass(frozen=True)
class MapRow:
    """Panels that pan and zoom together. `letters` are (letter, polygon, name), where names don't fit."""

    title: str
    caption: str
    panels: Sequence[tuple[Panel, Any]]
    named: bool = False
    letters: Sequence[tuple[str, int, str]] = ()
    #: Whether a table has the same values. If so, the map is not printed.
    repeats: bool = False

    @property
    def one_scale(self) -> bool:
        return len({panel.scale for panel, _ in self.panels}) == 1

    @property
    def marks(self) -> dict[str, str]:
        used = {mark for _, paint in self.panels for mark in paint["mark"]}
        return {mark: words for mark, words in MARKS.items() if mark in used}


def _row(atlas: Atlas, title: str, caption: str, shown: list[Panel], **labels: Any) -> MapRow:
    return MapRow(title, caption, [(panel, panel.paint(atlas.areas)) for panel in shown], **labels)


def first_map(atlas: Atlas, lead: Layer, lettered: Sequence[tuple[str, str]]) -> MapRow | None:
    """The estimates alone, with a letter on each area that the first page lists."""
    panel = estimate_and_uncertainty(lead)[0]
    letters = [(letter, atlas.areas.index(area), area) for letter, area in lettered if area in atlas.areas]
    return None if panel.one_colour else _row(atlas, lead.title, "", [panel], letters=letters)


def map_rows(atlas: Atlas, layers: Sequence[Layer], *, alone: bool) -> list[MapRow]:
    """The maps of one topic, but none of one colour. `alone` says that the page has no other topic."""
    lead, rows = layers[0], []
    highest = lead.table["estimate"].dropna().sort_values(ascending=False, kind="stable").index[:5]
    # The numbers are ranks among all areas, so one that is not on the map leaves a gap.
    letters = [
        (x, atlas.areas.index(a), f"{a} (unreliable)" if lead.table.loc[a, "unreliable"] else a)
        for x, a in zip("12345", highest, strict=False)
        if a in atlas.areas
    ]
    estimate, margin = estimate_and_uncertainty(lead)
    if not estimate.one_colour:
        caption = "Where the margin of error is large, the estimate's colour may mislead."
        if margin.one_colour:
            typical = lead.show(lead.margin.median())
            caption = f"The margin of error is about {typical} in every {lead.noun}." if typical else ""
        pair = [estimate] if margin.one_colour else [estimate, margin]
        labels = {"named": True, "letters": () if atlas.names_fit else letters}
        rows.append(_row(atlas, lead.title, caption, pair, **labels))
    if len(beside := side_by_side(layers)) > 1 and not all(panel.one_colour for panel in beside):
        caption = "A colour means the same in every panel."
        if beside[0].title == "direct":
            caption += " A direct estimate uses its area's own sample alone, so chance moves it more."
        rows.append(
            _row(
                atlas, f"{lead.topic}, side by side", caption, beside, repeats=not alone and len(layers) == 1
            )
        )
    if "exceedance" in lead.table and not (above := exceedance(lead))[0].one_colour:
        caption = "Near 50%, the data cannot tell on which side an area lies."
        title = f"{lead.topic} against {lead.threshold_name or 'the threshold'}"
        rows.append(_row(atlas, title, caption, above))
    return rows


def svg_path(rings: Sequence[np.ndarray]) -> str:
    """An SVG path in relative coordinates, which take fewer digits."""
    parts = []
    for ring in rings:
        steps = np.diff(ring[:-1], axis=0)
        if moves := " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())):
            parts.append(f"M{ring[0, 0]} {ring[0, 1]}l{moves.replace(' -', '-')}z")
    return "".join(parts)
