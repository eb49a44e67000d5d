"""The results of `study` and `study_grid`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.analyses.studies import display
from sae_bridge.analyses.studies.plan import Plan, StudyPlan
from sae_bridge.analyses.studies.summaries import Summaries, choices, findings
from sae_bridge.errors import InputError, check_choice, counted
from sae_bridge.estimators.measure import Measure, nouns
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.results import numbered
from sae_bridge.options.option import several
from sae_bridge.provenance import Call
from sae_bridge.result import Overview, Result, WithSummaryTable, with_codes
from sae_bridge.survey.records import Survey, records_of
from sae_bridge.withholding import blanked, hidden_areas, too_small

_CHECKPOINT = (
    "This study's checkpoint, study-checkpoint.npz, withholds nothing. If it is in a folder that you share, "
    "delete it first."
)
_ZAMANS_CHOICE = "s2-composite-regression"
_TRUTHS = {
    "newer": "each area's value in the newest population",
    "pooled": "each area's value in both populations, pooled",
    "known": "each district's exact rate at the newer survey",
}
_DESIGNS = {
    "simple": "one by one",
    "stratified": "one by one within strata",
    "clusters": "in whole clusters within strata",
    "pps": "in clusters drawn in proportion to size",
}


def numbered_in(surveys: Sequence[Survey], plan: Plan, call: Call) -> list[str]:
    """The columns that hold integers in the newest survey, as the user gave it."""
    given = several(next(iter(call.inputs.values())))[-1]
    return numbered(surveys, plan.source.areas, call, getattr(given, "inputs", {}).get("source"))


class Draw(NamedTuple):
    """One draw. `mortality(births, **keywords)`, or `estimate`, repeats its estimates by their methods."""

    births: tuple[Survey, ...]
    keywords: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Repeated(Result):
    """What a study and a grid share.

    `surveys` were taken as the population, less the records that do not contribute; the simulated country
    has none. `population` has their sizes. `unit` is "child" for a single record or "cluster", and `truth` is
    "newer", "pooled" or "known". Unless the truth is `exact`, it is a survey's own estimate.
    """

    table: pd.DataFrame
    surveys: tuple[Survey, ...]
    population: tuple[int, ...]
    draws: int
    seed: int
    unit: str
    design: str
    truth: str
    exact: bool
    options: DomainOptions

    @property
    def _measure(self) -> Measure:
        return self.options.measures[0]

    @property
    def _records(self) -> str:
        return nouns(self.surveys[0])[1] if self.surveys else "children"

    def _ranked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The least RMSE first, where the truth can bear a ranking."""
        return rows.sort_values("rmse", kind="stable") if self.exact else rows

    def _title(self) -> str:
        return display.titled("Comparison of methods", self._measure)

    def _facts(self, sizes: Sequence[tuple[int, ...]]) -> tuple[str, ...]:
        populations = [
            f"{survey.name} ({counted(size, *nouns(survey)[:2])})"
            for survey, size in zip(self.surveys, self.population, strict=True)
        ]
        samples = "; ".join(" + ".join(f"{part:,}" for part in n) for n in sizes)
        about = "about " if self.unit == "cluster" or not populations else ""
        noisy = "" if self.exact else ", which is a survey's own estimate"
        return (
            f"Population: {'; '.join(populations) or 'the simulated country, surveyed afresh in each draw'}",
            f"Samples: {counted(self.draws, 'draw')} of {about}{samples} {self._records}, "
            f"{_DESIGNS[self.design]}. Seed: {self.seed}",
            f"Truth: {_TRUTHS[self.truth]}{noisy}",
            display.described(self.options),
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyResult(Repeated, WithSummaryTable):
    """How each method did over repeated samples of `n` records. Rates are probabilities.

    `table` has a row for each method and area, in that order: `area`, `method`, `truth`, `mean`, `sd`,
    `bias`, `mse`, `cv`, `coverage`, `rmse`, `bias_share` (bias²/MSE), `efficiency` (the direct estimate's MSE
    over this one), `width` (of the intervals), `lower` and `upper` (mean ± z·sd), the Monte Carlo errors
    `bias_mcse`, `mse_mcse` and `coverage_mcse`, and three counts that add up to the draws: `estimated`,
    `missing` (the method ran, but had no value for the area) and `failed` (it raised an error).

    `summary` has a row for each method: `method`, `bias`, `rmse`, `cv_mean`, `efficiency`, `coverage`,
    `width`, each of these with its `_mcse`; `abs_bias`, `bias_share`, `cv_min`, `cv_q1`, `cv_median`,
    `cv_q3`, `cv_max`; the numbers of `areas` and `cv_areas` covered; `missing` (the share of those areas'
    draws without an estimate) and `failed` (draws).

    `areas` has `area`, `truth`, the mean sample sizes `n_newer` and `n_pooled`, `empty` (draws with no record
    of the newer survey), `summarised` and, where they apply, `region`, `auxiliary_mean`, `population_older`
    and `population_newer`.
    """

    summary: Any = field()
    areas: pd.DataFrame
    n: tuple[int, ...]
    _plan: StudyPlan
    _summaries: Summaries
    _checkpointed: bool

    def _numbered(self) -> list[str]:
        return numbered_in(self.surveys, self._plan, self.call)

    def sample(self, draw: int = 1) -> Draw:
        """The surveys of one draw, counted from 1, and the keywords under which it was estimated."""
        return Draw(*self._plan.sample(self._index(draw), self.n))

    def estimates(self, draw: int | None = None) -> pd.DataFrame:
        """What each method gave in one draw, or in all of them. Built-in ones are computed again.

        The columns are `draw`, `method`, `area`, `estimate`, `lower` and `upper`.
        """
        found = self._plan.estimates(None if draw is None else self._index(draw), self._summaries.tally.kept)
        return with_codes(found, self._numbered())

    def _index(self, draw: int) -> int:
        if not (isinstance(draw, Integral) and 1 <= draw <= self.draws):
            raise InputError(f"draw={draw!r} must be a whole number from 1 to {self.draws:,}.")
        return int(draw) - 1

    def zaman_tables(self, method: str | None = None) -> dict[str, pd.DataFrame]:
        """Zaman's (2024) Tables 3.3, 3.4, 3.5 (3.6 for `nmr`) and 3.7.

        The third is for one method: by default the thesis's choice, or else the one with the least RMSE.
        """
        table, summary, areas = self.table, self.summary, self.areas
        names = list(summary["method"])
        if method is None:
            method = (
                _ZAMANS_CHOICE
                if _ZAMANS_CHOICE in names
                else names[summary["rmse"].fillna(float("inf")).argmin()]
            )
        check_choice("method", method, names)
        means = table.loc[table["method"] == method, ["area", "method", "mean", "sd", "lower", "upper"]]
        by_area = pd.DataFrame(table["cv"].to_numpy().reshape(len(names), -1).T, columns=names)
        return {
            "sample_sizes": areas[["area", "n_newer", "n_pooled"]],
            "cv_summary": summary[["method", "cv_min", "cv_q1", "cv_median", "cv_mean", "cv_q3", "cv_max"]],
            "means": means.reset_index(drop=True),
            "cv_by_area": pd.concat([areas[["area"]], by_area], axis=1),
        }

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """An area's truth and its draws rest on the population's records there, or in its region."""
        areas, region = self.areas, self._plan.source.geography.region
        hidden = np.zeros(len(areas), bool)
        for survey in self.surveys:
            counts = records_of(survey)["area"].value_counts()
            n = counts.reindex(areas["area"].astype(str), fill_value=0).to_numpy()
            hidden |= hidden_areas(n, fewest, region)[0] | too_small(np.bincount(region, n), fewest)[region]
        if not hidden.any():
            return {}
        table = blanked(self.table, np.resize(hidden, len(self.table)), ["estimated", "missing", "failed"])
        summaries, outdated = replace(self._summaries, hidden=hidden), findings(self._summaries)
        notes = [*findings(summaries), *(text for text in self.notes if text not in outdated)]
        return {
            "table": table,
            "areas": blanked(areas.assign(summarised=summaries.common), hidden, areas.columns.drop("truth")),
            "summary": summaries.summary(),
            "notes": [*notes, _CHECKPOINT] if self._checkpointed else notes,
            "_summaries": summaries,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.table, "summary": self.summary, "areas": self.areas, **self.zaman_tables()}

    def overview(self) -> Overview:
        summary, order = self._ranked(self.summary), "the least RMSE first" if self.exact else "unranked"
        tables = {
            f"Methods, {order} (± Monte Carlo error)": display.accuracy(summary, ["method"], self._measure)
        }
        if not self._measure.signed:
            tables["CV across areas, which is blind to bias"] = display.spread_of_cv(summary)
        return Overview(self._title(), self._facts([self.n]), tables)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyGrid(Repeated):
    """A study at several sample sizes and weights, all on the same random numbers.

    `table` has `n_older` (0 with one survey), `n_newer`, `alpha` and `psi`, then the columns of a study's
    `summary`, over the same areas in every row. A weight is missing where the method does not use it, and
    is the text "auto" where it was chosen from each sample. `best` has the row with the least RMSE for each
    sample size and method. `needed` has each method's first row, by size and then RMSE, that meets
    `target_rmse` and `target_cv`; it is empty without a target. `n` lists the sizes. `first` is the whole
    study at the first size, α and ψ, with its summary over the grid's areas.
    """

    best: pd.DataFrame
    needed: pd.DataFrame
    first: StudyResult
    n: tuple[tuple[int, ...], ...]
    target_rmse: float | None
    target_cv: float | None

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"estimates": self.table, "best": self.best, "needed": self.needed}
        return {name: table for name, table in tables.items() if len(table)}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        if (first := self.first.withheld(fewest)) is self.first:
            return {}
        tables, unmet = choices(first._summaries.grid, self.target_rmse, self.target_cv)
        return {**tables, "first": first, "notes": [*first.notes, *unmet]}

    def _as_given(self, methods: pd.Series) -> pd.Series:
        return methods.map(list(self.table["method"]).index)

    def overview(self) -> Overview:
        labels = ["n_older", "n_newer", "method", "alpha", "psi"][len(self.n[0]) == 1 :]
        best = self._ranked(self.best.sort_values("method", key=self._as_given)).sort_values(
            ["n_newer", "n_older"], kind="stable"
        )
        tables = {
            "Each method at its best weights (± Monte Carlo error)": display.accuracy(
                best, labels, self._measure
            )
        }
        if len(self.needed):
            tables["The smallest sample tried that meets the target"] = display.accuracy(
                self.needed, labels, self._measure
            )
        return Overview(self._title(), self._facts(self.n), tables)
