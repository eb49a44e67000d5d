"""The table of direct estimates: its areas and occasions, and how its rows are named in messages."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.columns import bare_codes, refuse_codes
from sae_bridge.files.tables import Table, as_labels, codes, column, label, labels, numbers

_ON = " on occasion "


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
    if plain and values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) == "string":
        found = values.to_numpy()
        # Text that is its own label, as nearly all is, needs no slow pass over each name.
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
