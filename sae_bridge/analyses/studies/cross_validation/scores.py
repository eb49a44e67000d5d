"""From each fold's estimates and held-out values to differences in MSE, with their standard errors."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sae_bridge.numeric.arrays import Bools, Floats, divide

# Two methods whose squared gaps differ by no more than this share are the same method.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Scores:
    """`used` [fold, area] marks what is judged, and `loss` [method, area] is the mean squared gap there."""

    used: Bools
    loss: Floats

    @classmethod
    def of(cls, estimates: Floats, held_out: Floats, judged: Bools) -> "Scores":
        """`estimates` is [fold, method, area]. A method that is not `judged` gets no score."""
        used = np.isfinite(held_out) & np.isfinite(estimates[:, judged]).all(axis=1)
        # Folds count alike. Weighting them by size would stress the fits that had the least data.
        share = divide(used * 1.0, used.sum(axis=0))
        gaps = np.where(used[:, None] & judged[:, None], estimates - held_out[:, None], 0)
        loss = (share[:, None] * gaps**2).sum(axis=0)
        return cls(used, np.where(judged[:, None] & used.any(axis=0), loss, np.nan))

    @property
    def areas(self) -> Bools:
        return np.asarray(self.used.any(axis=0))

    def _difference(self, one: int, other: int, level: float) -> tuple[float, float, float, float]:
        """The mean over areas, its standard error, and Student's limits."""
        first, second = self.loss[[one, other]][:, self.areas]
        by_area = np.where(np.abs(first - second) <= _ROUNDING * first, 0, first - second)
        mean, se = by_area.mean(), by_area.std(ddof=1) / np.sqrt(len(by_area))
        margin = stdtrit(len(by_area) - 1, (1 + level) / 2) * se
        return mean, se, mean - margin, mean + margin

    def differences(self, names: list[str], level: float) -> pd.DataFrame:
        rows = [
            (names[a], names[b], *self._difference(a, b, level))
            for a, b in permutations(range(len(names)), 2)
        ]
        table = pd.DataFrame(rows, columns=["method", "other", "difference", "se", "lower", "upper"])
        return table.assign(distinct=(table["lower"] > 0) | (table["upper"] < 0))

    def summary(self, names: list[str], level: float) -> pd.DataFrame:
        best = int(np.nanargmin(self.loss[:, self.areas].mean(axis=1)))
        rows = [(name, *self._difference(place, best, level)) for place, name in enumerate(names)]
        table = pd.DataFrame(rows, columns=["method", "excess_mse", "se", "lower", "upper"])
        ordered = np.sort(table["excess_mse"].dropna())
        # Equal methods share a rank, even if rounding parts them.
        rank = pd.Series(np.searchsorted(ordered, table["excess_mse"] * (1 - _ROUNDING)) + 1, dtype="Int64")
        return table.assign(rank=rank.mask(table["excess_mse"].isna()), distinct=table["lower"] > 0)
