"""Where a table starts among rows of text, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from sae_bridge.errors import InputError, listing
from sae_bridge.files.answers import means_missing

_UNIT = re.compile(r"[(\[]\D*[)\]]|[-%]")
_HXL = re.compile(r"#[a-z]\w*( ?\+\w+)*")
_FIGURE = re.compile(r"[-+−(<>$€£ ]*[.,]?\d[\d.,:/ eE+-]*[%)*]*")
_MOST_HEADING_ROWS = 6
_SAMPLED_ROWS = 40


@dataclass(frozen=True)
class Header:
    """`readings` are the rows that may name the columns, the likeliest first. Data begin at row `end`.

    `figures` are the places of the columns that hold numbers or dates. `refusal` is the message for a
    table whose last heading row could as well be data.
    """

    readings: list[list[str]]
    end: int
    figures: list[int]
    notes: list[str]
    refusal: str


def filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def is_figure(cell: str) -> bool:
    return _FIGURE.fullmatch(cell.strip()) is not None


def find_header(head: list[list[str]], name: str) -> Header:
    """From a table's first rows. Titles may stand above the names, and units, labels or HXL tags below."""
    start = _first_full_row(head, name)
    rows = [[" ".join(cell.split()) for cell in row] for row in head[: start + _SAMPLED_ROWS]]
    body = [row for row in rows[start + 1 :] if len(filled(row)) > 1]
    columns = [filled(list(cells)) for cells in zip_longest(*body, fillvalue="")]
    used = [place for place, cells in enumerate(columns) if len(cells) > 1]
    figures = [
        place for place in used if sum(map(is_figure, columns[place])) > max(1, len(columns[place]) / 2)
    ]
    end, sure = _last_heading_row(rows, start, used, figures)
    # A sparse row of groups, above names that repeat or have gaps.
    if start and not _names_all(rows[start], used, 0) and len(filled(rows[start - 1])) > 1:
        start -= 1
    notes = []
    if titles := [cell for row in rows[:start] for cell in filled(row)[:1]]:
        notes.append(f"{name}: the text above the header was skipped ({titles[0][:40]!r}).")
    block = [rows[start]]
    for row in rows[start + 1 : end]:
        if not (kind := _kind_of_row(row, figures)):
            block += [row] if filled(row) else []
        else:
            notes.append(f"{name}: the row of {kind} below the header was skipped ({listing(filled(row))}).")
    if len(block) > 1:
        shown = " and ".join(listing(filled(row), 3) for row in (block[0], block[-1]))
        notes.append(f"{name}: {len(block)} rows were taken as the header, and none as data ({shown}).")
        joined = _joined(block)
        block.insert(1 if _names_all(block[0], used, 1) else 0, joined)
    refusal = (
        f"Row {end} of {name} ({listing(filled(rows[end - 1]), 4)}) has words where the rows below have "
        "numbers, so it may be a second heading or data. If it is a heading, delete it. If it is data, put "
        "numbers or empty cells in place of those words."
    )
    return Header(block, end, figures, notes, "" if sure else refusal)


def _first_full_row(head: list[list[str]], name: str) -> int:
    """The first row that is about as full as the table below it."""
    counts = [len(filled(row)) for row in head]
    widths = [count for count in counts if count > 1] or [1]
    width = sorted(widths)[len(widths) // 2]
    for place, count in enumerate(counts):
        set_apart = count < width and counts[place + 1 : place + 2] == [0] and count <= 2
        comment = count > 0 and head[place][0].startswith("# ") and count != width
        if (count > width / 2 or count > 3) and not set_apart and not comment:
            return place
    raise InputError(f"{name} is empty: it has no header row. Save the table again, with column names.")


def _kind_of_row(row: list[str], figures: list[int]) -> str:
    patterns = {"units": _UNIT, "HXL tags": _HXL}
    cells = filled(row)
    # Yearbooks number their columns, and Excel turns (1) into -1. Among figures alone, 1, 2, 3 may be data.
    if len(cells) > 2 and [cell.strip("(-)") for cell in cells] == [str(k + 1) for k in range(len(cells))]:
        numbering = cells[0] != "1" or any(k not in figures for k in range(len(row)) if row[k])
        return "column numbers" if numbering else ""
    return next((kind for kind, form in patterns.items() if cells and all(map(form.fullmatch, cells))), "")


def _last_heading_row(
    rows: list[list[str]], start: int, used: list[int], figures: list[int]
) -> tuple[int, bool]:
    """The row after the last that has words where the data have figures, and whether that is beyond doubt."""
    end, sure, top = start + 1, True, rows[start]
    whole = _names_all(top, used, 1)
    for place, row in enumerate(rows[start + 1 : start + _MOST_HEADING_ROWS], start + 1):
        cells = [row[column] for column in figures if column < len(row)]
        # A name may be merged down over two rows, beside years under one heading.
        merged = not whole and any(row[:1]) and row[:1] == top[:1] and row != top and not is_figure(row[0])
        if (_kind_of_row(row, figures) or merged) and not any(map(filled, rows[end:place])):
            end = place + 1
        elif any(map(is_figure, cells)):
            break
        elif row != top:
            words = {c for c in cells if re.search(r"[^\W\d]", c) and c not in ("NA", "None", "none")}
            words = {word for word in words if not means_missing(word) and word.lower() != "inf"}
            if len(words) > max(1, (len(figures) - 1) / 2) or (words and not whole):
                end, sure = place + 1, sure and (not whole or len(words) == len(figures))
            elif len(figures) == 1 and place == end and any(re.search(r"[^\W\d]{4}", w) for w in words):
                below = [other[figures[0]] for other in rows[place + 1 :] if figures[0] < len(other)]
                if all(is_figure(cell) or not cell or means_missing(cell) for cell in below):
                    end, sure = place + 1, False
    return end, sure


def _names_all(row: list[str], used: list[int], first: int) -> bool:
    """Whether each used column, from the `first` on, has a name of its own. Row names often have none."""
    names = [row[place] if place < len(row) else "" for place in used if place >= first]
    # R's write.table leaves the header one short.
    names = names[:-1] if used and used[-1] == len(row) else names
    return all(names) and len(set(names)) == len(names)


def _joined(block: list[list[str]]) -> list[str]:
    """Each column's lowest heading. Those that repeat get the heading above them: "2015 rate"."""
    stacks = list(zip_longest(*block, fillvalue=""))
    names = [next(filter(None, reversed(stack)), "") for stack in stacks]
    groups = [stack[-2] for stack in stacks]
    for place in range(1, len(groups)):
        groups[place] = groups[place] or groups[place - 1]
    uses = Counter(names)
    return [
        f"{group} {name}".strip() if name and uses[name] > 1 and group != name else name
        for group, name in zip(groups, names, strict=True)
    ]
