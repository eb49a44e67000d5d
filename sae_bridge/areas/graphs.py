"""Links between areas, from a matrix, pairs, a dict or a .gal file, under the source's own names."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_bridge.areas.keyed import ROW_NUMBERS
from sae_bridge.areas.matrices import HOW_TO_NAME
from sae_bridge.areas.names import match_names
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files import containers
from sae_bridge.files.headers import is_figure
from sae_bridge.files.labelled import decode
from sae_bridge.files.spellings import unpadded
from sae_bridge.files.tables import Table, as_labels, as_table, codes, label, labels, numbers
from sae_bridge.notes import note

Links = dict[tuple[str, str], float]
_NAME = "the neighbours"
_FORMS = "a square DataFrame labelled by area, pairs of names, a dict, a GeoDataFrame, or the path of a file"


@dataclass
class NeighbourGraph:
    """Directed links under the source's own names. A `complete` source lists its islands too."""

    links: Links
    names: list[str]
    complete: bool
    source: str = _NAME


def read_graph(given: Any, areas: list[str]) -> NeighbourGraph:
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() == ".gal":
        return _from_gal(containers.existing(given))
    if isinstance(given, pd.DataFrame) and (graph := _from_plain_matrix(given)):
        return graph
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        return _from_table(given, areas)
    if isinstance(given, Mapping | pd.Series):
        return _from_mapping(dict(given.items()))
    square = (
        getattr(given, "ndim", 0) == 2 and given.shape[0] == given.shape[1] and given.dtype.kind in "biuf"
    )
    if square or sparse.issparse(given) or not isinstance(given, Iterable):
        raise InputError(f"Neighbours are matched by name, never by position. Give {_FORMS}. {HOW_TO_NAME}")
    return _from_pairs(given)


def _from_gal(path: Path) -> NeighbourGraph:
    """GeoDa's format: a header with the count, then 'name k' and k names for each area."""
    header, _, rest = decode(path.read_bytes()).lstrip("\ufeff \r\n").replace("\r", "\n").partition("\n")
    words = iter(rest.split())
    lists: dict[str, list[str]] = {}
    try:
        count = int(header.split()[min(len(header.split()) - 1, 1)])
        for name in words:
            lists[name] = [next(words) for _ in range(int(next(words)))]
        if not 0 < len(lists) == count:
            raise ValueError
    except (ValueError, IndexError, StopIteration):
        raise InputError(
            f"{path.name} is not a whole .gal file: it goes wrong after {counted(len(lists), 'area')}. It "
            "needs the number of areas, then each area's name (without spaces), its count and its "
            "neighbours."
        ) from None
    graph = _from_mapping(lists)
    return NeighbourGraph(graph.links, graph.names, True, path.name)


def _from_mapping(lists: Mapping[Any, Any]) -> NeighbourGraph:
    links: Links = {}
    for name, others in lists.items():
        if isinstance(others, str) or not isinstance(others, Iterable):
            others = [others] if label(others) else []
        weights = others.items() if isinstance(others, Mapping | pd.Series) else ((o, 1) for o in others)
        links |= {(label(name), label(other)): _weight(weight) for other, weight in weights}
    return NeighbourGraph(links, [*map(label, lists), *_ends(links)], False)


def _weight(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"A neighbour's weight must be a number, not {value!r}.") from None


def _ends(links: Links) -> list[str]:
    if blank := [pair for pair in links if not all(pair)]:
        raise InputError(f"A neighbour of {''.join(blank[0])!r} has no name. Fill it in, or take it out.")
    return [name for pair in links for name in pair]


def _from_pairs(pairs: Iterable[Any]) -> NeighbourGraph:
    """Pairs are mutual, unless most links are listed in both directions: then the rest are one-way."""
    links: Links = {}
    alone = []
    for pair in pairs:
        items = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
        if len(items) not in (2, 3):
            raise InputError(f"{str(pair)[:60]} is not a pair of areas. Give {_FORMS}.")
        start, end = label(items[0]), label(items[1])
        if not end:
            alone.append(start)
            continue
        weight = _weight(items[2]) if len(items) == 3 else 1.0
        if links.setdefault((start, end), weight) != weight and weight == weight:
            raise InputError(f"The link from {start!r} to {end!r} is listed with two weights. Keep one.")
    between = [(start, end) for start, end in links if start != end]
    if 2 * sum((end, start) in links for start, end in between) <= len(between):
        links = {(end, start): weight for (start, end), weight in links.items()} | links
    return NeighbourGraph(links, alone + _ends(links), False)


def _from_plain_matrix(frame: pd.DataFrame) -> NeighbourGraph | None:
    """The quick way, for numbers with no gaps that have the same names on both sides."""
    if not 4 < len(frame) == frame.shape[1] or any(dtype.kind not in "biuf" for dtype in set(frame.dtypes)):
        return None
    rows, columns = list(map(label, frame.index)), list(map(label, frame.columns))
    # A default index names nothing.
    if (
        set(rows) != set(columns)
        or len(set(rows) - {""}) < len(rows)
        or frame.index.equals(pd.RangeIndex(len(frame)))
    ):
        return None
    weights = frame.to_numpy(float, na_value=np.nan)
    # A flat scan is many times quicker than one by row and column.
    starts, ends = np.divmod(np.flatnonzero(weights != 0), len(rows))
    if np.isnan(found := weights[starts, ends]).any():
        return None
    links = {
        (rows[i], columns[j]): w
        for i, j, w in zip(starts.tolist(), ends.tolist(), found.tolist(), strict=True)
    }
    note(*frame.attrs.get("notes", ()))
    return NeighbourGraph(links, rows, True)


