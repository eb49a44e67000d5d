"""CSV and its kin, in any usual encoding and with any usual separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from sae_bridge.errors import InputError
from sae_bridge.files.grid import HEAD_ROWS, Grid
from sae_bridge.files.limits import check_limit
from sae_bridge.flags import doubt

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|,"
_NOT_IN_1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
# Western words have no three accented letters in a row. The second pattern is UTF-8 with a fault elsewhere.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{3}|[\x80-\x9f][\x80-\xff]{3}|\xc3[\x80-\xbf]")
FIXED_WIDTH = (
    "fixed-width text, whose columns are set out in a separate dictionary, as in IPUMS's .dat and DHS's flat "
    "files. Download the data in Stata, SPSS or CSV format instead."
)
_END = "\x04end\x04"


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, where a file's first bytes show it."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:16:2], start[1:16:2]
    if len(start) >= 4 and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if len(start) >= 4 and all(odd) and not any(even) else None


def encoding_of(path: Path, name: str) -> tuple[str, list[str]]:
    """UTF-8 if the whole file is valid in it, else Windows-1252, and notes. Limits are checked on the way."""
    decoder, lines, open_line = codecs.getincrementaldecoder("utf-8")(), 0, 0
    valid, western, foreign = True, True, False
    with path.open("rb") as stream:
        wide = wide_encoding(stream.read(16))
        stream.seek(0)
        for block in chain(iter(lambda: stream.read(1 << 20), b""), [b""]):
            lines += block.count(b"\n") or block.count(b"\r")
            check_limit(name, lines - 1, "rows")
            last = max(block.rfind(b"\n"), block.rfind(b"\r"))
            open_line = open_line + len(block) if last < 0 else len(block) - last
            check_limit(name, open_line, "bytes in a line")
            try:
                decoder.decode(block, final=not block)
            except UnicodeDecodeError:
                valid = False
            if not (wide or block.isascii()):
                western = western and not _NOT_IN_1252.search(block)
                foreign = foreign or _NOT_WESTERN.search(block) is not None
    if wide or valid:
        return wide or "utf-8-sig", []
    remedy = "Save it in UTF-8 (in Excel, as 'CSV UTF-8'), or as a workbook."
    if not western:
        raise InputError(
            f"The encoding of {name} is neither UTF-8 nor Windows-1252. It may be one for another script, "
            f"such as Shift JIS or GBK. {remedy}"
        )
    note = f"{name} is not in UTF-8, and was read as Windows-1252."
    return "cp1252", [doubt(f"{note} Its text looks garbled in that encoding. {remedy}") if foreign else note]


def text_grid(stream: io.TextIOBase, name: str) -> Grid:
    """The table in an open text file."""
    head = list(islice(stream, HEAD_ROWS))
    if _is_fixed_width(head):
        raise InputError(f"{name} is {FIXED_WIDTH}")
    # Excel honours a first line "sep=;".
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        separator, head[0] = declared[1], "\n"
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _fit(head, candidate))
        if not any(_fit(head, separator)) and _fit([line.strip() for line in head], " ")[0] == 1:
            separator = " " if any(char.isdigit() for char in head[-1]) else separator
    # Semicolons are the mark of a spreadsheet that writes decimal commas, so there 1.234 is in doubt.
    plain = separator == "," or (separator != ";" and not re.search(r"\d,\d{3}", "".join(head)))
    commas = separator == "," and re.search(r'"[+-]?\d{1,3},\d{3}"', "".join(head))
    return Grid(_rows(chain(head, stream), separator, name), name, "." if plain and not commas else None)


def _is_fixed_width(head: list[str]) -> bool:
    """No header and no separator, and figures that run into each other."""
    return bool(head) and all(
        re.search(r"\d{12}", line)
        and not re.search(f"[{_SEPARATORS}]", line)
        and len(line) > 20
        and sum(map(str.isalpha, line)) < len(line) / 4
        for line in head[:5]
    )


def _fit(lines: list[str], separator: str) -> tuple[float, int]:
    """The share of lines that this separator cuts into the usual number of fields, and that number."""
    try:
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))
    except csv.Error:
        return 0, 0
    count, width = max(((count, width) for width, count in widths.items() if width > 1), default=(0, 0))
    # One odd line with a comma in it does not make a list of names a table.
    return (count / widths.total(), width) if count > 1 or count > widths[1] else (0, 0)


def _rows(lines: Iterator[str], separator: str, name: str) -> Iterator[list[str]]:
    clean = (line.strip() if separator == " " else line.strip("\ufeff\x1a") for line in lines)
    # The end mark comes out as a row of its own, unless an open quote swallows it.
    reader = csv.reader(chain(clean, [_END]), delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                raise csv.Error("a quote is never closed")
            line = reader.line_num
            yield row
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read from line {line + 1} ({error}). It may be cut short, or hold a stray "
            "quote. Mend it, or save it again."
        ) from None
