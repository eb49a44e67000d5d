"""Tables as files: CSV, a workbook and a GeoPackage. Text stays text in all of them."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import count
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sae_bridge.files.writing import scratch_folder
from sae_bridge.headings import SHARES, heading, is_year
from sae_bridge.report.layers import Layer

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# What a spreadsheet would run on opening a CSV file. A signed number is only a number.
_FORMULA = re.compile(r"(?![+-]?[\d.]*$)\s*[=+\-@]")
_EXCEL_ROWS = 1_048_570
_HEADING = {"bold": True, "bottom": 1, "bg_color": "#EEF2F5", "text_wrap": True, "valign": "bottom"}
_EXACT = "A cell shows a rounded number, and holds the exact one."
_UNITS = "The sheets other than summary match the CSV files, where rates and proportions run from 0 to 1."
Look = Callable[..., Any]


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


def as_workbook(tables: Mapping[str, pd.DataFrame], leads: Sequence[Layer], about: Sequence[str]) -> bytes:
    """A sheet for each table, a summary of `leads` that opens first, and a sheet for the lines of `about`."""
    from xlsxwriter import Workbook

    content = io.BytesIO()
    with Workbook(content, {"in_memory": True}) as book:
        look = cache(lambda **properties: book.add_format(properties))
        for name, table in tables.items():
            _write_table(book.add_worksheet(name[:31]), table.head(_EXCEL_ROWS), look)
        # Programs that read the first sheet get the table that they get from estimates.csv.
        if leads:
            name = "summary by area" if "summary" in tables else "summary"
            _write_summary(book.add_worksheet(name), leads, about[0], look)
        cut = [f"{n} is cut short here: see {n}.csv." for n, t in tables.items() if len(t) > _EXCEL_ROWS]
        names = dict.fromkeys(str(name) for table in tables.values() for name in table)
        terms = [
            f"{n}: {heading(n)}" for n in names if heading(n).casefold() != n.replace("_", " ").casefold()
        ]
        sheet = book.add_worksheet("about")
        sheet.set_column(0, 0, 120, look(text_wrap=True, valign="top"))
        for row, line in enumerate([*about, f"{_EXACT} {_UNITS}", *cut, *terms]):
            sheet.write_string(row, 0, line, None if row else look(bold=True, font_size=13))
    return content.getvalue()


def _write_table(sheet: Any, table: pd.DataFrame, look: Look) -> None:
    for place, (name, values) in enumerate(table.items()):
        _write_column(sheet, (0, place), str(name), values, _number_format(name, values), look)
    _finish(sheet, 0, *table.shape)


def _write_summary(sheet: Any, leads: Sequence[Layer], title: str, look: Look) -> None:
    first = leads[0]
    names = pd.Index(list(dict.fromkeys(name for layer in leads for name in layer.table.index)), object)
    sheet.write_string(0, 0, title, look(bold=True, font_size=13))
    sheet.write_string(1, 0, f"Lower and upper bound the {first.interval}. {_EXACT}")
    columns = [(first.noun.capitalize(), names.to_series(), "General")]
    if "region" in first.table:
        columns.append(("Region", first.table["region"].reindex(names), "General"))
    for layer in leads:
        table, digits = layer.table.reindex(names), _with_decimals(layer.decimals)
        scale, digits = (100, f"{digits}%") if layer.unit == "%" else (1, digits)
        titles = {"estimate": f"{layer.label} ({layer.variant})", "lower": "Lower", "upper": "Upper"}
        columns += [(words, table[name] / scale, digits) for name, words in titles.items()]
        if layer.table["flag"].any():
            columns.append(("Flag", table["flag"], "General"))
    for place, (words, values, digits) in enumerate(columns):
        _write_column(sheet, (3, place), words, values, digits, look)
    sheet.set_row(3, 48)
    _finish(sheet, 3, len(names), len(columns))
    sheet.activate()


def _write_column(
    sheet: Any, top: tuple[int, int], title: str, values: pd.Series, digits: str, look: Look
) -> None:
    sheet.write_string(*top, title, look(**_HEADING))
    place, numbers = top[1], look(num_format=digits)
    for row, value in enumerate(values, start=top[0] + 1):
        if isinstance(value, bool | np.bool_):
            sheet.write_boolean(row, place, bool(value))
        elif isinstance(value, Real) and math.isfinite(value):
            sheet.write_number(row, place, value, numbers)
        elif not pd.isna(value) and value != "":
            sheet.write_string(row, place, str(value))
    longest = max((len(value) for value in values if isinstance(value, str)), default=9)
    if len(finite := _finite(values)):  # Excel shows ### for a number that does not fit
        longest = max(longest, len(f"{finite.max():,.0f}") + len(digits.partition(".")[2]) + 2)
    sheet.set_column(place, place, min(max(longest, min(len(title), 18) + 2) + 2, 60))


def _finish(sheet: Any, top: int, rows: int, columns: int) -> None:
    sheet.freeze_panes(top + 1, 1)
    sheet.autofilter(top, 0, top + rows, columns - 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    sheet.repeat_rows(top)


def _finite(values: pd.Series) -> np.ndarray:
    """The sizes of a numeric column's values."""
    sizes = np.abs(values.to_numpy(float, na_value=np.nan)) if values.dtype.kind in "iuf" else np.empty(0)
    return sizes[np.isfinite(sizes)]


def _number_format(name: object, values: pd.Series) -> str:
    """Three digits of the column's typical value."""
    sizes = _finite(values)
    if not sizes.any() or is_year(name) or name in ("area", "group", "region", "occasion"):
        return "General"
    if name in SHARES:
        return "0.0%"
    if not (sizes % 1).any():
        return "#,##0"
    decimals = 2 - math.floor(math.log10(np.median(sizes[sizes > 0])))
    return "0.00E+00" if decimals > 8 else _with_decimals(max(decimals, 1))


def _with_decimals(decimals: int) -> str:
    return f"#,##0.{'0' * decimals}".removesuffix(".")
