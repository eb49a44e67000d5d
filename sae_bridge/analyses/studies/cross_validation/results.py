"""The result of `cross_validate`: differences in MSE between methods, with their standard errors."""

from dataclasses import dataclass, field
from itertools import permutations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sae_bridge.analyses.studies import display
from sae_bridge.analyses.studies.plan import Plan
from sae_bridge.analyses.studies.results import numbered_in
from sae_bridge.errors import counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.numeric.arrays import Bools, Floats, Ints, divide
from sae_bridge.result import Overview, WithSummaryTable
from sae_bridge.survey.records import Survey
from sae_bridge.withholding import blanked, too_small

# Two methods whose squared gaps differ by no more than this share are the same method.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FoldScores:
    """`used` [fold, area] marks what is judged, and `loss` [method, area] is the mean squared gap there."""

    used: Bools
    loss: Floats

    @classmethod
    def of(cls, estimates: Floats, held_out: Floats, judged: Bools) -> "FoldScores":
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
        if self.areas.sum() < 2:
            return np.nan, np.nan, np.nan, np.nan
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
        best = int(np.nanargmin(self.loss[:, self.areas].sum(axis=1)))
        rows = [(name, *self._difference(place, best, level)) for place, name in enumerate(names)]
        table = pd.DataFrame(rows, columns=["method", "excess_mse", "se", "lower", "upper"])
        ordered = np.sort(table["excess_mse"].dropna())
        # Equal methods share a rank, even if rounding parts them.
        rank = pd.Series(np.searchsorted(ordered, table["excess_mse"] * (1 - _ROUNDING)) + 1, dtype="Int64")
        return table.assign(rank=rank.mask(table["excess_mse"].isna()), distinct=table["lower"] > 0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation(WithSummaryTable):
    """How close each method came to the direct estimates of held-out clusters. Rates are probabilities.

    `summary` has a row for each method: `method`, `excess_mse` (its MSE less the best method's), `se`,
    `lower`, `upper`, `rank`, and `distinct`, which is false where the survey can't tell it from the best.
    `differences` has `method`, `other`, `difference`, `se`, `lower`, `upper` and `distinct` for every pair.

    `table` has `area`, `method` and `squared_gap`, which holds the held-out noise too. `held_out` has `fold`,
    `area`, `direct`, `n` and `used`. `estimates` has `fold`, `method`, `area`, `estimate`, `lower` and
    `upper`, each fitted without that fold. `fold` is that of each record of the newest survey, from 1.
    """

    summary: Any = field()
    differences: pd.DataFrame
    table: pd.DataFrame
    held_out: pd.DataFrame
    estimates: pd.DataFrame
    fold: np.ndarray
    surveys: tuple[Survey, ...]
    folds: int
    seed: int
    options: DomainOptions
    _plan: Plan
    _counts: Floats  # records by [fold or older survey, area]

    def _numbered(self) -> list[str]:
        return numbered_in(self.surveys, self._plan, self.call)

    def _ranked(self) -> pd.DataFrame:
        return self.summary.sort_values("rank", kind="stable")

    def _verdict(self) -> str:
        ranked = self._ranked().dropna(subset="rank")
        if ranked.empty:
            return "Nearly every area is withheld, so these files rank no method. The printed result does."
        best, rest = ranked["method"].iloc[0], ranked[1:]
        if not len(close := rest.loc[~rest["distinct"], "method"]):
            return f"{best} has the least error, and is clearly better than every other method."
        others = " It is clearly better than the others." if len(close) < len(rest) else ""
        return f"{best} has the least error, but this survey can't tell it from {listing(close)}.{others}"

    def _squared_unit(self) -> str:
        unit = self.options.measures[0].unit
        return f"({unit})²" if unit else "squared units"

    def _units(self) -> str:
        """What is held out."""
        return "clusters" if "cluster" in self.surveys[-1].columns else nouns(self.surveys[-1])[1]

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "estimates": self.summary,
            "differences": self.differences,
            "by_area": self.table,
            "held_out": self.held_out,
        }

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """An area's squared gaps give away its folds' values, and a mean over areas gives away its gaps."""
        hidden = _hidden_areas(self._counts, self._plan.source.geography.region, fewest)
        if not hidden.any():
            return {}
        held, names = self.held_out, list(self.summary["method"])
        used = held["used"].to_numpy().reshape(self.folds, -1) & ~hidden
        scores = FoldScores(used, self.table["squared_gap"].to_numpy().reshape(len(names), -1))
        left_out = (
            f"The scores in these files leave out the {counted(int(hidden.sum()), 'area')} withheld, whose "
            "folds they would give away. The printed result has all areas. Fewer folds withhold less."
        )
        return {
            "held_out": blanked(held.assign(used=used.ravel()), np.resize(hidden, len(held))),
            "table": blanked(self.table, np.resize(hidden, len(self.table))),
            "summary": scores.summary(names, self.options.level),
            "differences": scores.differences(names, self.options.level),
            "notes": [left_out, *self.notes],
        }

    def overview(self) -> Overview:
        measure, ranked = self.options.measures[0], self._ranked().reset_index(drop=True)
        scale = measure.per**2
        digits = max(display.decimals(ranked["se"] * scale) - 1, 0)
        shown = ranked[["rank", "method"]].astype(object)
        for name, title in {
            "excess_mse": "excess MSE",
            "se": "se",
            "lower": "lower",
            "upper": "upper",
        }.items():
            shown[title] = display.cells(ranked, name, scale, digits)
        words = [ranked["rank"].isna(), ranked.index == 0, ranked["distinct"]]
        shown["against the best"] = np.select(words, ["not ranked", "", "worse"], "can't tell")
        held = self.held_out
        areas = held.loc[held["used"], "area"].nunique()
        facts = (
            f"Held out: the {self._units()} of {self.surveys[-1].name}, in {self.folds} folds. "
            f"Judged in {counted(areas, 'area')}. Seed: {self.seed}",
            display.described(self.options),
            self._verdict(),
        )
        tables = {f"MSE above that of the best method, in {self._squared_unit()}": shown}
        return Overview(display.titled("Cross-validation", measure), facts, tables)


def _hidden_areas(counts: Floats, region: Ints, fewest: int) -> Bools:
    """The areas with a small fold, and those that are withheld with them.

    The other areas' gaps under a method that borrows give each fold's total in a region, or overall. So what
    is withheld of such a total needs `fewest` records too. The smallest areas make that up.
    """
    hidden, size, count = np.asarray(too_small(counts, fewest).any(axis=0)), counts.sum(axis=0), 0
    wholes = [*(region == code for code in np.unique(region)), np.ones(len(region), bool)]
    while count < (count := int(hidden.sum())):
        for inside, n in product(wholes, counts):
            if too_small(n[inside & hidden].sum(), fewest):
                shown = np.flatnonzero(inside & ~hidden & (n > 0))
                hidden[shown[size[shown].argmin()] if len(shown) else inside] = True
    return hidden
