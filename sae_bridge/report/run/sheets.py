"""Tables as files: CSV and a GeoPackage. Text stays text in both."""

import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import count
from typing import TYPE_CHECKING, Any

import pandas as pd

from sae_bridge.files.writing import scratch_folder

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# What a spreadsheet would run on opening a CSV file. A signed number is only a number.
_FORMULA = re.compile(r"(?![+-]?[\d.]*$)\s*[=+\-@]")


def as_csv(table: pd.DataFrame) -> bytes:
    """UTF-8 at full precision, with an apostrophe before text that looks like a formula."""
    safe = table.rename(columns=_defused)
    for place, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(place, pd.Series([_defused(v) for v in safe.iloc[:, place]], safe.index, object))
    return safe.to_csv(index=False, lineterminator="\n").encode(errors="replace")


def has_formula(table: pd.DataFrame) -> bool:
    text = table.select_dtypes(exclude=["number", "bool"])
    return any(_defused(value) is not value for _, values in text.items() for value in values)


def _defused(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def as_geopackage(names: Iterable[str], layers: Iterable["GeoDataFrame"]) -> bytes:
    """One file with a layer for each map."""
    from pyogrio.errors import DataLayerError, DataSourceError

    with scratch_folder() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # the map's notes have said so
        path = scratch / "estimates.gpkg"
        try:
            for name, layer in zip(_layer_names(names), layers, strict=True):
                # Version 1.2 opens without a warning in the older QGIS that offices have.
                layer.to_file(path, layer=name, driver="GPKG", promote_to_multi=True, VERSION="1.2")
        except (DataSourceError, DataLayerError) as error:
            raise OSError(f"the GeoPackage could not be made in {scratch.parent} ({error})") from error
        return path.read_bytes()


def _layer_names(names: Iterable[str]) -> Iterator[str]:
    """GDAL refuses a name that starts with a sign or a reserved word, and ignores case in comparing them."""
    taken = set()
    for wanted in names:
        name = "".join(letter if letter.isprintable() else "_" for letter in wanted)
        if not name[:1].isalnum() or name.lower().startswith(("gpkg", "sqlite_", "rtree_", "ogr_")):
            name = f"estimates_{name}"
        numbered = (name if number == 1 else f"{name}_{number}" for number in count(1))
        name = next(free for free in numbered if free.casefold() not in taken)
        taken.add(name.casefold())
        yield name
