"""Risk as a function of weighted totals: the life table and Kaplan–Meier. Each holds a row to a child."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from sae_bridge.numeric.arrays import Floats, Ints, Rows, divide
from sae_bridge.survey.statistics import Statistic

# Sums that should be equal differ by rounding alone below this.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class LifeTable(Statistic):
    """F = 1 − Π(1 − q)^part, where `part` is the share of each age band that lies inside the span.

    Children alike in age and outcome share a row of `counts`: deaths by band, then exposure by band.
    """

    counts: Floats
    part: Floats
    pattern: Ints

    def take(self, rows: Rows) -> Self:
        return replace(self, pattern=self.pattern[rows])

    @property
    def width(self) -> int:
        return self.counts.shape[1]

    def totals(self, weight: Floats, group: Ints, groups: int) -> Floats:
        patterns = len(self.counts)
        if groups * patterns <= 4 * len(group):
            by_pattern = np.bincount(group * patterns + self.pattern, weight, groups * patterns)
            return by_pattern.reshape(groups, patterns) @ self.counts
        return sparse.coo_array((weight, (group, self.pattern)), shape=(groups, patterns)) @ self.counts

    def value(self, totals: Floats) -> Floats:
        deaths, exposure = np.hsplit(totals, 2)
        surviving = np.prod((1 - _probability(deaths, exposure)) ** self.part, axis=1)
        return np.where((exposure > 0).all(axis=1), 1 - surviving, np.nan)

    def influence(self, totals: Floats, group: Ints) -> Floats:
        deaths, exposure = np.hsplit(totals, 2)
        q = _probability(deaths, exposure)
        surviving = np.nan_to_num(1 - self.value(totals))
        per_death = divide(surviving[:, None] * self.part, (1 - q) * exposure)
        gradient = np.hstack([per_death, -q * per_death])
        if len(totals) * len(self.counts) <= 16 * len(group):
            return (gradient @ self.counts.T).ravel()[group * len(self.counts) + self.pattern]
        return np.einsum("ij,ij->i", gradient[group], self.counts[self.pattern])


@dataclass(frozen=True)
class KaplanMeier(Statistic):
    """The product limit. Step 0 is entry, the others are the ages at which someone died.

    A child is at risk up to and including `last`, where a death happens.
    """

    last: Ints
    died: Floats
    steps: int

    def take(self, rows: Rows) -> Self:
        return replace(self, last=self.last[rows], died=self.died[rows])

    def within(self, group: Ints, groups: int) -> Self:
        if groups * self.steps <= 4 * len(group):
            return self
        # With continuous ages, a step for every death in the country would make the totals huge.
        first = group * self.steps
        own_steps = np.unique((first + self.last)[self.died > 0])
        last = np.searchsorted(own_steps, first + self.last, "right") - np.searchsorted(own_steps, first)
        return replace(self, last=last, steps=int(last.max(initial=0)) + 1)

    @property
    def width(self) -> int:
        return 2 * self.steps

    def totals(self, weight: Floats, group: Ints, groups: int) -> Floats:
        cell = group * self.steps + self.last
        deaths, leaving = (
            np.bincount(cell, w, groups * self.steps).reshape(groups, self.steps)
            for w in (weight * self.died, weight)
        )
        return np.hstack([deaths, leaving[:, ::-1].cumsum(axis=1)[:, ::-1]])

    def value(self, totals: Floats) -> Floats:
        deaths, at_risk = np.hsplit(totals, 2)
        return np.where(at_risk[:, 0] > 0, 1 - np.prod(1 - _probability(deaths, at_risk), axis=1), np.nan)

    def influence(self, totals: Floats, group: Ints) -> Floats:
        deaths, at_risk = np.hsplit(totals, 2)
        q = _probability(deaths, at_risk)
        per_death = divide(np.prod(1 - q, axis=1, keepdims=True), (1 - q) * at_risk)
        cell = group * self.steps + self.last
        return self.died * per_death.ravel()[cell] - (q * per_death).cumsum(axis=1).ravel()[cell]


@dataclass(frozen=True)
class Between(Statistic):
    """F(end) − F(start), over 1 − F(start) when it is conditional on reaching the start."""

    start: Statistic
    end: Statistic
    conditional: bool

    def take(self, rows: Rows) -> Self:
        return replace(self, start=self.start.take(rows), end=self.end.take(rows))

    def within(self, group: Ints, groups: int) -> Self:
        return replace(self, start=self.start.within(group, groups), end=self.end.within(group, groups))

    @property
    def width(self) -> int:
        return self.start.width + self.end.width

    def totals(self, weight: Floats, group: Ints, groups: int) -> Floats:
        return np.hstack([risk.totals(weight, group, groups) for risk in (self.start, self.end)])

    def value(self, totals: Floats) -> Floats:
        early, late = np.hsplit(totals, [self.start.width])
        before = self.start.value(early)
        between = self.end.value(late) - before
        between[np.abs(between) < _ROUNDING] = 0
        return divide(between, 1 - before, np.nan) if self.conditional else between

    def influence(self, totals: Floats, group: Ints) -> Floats:
        early, late = np.hsplit(totals, [self.start.width])
        value = self.value(totals)
        on_end = on_start = np.isfinite(value) * 1.0
        if self.conditional:
            on_end = np.nan_to_num(divide(on_end, 1 - self.start.value(early)))
            on_start = on_end * np.nan_to_num(1 - value)
        late_part = on_end[group] * self.end.influence(late, group)
        influence = late_part - on_start[group] * self.start.influence(early, group)
        # With no death between the two ages the parts cancel, and the rest would pass for a variance.
        return np.where(np.abs(influence) > _ROUNDING * np.abs(late_part), influence, 0.0)


def _probability(deaths: Floats, exposure: Floats) -> Floats:
    q = divide(deaths, exposure)
    return np.where(q > 1 - _ROUNDING, 1.0, q)
