"""Which cells of a table are too small to save, and which others would give them away."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sae_bridge.flags import Flag, flag_column
from sae_bridge.numeric.arrays import Bools, Ints

WITHHELD = Flag("withheld")
PREDICTED = Flag("predicted without its own records")
# What a withheld row keeps: its labels, and the sizes of its sample and its population.
_KEPT = (
    *("area", "region", "group", "reference", "indicator", "method", "survey", "occasion", "scope", "age"),
    *("year", "first_year", "last_year", "years_before", "midpoint", "fold", "used", "horizon", "target"),
    *("term", "model", "metric", "df", "threshold", "n", "births", "share", "population", "flag"),
)
#: A cell, and the cells that add up to it.
Sum = tuple[int, Ints]


def too_small(n: ArrayLike, fewest: int) -> Bools:
    n = np.asarray(n, float)
    return (n > 0) & (n < fewest)


def covered(n: np.ndarray, sums: Sequence[Sum], fewest: int) -> Bools:
    """The small cells, and those withheld with them (complementary suppression).

    A whole less its published parts gives the sum of the others, so that sum needs `fewest` records too.
    It includes the records that are in no part. A withheld whole needs a withheld part. Each time, the
    smallest part is taken.
    """
    hidden, count = too_small(n, fewest), -1
    while count < (count := int(hidden.sum())):
        for whole, parts in sums:
            shown = parts[~hidden[parts] & (n[parts] > 0)]
            rest = n[whole] - n[shown].sum()
            if len(shown) and rest < fewest and (rest > 0 or hidden[whole]):
                hidden[shown[n[shown].argmin()]] = True
    return hidden


def hidden_areas(
    n: np.ndarray, fewest: int, region: Ints | None = None, total: float | None = None
) -> tuple[Bools, Bools]:
    """Of areas with `n` records: which to withhold, and which regions. `total` adds those of no area."""
    region = np.zeros(len(n), np.intp) if region is None else region
    by_region = np.bincount(region, n)
    regions = len(n) + np.arange(len(by_region))
    sums = [(len(n) + code, np.flatnonzero(region == code)) for code in range(len(regions))]
    cells = np.r_[n, by_region, n.sum() if total is None else total]
    hidden = covered(cells, [*sums, (len(cells) - 1, regions)], fewest)
    return hidden[: len(n)], hidden[regions]


def blanked(table: pd.DataFrame, rows: ArrayLike, keep: Iterable[str] = ()) -> pd.DataFrame:
    """Without the values of these rows. Their flags go too, as one such as "no cases" gives a value away."""
    if not (rows := np.asarray(rows, bool)).any():
        return table
    table = table.assign(
        **{name: emptied(table[name], rows) for name in table.columns.difference([*_KEPT, *keep])}
    )
    return table.assign(flag=np.where(rows, str(WITHHELD), table.get("flag", "")).astype(object))


def flagged(table: pd.DataFrame) -> pd.DataFrame:
    """The withheld rows."""
    return table[WITHHELD.on(table["flag"].fillna(""))] if "flag" in table else table[:0]


def emptied(values: pd.Series, rows: Bools) -> pd.Series:
    """Counts stay whole numbers."""
    return (values.astype("Int64") if values.dtype.kind == "i" else values).mask(rows)


def predicted(table: pd.DataFrame, rows: Bools, values: pd.DataFrame) -> pd.DataFrame:
    """With `values`, a model's predictions, in these blanked rows."""
    table = table.copy()
    table.loc[rows, list(values)] = values.to_numpy(float)
    return table.assign(flag=flag_column({PREDICTED: rows & table["estimate"].notna()}, table["flag"]))


def withheld_note(fewest: int) -> str:
    return (
        f"Whatever rests on fewer than {fewest:,} records is withheld from these files. Where a total would "
        "give it away, so is the next smallest area or group. To save everything, for your own use, give "
        "--suppress 0 (suppress=0 in Python)."
    )
