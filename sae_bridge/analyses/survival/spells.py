"""Follow-up as arrays, who is at risk at each death, and sums over those risk sets.

A risk set's sum is never taken as a difference of running totals, which would lose its digits to one very
large relative risk outside it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from sae_bridge.numeric.grouped import number_patterns, sum_by

_SAMPLE = 20_000
_CELLS = 2_000_000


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

    @property
    def exit(self) -> np.ndarray:
        """The time of censoring, or the middle of a death's interval."""
        return np.where(self.event, (self.lower + self.upper) / 2, self.lower)

    def take(self, rows: np.ndarray) -> "Spells":
        return Spells(*(getattr(self, field.name)[rows] for field in fields(self)))

    def worth_merging(self) -> bool:
        """Whether merging would about halve the rows, judged by the repeats in a sample of a large table."""
        if len(self) < 5 * _SAMPLE:
            return True
        sample = self.take(np.random.default_rng(0).choice(len(self), _SAMPLE, replace=False))
        # Among K equally common patterns, a sample of m has about m²/2K repeats.
        return _SAMPLE - len(sample.merged()[0]) >= _SAMPLE**2 / (2 * len(self))

    def merged(self) -> tuple["Spells", np.ndarray]:
        """One row for each set of equal rows, and the row that each of ours went to."""
        into = number_patterns([*self.x.T, self.entry, self.time, self.lower, self.upper, self.baseline])
        one_of_each = np.empty(into.max() + 1, dtype=np.intp)
        one_of_each[into] = np.arange(len(self))
        weight, count = np.bincount(into, self.weight), np.bincount(into, self.count).astype(np.intp)
        return replace(self.take(one_of_each), weight=weight, count=count), into


class RiskSets:
    """A slot is a baseline group and a time of death. Row i is at risk in slots first[i] to last[i] − 1.

    As in R, that is over (entry, time]; an entry of 0 also covers the deaths at 0.
    A row that died did so in its last slot.
    """

    def __init__(self, spells: Spells) -> None:
        times = np.unique(spells.time[spells.event])
        offset = spells.baseline * (len(times) + 1)
        entered = offset + np.where(spells.entry > 0, np.searchsorted(times, spells.entry, "right"), 0)
        left = offset + np.searchsorted(times, spells.time, "right")
        self.dead = np.flatnonzero(spells.event & (left > entered))
        keys = np.unique(left[self.dead])
        self.baseline, position = np.divmod(keys, len(times) + 1)
        self.time = times[position - 1]
        self.first, self.last = np.searchsorted(keys, entered, "right"), np.searchsorted(keys, left, "right")
        self.slot = self.last[self.dead] - 1
        self.size = len(keys)
        self._tiles = _tile(self.first, self.last, self.size) if self.first.any() else None

    def at_risk(self, values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """For each slot, the weighted total of the values of the rows at risk."""
        if self._tiles is None:
            return np.cumsum(sum_by(self.last, values, self.size + 1, weight)[:0:-1], axis=0)[::-1]
        of_rows, slots = self._tiles
        return slots.T @ (of_rows.T @ (values if weight is None else weight[:, None] * values))

    def dying(self, values: np.ndarray) -> np.ndarray:
        """For each slot, the total of the values (one row for each of `dead`) of those who died."""
        return sum_by(self.slot, values, self.size)

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the total of the values of the slots in which it is at risk."""
        if self._tiles is None:
            return np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])[self.last]
        of_rows, slots = self._tiles
        return of_rows @ (slots @ values)


def _tile(first: np.ndarray, last: np.ndarray, size: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Which tiles make up each span [first, last), and which slots make up each tile.

    The tiles are the nodes of a segment tree: slot j is tile size + j, and tile k joins 2k and 2k + 1.
    """
    low, high, above = first + size, last + size, np.arange(size, 2 * size)
    of_rows, of_slots = [], []
    for _ in range((2 * size).bit_length()):
        left, right = (np.flatnonzero((low < high) & (end % 2 == 1)) for end in (low, high))
        of_rows += [(left, low[left]), (right, high[right] - 1)]
        of_slots.append((above[above > 0], np.flatnonzero(above)))
        low, high, above = (low + 1) // 2, high // 2, above // 2

    def ones_at(cells: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> sparse.csr_array:
        rows, columns = np.hstack(cells)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    return ones_at(of_rows, (len(first), 2 * size)), ones_at(of_slots, (2 * size, size))


class FixedRisk:
    """Sums weighted by each row's relative risk exp(η)."""

    def __init__(self, sets: RiskSets, eta: np.ndarray) -> None:
        self.sets, self.risk = sets, np.exp(eta)[:, None]
        self.eta_at_death = eta[sets.dead]

    def at_risk(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return self.sets.at_risk(values, self.risk[:, 0] * weight)

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        total = self.sets.while_at_risk(values)
        total *= self.risk
        return total


class ChangingRisk:
    """The same sums, where the relative risk is exp(η + slope·g) and g differs between slots."""

    def __init__(self, sets: RiskSets, eta: np.ndarray, slope: np.ndarray, g: np.ndarray) -> None:
        self.sets, self.g = sets, g
        self.eta_at_death = eta[sets.dead] + slope[sets.dead] * g[sets.slot]
        self.risk = np.exp(eta)[:, None]
        self.slopes, self.pattern = np.unique(slope, return_inverse=True)

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some slots, the rows at risk in any of them, and exp(slope·g) where they are at risk."""
        sets, step = self.sets, max(1, _CELLS // len(self.risk))
        for start in range(0, sets.size, step):
            slots = np.arange(start, min(start + step, sets.size))[:, None]
            rows = np.flatnonzero((sets.first <= slots[-1]) & (sets.last > start))
            factor = np.exp(self.g[slots] * self.slopes)[:, self.pattern[rows]]
            factor *= (sets.first[rows] <= slots) & (slots < sets.last[rows])
            yield slice(start, start + step), rows, factor

    def at_risk(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        values = self.risk * weight[:, None] * values
        return np.vstack([factor @ values[rows] for _, rows, factor in self._blocks()])

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.risk), values.shape[1]))
        for slots, rows, factor in self._blocks():
            total[rows] += factor.T @ values[slots]
        return self.risk * total
