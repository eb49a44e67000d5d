"""The life table over calendar periods, with the surveys pooled, and each survey's own rates."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.births.records import january
from sae_bridge.analyses.mortality.rates.risk import exposure
from sae_bridge.analyses.mortality.trend.inputs import Inputs
from sae_bridge.analyses.mortality.trend.person_time import RECALL
from sae_bridge.estimators.effective_size import away_from_zero
from sae_bridge.estimators.measure import Contributions
from sae_bridge.estimators.occasions import Groupings, Occasion, SizedEstimate
from sae_bridge.mixed.draws import Columns
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.numeric.intervals import wilson_limits
from sae_bridge.survey.design import Sandwich, Subsample


class DirectRates:
    """The design-based side of a trend. In `apart` each survey is a sample of its own."""

    def __init__(self, inputs: Inputs, level: float) -> None:
        self.inputs, self.level = inputs, level
        self.apart = Groupings(inputs.sample, inputs.geography)

    @cached_property
    def _pooled(self) -> Groupings:
        sample = self.inputs.sample
        return Groupings(replace(sample, draw=0 * sample.draw, draws=1), self.inputs.geography)

    def covariance(self, scores: Floats) -> Floats:
        """The design's covariance of the weighted totals of `scores` [child, variable].

        As for a direct rate, the design effect is at least 1, since a few clusters may agree by chance.
        """
        weight = self.inputs.sample.weight
        weighted = weight[:, None] * scores
        unclustered = weighted.T @ weighted
        sandwich = Sandwich(self.apart.design, slice(None), weight, np.arange(len(weight)))
        excess, axes = np.linalg.eigh(sandwich.covariance(scores) - unclustered)
        return unclustered + (axes * np.maximum(excess, 0)) @ axes.T

    def by_period(self, indicator: Indicator, periods: Ints, scopes: list[str]) -> dict[str, Columns]:
        """Columns [unit, period] for each scope: "area", "region" or "whole"."""
        found = []
        for first, last in periods:
            window = self._window(first, last)
            occasion = self._life_table(indicator, *window, self._pooled, 12 * (last + 1 - first))
            found.append({scope: self._columns(getattr(occasion, scope)) for scope in scopes})
        return {
            scope: {name: np.column_stack([each[scope][name] for each in found]) for name in found[0][scope]}
            for scope in scopes
        }

    def _window(self, first: int, last: int) -> tuple[Floats, Floats]:
        """For each child, the period's length, and the months from its end to the interview."""
        interview = self.inputs.sample.variables["interview"]
        end = np.minimum(january(last + 1), interview)
        return np.maximum(end - january(first), 0), interview - end

    def by_survey(self, indicator: Indicator) -> pd.DataFrame:
        """As a report gives them: for 0–4, 5–9 and so on years before the interview."""
        parts = []
        for years in range(0, RECALL, 5):
            rate = self._life_table(indicator, 60, 12 * years, self.apart, 60).whole
            labels = {"survey": self.inputs.names, "indicator": indicator.name, "years_before": years}
            middle = 1900 + (self.inputs.fieldwork - 1) / 12 - years - 2.5
            parts.append(pd.DataFrame({**labels, "midpoint": middle, **self._columns(rate)}))
        table = pd.concat(parts).sort_index(kind="stable").drop(columns="clusters")
        return table.dropna(subset="estimate").reset_index(drop=True)

    def _life_table(
        self, indicator: Indicator, months: Floats | int, before: Floats | int, by: Groupings, length: int
    ) -> Occasion:
        sample = self.inputs.sample
        values, born_ago = sample.variables, sample.variables["interview"] - sample.variables["birth"]
        exposed = exposure("life-table", indicator, values["time"], values["event"], born_ago, months, before)
        # A life table draws on births from before the period too, each for only a part of the span.
        effect = 1 + (indicator.end - indicator.start) / length
        parts = Contributions(exposed.risk, exposed.contributes, exposed.died, exposed.contributes, effect)
        weight = sample.weight * exposed.contributes
        return Occasion(Subsample(slice(None), weight, exposed.died), parts, by)

    def _columns(self, rate: SizedEstimate) -> Columns:
        direct, shrunk = rate.direct, away_from_zero(rate.direct.value, rate.unit)
        lower, upper = wilson_limits(direct.value, rate.unit, 0.0, self.level)
        columns = {
            "estimate": direct.value,
            "se": np.sqrt(shrunk * (1 - shrunk) * rate.unit),
            "lower": lower,
            "upper": upper,
            "se_design": np.where(np.isnan(direct.value), np.nan, np.sqrt(direct.variance)),
            "n": direct.n.astype(int),
            "deaths": direct.cases.astype(int),
            "clusters": direct.clusters,
        }
        return {name: values.ravel() for name, values in columns.items()}
