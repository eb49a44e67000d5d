"""Ages at death as they were told, in days, months or years: DHS's b6, and MICS's unit and number."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.errors import counted
from sae_bridge.files.tables import Table, codes, column, label
from sae_bridge.notes import note

DAYS_IN_MONTH = 30.4375
# Above this are the codes for "unknown".
_LARGEST_NUMBER = 90
_UNITS = {1: r"day|jour|d[ií]as?\b", 2: r"month|mois|\bmes(es)?\b", 3: r"year|ann[ée]e|\bans?\b|\ba[ñn]os?\b"}


class CodedAges(NamedTuple):
    """`unit` is 1 for days, 2 for months and 3 for years."""

    title: str
    unit: np.ndarray
    number: np.ndarray

    def months(self) -> np.ndarray:
        """Completed months, as DHS makes b7: thirty days are a month.

        A unit with no number counts as UNICEF's syntax counts it: as 0, 1 or 24 months.
        """
        units = [self.unit == 1, self.unit == 2, self.unit == 3]
        stated = np.select(units, [self.number // 30, self.number, 12 * self.number], np.nan)
        return np.where(self.number <= _LARGEST_NUMBER, stated, np.select(units, [0, 1, 24], np.nan))

    def without_number(self) -> np.ndarray:
        return np.isin(self.unit, list(_UNITS)) & ~(self.number <= _LARGEST_NUMBER)


def coded_ages(table: Table, columns: Mapping[str, str]) -> CodedAges | None:
    if "death_code" in columns:
        return CodedAges(columns["death_code"], *np.divmod(_coded(table, columns["death_code"]), 100))
    if "death_unit" in columns and "death_number" in columns:
        title = columns["death_number"]
        return CodedAges(title, _coded(table, columns["death_unit"]), _coded(table, title))
    return None


def death_intervals(coded: CodedAges | None, ages: str, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A death at k completed months lies in [k, k + 1), unless a code such as b6 gives the day or year."""
    died = ~np.isnan(age)
    if (age[died] % 1).any():
        note("Ages at death are not whole months, so they are taken as exact.")
        return age, age.copy()
    if coded is None:
        return age, age + 1
    title, unit, count = coded
    width = np.select([unit == 1, unit == 2, unit == 3], [1 / DAYS_IN_MONTH, 1, 12], np.nan)
    start, end = count * width, (count + 1) * width
    stated = died & ~np.isnan(start) & (count <= _LARGEST_NUMBER)
    agrees = stated & (start < age + 1) & (end > age)
    if (stated & ~agrees).any():
        note(
            f"{title} contradicts {ages} for "
            f"{counted(int((stated & ~agrees).sum()), 'death')}, where {ages} was used."
        )
    return np.where(agrees, start, age), np.where(agrees, end, age + 1)


def _coded(table: Table, title: str) -> np.ndarray:
    """The codes of b6 or of MICS's unit and number, also where an R factor has kept only their labels."""
    values = column(table, title)
    known = codes(table, values)
    position, distinct = pd.factorize(values)
    return np.array([*(_code(label(known.get(str(v), v)).casefold()) for v in distinct), np.nan])[position]


def _code(text: str) -> float:
    if text.isdecimal():
        return float(text)
    if "day of birth" in text:
        return 100
    unit = next((code for code, words in _UNITS.items() if re.search(words, text)), np.nan)
    count = re.findall(r"\d+", text)
    if not count and re.fullmatch(r"\w+", text):
        return unit
    return 100 * unit + (int(count[0]) if len(count) == 1 else 99)