def _from_table(source: Any, areas: list[str]) -> NeighbourGraph:
    known = {unpadded(area) for area in areas}

    def pick(columns: list[str], name: str) -> list[str]:
        weights = len(set(columns)) < len(columns) and all(map(is_figure, columns))
        if len(columns) < 2 or weights or (len(columns) > 4 and not known & set(map(unpadded, columns))):
            raise InputError(
                f"The columns of {name} ({listing(columns)}) are not the areas ({listing(areas)}). "
                "Neighbours are matched by name: give a square table labelled by area, or two columns of "
                f"pairs. {HOW_TO_NAME}"
            )
        return columns

    in_memory = isinstance(source, pd.DataFrame)
    if in_memory and len(source) == source.shape[1] and source.index.nlevels == 1:
        titles = {unpadded(label(title)) for title in source.columns}
        numbered = source.index.equals(pd.RangeIndex(len(source))) and titles != set(map(str, source.index))
        if known & titles and not numbered:
            source = source.rename_axis("the index")
    table = as_table(source, _NAME, text=True, pick=pick)
    rows, width = table.frame.shape
    heading = [title for title in table.frame if unpadded(title) in known]
    # Pairs without a header also begin with two names, but a matrix has a zero in each column.
    zeros = all({"", "0", "False"} & set(map(label, table.frame[title].head(4))) for title in heading)
    is_matrix = width > 4 or len(heading) > 3 or (1 < len(heading) <= rows <= width and zeros)
    graph = _from_matrix(table) if is_matrix else _from_pair_table(table, set() if in_memory else known)
    graph.source = table.name
    return graph


def _from_pair_table(table: Table, known: set[str]) -> NeighbourGraph:
    """Two columns of names, then perhaps one of weights. A header with a `known` name is itself a pair."""
    frame = table.frame.drop(columns=list(filter(ROW_NUMBERS.fullmatch, table.frame)))
    frame = frame if frame.shape[1] > 1 else table.frame
    ends = [as_labels(values, codes(table, values)) for _, values in list(frame.items())[:2]]
    rest = [
        t for t in frame.columns[2:] if any(label(value).lstrip("-+.,")[:1].isdigit() for value in frame[t])
    ]
    if len(rest) > 1:
        raise InputError(
            f"{table.name} is neither a square table labelled by area, nor pairs with at most one column of "
            f"weights. Its columns are: {listing(frame.columns)}. {HOW_TO_NAME}"
        )
    named = [unpadded(title) in known for title in frame.columns[:2]]
    # pandas heads unnamed columns 0 and 1.
    headless = all(named) if list(frame.columns[:2]) == ["0", "1"] else any(named)
    first = [(*frame.columns[:2], *rest)] if headless else []
    graph = _from_pairs([*first, *zip(*ends, *(numbers(table, title) for title in rest), strict=True)])
    if headless:
        note(f"{table.name} has no header: its first line is a pair.")
    for title in rest:
        note(f"Column {title!r} of {table.name} was taken as the links' weights.")
    return graph


def _from_matrix(table: Table) -> NeighbourGraph:
    frame, name = table.frame, table.name
    if frame.shape[1] < len(frame):
        raise InputError(
            f"A matrix of neighbours must be square, but {name} has {counted(len(frame), 'row')} and "
            f"{counted(frame.shape[1], 'column')}."
        )
    # The rows' names are in the column that repeats the header. Weights vary too little to be taken for it.
    heads = set(map(unpadded, frame.columns))
    shared = {
        title: len(heads & {unpadded(label(v)) for v in values.unique()}) for title, values in frame.items()
    }
    title = max(shared, key=shared.__getitem__)
    if frame.shape[1] > len(frame) or shared[title] > max(2, len(frame) / 2):
        rows, frame = list(labels(table, title)), frame.drop(columns=title)
    else:
        rows = [label(title) for title in frame.columns]
        note(f"The rows of {name} have no names, and were taken in the order of its columns.")
    across = match_names(frame.columns, rows, sides=("its columns", "its rows"))
    unmatched = [title for title in frame.columns if label(title) not in across.pairs]
    if len(across.pairs) < len(rows) or any("0" in set(map(label, frame[title])) for title in unmatched):
        raise InputError(
            f"Each area must head one row and one column of {name}. {across.leftovers()}".strip()
        )
    if unmatched:
        note(f"Columns of {name} that name no area were not used: {listing(unmatched)}.")
        frame = frame.drop(columns=unmatched)
    try:
        weights = numbers(Table(pd.DataFrame({"weights": frame.to_numpy().ravel()}), name), "weights")
        weights = weights.reshape(frame.shape)
    except InputError:
        # Column by column is slower, but says where the fault is.
        weights = np.column_stack([numbers(table, title) for title in frame.columns])
    if blanks := int(np.isnan(weights).sum()):
        note(f"{counted(blanks, 'blank cell')} of {name} taken as no link.")
    ends = [across.pairs[label(title)] for title in frame.columns]
    links = {(rows[i], ends[j]): weights[i, j] for i, j in np.argwhere(np.nan_to_num(weights))}
    return NeighbourGraph(links, rows, True)
