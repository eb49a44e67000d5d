"""Matrices of neighbours that have no names, and the two ways in which they get them."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_bridge.areas.map_files import is_map
from sae_bridge.errors import InputError
from sae_bridge.files.tables import Table, as_table, label, numbers
from sae_bridge.notes import note

HOW_TO_NAME = (
    "If this is a matrix whose rows follow those of a Fay–Herriot table, say so with "
    "neighbours_in_order=True (--neighbours-in-order). Elsewhere, name them: "
    "pd.DataFrame(matrix, index=names, columns=names)."
)


class NamedMatrix(sparse.csr_array):
    """A fit's neighbours. They keep their areas, so that they can be given to another fit in any order."""

    areas: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, weights: sparse.csr_array, areas: Iterable[Any]) -> "NamedMatrix":
        matrix = cls(weights)
        matrix.areas = tuple(areas)
        return matrix

    def copy(self) -> "NamedMatrix":
        matrix = super().copy()
        matrix.areas = self.areas
        return matrix


def by_name(neighbours: Any, order: Iterable[object] | None = None) -> Any:
    """A fit's matrix, or one whose rows the user says are in this `order`, as a dict of weights by area.

    Neighbours in any other form have names, and are returned as they are.
    """
    if isinstance(neighbours, NamedMatrix) and neighbours.areas is not None:
        return _as_dict(neighbours, [label(area) for area in neighbours.areas])
    if order is None or isinstance(neighbours, Mapping) or is_map(neighbours):
        return neighbours
    names = list(dict.fromkeys(map(label, order)))
    if isinstance(neighbours, str | os.PathLike | pd.DataFrame):
        matrix = _from_table(neighbours, names)
    else:
        try:
            matrix = neighbours if sparse.issparse(neighbours) else np.array(neighbours, float)
        except (TypeError, ValueError):
            raise InputError("neighbours_in_order needs a square matrix of numbers. Leave it out.") from None
    if matrix.shape != (len(names),) * 2:
        raise InputError(
            f"The neighbours are {' by '.join(map(str, matrix.shape))}, but the data have {len(names):,} "
            "areas. neighbours_in_order needs a row and a column for each area."
        )
    note("The matrix of neighbours was taken in the order of the data's areas, as you asked.")
    return _as_dict(matrix, names)


def _from_table(source: Any, names: list[str]) -> np.ndarray:
    frame, name = as_table(source, "the neighbours", text=True, headless=True)
    values = frame.to_numpy(object)
    heading = list(frame.columns)
    if len(values) in (len(names) + 1, len(heading) + 1):
        heading, values = list(values[0]), values[1:]
    # A first column of row names or numbers.
    values = values[:, 1:] if values.shape[1] == len(values) + 1 else values
    heading = [label(title) for title in heading[-values.shape[1] :]]
    # A heading of 1, 2, 3... only numbers the columns.
    counts = heading in ([str(n + start) for n in range(len(names))] for start in (0, 1))
    if heading != names and sorted(heading) == sorted(names) and len(values) == len(names) and not counts:
        raise InputError(
            f"The columns of {name} name the areas in another order than the data's. Label its rows too and "
            "leave out neighbours_in_order, or remove the heading if it is wrong."
        )
    flat = pd.Series(values.ravel()).infer_objects()
    return np.nan_to_num(numbers(Table(flat.to_frame("weights"), name), "weights")).reshape(values.shape)


def _as_dict(matrix: Any, names: list[str]) -> dict[str, dict[str, float]]:
    links = sparse.coo_array(matrix, dtype=float, copy=True)
    links.sum_duplicates()
    found: dict[str, dict[str, float]] = {name: {} for name in names}
    for row, column, weight in zip(links.row, links.col, links.data.tolist(), strict=True):
        found[names[row]][names[column]] = weight
    return found
