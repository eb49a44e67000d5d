"""The result of `cross_validate`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.studies import display
from sae_bridge.analyses.studies.plan import Plan
from sae_bridge.analyses.studies.quantity import described
from sae_bridge.analyses.studies.results import numbered_in
from sae_bridge.errors import counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.result import Overview, WithSummaryTable
from sae_bridge.survey.records import Survey
from sae_bridge.withholding import blanked, hidden_areas, too_small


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

    def _numbered(self) -> list[str]:
        return numbered_in(self.surveys, self._plan, self.call)

    def _ranked(self) -> pd.DataFrame:
        return self.summary.sort_values("rank", kind="stable")

    def _verdict(self) -> str:
        ranked = self._ranked().dropna(subset="rank")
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
        """An area's squared gap is a mean over its folds, and a method's MSE a mean over the areas."""
        n = self.held_out["n"].to_numpy().reshape(self.folds, -1)
        if not too_small(n, fewest).any():
            return {}
        folds, areas = hidden_areas(n.ravel(), fewest, np.resize(np.arange(n.shape[1]), n.size))
        table = blanked(self.table, np.resize(areas, len(self.table)))
        return {"held_out": blanked(self.held_out, folds), "table": table}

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
        shown["against the best"] = np.select(words, ["failed", "", "worse"], "can't tell")
        held = self.held_out
        areas = held.loc[held["used"], "area"].nunique()
        facts = (
            f"Held out: the {self._units()} of {self.surveys[-1].name}, in {self.folds} folds. "
            f"Judged in {counted(areas, 'area')}. Seed: {self.seed}",
            described(self.options),
            self._verdict(),
        )
        tables = {f"MSE above that of the best method, in {self._squared_unit()}": shown}
        return Overview(display.titled("Cross-validation", measure), facts, tables)
