"""From each child's age and dates to a risk of dying: the life table, Kaplan–Meier or the share dead.

`exposure` finds each child's part in an indicator. The risk is then a `Statistic`, a function of weighted
totals, for which the survey's design gives the variance.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.numeric.arrays import Bools, Floats, Ints, Rows, divide, pairs
from sae_bridge.survey.statistics import Mean, Statistic

DHS_CUTS = (0, 1, 3, 6, 12, 24, 36, 48, 60)
# In months: the shortest period of a DHS report, and the widest age band.
DHS_PERIOD = 60
_WIDEST_BAND = 12
# Sums that should be equal differ by rounding alone below this.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Exposure:
    """Who contributes to an indicator, whose death counts in it, and the risk over all rows."""

    risk: Statistic
    contributes: Bools
    died: Bools


def age_cuts(start: float, end: float) -> Floats:
    """The limits of the life table's bands that meet [start, end). Past five years, bands are years."""
    cuts = np.array([*DHS_CUTS, *range(72, int(end) + 13, 12)], float)
    return cuts[np.searchsorted(cuts, start, "right") - 1 : np.searchsorted(cuts, end) + 1]


def in_period(born_ago: Floats, period: Floats | float, before: Floats | float) -> Bools:
    return (before <= born_ago) & (born_ago < before + period)


def exposure(
    risk: str,
    indicator: Indicator,
    time: Floats,
    event: Bools,
    born_ago: Floats,
    period: Floats | float,
    before: Floats | float = 0,
) -> Exposure:
    """Over `period` months, which end `before` the interview. Each is one number, or one for each child.

    `born_ago` is interview − birth, 0 where it is unknown; `period` is infinite for all births.
    """

    def span(start: float, end: float) -> Exposure:
        if risk == "life-table":
            return _life_table(start, end, time, event, born_ago - before, period, before)
        measure = _kaplan_meier if risk == "km" else _share_dead
        return measure(start, end, time, event, in_period(born_ago, period, before))

    if indicator.start == 0 or (indicator.conditional and risk != "ecdf"):
        return span(indicator.start, indicator.end)
    early, late = span(0, indicator.start), span(0, indicator.end)
    return Exposure(
        Between(early.risk, late.risk, indicator.conditional),
        early.contributes | late.contributes,
        late.died & ~early.died,
    )


def _life_table(
    start: float,
    end: float,
    time: Floats,
    event: Bools,
    age_at_end: Floats,
    period: Floats | float,
    before: Floats | float,
) -> Exposure:
    cuts = age_cuts(start, end)
    low, high = cuts[:-1], cuts[1:]
    # How many cuts a child lived to pass; the living pass them all, as their dates limit their exposure.
    passed = np.full(len(time), len(cuts))
    passed[event] = np.searchsorted(cuts, time[event], "right")
    # Children alike in age and outcome share a row. Ages past the last band's reach are all alike.
    longest = np.max(period, initial=0)
    oldest = (0 if np.isinf(longest) else longest) + cuts[-1] + 1
    pattern, ago, passed = pairs(np.clip(age_at_end, 0, oldest).astype(np.intp), passed)
    since: Any = np.minimum(before, _WIDEST_BAND)
    if np.ndim(period) or np.ndim(before):
        # Each child has its own period, so the rows are split by its length and by `since`, coded as one.
        base = _WIDEST_BAND + 1
        window = (base * np.clip(period, 0, oldest).astype(np.intp) + since).astype(np.intp)
        pattern, alike, window = pairs(pattern, np.broadcast_to(window, pattern.shape))
        ago, passed, since = ago[alike], passed[alike], window[:, None] % base
        period = np.inf if np.isinf(longest) else window[:, None] // base
    ago, passed, band = ago[:, None], passed[:, None], np.arange(1, len(cuts))

    entered_in_period = (low < ago) & (ago <= period + low)
    left_in_period = (high < ago) & (ago <= period + high)
    # The halves hold only where the period is as long as the band.
    exposed = ((passed >= band) & (period >= high - low)) * (0.5 * entered_in_period + 0.5 * left_in_period)
    # The last cohort is still in the band when the period ends, j = 1…L months into a band of L. By an
    # interview m months later it has had the mean of min(1, (j + m)/L) of its deaths there.
    to_come = np.maximum(high - low - since, 0)
    seen = 1 - to_come * (to_come - 1) / (2 * (high - low) ** 2)
    # DHS reports take that share as a half, which is within 1% for their periods.
    seen = np.where((since == 0) & (period >= DHS_PERIOD), 0.5, seen)
    deaths = (passed == band) * np.where(entered_in_period & ~left_in_period, exposed / seen, exposed)
    part = (np.minimum(high, end) - low) / (high - low)
    table = LifeTable(np.hstack([deaths, exposed]), part, pattern)
    return Exposure(table, (exposed.sum(axis=1) > 0)[pattern], (deaths.sum(axis=1) > 0)[pattern])


def _kaplan_meier(start: float, end: float, time: Floats, event: Bools, in_period: Bools) -> Exposure:
    contributes = in_period & (time >= start)
    died = contributes & event & (time < end)
    ages = np.unique(time[died])
    return Exposure(
        KaplanMeier(np.searchsorted(ages, time, "right"), died * 1.0, len(ages) + 1), contributes, died
    )


def _share_dead(start: float, end: float, time: Floats, event: Bools, in_period: Bools) -> Exposure:
    # Zaman's Table 3.2: living children younger than the age are left out.
    contributes = in_period & (event | (time >= end))
    died = contributes & event & (time >= start) & (time < end)
    return Exposure(Mean(died * 1.0, contributes * 1.0), contributes, died)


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
