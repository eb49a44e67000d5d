"""A trend's design-based rates: of the surveys pooled, of each survey, and whether the surveys agree."""

from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.births.records import january
from sae_bridge.analyses.mortality.rates.risk import exposure
from sae_bridge.analyses.mortality.trend.inputs import Inputs
from sae_bridge.analyses.mortality.trend.person_time import RECALL, PersonTime
from sae_bridge.estimators.effective_size import away_from_zero
from sae_bridge.estimators.measure import Contributions
from sae_bridge.estimators.occasions import Groupings, Occasion
from sae_bridge.estimators.scales import SizedEstimate
from sae_bridge.flags import Flag
from sae_bridge.mixed.draws import Columns
from sae_bridge.notes import doubt, note
from sae_bridge.numeric.arrays import Bools, Floats, Ints, divide
from sae_bridge.numeric.intervals import normal_limits, wilson_limits
from sae_bridge.survey.design import Sandwich, Subsample

DISAGREE = Flag("surveys disagree")

_AGREEMENT_COLUMNS = ["older", "newer", "first_year", "last_year", "ratio", "lower", "upper", "p", "disagree"]
# The chance of a false alarm, over all pairs.
_SIZE = 0.05
_FEWEST_DEATHS = 5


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
    table = pd.DataFrame([[*row, row[-1] < _SIZE / len(rows)] for row in rows], columns=_AGREEMENT_COLUMNS)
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
