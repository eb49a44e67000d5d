"""The sheets of a workbook as rows of text, through calamine."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from datetime import datetime, time
from pathlib import Path
from typing import Any

from sae_bridge.errors import InputError, counted
from sae_bridge.files.containers import members
from sae_bridge.files.limits import check_limit

# calamine holds the whole rectangle that a sheet's cells span, at 32 bytes a cell.
_SMALL_RECTANGLE = 2_000_000
_CELL = rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>'
_PLACE = re.compile(rb'(<(?:\w+:)?(?:c|row|mergeCell|dimension)\s[^>]*?\b(?:r|ref)=")([A-Z\d:]+)(?=")')
# In .ods, a count stands for a run of empty rows. Only a run with cells after it does harm.
_EMPTY_ROWS = re.compile(
    rb'(number-rows-repeated=")\d{4,}(?="[^>]*>'
    rb"(\s*<table:table-cell[^>]*/>)*\s*</table:table-row>\s*<table:table-row)"
)
# In .xlsb, the record BrtWsDim gives a sheet's first and last row and column.
_BINARY_SPAN = re.compile(rb"\x94\x01\x10(.{16})", re.DOTALL)


class Workbook:
    """`visible` and `hidden` name its sheets of cells. A sheet is parsed only when its rows are asked for."""

    def __init__(self, path: Path, name: str) -> None:
        import python_calamine as calamine

        self.name = name
        check_limit(name, path.stat().st_size, "bytes to hold in memory")
        content = path.read_bytes()
        if zipped := content.startswith(b"PK"):
            members(path, name, "bytes to hold in memory")
            content = _repacked(content, name) if _has_stray_cells(content, name) else content
        try:
            try:
                self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
            except calamine.CalamineError:
                if not zipped:
                    # Given a path, calamine names the cause.
                    calamine.CalamineWorkbook.from_path(path).close()
                    raise
                # Some programs write a zip whose two lists of members disagree. Excel doesn't mind.
                self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(_repacked(content, name)))
        except calamine.PasswordError:
            raise InputError(f"{name} has a password. Open it, and save a copy without one.") from None
        sheets = [s for s in self._book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        self.visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        self.hidden = [s.name for s in sheets if s.name not in self.visible]

    def rows(self, title: str, notes: list[str]) -> Iterator[list[str]]:
        """A cell that is merged down a column gives its value to each of its rows."""
        from python_calamine import MergedCellsNotSupported

        try:
            sheet = self._book.get_sheet_by_name(title, load_merged_cells=True)
            ranges = sheet.merged_cell_ranges
        except MergedCellsNotSupported:  # OpenDocument
            sheet, ranges = self._book.get_sheet_by_name(title, load_merged_cells=False), []
        if sheet.start is None:
            return
        left = sheet.start[1]
        merged: dict[int, list[tuple[int, int]]] = {}
        for (first, column), (last, _) in ranges:
            if last > first and 0 <= column - left < sheet.width:
                merged.setdefault(first, []).append((column - left, last))
        carried: dict[int, tuple[str, int]] = {}
        spread = 0
        # The rows start at the sheet's first, and the columns at the first that is used.
        for number, cells in enumerate(sheet.iter_rows()):
            row = [_cell_text(cell) for cell in cells]
            for place, (text, last) in carried.items():
                if number <= last and not row[place]:
                    row[place] = text
            for place, last in merged.get(number, ()):
                if row[place]:
                    carried[place], spread = (row[place], last), spread + 1
            yield row
        if spread:
            notes.append(f"{self.name}: {counted(spread, 'merged cell')} repeated in each row that it spans.")


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        # The exponent keeps a true 1.234 from being taken for a thousand.
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    return cell.date().isoformat() if isinstance(cell, datetime) and cell.time() == time() else str(cell)


def _is_sheet(member: str) -> bool:
    return re.search(r"worksheets/[^/]+$", member) is not None


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _used(archive: zipfile.ZipFile, member: str) -> tuple[list[int], list[int], int]:
    """The rows and the columns of a sheet that hold a value, and the number of values."""
    rows, columns, count, rest = set[bytes](), set[bytes](), 0, b""
    with archive.open(member) as stream:
        while block := stream.read(1 << 22):
            whole, _, rest = (rest[-1000:] + block).rpartition(b">")
            if found := re.findall(_CELL, whole + b">"):
                letters, numbers = zip(*found, strict=True)
                rows.update(numbers)
                columns.update(letters)
                count += len(found)
    return sorted(map(int, rows)), sorted(map(_column_number, columns)), count


def _is_sparse(rectangle: int, values: int) -> bool:
    return rectangle > max(_SMALL_RECTANGLE, 4 * values)


def _has_stray_cells(content: bytes, name: str) -> bool:
    stray = False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "content.xml" in archive.namelist():
            return _EMPTY_ROWS.search(archive.read("content.xml")) is not None
        for member in filter(_is_sheet, archive.namelist()):
            if member.endswith(".bin"):
                with archive.open(member) as stream:
                    span = _BINARY_SPAN.search(stream.read(1024))
                top, bottom, left, right = struct.unpack("<4I", span[1]) if span else (0, 0, 0, 0)
                empty = (bottom - top + 1) * (right - left + 1) - archive.getinfo(member).file_size // 8
                check_limit(name, empty, "empty cells in a sheet")
            else:
                rows, columns, values = _used(archive, member)
                stray |= bool(values) and _is_sparse(rows[-1] * columns[-1], values)
    return stray


def _repacked(content: bytes, name: str) -> bytes:
    """The workbook in a new zip. Where cells lie far out, each run of empty rows or columns becomes one."""
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as archive,
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy,
    ):
        for member in dict.fromkeys(archive.namelist()):
            part = archive.read(member)
            if _is_sheet(member) and member.endswith(".xml"):
                rows, columns, values = _used(archive, member)
                if values and _is_sparse(rows[-1] * columns[-1], values):
                    down, across = _closed_up(rows), _closed_up(columns)
                    check_limit(name, down[-1] * across[-1] - values, "empty cells in a sheet")
                    part = _moved(part, down, across)
            copy.writestr(member, _EMPTY_ROWS.sub(rb"\g<1>1", part) if member == "content.xml" else part)
    return packed.getvalue()


def _closed_up(used: list[int]) -> list[int]:
    """The new number of each row or column, from 0 to the last that is used."""
    check_limit("A sheet", used[-1], "rows")
    places = [0]
    for number in used:
        gap = number - len(places)
        places += [places[-1] + 1] * gap + [places[-1] + 1 + (gap > 0)]
    return places


def _moved(sheet: bytes, down: list[int], across: list[int]) -> bytes:
    def new(number: int, places: list[int]) -> int:
        return places[number] if number < len(places) else places[-1] + 1

    def cell(old: re.Match[bytes]) -> bytes:
        return _column_letters(new(_column_number(old[1]), across)) + b"%d" % new(int(old[2]), down)

    return _PLACE.sub(lambda tag: tag[1] + re.sub(rb"([A-Z]*)(\d+)", cell, tag[2]), sheet)
