"""Flags, as values that carry their text. Logic asks what one is, never how it is worded."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_BETWEEN = "; "


class Flag(str):
    """What is wrong with one row of a table. Each is a constant, beside the code that raises it."""

    def on(self, column: "pd.Series") -> "pd.Series":
        """Which rows of a `flag` column have it."""
        return column.isin([cell for cell in column.unique() if self in cell.split(_BETWEEN)])


def flag_column(found: Mapping[Flag, Any], earlier: Iterable[str] | None = None) -> list[str]:
    """A `flag` column, from each flag's mask over the rows, after any `earlier` flags of those rows."""
    import numpy as np

    masks = np.broadcast_arrays(*(np.asarray(mask, bool) for mask in found.values()))
    cells = np.full(masks[0].shape, "", object) if earlier is None else np.array(list(earlier), object)
    for flag, mask in zip(found, masks, strict=True):
        if mask.any():
            cells[mask] = [f"{cell}{_BETWEEN}{flag}" if cell else str(flag) for cell in cells[mask]]
    return cells.tolist()
