"""Statistics as functions of weighted totals.

Each holds an entry for each row. `totals` sums the rows by group, `value` turns totals into the statistic,
and `influence` is each row's ∂F/∂w. The Taylor and jackknife variances need nothing more.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sae_bridge.numeric.arrays import Floats, Groups, Ints, Rows, divide


class Statistic:
    """The interface of every statistic."""

    def take(self, rows: Rows) -> Self:
        raise NotImplementedError

    def within(self, group: Ints, groups: int) -> Self:
        """An equal statistic that is cheaper to total over these groups, or over parts of them."""
        return self

    @property
    def width(self) -> int:
        """The number of totals."""
        raise NotImplementedError

    def totals(self, weight: Floats, group: Ints, groups: int) -> Floats:
        raise NotImplementedError

    def value(self, totals: Floats) -> Floats:
        """The statistic of each group; NaN where it is not defined."""
        raise NotImplementedError

    def influence(self, totals: Floats, group: Ints) -> Floats:
        """∂F/∂w of each row; finite everywhere."""
        raise NotImplementedError


@dataclass(frozen=True)
class Total(Statistic):
    """Σwy, the estimator of Horvitz and Thompson (1952)."""

    outcome: Floats
    width = 1

    def take(self, rows: Rows) -> Self:
        return replace(self, outcome=self.outcome[rows])

    def totals(self, weight: Floats, group: Ints, groups: int) -> Floats:
        return np.bincount(group, weight * self.outcome, groups)[:, None]

    def value(self, totals: Floats) -> Floats:
        return totals[:, 0]

    def influence(self, totals: Floats, group: Ints) -> Floats:
        return self.outcome


@dataclass(frozen=True)
class Mean(Statistic):
    """Σwy/Σwx, the mean of an outcome `per` unit of x. Where x is 1 it is the plain mean, else a ratio."""

    outcome: Floats
    per: Floats
    width = 2

    def take(self, rows: Rows) -> Self:
        return replace(self, outcome=self.outcome[rows], per=self.per[rows])

    def totals(self, weight: Floats, group: Ints, groups: int) -> Floats:
        rows = Groups(group, groups)
        return np.column_stack([rows.sum(weight * self.outcome), rows.sum(weight * self.per)])

    def value(self, totals: Floats) -> Floats:
        return divide(totals[:, 0], totals[:, 1], np.nan)

    def influence(self, totals: Floats, group: Ints) -> Floats:
        mean, share = divide(totals[:, 0], totals[:, 1]), divide(1.0, totals[:, 1])
        return (self.outcome - mean[group] * self.per) * share[group]
