"""The layers of a GeoJSON file, a GeoPackage or a shapefile, zipped or not."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing
from sae_bridge.files import containers
from sae_bridge.files.formats.text_files import is_misread_utf8
from sae_bridge.files.limits import check_limit
from sae_bridge.files.tables import Table
from sae_bridge.files.writing import scratch_folder
from sae_bridge.notes import note

_FORMATS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GeoPackage", ".shp": "shape"}


def is_map(source: object) -> bool:
    """Whether this is a GeoDataFrame or a map's file, rather than a plain table."""
    if isinstance(source, pd.DataFrame):
        return any(dtype.name == "geometry" for dtype in set(source.dtypes))
    if not isinstance(source, str | os.PathLike):
        return False
    path = containers.existing(source)
    if path.suffix.lower() != ".zip":
        return path.suffix.lower() in _FORMATS
    with containers.reading(path.name, "zip"):
        return any(Path(member).suffix.lower() in _FORMATS for member in containers.members(path, path.name))


def read_layers(source: Any, what: str, layer: str | None = None, *, points: bool = False) -> list[Table]:
    """The layer that is named, or else those of polygons, or of `points`. If there are none such, all."""
    if not is_map(source):
        given = os.path.basename(source) if isinstance(source, str | os.PathLike) else "What was given"
        raise InputError(
            f"{given} cannot be {what}. Give a GeoDataFrame, or a .geojson, .gpkg or .shp file, or a zip of "
            "one."
        )
    if isinstance(source, pd.DataFrame):
        import geopandas

        named = [title for title in source.index.names if title is not None and title not in source]
        frame = geopandas.GeoDataFrame(
            (source.reset_index(named) if named else source).reset_index(drop=True)
        )
        note(*source.attrs.get("notes", ()))
        return [Table(frame, what)]
    path = containers.existing(source)
    if path.suffix.lower() != ".zip":
        layers = _file_layers(path, path.name)
    else:
        with containers.reading(path.name, "zip"), scratch_folder() as folder:
            parts = (*_FORMATS, ".shx", ".dbf", ".prj", ".cpg")
            inside = [m for m in containers.members(path, path.name) if m.lower().endswith(parts)]
            layers = {}
            for file in containers.extract(path, inside, folder):
                # A .json file beside a map is its metadata.
                if file.suffix.lower() in _FORMATS and (file.suffix.lower() != ".json" or len(inside) == 1):
                    layers = _file_layers(file, f"{file.name} in {path.name}") | layers
    if not layers or (layer is not None and layer not in layers):
        raise InputError(
            f"{path.name} has no layer {layer or 'of shapes'!r}. It has: {listing(layers) or 'none'}."
        )
    if layer is not None:
        return [layers[layer]]
    dimension, shapes = (0, "points") if points else (2, "polygons")
    fitting = {t: table for t, table in layers.items() if dimension in _dimensions(table)} or layers
    if others := [title for title in layers if title not in fitting]:
        note(f"Layers of {path.name} with no {shapes} were not used: {listing(others)}.")
    return list(fitting.values())


def _dimensions(layer: Table) -> set[int]:
    import shapely

    return set(shapely.get_dimensions(np.array(layer.frame.geometry.array)).tolist())


def _file_layers(path: Path, name: str) -> dict[str, Table]:
    import pyogrio

    kind = _FORMATS[path.suffix.lower()]
    with containers.reading(name, kind), warnings.catch_warnings(action="ignore"):
        # GDAL opens a file by its content, and some formats point to other files or to the network.
        with path.open("rb") as stream:
            start = stream.read(1024)
        if not start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith((b"{", b"SQLite", b"\0\0\x27\x0a")):
            raise ValueError("it does not start as one")
        if kind == "shape":
            _check_shapefile(path, start, name)
        titles = [title for title, shapes in pyogrio.list_layers(path) if shapes]
        layers = {}
        for title in titles:
            check_limit(name, pyogrio.read_info(path, layer=title)["features"], "polygons")
            options = {"layer": title, "force_2d": True, "on_invalid": "fix"}
            frame = pyogrio.read_dataframe(path, **options)
            # A shapefile need not declare its encoding, and GDAL then assumes Latin-1.
            if kind == "shape" and is_misread_utf8(frame.to_numpy().flat):
                frame = pyogrio.read_dataframe(path, encoding="UTF-8", **options)
            layers[title] = Table(frame, name if len(titles) == 1 else f"layer {title} of {name}")
    return layers


def _check_shapefile(path: Path, start: bytes, name: str) -> None:
    for ending in (".shx", ".dbf"):
        if not any(path.with_suffix(e).is_file() for e in (ending, ending.upper())):
            raise InputError(
                f"{name} needs {path.stem}{ending} beside it. Copy all the files of the shapefile."
            )
    # The header gives the length in two-byte words. GDAL reads a short file as shapes that are missing.
    if 2 * int.from_bytes(start[24:28], "big") > path.stat().st_size:
        raise ValueError("its end is missing")
