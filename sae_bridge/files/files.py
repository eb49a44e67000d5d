"""Any supported file to a table."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pandas as pd

from sae_bridge.errors import InputError, listing, suggestion
from sae_bridge.files import containers
from sae_bridge.files.formats import r_files, stat_files, text_files
from sae_bridge.files.formats.workbooks import Workbook
from sae_bridge.files.grid import Grid
from sae_bridge.files.headers import filled
from sae_bridge.files.limits import check_limit
from sae_bridge.files.writing import scratch_folder
from sae_bridge.notes import note


class _NoTable(InputError):
    """No sheet or object has the needed columns."""


@dataclass(frozen=True)
class Request:
    """What to read from a file.

    `pick` takes a table's column names and gives those to load, or raises InputError if the table won't do.
    `keep_text` says which columns of a CSV file or sheet hold names. `sheet` names a part of the file.
    """

    pick: Callable[[list[str]], list[str]]
    keep_text: Callable[[str], bool]
    sheet: str | None
    headless: bool = False


def load(path: Path, name: str, request: Request, unpacked: int = 0) -> pd.DataFrame:
    """The table in a file."""
    kind = containers.kind_of(path)
    with containers.reading(name, kind):
        if kind in stat_files.KINDS:
            return stat_files.read_stat_file(path, kind, name, request.pick)
        if kind in ("zip", "compressed"):
            if unpacked > 1:
                raise InputError(f"{name} is packed several times over. Unpack it, and name the file inside.")
            with scratch_folder() as folder:
                inner = (_unzip if kind == "zip" else _uncompress)(path, name, request, folder)
                return load(inner, f"{inner.name} in {name}", request, unpacked + 1)
        readers = {"text": _text, "workbook": _workbook, "R": _r, "Parquet": _parquet, "dBase": _dbase}
        try:
            return readers[kind](path, name, request)
        except _NoTable as refusal:
            raise InputError(*refusal.args) from None


def _choose(parts: Mapping[str, list[str]], what: str, name: str, request: Request) -> str:
    """The sheet or R object that was named, or the first with the needed columns, unless it has a twin."""
    if not parts:
        raise _NoTable(f"{name} holds no table. Save the data in it as a table with named columns.")
    if request.sheet is not None:
        for part in parts:
            if part.strip().casefold() == str(request.sheet).strip().casefold():
                return part
        raise InputError(
            f"{name} has no {what} {request.sheet!r}.{suggestion(request.sheet, parts)} It has: "
            f"{listing(parts, 20)}."
        )
    wide = {part: columns for part, columns in parts.items() if len(columns) > 1} or parts
    fitting, refusals = [], {}
    for part, columns in wide.items():
        try:
            request.pick(columns)
            fitting.append(part)
        except InputError as error:
            refusals[part] = error
    if not fitting:
        raise _NoTable(refusals[max(refusals, key=lambda part: len(parts[part]))].args[0])
    if sum(sorted(parts[part]) == sorted(parts[fitting[0]]) for part in fitting) > 1:
        raise InputError(
            f"{name} has several {what}s that could be meant: {listing(map(repr, fitting), 20)}. Choose "
            f"one with --sheet or read_table(path, sheet={fitting[0]!r}), or save it in a file of its own."
        )
    if len(parts) > 1:
        note(f"{name} has several {what}s, and {fitting[0]!r} was read.")
    return fitting[0]


def _from_grid(grid: Grid, request: Request) -> pd.DataFrame:
    if request.headless:
        grid.keep_header_as_data()
    frame = grid.frame(request.pick(grid.names), request.keep_text)
    note(*grid.notes)
    return frame


def _text(path: Path, name: str, request: Request) -> pd.DataFrame:
    encoding = text_files.encoding_of(path, name)
    with path.open(encoding=encoding) as stream:
        grid = text_files.text_grid(stream, name)
        grid.settle_header(request.pick)
        return _from_grid(grid, request)


def _workbook(path: Path, name: str, request: Request) -> pd.DataFrame:
    book = Workbook(path, name)
    if request.sheet is not None:
        title = _choose({title: [] for title in book.visible + book.hidden}, "sheet", name, request)
        return _sheet(book, [title], request)
    try:
        frame = _sheet(book, book.visible, request)
    except _NoTable as refusal:
        if not book.hidden:
            raise
        raise InputError(
            f"{refusal.args[0]} Its hidden sheets were not read: {listing(map(repr, book.hidden))}. If one "
            f"is meant, unhide it, or name it with --sheet or read_table(path, sheet={book.hidden[0]!r})."
        ) from None
    if book.hidden:
        note(f"{name} has hidden sheets, which were not read: {listing(map(repr, book.hidden))}.")
    return frame


def _sheet(book: Workbook, titles: list[str], request: Request) -> pd.DataFrame:
    grids, merges = {}, {title: list[str]() for title in titles}
    for title in titles:
        rows = book.rows(title, merges[title])
        if first := next(filter(filled, rows), None):
            grids[title] = Grid(chain([first], rows), book.name, None)
            grids[title].settle_header(request.pick)
    # A cover sheet or a list of definitions comes after the sheets with figures.
    ordered = sorted(grids, key=lambda title: not grids[title].has_numbers)
    title = _choose({title: grids[title].names for title in ordered}, "sheet", book.name, request)
    frame = _from_grid(grids[title], request)
    note(*merges[title])
    return frame


def _r(path: Path, name: str, request: Request) -> pd.DataFrame:
    with tempfile.TemporaryFile() as content:
        containers.expand(path, content, name, "bytes to hold in memory")
        content.seek(0)
        tables = r_files.r_tables(content.read(), name)
    title = _choose({title: list(table) for title, table in tables.items()}, "object", name, request)
    return r_files.r_frame(tables[title], name, request.pick)


def _parquet(path: Path, name: str, request: Request) -> pd.DataFrame:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_limit(name, file.metadata.num_rows, "rows")
        wanted = request.pick(file.schema_arrow.names)
    frame = pd.read_parquet(path, columns=wanted)
    pyarrow.default_memory_pool().release_unused()  # Arrow keeps twice the table's size otherwise
    if any(column not in frame for column in wanted):  # some are stored as the index
        return frame.reset_index()
    frame.index = pd.RangeIndex(len(frame))
    return frame


def _dbase(path: Path, name: str, request: Request) -> pd.DataFrame:
    import pyogrio

    frame = pyogrio.read_dataframe(path, read_geometry=False)
    return frame[request.pick(list(frame))]


def _uncompress(path: Path, name: str, request: Request, folder: Path) -> Path:
    inner = Path(folder, path.stem)
    with inner.open("wb") as target:
        containers.expand(path, target, name, "unpacked bytes")
    return inner


def _unzip(path: Path, name: str, request: Request, folder: Path) -> Path:
    """A DHS zip holds one data file, among dictionaries and documents."""
    inside = containers.members(path, name)
    kinds = {member: containers.KIND_BY_SUFFIX.get(Path(member).suffix.lower()) for member in inside}
    tables = [member for member in inside if kinds[member]]
    tables = [member for member in tables if not member.lower().endswith(".txt")] or tables
    tables = [member for member in tables if kinds[member] in stat_files.KINDS] or tables
    # MICS ships its birth history as bh.sav, and DHS as ??BR????.
    births = [m for m in tables if Path(m).stem.lower() == "bh" or Path(m).stem[2:4] == "BR"]
    named = [m for m in inside if str(request.sheet).casefold() in (m.casefold(), Path(m).name.casefold())]
    chosen = named or (births if len(births) == 1 else tables)
    if not chosen and any(member.lower().endswith(".dat") for member in inside):
        raise InputError(f"{name} holds only {text_files.FIXED_WIDTH}")
    if len(chosen) != 1:
        remedy = (
            f"several tables: {listing(tables, 10)}. Unpack it, or use read_table(path, sheet={tables[0]!r})."
            if tables
            else f"no table, only: {listing(inside) or 'nothing'}. Use DHS's Stata file."
        )
        raise InputError(f"{name} holds {remedy}")
    catalogs = [member for member in inside if member.lower().endswith(".sas7bcat")]
    if tables[1:] and not named:
        note(f"{name} holds several tables, and {chosen[0]} was read.")
    return containers.extract(path, chosen + catalogs, folder)[0]
