"""The sheets of a workbook as rows of text, through calamine."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from datetime import datetime, time
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sae_bridge.errors import InputError, counted
from sae_bridge.files.containers import members
from sae_bridge.files.limits import check_limit

# The first and last (row, column) of each merged cell.
Ranges = list[tuple[tuple[int, int], tuple[int, int]]]
_XLSX_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')
_XLSX_PLACE = re.compile(rb'(<(?:\w+:)?(?:c|row|mergeCell|dimension)\s[^>]*?\br(?:ef)?=")([A-Z\d:]+)')
# The record BrtWsDim gives a sheet's first and last row and column.
_XLSB_SPAN = re.compile(rb"\x94\x01\x10(.{16})", re.DOTALL)
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Workbook:
    """`visible` and `hidden` name its sheets of cells. A sheet is parsed only when its rows are asked for."""

    def __init__(self, path: Path, name: str) -> None:
        import python_calamine as calamine

        self.name = name
        self._ods_merged: dict[str, Ranges] = {}
        check_limit(name, path.stat().st_size, "bytes to hold in memory")
        try:
            self._book = calamine.load_workbook(self._checked(path) if zipfile.is_zipfile(path) else path)
        except calamine.PasswordError:
            raise InputError(f"{name} has a password. Open it, and save a copy without one.") from None
        sheets = [s for s in self._book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        self.visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        self.hidden = [s.name for s in sheets if s.name not in self.visible]

    def _checked(self, path: Path) -> io.BytesIO:
        """The workbook in a new zip, as calamine rejects the zips of some programs that Excel opens.

        calamine allocates the whole rectangle that a sheet's cells span, and ends the process if it can't.
        """
        members(path, self.name, "bytes to hold in memory")
        content = io.BytesIO()
        with zipfile.ZipFile(path) as archive, zipfile.ZipFile(content, "w") as copy:
            for member in dict.fromkeys(archive.namelist()):
                part = archive.read(member)
                if member == "content.xml":
                    self._scan_ods(part)
                elif "worksheets/" in member and _empty_cells(part, member) > 100_000:
                    part = part if member.endswith(".bin") else _closed_up(part)
                    check_limit(self.name, _empty_cells(part, member), "empty cells in a sheet")
                copy.writestr(member, part)
        content.seek(0)
        return content

    def _scan_ods(self, content: bytes) -> None:
        """calamine does not report the merged cells of OpenDocument, which stores a run of cells as one."""
        merged: Ranges = []
        row = height = width = values = 0
        for _, element in ElementTree.iterparse(io.BytesIO(content)):
            if element.tag == f"{_ODS}table-row":
                column, rows = 0, int(element.get(f"{_ODS}number-rows-repeated", 1))
                for cell in element:
                    if (span := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                        merged.append(((row, column), (row + span - 1, column)))
                    column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
                    if len(cell) or any(key.endswith("value-type") for key in cell.attrib):
                        height, width, values = row + rows, max(width, column), values + 1
                row += rows
                element.clear()
            elif element.tag == f"{_ODS}table":
                check_limit(self.name, height * width - values, "empty cells in a sheet")
                self._ods_merged[element.get(f"{_ODS}name", "")], merged = merged, []
                row = height = width = values = 0

    def rows(self, title: str, notes: list[str]) -> Iterator[list[str]]:
        """A cell that is merged down a column gives its value to each of its rows."""
        sheet = self._book.get_sheet_by_name(title, load_merged_cells=not self._ods_merged)
        ranges = self._ods_merged[title] if self._ods_merged else sheet.merged_cell_ranges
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
            row = [""] * len(cells) if cells.count("") == len(cells) else list(map(_cell_text, cells))
            for place, (text, last) in carried.items():
                if number <= last:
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


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _closed_up(sheet: bytes) -> bytes:
    """An Excel sheet with each run of empty rows or columns cut to 100, so that stray cells are cheap."""
    cells = _XLSX_CELL.findall(sheet)
    columns = np.unique([0, *map(_column_number, {letters for letters, _ in cells})])
    rows = np.unique([0, *(int(row) for _, row in cells)])
    new_columns, new_rows = (np.diff(used, prepend=0).clip(max=100).cumsum() for used in (columns, rows))
    if (columns[-1], rows[-1]) == (new_columns[-1], new_rows[-1]):
        return sheet

    def moved(part: re.Match[bytes]) -> bytes:
        if part[0].isdigit():
            return b"%d" % np.interp(int(part[0]), rows, new_rows)
        return _column_letters(int(np.interp(_column_number(part[0]), columns, new_columns)))

    return _XLSX_PLACE.sub(lambda place: place[1] + re.sub(rb"[A-Z]+|\d+", moved, place[2]), sheet)


def _empty_cells(sheet: bytes, member: str) -> int:
    """About how many cells are empty in the rectangle that the values of an Excel sheet span."""
    if member.endswith(".bin"):
        span = _XLSB_SPAN.search(sheet[:1024])
        top, bottom, left, right = struct.unpack("<4I", span[1]) if span else (0, 0, 0, 0)
        return (bottom - top + 1) * (right - left + 1) - len(sheet) // 8
    columns, height, values = set(), 0, 0
    for cell in _XLSX_CELL.finditer(sheet):
        columns.add(cell[1])
        height, values = max(height, int(cell[2])), values + 1
    return height * max(map(_column_number, columns), default=0) - values
