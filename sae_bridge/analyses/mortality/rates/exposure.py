"""From ages and dates to each child's part in an indicator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.rates.risk import Between, KaplanMeier, LifeTable
from sae_bridge.numeric.arrays import Bools, Floats, pairs
from sae_bridge.survey.statistics import Mean, Statistic

DHS_CUTS = (0, 1, 3, 6, 12, 24, 36, 48, 60)
# In months.
_WIDEST_BAND = 12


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
    longest = np.max(period, initial=0)
    oldest = (0 if np.isinf(longest) else longest) + cuts[-1] + 1
    pattern, ago, passed = pairs(np.clip(age_at_end, 0, oldest).astype(np.intp), passed)
    since: Any = np.minimum(before, _WIDEST_BAND)
    if np.ndim(period) or np.ndim(before):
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
    # The last cohort is still in the band when the period ends. By an interview m months later it has had the
    # share 1 − (1 − m/L)²/2 of its deaths in a band of L months: from half at m = 0 to all at m = L.
    seen = 1 - np.maximum(1 - since / (high - low), 0) ** 2 / 2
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
