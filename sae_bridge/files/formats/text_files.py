"""CSV and its kin, in any usual encoding and with any usual separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, product
from pathlib import Path
from typing import TextIO

import pyarrow as pa

from sae_bridge.errors import InputError
from sae_bridge.files.grid import HEAD_ROWS, Grid
from sae_bridge.files.limits import LIMITS, check_limit
from sae_bridge.notes import note

_SEPARATORS = "\t;|,"
_BLOCK_SIZE = 1 << 22
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_NO_TABLE = re.compile(r'(?i)\s*(<(!doctype|html|\?xml|table)|(\[\s*)?\{\s*"|%PDF-)')
FIXED_WIDTH = (
    "fixed-width text, whose columns are set out in a separate dictionary, as in IPUMS's .dat and DHS's flat "
    "files. Download the data in Stata, SPSS or CSV format instead."
)
_END = "\x04end\x04"


def encoding_of(path: Path, name: str) -> str:
    """UTF-8 if the whole file is valid in it, else UTF-16, UTF-32 or Windows-1252."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as stream, suppress(UnicodeDecodeError):
        while b"\0" not in (block := stream.read(_BLOCK_SIZE)):
            decoder.decode(block, final=not block)
            if not block:
                return "utf-8-sig"
    from charset_normalizer import from_bytes

    # Given a free choice, it takes short Western tables for UTF-16, which always has zero bytes.
    wide = b"\0" in block
    for match in from_bytes(block, cp_isolation=_WIDE if wide else ["cp1252"], threshold=2):
        if wide and re.search("[\r\n]", str(match)) and "\0" not in str(match):
            return match.encoding
        if not wide and _is_western(path):
            note(f"{name} is not in UTF-8, and was read as Windows-1252.")
            return "cp1252"
    raise InputError(
        f"{name} is not text in UTF-8, UTF-16 or Windows-1252. If it is in another encoding, such as Shift "
        "JIS or Windows-1251, save it in UTF-8 (in Excel, as 'CSV UTF-8') or as a workbook. If it is no text "
        "file, unpack it or give it the suffix of its format, such as .xlsx or .dta. If it holds NUL "
        "characters, remove them."
    )


def _is_western(path: Path) -> bool:
    """Other scripts and UTF-8 also decode as Windows-1252, but into runs of accents that no word has."""
    ascii_as_spaces = bytes.maketrans(bytes(range(128)), b" " * 128)
    with path.open("rb") as stream:
        blocks = iter(partial(stream.read, _BLOCK_SIZE), b"")
        runs = {run for block in blocks for run in block.translate(ascii_as_spaces).split()}
    return not re.search(rb"[\xc0-\xff]{3}|[\x80-\x9f][\x80-\xff]{3}|\xc3[\x80-\xbf]", b" ".join(runs))


def is_misread_utf8(texts: Iterable[object]) -> bool:
    """Whether most accented texts are UTF-8 that was decoded as a Western encoding, as "Ã©" is for "é"."""
    accented = {text for text in texts if isinstance(text, str) and not text.isascii()}
    misread = set()
    for text, encoding in product(accented, ("cp1252", "latin-1")):
        with suppress(UnicodeError):
            text.encode(encoding).decode()
            misread.add(text)
    return len(misread) > len(accented) / 2


def text_grid(stream: TextIO, name: str) -> Grid:
    """The table in an open text file. Its first lines show the separator."""
    head = list(islice(iter(partial(_line, stream, name), ""), HEAD_ROWS))
    if _NO_TABLE.match("".join(head)):
        raise InputError(f"{name} is a web page, XML, JSON or PDF. Download or save the table as CSV.")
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
    return Grid(_rows("".join(head), stream, separator, name), name, "." if plain and not commas else None)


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


def _line(stream: TextIO, name: str) -> str:
    line = stream.readline(LIMITS["bytes in a line"] + 1)
    check_limit(name, len(line), "bytes in a line")
    return line


def _rows(head: str, stream: TextIO, separator: str, name: str) -> Iterator[list[str] | pa.Table]:
    """The first rows one by one, and the rest in blocks wherever their lines are regular."""
    line = 0
    blocks = iter(lambda: stream.read(_BLOCK_SIZE) + _line(stream, name), "")
    for text in chain([head], blocks):
        if line and (block := _block(text, separator)):
            line += len(block)
            yield block
            continue
        # A quoted value may run on past this text. The end mark is a row, unless an open quote swallows it.
        own = io.StringIO(text)
        lines = chain(own, iter(partial(_line, stream, name), ""), [_END])
        clean = (each.strip() if separator == " " else each.strip("\ufeff\x1a") for each in lines)
        reader, before = csv.reader(clean, delimiter=separator, skipinitialspace=True), line
        try:
            while own.tell() < len(text):
                row = next(reader)
                if row and row[-1].endswith(_END):
                    raise csv.Error("a quote is never closed")
                line = before + reader.line_num
                yield row
        except csv.Error as error:
            raise InputError(
                f"{name} cannot be read from line {line + 1} ({error}). It may be cut short, or hold a stray "
                "quote. Mend it, or save it again."
            ) from None


def _block(text: str, separator: str) -> pa.Table | None:
    """Lines as columns of text, or None unless all have as many fields as the first."""
    from pyarrow import csv as arrow

    # Arrow takes every space, and a quote after one, as part of a value.
    if (
        separator == " "
        or ('"' in text and re.search(f'{re.escape(separator)} +"', text))
        or "\ufeff" in text
        or "\x1a" in text
    ):
        return None
    with suppress(pa.ArrowInvalid, csv.Error):
        first = next(csv.reader([text[: text.find("\n")]], delimiter=separator))
        names = [str(place) for place in range(len(first))]
        content = (text.removesuffix("\n") + "\n" + separator * (len(names) - 1) + _END).encode()
        block = arrow.read_csv(
            pa.BufferReader(content),
            arrow.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            arrow.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
        return block[:-1] if block.columns[-1][-1].as_py() == _END else None
    return None
