"""Whether two surveys agree about the years that both cover."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.mortality.trend.direct import DirectRates
from sae_bridge.analyses.mortality.trend.person_time import PersonTime
from sae_bridge.flags import Flag
from sae_bridge.notes import doubt, note
from sae_bridge.numeric.arrays import Bools, Ints, divide
from sae_bridge.numeric.intervals import normal_limits

DISAGREE = Flag("surveys disagree")

_COLUMNS = ["older", "newer", "first_year", "last_year", "ratio", "lower", "upper", "p", "disagree"]
# The chance of a false alarm, over all pairs.
_SIZE = 0.05
_FEWEST_DEATHS = 5


def agreement(time: PersonTime, direct: DirectRates) -> pd.DataFrame:
    """The newer survey's under-five hazard over the older's, within years and ages (Mantel–Haenszel)."""
    (deaths, months), survey, names = time.by_survey, time.sample.draw, direct.inputs.names
    rows: list[list[Any]] = []
    for older, newer in combinations(range(len(names)), 2):
        # Each survey's deaths in a year and band are weighted by the other survey's share of the months.
        share = divide(months[newer], months[older] + months[newer])
        factors = {older: share, newer: (1 - share) * (months[older] > 0)}
        sums = {k: (factor * deaths[k]).sum() for k, factor in factors.items()}
        # So a death counts about a half. Where there are hardly any, half a death keeps the ratio finite.
        if max(sums.values()) < _FEWEST_DEATHS / 2:
            continue
        added = 0.25 if min(sums.values()) < _FEWEST_DEATHS / 2 else 0.0
        sums = {k: total + added for k, total in sums.items()}
        # Each child's part in the log ratio: its deaths less those that its own survey's hazards imply.
        parts = np.zeros(len(survey))
        for k, factor in factors.items():
            residual = time.by_child(factor, -factor * divide(deaths[k], months[k]))
            parts += (survey == k) * residual / sums[k] * (1 if k == newer else -1)
        of_added = sum(added / 2 / total**2 for total in sums.values())
        log_ratio = np.log(sums[newer] / sums[older])
        se = np.sqrt(direct.covariance(parts[:, None]).item() + of_added)
        ratios = np.exp([log_ratio, *normal_limits(log_ratio, se, direct.level)])
        shared, p = time.years[(share * factors[newer]).any(axis=1)], 2 * ndtr(-abs(log_ratio) / se)
        rows.append([names[older], names[newer], shared[0], shared[-1], *ratios, p])
    table = pd.DataFrame([[*row, row[-1] < _SIZE / len(rows)] for row in rows], columns=_COLUMNS)
    note(*map(doubt, disagreements(table)))
    return table


def disagreements(table: pd.DataFrame) -> list[str]:
    """A sentence for each pair of surveys that disagree."""
    return [
        f"{row.older} and {row.newer} disagree about {row.first_year} to {row.last_year}: the newer finds "
        f"{row.ratio:.2f} times the mortality ({row.lower:.2f} to {row.upper:.2f}; p = {row.p:.2g}). The "
        "trend pools them. Look for deaths left out, displaced births, or a difference in the areas covered."
        for row in table.itertuples()
        if row.disagree
    ]


def in_dispute(table: pd.DataFrame, periods: Ints) -> Bools:
    """Which periods overlap the years about which two surveys disagree."""
    first, last = (
        table[name].to_numpy(int)[table["disagree"].to_numpy(bool)] for name in ("first_year", "last_year")
    )
    return ((periods[:, :1] <= last) & (periods[:, 1:] >= first)).any(axis=1)
