"""A result's areas on a map."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sae_bridge.areas.boundaries import MapMatch, match_map
from sae_bridge.errors import InputError
from sae_bridge.report.layers import Layer
from sae_bridge.report.maps.outlines import WIDTH, Outline, outlines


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
