"""A table from rows of text, as a CSV file or a sheet holds them: titles, gaps and footnotes aside."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from itertools import chain, groupby, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files import cells
from sae_bridge.files.area_rows import is_footnote
from sae_bridge.files.headers import filled, find_header, is_figure
from sae_bridge.files.limits import check_limit

HEAD_ROWS = 200
_FOOTER_ROWS = 50
_BLOCK_ROWS = 20_000
# Narrower than the names of a total among areas, as any table's last row may start with "All" or "Mean".
_TOTAL = re.compile(
    r"((grand )?totals?|total g[eé]n[eé]ral|total geral|итого|всего|المجموع) ?:?", re.IGNORECASE
)


class _Aside(Enum):
    """What a row may be, if no data follow it."""

    TOTAL = auto()
    FOOTNOTE = auto()
    STRAY = auto()  # text that starts in a later column
    NAME = auto()  # a first cell alone, as an unsampled area has


def _equal(block: pa.Table, row: list[str]) -> np.ndarray:
    """Which of a block's rows are this one, but for spaces."""
    same = np.full(len(block), len(row) == block.num_columns)
    for place, text in enumerate(row):
        if not same.any():
            break
        same &= pc.equal(pc.utf8_trim_whitespace(block[place]), text).to_numpy()
    return same


