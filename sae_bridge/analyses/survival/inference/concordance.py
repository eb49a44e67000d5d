"""Harrell's concordance, with the infinitesimal jackknife of R's `concordance`."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cox.risk_sets import RiskSets
from sae_bridge.analyses.survival.estimate import Estimate
from sae_bridge.analyses.survival.parametric.likelihood import Likelihood
from sae_bridge.errors import InputError
from sae_bridge.numeric.intervals import normal_limits

_NO_PAIRS = "Nobody outlives a death in its risk set, so there are no pairs to compare."


def concordance(fit: Estimate) -> pd.DataFrame:
    """A pair is a death and somebody who outlived it in its risk set. Their weights multiply."""
    spells, design = fit.matrix.spells, fit.matrix.design
    risk = spells.x @ fit.point.parameters[fit.slopes]
    if isinstance(fit.kernel, Likelihood) and fit.kernel.distribution.metric == "time":
        risk = -risk
    values, position = np.unique(risk, return_inverse=True)
    # Equal covariates can give sums that differ in the last digit.
    rank = np.cumsum(np.r_[0, np.diff(values) > 1e-12])[position]
    sets, weight = RiskSets(spells), spells.weight
    if not len(sets.dead):
        raise InputError(_NO_PAIRS)
    dead, outlived = sets.dead, sets.last.copy()
    outlived[dead] -= 1

    # The weight of each row's pairs, and of the concordant ones: as the survivor, then as the death.
    deaths = _Ranked(sets.slot, rank[dead], weight[dead])
    pairs, lower = deaths.before(outlived, rank) - deaths.before(sets.first, rank)
    concordant = pairs - lower
    entered, left = (
        _Ranked(slot, rank, weight).before(sets.slot + 1, rank[dead]) for slot in (sets.first, outlived)
    )
    pairs[dead] += (entered - left)[0]
    concordant[dead] += (entered - left)[1]

    if (total := weight @ pairs) < 1e-9 * weight.min() ** 2:
        raise InputError(_NO_PAIRS)
    share = weight @ concordant / total
    influence = 2 * (concordant - share * pairs) / total
    variance = spells.count @ influence**2 if design is None else design.covariance(influence[:, None])[0, 0]
    lower, upper = np.clip(normal_limits(share, np.sqrt(variance), fit.model.level), 0, 1)
    return pd.DataFrame([{"concordance": share, "se": np.sqrt(variance), "lower": lower, "upper": upper}])


class _Ranked:
    """Weighted points, each with a slot and a rank."""

    def __init__(self, slot: np.ndarray, rank: np.ndarray, weight: np.ndarray) -> None:
        order = np.argsort(slot, kind="stable")
        self.slot, self.rank, self.weight = slot[order], rank[order], weight[order]

    def before(self, slot: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """For each query, the weight in earlier slots: all, and that of lower rank with half of the ties.

        The ranks are split bit by bit (a wavelet matrix), so n queries on n points take O(n log n).
        """
        ranks, weights = self.rank, self.weight
        span = np.array([0 * slot, np.searchsorted(self.slot, slot)])

        def total(values: np.ndarray) -> np.ndarray:
            start, stop = np.r_[0, np.cumsum(values)][span]
            return stop - start

        everything, lower = total(weights), np.zeros(len(slot))
        for bit in reversed(range(int(max(ranks.max(), rank.max())).bit_length())):
            low, asks_high = (ranks >> bit) & 1 == 0, (rank >> bit) & 1 == 1
            lower += asks_high * total(weights * low)
            lows = np.r_[0, np.cumsum(low)]
            span = np.where(asks_high, lows[-1] + span - lows[span], lows[span])
            ranks, weights = np.r_[ranks[low], ranks[~low]], np.r_[weights[low], weights[~low]]
        return np.array([everything, lower + total(weights) / 2])
