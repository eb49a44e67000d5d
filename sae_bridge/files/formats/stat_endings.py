"""ReadStat takes some files that are cut short as whole ones, with fewer rows or no labels."""

import os
from pathlib import Path
from typing import Any, BinaryIO, Literal

# The bytes that each numeric type takes in Stata's formats 113 to 115. A lower type is a string's length.
_STATA_WIDTHS = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}
_SAS_ROWS = b"HEADER RECORD*******OBS"


def is_whole(path: Path, kind: str, layout: Any) -> bool:
    """Whether the file ends where its format says that it should. `layout` is pyreadstat's metadata."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(1 << 20)
        stream.seek(max(size - 200, 0))
        end = stream.read()
        if kind == "Stata" and start[0] in (113, 114, 115):
            return _old_stata_length(stream, start, size) == size
    if start.startswith(b"<stata_dta>"):
        return b"</stata_dta>" in end
    if kind == "SAS transport" and _SAS_ROWS in start:
        # Rows follow an 80-byte header, and blanks fill the last 80 bytes.
        spare = (size - start.index(_SAS_ROWS) - 80) % sum(layout.variable_storage_width.values())
        return size % 80 == 0 and spare < 80 and not end[len(end) - spare :].strip()
    return kind != "SPSS portable" or end.rstrip().endswith(b"Z")


def _old_stata_length(stream: BinaryIO, start: bytes, size: int) -> int:
    """The length that the header and the tables of value labels declare (Stata's `help dta_113`)."""
    order: Literal["big", "little"] = "big" if start[1] == 1 else "little"
    columns, rows = int.from_bytes(start[4:6], order), int.from_bytes(start[6:10], order)
    width = sum(_STATA_WIDTHS.get(code, code) for code in start[109 : 109 + columns])
    # Each column has a type, name, sort key, format, name of labels and description.
    stream.seek(109 + 2 + columns * (1 + 33 + 2 + (12 if start[0] == 113 else 49) + 33 + 81))
    while any(field := stream.read(5)):
        stream.seek(int.from_bytes(field[1:], order), os.SEEK_CUR)
    place = stream.tell() + rows * width
    while place < size:
        stream.seek(place)
        if not any(head := stream.read(40)) and len(head) > 4:
            return size  # Padding.
        place += 40 + int.from_bytes(head[:4], order)
    return place
