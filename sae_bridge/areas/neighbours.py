"""Who borders whom, from a matrix, pairs, a dict, a .gal file or polygons. Always matched by name."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from sae_bridge.areas.boundaries import match_map
from sae_bridge.areas.graphs import NeighbourGraph, read_graph
from sae_bridge.areas.map_files import is_map
from sae_bridge.areas.matrices import HOW_TO_NAME, by_name
from sae_bridge.areas.names import Corrections, match_names
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.tables import label
from sae_bridge.notes import note

# The widest gap that is a slip in drawing, as a share of a typical area's width: 0.5 m for 5 km.
_HAIRLINE = 1e-4


def neighbour_matrix(
    neighbours: Any,
    areas: Iterable[object],
    *,
    key: str | None = None,
    corrections: Corrections | None = None,
) -> sparse.csr_array:
    """The weights from each area (row) to its neighbours, in the order of `areas`.

    Weights are as given, or 1, and are not standardised. `key` is the column of names in a map, and
    `corrections` lead from the areas' names to the map's.
    """
    order = [label(area) for area in areas]
    if repeated := [name for name, uses in Counter(order).items() if uses > 1]:
        raise InputError(
            f"Neighbours are matched by name, but {listing(map(repr, repeated))} names several areas."
        )
    neighbours = by_name(neighbours)
    mapped = is_map(neighbours)
    graph = _from_map(neighbours, order, key, corrections) if mapped else read_graph(neighbours, order)
    match = match_names(order, dict.fromkeys(graph.names), sides=("the data", graph.source))
    if match.right_only or (match.left_only and graph.complete):
        raise InputError(
            f"The areas and their neighbours must have the same names. {match.leftovers()} Correct the "
            "spelling, add the area to the data (as an unsampled one), or take it out of the neighbours."
            + ("" if match.pairs else f" {HOW_TO_NAME}")
        )
    place = {match.pairs[name]: row for row, name in enumerate(order) if name in match.pairs}
    links = {pair: weight for pair, weight in graph.links.items() if weight}
    for (start, end), weight in links.items():
        if not 0 < weight < np.inf:
            raise InputError(
                f"The weight from {start!r} to {end!r} is {weight:g}. Weights must be 0 or more."
            )
    note(*match.notes)
    if own := [start for start, end in links if start == end]:
        note(f"An area is not its own neighbour, so that link was left out for {listing(own)}.")
        links = {pair: weight for pair, weight in links.items() if pair[0] != pair[1]}
    if not links:
        raise InputError(
            f"No two areas are neighbours in {graph.source}. Check it, or fit without neighbours."
        )
    if one_way := [f"{start} to {end}" for start, end in links if (end, start) not in links]:
        note(f"{counted(len(one_way), 'one-way link')} between neighbours kept: {listing(one_way)}.")
    rows, columns = np.array([(place[start], place[end]) for start, end in links], np.int32).T
    matrix = sparse.csr_array((list(links.values()), (rows, columns)), (len(order),) * 2, float)
    if islands := [order[row] for row in np.flatnonzero(np.diff(matrix.indptr) == 0)]:
        note(f"{counted(len(islands), 'area')} with no neighbours, kept as islands: {listing(islands)}.")
    return matrix


def _from_map(
    source: Any, areas: list[str], key: str | None, corrections: Corrections | None
) -> NeighbourGraph:
    """Polygons are neighbours if they share a point, or nearly."""
    import shapely

    joined = match_map(areas, source, key, corrections)
    if joined.names.left_only:
        raise InputError(
            f"Every area needs a polygon to have neighbours. {joined.names.leftovers()} Give the map's "
            "spellings as map_names (--map-names): a dict, or a file with the columns data and map."
        )
    polygons = joined.polygons[joined.polygons["area"].notna()]
    shapes, names = np.array(polygons.geometry.array), polygons["area"].tolist()
    size = np.sqrt(np.median(shapely.area(shapes)))
    touching = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=_HAIRLINE * size)
    note(*joined.notes)
    first, second = touching[:, touching[0] < touching[1]]
    shapely.prepare(shapes)
    # A change of projection leaves far smaller gaps, which are not worth a note.
    apart = ~shapely.dwithin(shapes[first], shapes[second], 1e-8 * size)
    if gaps := [f"{names[a]} and {names[b]}" for a, b in zip(first[apart], second[apart], strict=True)]:
        note(f"Polygons with only a hairline between them count as neighbours: {listing(gaps)}.")
    if joined.names.right_only:
        note(
            "Polygons with no row in the data are left out of the neighbours. Add them as unsampled areas to "
            "keep the links that run through them."
        )
    return NeighbourGraph({(names[a], names[b]): 1.0 for a, b in touching.T if a != b}, names, True)
