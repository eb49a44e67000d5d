"""Each row's area and occasion, and the random effects that neighbours and occasions give."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.columns import bare_codes, refuse_codes
from sae_bridge.files.tables import Table, as_labels, codes, column, label, labels, numbers
from sae_bridge.mixed.effects import AR1, IID, SAR, Effect, Product, indicators
from sae_bridge.notes import note

_ON = " on occasion "
_MOST_NUMBERS = 50_000_000


@dataclass(frozen=True)
class Rows:
    """Each row's area and occasion, as the data give them."""

    area: np.ndarray
    occasion: np.ndarray | None = None

    @classmethod
    def read(cls, table: Table, options: Options) -> "Rows":
        if options.area is None:
            return cls(np.arange(1, len(table.frame) + 1))
        area = _names(table, options.area, "area")
        rows = cls(area, None if options.occasion is None else _names(table, options.occasion, "occasion"))
        if options.occasion is not None and (times := column(table, options.occasion)).dtype.kind in "iuf":
            found, title = numbers(table, options.occasion), str(times.name)
            # Occasions may be unevenly spaced, so 7, 8 or 9 after a gap is no sign of a code.
            refuse_codes(table, title, found, [code for code in bare_codes(table, title, found) if code > 9])
            rows.refuse(np.isnan(found), "The occasion is missing", "Give it, or leave out the row.")
        if not (index := rows.index()).is_unique:
            remedy = f"Keep one row for each, or check that {options.area!r} is the column of areas."
            if options.occasion is None:
                remedy += " If the rows are different times, name that column with occasion=."
            rows.refuse(index.duplicated(keep=False) & ~index.duplicated(), "A row is repeated", remedy)
        return rows

    @classmethod
    def of(cls, results: pd.DataFrame) -> "Rows":
        return cls(
            results["area"].to_numpy(), results["occasion"].to_numpy() if "occasion" in results else None
        )

    def columns(self) -> dict[str, np.ndarray]:
        return {"area": self.area} | ({} if self.occasion is None else {"occasion": self.occasion})

    def index(self) -> pd.Index:
        if self.occasion is None:
            return pd.Index(self.area, name="area")
        pairs = zip(self.area.tolist(), self.occasion.tolist(), strict=True)
        return pd.Index([f"{area}{_ON}{occasion}" for area, occasion in pairs], name="area")

    def _name(self, row: int) -> str:
        return str(self.area[row]) + ("" if self.occasion is None else _ON + str(self.occasion[row]))

    def named(self, chosen: np.ndarray) -> str:
        """'2 areas (Attock, Lahore)'."""
        found = np.flatnonzero(chosen).tolist()
        unit = "area" if self.occasion is None else "row"
        return f"{counted(len(found), unit)} ({listing(map(self._name, found), 8)})"

    def refuse(self, bad: np.ndarray, fault: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"{fault} for {self.named(bad)}. {remedy}")

    def sorted_areas(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct areas in the order of their labels as text, and each row's place among them."""
        place, distinct = pd.factorize(self.area)
        order = np.argsort([label(area) for area in distinct], kind="stable")
        return distinct[order], np.argsort(order)[place]


def _names(table: Table, wanted: str, keyword: str) -> np.ndarray:
    """Whole numbers stay numbers, so that results merge with the user's table. The rest are text labels."""
    values = column(table, wanted, keyword)
    plain = not codes(table, values)
    if plain and values.dtype.kind in "iuf" and not values.hasnans:
        found = values.to_numpy()
        whole = found.dtype.kind == "f" and (np.abs(found) < 2**53).all() and (found == found.round()).all()
        return found.astype(np.int64) if whole else found.copy()
    if (
        plain
        and values.dtype != "category"
        and pd.api.types.infer_dtype(found := values.to_numpy(), skipna=False) == "string"
    ):
        # Plain text with single spaces is already a label, which saves a slow pass over each name.
        joined = f"|{'|'.join(found)}|"
        if joined.isascii() and joined.isprintable() and not re.search(r"\|[| ]| [| ]|\.0", joined):
            return found.copy()
    return np.asarray(labels(table, wanted, keyword), dtype=object)


def time_steps(table: Table, wanted: str, occasions: np.ndarray, ordered: bool) -> dict[Any, int]:
    """Each occasion's whole step in time, in order. Unless `ordered`, any order will do."""
    values = column(table, wanted)
    source = dict(zip(occasions, values, strict=True))
    if occasions.dtype.kind in "iu":
        times = source
    elif isinstance(values.dtype, pd.CategoricalDtype) and not all(str(name).isdigit() for name in source):
        times = {name: values.cat.categories.get_loc(value) for name, value in source.items()}
    elif values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        times = {name: _seconds(value) for name, value in source.items()}
    elif (dates := pd.to_datetime(list(map(str, source)), format="%Y-%m-%d", errors="coerce")).notna().all():
        times = dict(zip(source, map(_seconds, dates), strict=True))  # as a CSV file holds dates
    else:
        times = {name: pd.to_numeric(str(value), errors="coerce") for name, value in source.items()}
        if not np.isfinite(list(times.values())).all():
            names = list(as_labels(list(source)).categories)
            if ordered and not _sorts_in_time(names):
                raise InputError(
                    f"The order of the occasions {listing(names)} in column {wanted!r} is not plain. Give "
                    "numbers, dates or a categorical, or use time_effect='independent'."
                )
            times = {name: names.index(label(name)) for name in source}
    names = sorted(times, key=times.__getitem__)
    gaps = np.diff([float(times[name]) for name in names])
    if not gaps.all():
        raise InputError(f"Two of the occasions {listing(names)} are the same time. Spell each in one way.")
    steps = np.append(0, np.round(gaps / gaps.min(initial=np.inf)).cumsum())
    return dict(zip(pd.Index(names).tolist(), map(int, steps), strict=True))


def _seconds(when: Any) -> float:
    return (when.start_time if isinstance(when, pd.Period) else when).timestamp()


def _sorts_in_time(names: list[str]) -> bool:
    """Whether the names differ only in one number, or in numbers of which the year comes first."""
    if len({re.sub(r"[0-9]+", "0", name) for name in names}) > 1:
        return False
    numbers = zip(*(re.findall(r"[0-9]+", name) for name in names), strict=True)
    varying = [values for values in numbers if len(set(values)) > 1]
    return len(varying) == 1 or all(len(value) == 4 for value in varying[0])


@dataclass(frozen=True)
class AreaEffects:
    """`effects` has the areas' first. `weights` and their levels are in the order of `areas`."""

    effects: list[Effect]
    weights: sparse.csr_array | None
    time_effect: str | None
    areas: tuple[Any, ...]
    steps: dict[Any, int] | None
    island: np.ndarray


def standardised(weights: sparse.csr_array) -> sparse.csr_array:
    """Each row scaled to sum to 1. An island's stays 0."""
    sums = weights.sum(axis=1)
    shares = weights.data / np.repeat(np.where(sums > 0, sums, 1), np.diff(weights.indptr))
    return sparse.csr_array((shares, weights.indices, weights.indptr), weights.shape, copy=True)


def read_weights(neighbours: Any, areas: Any, key: str | None, names: Any) -> sparse.csr_array:
    from sae_bridge.areas.neighbours import neighbour_matrix

    weights = neighbour_matrix(neighbours, areas, key=key, corrections=names)
    return standardised(weights)


def area_effects(
    table: Table, rows: Rows, sampled: np.ndarray, options: Options, neighbours: Any, map_names: Any
) -> AreaEffects:
    areas, place = rows.sorted_areas()
    weights = None if neighbours is None else read_weights(neighbours, areas, options.map_key, map_names)
    island = np.zeros(len(place), bool) if weights is None else (weights.sum(axis=1) == 0)[place]
    if (~island & sampled).sum() < 2:
        raise InputError("Fewer than two sampled areas have a neighbour. Fit without neighbours.")
    between = Effect("area", indicators(place, len(areas)), None if weights is None else SAR(weights))
    if options.occasion is None or rows.occasion is None:
        return AreaEffects([between], weights, None, tuple(areas.tolist()), None, island)

    time_effect, most = options.time_effect or "ar1", np.bincount(place[sampled]).max()
    if most < 2:
        raise InputError(
            f"No area has direct estimates on two occasions of {options.occasion!r}, so area and time "
            "effects cannot be told apart. Check that areas are named alike on each occasion, or leave "
            "out occasion."
        )
    if len(np.unique(place[sampled])) < 3:
        raise InputError("A model with occasions needs direct estimates for at least 3 areas.")
    if time_effect == "ar1" and most < 3:
        time_effect = "independent"
        note("The area-by-time effects are independent: AR(1) needs an area with three occasions.")
    steps = time_steps(table, options.occasion, rows.occasion, ordered=time_effect == "ar1")
    if len(areas) * len(steps) ** 2 > _MOST_NUMBERS:
        raise InputError(
            f"{len(steps):,} occasions are too many for {len(areas):,} areas. Check that "
            f"{options.occasion!r} is the right column, or group it into longer periods."
        )
    if time_effect == "ar1":
        shown = listing((f"{name} = {step}" for name, step in steps.items()), 12)
        note(f"The AR(1) effect takes the occasions as these steps in time: {shown}.")
    occasion = pd.Index(list(steps)).get_indexer(pd.Index(rows.occasion))
    series = AR1(np.array(list(steps.values()))) if time_effect == "ar1" else IID(len(steps))
    cells = indicators(place * len(steps) + occasion, len(areas) * len(steps))
    within = Effect("area by occasion", cells, Product(IID(len(areas)), series))
    return AreaEffects([between, within], weights, time_effect, tuple(areas.tolist()), steps, island)