class Grid:
    """Finds the header at once, and reads the rows below it when asked."""

    def __init__(self, rows: Iterable[list[str] | pa.Table], name: str, mark: str | None) -> None:
        """`mark` is the decimal mark to assume where no cell shows it. Later rows may come in blocks."""
        rest = iter(rows)
        head: list[list[str]] = []
        for row in islice(rest, HEAD_ROWS):
            if isinstance(row, pa.Table):
                rest = chain([row], rest)
                break
            head.append(row)
        header = find_header(head, name)
        self.name, self.notes, self._refusal = name, header.notes, header.refusal
        self._readings, self._figures = header.readings, header.figures
        self._body = body = [row for row in head[header.end :] if len(filled(row)) > 1]
        self._longest = max((len(filled(row)[0]) for row in body if any(map(is_figure, row))), default=40)
        self._take(self._readings[0])
        shown = cells.decimal_marks({cell for row in body for cell in row[:500]})
        self._mark = shown.pop() if len(shown) == 1 else None if shown else mark
        self.has_numbers = any(cell.strip(" -")[:1].isdigit() for row in body for cell in row)
        self._rows, self._line = chain(head[header.end :], rest), header.end

    def _take(self, header: list[str]) -> None:
        body = self._body
        longer = all(len(row) == len(header) + 1 and row[-1].strip() for row in body)
        # R's write.table gives its row names no header.
        row_names = body and longer and len({row[0] for row in body}) == len(body)
        self._header = ["", *header] if row_names else header
        self._places = [
            place
            for place, title in enumerate(self._header)
            if title or any(row[place].strip() for row in body if place < len(row))
        ]
        self.names = [self._header[place] or f"column {place + 1}" for place in self._places]

    def settle_header(self, pick: Callable[[list[str]], list[str]]) -> None:
        """Of several heading rows, take the first that has the needed columns, or else the likeliest."""
        if len(self._readings) > 1:
            for reading in self._readings:
                self._take(reading)
                with suppress(InputError):
                    pick(self.names)
                    return
            self._take(self._readings[0])

    def keep_header_as_data(self) -> None:
        self._rows, self._readings = chain([self._header], self._rows), []
        self._line -= 1
        self._header = [f"column {place + 1}" for place in range(len(self._header))]
        self.names = [self._header[place] for place in self._places]

    def frame(self, wanted: list[str], keep_text: Callable[[str], bool]) -> pd.DataFrame:
        """The wanted columns, each as numbers, dates, truth values or text."""
        if self._refusal:
            raise InputError(self._refusal)
        if twice := [name for name in wanted if self.names.count(name) > 1]:
            raise InputError(f"{self.name} has two columns called {twice[0]!r}. Rename one of them.")
        places = [self._places[self.names.index(name)] for name in wanted]
        blocks: list[list[pa.Array]] = [[] for _ in wanted]
        count = 0
        for block in self._blocks(places):
            count += len(block[0])
            check_limit(self.name, count, "rows")
            for store, texts in zip(blocks, block, strict=True):
                store.append(pc.utf8_trim_whitespace(texts))
        columns = {}
        for name, store in zip(wanted, blocks, strict=True):
            texts = pa.chunked_array(store, pa.large_string())
            if keep_text(name) or (values := cells.plain_numbers(texts, self._mark)) is None:
                position, distinct = pd.factorize(pd.arrays.ArrowStringArray(texts))
                values = self._typed(pd.Series(distinct), name, keep_text(name))[position]
            columns[name] = values
            # A census's text is larger than its numbers, so it goes as soon as they are read.
            store.clear()
            if count > _BLOCK_ROWS:
                pa.default_memory_pool().release_unused()
        return pd.DataFrame(columns, copy=False)

    def _blocks(self, places: list[int]) -> Iterator[list[pa.Array]]:
        """The data in the columns at these places, some thousands of rows at a time."""
        for kind, records in groupby(self._records(), type):
            if kind is list:
                picked = ([row[place] for place in places] for row in records)
                while rows := list(islice(picked, _BLOCK_ROWS)):
                    yield [pa.array(texts, pa.large_string()) for texts in zip(*rows, strict=True)]
            else:
                yield from ([block[place].combine_chunks() for place in places] for block in records)

    def _with_ends_as_rows(self) -> Iterator[Any]:
        """The rows and blocks, but with the end of each block as rows, as the footer may begin there."""
        for block in self._rows:
            if not isinstance(block, pa.Table):
                yield block
                continue
            used = np.flatnonzero(~_equal(block, [""] * block.num_columns))
            # Rows of another width than the header are judged one by one.
            regular = block.num_columns == len(self._header) and len(used) > _FOOTER_ROWS
            cut = used[-_FOOTER_ROWS] if regular else 0
            if cut:
                yield block[:cut]
            yield from map(list, zip(*(texts.to_pylist() for texts in block[cut:].columns), strict=True))

    def _records(self) -> Iterator[Any]:
        """The rows and blocks of data. Rows that look like a footer are held back until data follow them."""
        held: list[tuple[int, list[str], _Aside]] = []
        line, after_gap, subtotals, repeats = self._line, False, False, 0
        for row in self._with_ends_as_rows():
            if isinstance(row, pa.Table):
                line += len(row)
                again = np.zeros(len(row), bool)
                for head in self._readings:
                    again |= _equal(row, head)
                repeats += int(again.sum())
                left_out = again | _equal(row, [""] * row.num_columns)
                record = row.filter(~left_out) if left_out.any() else row
                firsts = pc.utf8_trim_whitespace(row[self._places[0]].unique())
                subtotals |= bool(
                    pc.any(pc.match_substring_regex(firsts, f"(?i)^({_TOTAL.pattern})$")).as_py()
                )
            else:
                line += 1
                if not (texts := filled(row)):
                    after_gap = True
                    continue
                first = row[0].strip()
                if any(head[:1] == [first] and [c.strip() for c in row] == head for head in self._readings):
                    repeats += 1
                    continue
                numbered = len(row) == len(self._header) and first[:1].isdigit() and " " not in first
                plain = numbered and not (after_gap or held)
                if not plain and (aside := self._aside(row, texts, after_gap, subtotals)):
                    held.append((line, row, aside))
                    continue
                record = self._whole(line, row)
            if held:
                yield from (self._whole(number, earlier) for number, earlier, _ in held)
                # A "total" among the rows is a category, and then so is the last one.
                subtotals |= any(aside is _Aside.TOTAL for *_, aside in held)
            yield record
            held, after_gap = [], False
        if repeats:
            self.notes.append(f"{self.name}: {counted(repeats, 'repeat')} of the header row left out.")
        yield from self._before_footer(held)

    def _aside(self, row: list[str], texts: list[str], after_gap: bool, subtotals: bool) -> _Aside | None:
        if not subtotals and _TOTAL.fullmatch(texts[0]):
            return _Aside.TOTAL
        columns, alone = len(self.names), len(texts) == 1
        # A comma in a footnote splits it, unless it is quoted.
        if columns == 1 or not (alone or 2 * len(texts) <= columns or len(row) != len(self._header)):
            return None
        if alone and after_gap:
            return _Aside.FOOTNOTE
        no_figures = not any(is_figure(row[place]) for place in self._figures if place < len(row))
        if (alone or no_figures or len(row) != len(self._header)) and is_footnote(texts[0], self._longest):
            return _Aside.FOOTNOTE
        if filled(row[: self._places[0] + 1]):
            return _Aside.NAME if alone else None
        return _Aside.STRAY if columns > 2 and (alone or (no_figures and self._figures)) else None

    def _before_footer(self, held: list[tuple[int, list[str], _Aside]]) -> Iterator[list[str]]:
        """Names alone are data until a footnote starts, unless text is strewn below the table."""
        indented = [not filled(row[: self._places[0] + 1]) for _, row, _ in held]
        in_footer = sum(indented) > 1
        left_out = []
        for line, row, aside in held:
            in_footer |= aside is _Aside.FOOTNOTE
            if aside is _Aside.NAME and not in_footer:
                yield self._whole(line, row)
            else:
                left_out.append(repr(filled(row)[0][:40]))
        if left_out:
            self.notes.append(
                f"{self.name}: left out as totals or footnotes below the table: {listing(left_out)}."
            )

    def _whole(self, line: int, row: list[str]) -> list[str]:
        width = len(self._header)
        if len(row) <= self._places[-1] or filled(row[width:]):
            raise InputError(
                f"Line {line} of {self.name} has {counted(len(row), 'field')}, but the header has {width}. "
                "The file may be cut short, or a value with the separator in it may lack quotes. Mend that "
                "line, or save the file again."
            )
        return row

    def _typed(self, texts: pd.Series, column: str, keep_text: bool) -> np.ndarray:
        where = f"Column {column!r} of {self.name}"
        present = texts[:0] if keep_text else texts[~cells.gaps(texts)]
        if (texts == "").all():
            return np.full(len(texts), np.nan)
        # Leading zeros mark a code, and so do more digits than a float can hold.
        # The brackets matter: without them, pandas 2.2 anchors each alternative at one end only.
        if not (present.empty or present.str.fullmatch(r"(0\d+|\d{16,})").any()):
            numbers = cells.parse_numbers(texts, where, self._mark)
            if numbers is not None:
                if present.str.endswith("%").any():
                    self.notes.append(f"{where} has percent signs, and was divided by 100.")
                return cells.integers_if_whole(numbers)
            if present.str.lower().isin(("true", "false")).all():
                truth = (texts.str.lower() == "true").to_numpy(bool)
                gap = cells.gaps(texts)
                return np.where(gap, np.nan, truth.astype(object)) if gap.any() else truth
            if present.str.fullmatch(cells.FULL_DATE).all():
                # Dates that can be read in two ways stay text, and are refused where they are used.
                with suppress(InputError):
                    if (moments := cells.parse_moments(texts, where)) is not None:
                        return moments
        # Our own CSV files put a quote before text that a spreadsheet would run.
        texts = texts.str.replace(r"^'([=+@-])", r"\1", regex=True)
        return np.where((texts == "").to_numpy(bool), np.nan, texts.to_numpy(object))
