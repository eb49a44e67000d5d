"""Follow-up as arrays, and the merging of equal rows that makes large fits quick."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Spells:
    """Rows of follow-up. A row stands for `count` people, whose weights sum to `weight`.

    `time` is the recorded time, which Cox's model uses. The parametric models use `lower` and `upper`:
    equal for an exact death, [lower, upper) for a death in an interval, and upper = ∞ for a survivor.
    `baseline` numbers the groups that have their own Cox baseline. An `entry` of 0 is from birth.
    """

    x: np.ndarray
    entry: np.ndarray
    time: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    baseline: np.ndarray
    weight: np.ndarray
    count: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    @property
    def event(self) -> np.ndarray:
        return np.isfinite(self.upper)

    @property
    def in_interval(self) -> np.ndarray:
        """The deaths that are known only to an interval."""
        return self.event & (self.upper > self.lower)

    def take(self, rows: np.ndarray) -> "Spells":
        return Spells(*(getattr(self, field.name)[rows] for field in fields(self)))

    def merged(self) -> tuple["Spells", np.ndarray]:
        """One row for each set of equal rows, and the row that each of ours went to."""
        into = number_patterns([*self.x.T, self.entry, self.time, self.lower, self.upper, self.baseline])
        one_of_each = np.empty(into.max() + 1, dtype=np.intp)
        one_of_each[into] = np.arange(len(self))
        weight, count = np.bincount(into, self.weight), np.bincount(into, self.count).astype(np.intp)
        return replace(self.take(one_of_each), weight=weight, count=count), into


def number_patterns(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of some columns 0, 1, …, in the order of their first appearance."""
    key, size = np.zeros(1, dtype=np.int64), 1
    for column in columns:
        codes, values = pd.factorize(column)
        if size * len(values) >= 2**62:
            key, distinct = pd.factorize(key)
            size = len(distinct)
        key, size = key * len(values) + codes, size * len(values)
    return pd.factorize(key)[0]


def sum_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Totals of the rows of a matrix, by a group number below `size`."""
    totals = np.empty((size, values.shape[1]))
    for j, column in enumerate(values.T):
        totals[:, j] = np.bincount(index, column, size)
    return totals
