"""From arrays [unit, period] to the result's tables, with their flags."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.rates.measure import SDG_TARGETS, ChildMortality
from sae_bridge.analyses.mortality.trend.direct import DISAGREE, DirectRates
from sae_bridge.analyses.mortality.trend.draws import Series
from sae_bridge.analyses.mortality.trend.inputs import (
    NO_EXPOSURE,
    PROJECTION,
    SOME_EXPOSURE,
    Inputs,
    Timeline,
)
from sae_bridge.analyses.mortality.trend.model import Shock
from sae_bridge.analyses.mortality.trend.shocks import likely_shocks
from sae_bridge.analyses.mortality.trend.smoothed import TARGET_YEAR
from sae_bridge.estimators.flags import (
    FEWEST_ROWS,
    HIGH_CV,
    LARGEST_CV,
    NOT_SAMPLED,
    ONE_CLUSTER,
    no_cases,
    too_few,
)
from sae_bridge.estimators.smoothed.estimator import FAR_FROM_DATA
from sae_bridge.flags import Flag, flag_column
from sae_bridge.mixed.draws import Columns, posterior_summary
from sae_bridge.numeric.arrays import Bools, Ints
from sae_bridge.numeric.intervals import coefficient_of_variation

NOT_IN_EVERY_SURVEY = Flag("not in every survey")
NO_OWN_EXPOSURE = Flag("no exposure of its own in these years")

SHOCK = Flag("a sudden change")
# The scopes of the estimators, and the tables that show them.
SCOPES = {"area": "areas", "region": "regions", "whole": "overall"}


@dataclass(frozen=True, eq=False)
class Tables:
    """One indicator's table for each scope. `disputed` marks the periods about which surveys disagree."""

    inputs: Inputs
    timeline: Timeline
    direct: DirectRates
    disputed: Bools

    @property
    def scopes(self) -> list[str]:
        return [scope for scope in SCOPES if scope != "region" or self.inputs.regions]

    def of_direct(self, indicator: Indicator) -> dict[str, pd.DataFrame]:
        found, wording = {}, ChildMortality.wording
        for scope, columns in self.direct.by_period(indicator, self.timeline.periods, self.scopes).items():
            n, clusters = columns["n"], columns.pop("clusters")
            flags = {
                wording.undefined: (n > 0) & np.isnan(columns["estimate"]),
                no_cases(wording): (n > 0) & (columns["deaths"] == 0),
                ONE_CLUSTER: (clusters == 1) & (self.inputs.sample.cluster is not None),
                too_few(wording): (n > 0) & (n < FEWEST_ROWS),
            }
            found[scope] = self._table(scope, indicator, columns, n > 0, flags, projects=False)
        return found

    def of_smoothed(
        self, indicator: Indicator, series: Series, shocks: list[Shock]
    ) -> dict[str, pd.DataFrame]:
        periods, time = self.timeline.periods, self.timeline.time
        exposed = time.totals(self.inputs.sample.area, len(self.inputs.areas))[1].any(axis=2)
        exposed = exposed @ ((periods[:, 0] <= time.years[:, None]) & (time.years[:, None] <= periods[:, 1]))
        summaries = series.summarise(indicator, periods, partial(posterior_summary, level=self.direct.level))
        own: dict[str, dict[Flag, Bools]] = {
            scope: {SHOCK: self._shocked(scope, shocks)} for scope in summaries
        }
        own["area"][FAR_FROM_DATA] = self._far_from_data(indicator, series)
        return {
            scope: self._table(scope, indicator, columns, self._sum(scope, exposed) > 0, own[scope])
            for scope, columns in summaries.items()
        }

    def projection(self, indicator: Indicator, series: Series) -> pd.DataFrame:
        target = SDG_TARGETS.get(indicator.name, np.nan)

        def summary(draws: np.ndarray) -> Columns:
            met = (
                (draws <= target).mean(axis=-1)
                if indicator.name in SDG_TARGETS
                else np.full(draws.shape[:-1], np.nan)
            )
            goal = {"target": np.full(met.shape, target), "probability_met": met}
            return posterior_summary(draws, self.direct.level) | goal

        parts = []
        for scope, columns in series.summarise(indicator, np.full((1, 2), TARGET_YEAR), summary).items():
            flags = {PROJECTION: self.timeline.last_observed < TARGET_YEAR} | self._sample_flags(scope)
            rows = {
                "scope": SCOPES[scope],
                "area": self.names(scope),
                "indicator": indicator.name,
                "year": TARGET_YEAR,
            }
            rows |= {name: values[:, 0] for name, values in columns.items()}
            parts.append(
                pd.DataFrame(rows | {"flag": flag_column({flag: np.ravel(on) for flag, on in flags.items()})})
            )
        return pd.concat(parts, ignore_index=True)

    def names(self, scope: str) -> list[str]:
        names = {"area": self.inputs.known.names, "region": self.inputs.regions, "whole": ["overall"]}
        return names[scope]

    def _sum(self, scope: str, by_area: np.ndarray) -> np.ndarray:
        """From [area, column] to [unit, column]."""
        if scope == "area":
            return by_area
        if scope == "whole":
            return by_area.sum(axis=0, keepdims=True)
        geography = self.inputs.geography
        return np.eye(geography.regions)[geography.region].T @ by_area

    def _sample_flags(self, scope: str) -> dict[Flag, Bools]:
        seen = self._sum(scope, self.inputs.births.T) > 0
        some = np.asarray(seen.any(axis=1, keepdims=True))
        return {NOT_SAMPLED: ~some, NOT_IN_EVERY_SURVEY: some & ~seen.all(axis=1, keepdims=True)}

    def _shocked(self, scope: str, shocks: list[Shock]) -> Bools:
        """The period in which a shock came, for the units that lie wholly within it."""
        first, last = self.timeline.periods.T
        found = np.zeros((len(self.names(scope)), len(first)), bool)
        for shock in likely_shocks(shocks):
            inside = True if shock.areas is None else self._sum(scope, ~shock.areas[:, None]) == 0
            found |= inside & (first <= shock.year) & (shock.year <= last)
        return found

    def _far_from_data(self, indicator: Indicator, series: Series) -> Bools:
        """A year has too few deaths to judge by, so periods of five are compared, from the last back."""
        periods, years = self.timeline.periods, self.timeline.time.years
        ends = np.arange(min(periods.max(), years[-1]), max(periods.min(), years[0]) - 1, -5)
        if not len(ends):
            return np.zeros(len(periods), bool)
        fives = np.column_stack([ends - 4, ends])
        own = self.direct.by_period(indicator, fives, ["area"])["area"]
        mean = series.summarise(indicator, fives, lambda draws: {"mean": draws.mean(axis=-1)})["area"]["mean"]
        middle = periods.sum(axis=1) // 2
        outside = (mean < own["lower"]) | (mean > own["upper"])
        return outside @ ((fives[:, :1] <= middle) & (middle <= fives[:, 1:]))

    def _table(
        self,
        scope: str,
        indicator: Indicator,
        columns: Columns,
        exposed: Bools,
        flags: dict[Flag, Bools],
        projects: bool = True,
    ) -> pd.DataFrame:
        periods: Ints = self.timeline.periods
        names, of_years, sample = self.names(scope), self.timeline.flags(indicator), self._sample_flags(scope)
        begun = periods[:, 0] <= self.timeline.last_observed
        if not projects:
            future = of_years.pop(PROJECTION)
            of_years[NO_EXPOSURE] |= future & ~begun
            of_years[SOME_EXPOSURE] |= future & begun
        cv = coefficient_of_variation(columns["se"], columns["estimate"])
        lacking = ~exposed & ~sample[NOT_SAMPLED] & ~of_years[NO_EXPOSURE] & begun
        flags = of_years | sample | {NO_OWN_EXPOSURE: lacking} | flags | {HIGH_CV: cv > LARGEST_CV}
        flags[DISAGREE] = self.disputed & (scope == "whole")

        table = pd.DataFrame({"area": np.repeat(np.array(names, object), len(periods))})
        if scope == "area" and "region" in self.inputs.areas:
            table["region"] = np.repeat(self.inputs.areas["region"].to_numpy(), len(periods))
        elif scope == "region":
            table["region"] = table["area"]
        table["indicator"] = indicator.name
        table["year"], table["last_year"] = np.tile(periods, (len(names), 1)).T
        first = {name: columns[name] for name in ("estimate", "se", "lower", "upper")}
        for name, values in (first | {"cv": cv} | columns).items():
            table[name] = values.ravel()
        table["flag"] = flag_column(
            {flag: np.broadcast_to(on, cv.shape).ravel() for flag, on in flags.items()}
        )
        return table
