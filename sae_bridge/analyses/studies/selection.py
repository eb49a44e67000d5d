"""Sampling without replacement: each unit gets a random key, and the smallest keys are taken.

Keys are a bit generator's raw output, which NumPy keeps the same in every version, unlike its `choice`.
A larger sample holds each smaller one of the same draw, so the sizes of a grid differ by little noise.
"""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from sae_bridge.numeric.arrays import Floats, Ints, divide


def draw_rows(keys: np.ndarray, n: int) -> Ints:
    """The rows of a simple random sample, in the population's order."""
    taken = np.zeros(len(keys), bool)
    taken[np.argpartition(keys, n - 1)[:n]] = True
    return np.flatnonzero(taken)


@dataclass(frozen=True)
class Frame:
    """A population's primary sampling units (PSUs): each row's, and each one's stratum and label.

    PSUs of a stratum are drawn with equal chances. Without clusters, each row is a PSU.
    """

    psu: Ints
    stratum: Ints
    labels: pd.Index

    @classmethod
    def of(cls, records: pd.DataFrame, keys: pd.Index | None) -> Self:
        if keys is None:
            psu, labels = np.arange(len(records)), pd.RangeIndex(len(records))
        else:
            psu, codes = pd.factorize(records["cluster"].cat.codes.to_numpy())
            labels = keys[codes]
        stratum = np.zeros(len(labels), np.intp)
        if "stratum" in records:
            stratum[psu] = pd.factorize(records["stratum"].to_numpy())[0]
        return cls(psu, stratum, labels)

    @property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    @property
    def least(self) -> int:
        """The smallest sample that has a PSU of each stratum."""
        return -(-len(self.psu) * self.strata // len(self.labels))

    def psus_for(self, n: int) -> int:
        """The number of PSUs that hold about so many rows."""
        return round(len(self.labels) * n / len(self.psu))

    def expected(self, n: int) -> float:
        """The mean number of rows in a draw."""
        return float(
            (self.allocation(self.psus_for(n)) / np.bincount(self.stratum))[self.stratum[self.psu]].sum()
        )

    def _stratum_sizes(self) -> Ints:
        return np.bincount(self.stratum)

    def allocation(self, psus: int) -> Ints:
        """One PSU of each stratum, and the rest in proportion to their sizes (Sainte-Laguë's rule)."""
        owner = np.sort(self.stratum)
        before = _place_in_group(owner)
        claim = np.where(before == 0, np.inf, self._stratum_sizes()[owner] / (before + 0.5))
        return np.bincount(owner[np.argsort(-claim, kind="stable")[:psus]], minlength=self.strata)

    def draw(self, keys: np.ndarray, bits: np.random.PCG64, n: int) -> tuple[Ints, Floats]:
        """The drawn rows, and one over each one's chance. `keys` are the PSUs', and `bits` gives any more."""
        allocation = self.allocation(self.psus_for(n))
        rows = np.flatnonzero((_ranks(keys, self.stratum) < allocation[self.stratum])[self.psu])
        return rows, (np.bincount(self.stratum) / allocation)[self.stratum[self.psu[rows]]]


@dataclass(frozen=True)
class SizedFrame(Frame):
    """Clusters are drawn in proportion to their rows, and then `take` rows of each, or all.

    The draw is systematic, along a random order (Madow 1949), so the chances are exact.
    """

    take: int | None = None
    _counts: dict[int, int] = field(default_factory=dict, init=False)

    def _stratum_sizes(self) -> Ints:
        return np.bincount(self.stratum[self.psu])

    def _chances(self, psus: int) -> Floats:
        """A cluster so large that its chance would pass 1 is always drawn."""
        size, allocation = np.bincount(self.psu), self.allocation(psus)
        certain = np.zeros(len(size), bool)
        while True:
            left = allocation - np.bincount(self.stratum, certain)
            rate = divide(left, np.bincount(self.stratum, size * ~certain))
            chance = np.where(certain, 1.0, rate[self.stratum] * size)
            if (chance <= 1).all():
                return chance
            certain |= chance > 1

    def _taken(self) -> Ints:
        return np.minimum(np.bincount(self.psu), self.take or len(self.psu))

    def _rows_in(self, psus: int) -> float:
        return float(self._chances(psus) @ self._taken())

    @property
    def least(self) -> int:
        return int(np.ceil(self._rows_in(self.strata) - 1e-9))

    def psus_for(self, n: int) -> int:
        if n not in self._counts:
            above = bisect_left(range(len(self.labels)), float(n), key=self._rows_in)
            self._counts[n] = min(above, max(above - 1, 0), key=lambda psus: abs(self._rows_in(psus) - n))
        return self._counts[n]

    def expected(self, n: int) -> float:
        return self._rows_in(self.psus_for(n))

    def draw(self, keys: np.ndarray, bits: np.random.PCG64, n: int) -> tuple[Ints, Floats]:
        chance, taken = self._chances(self.psus_for(n)), self._taken()
        order = np.lexsort((keys, self.stratum))
        start = (bits.random_raw(self.strata) / 2.0**64)[self.stratum[order]]
        # Each stratum's chances add up to a whole number, so one line serves them all.
        line = np.append(0, np.cumsum(chance[order]))
        hit = np.zeros(len(order), bool)
        hit[order] = np.floor(line[1:] + start) > np.floor(line[:-1] + start)
        rows = np.flatnonzero(hit[self.psu])
        psu = self.psu[rows]
        rows = rows[_ranks(bits.random_raw(len(self.psu))[rows], psu) < taken[psu]]
        return rows, (np.bincount(self.psu) / (chance * taken))[self.psu[rows]]


def _ranks(keys: np.ndarray, group: Ints) -> Ints:
    """Each key's place within its group, from 0."""
    order = np.lexsort((keys, group))
    ranks = np.empty(len(order), np.intp)
    ranks[order] = _place_in_group(group[order])
    return ranks


def _place_in_group(ordered: Ints) -> Ints:
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)
