"""How the surveys' designs enter the model: as effective counts, and as an error that lasts.

A cluster's own risk holds in all its years. So it blurs an area's level far more than the area's trend, and
one design effect for both would waste most of what a survey knows about change.
"""

from dataclasses import dataclass

import numpy as np

from sae_bridge.analyses.mortality.trend.person_time import PersonTime
from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.effective_size import clustering_effect
from sae_bridge.estimators.occasions import Groupings
from sae_bridge.numeric.arrays import Floats, Ints, divide
from sae_bridge.survey.design import Subsample
from sae_bridge.survey.statistics import Mean


@dataclass(frozen=True, eq=False)
class Counts:
    """Effective `deaths` and `months` [survey, area, year, band].

    `variance` [survey, area] is that of the log of the sampled clusters' risk about their area's.
    """

    years: Ints
    cuts: Floats
    deaths: Floats
    months: Floats
    variance: Floats

    def take(self, areas: Ints) -> "Counts":
        return Counts(
            self.years, self.cuts, self.deaths[:, areas], self.months[:, areas], self.variance[:, areas]
        )

    def merged(self, unit: Ints) -> "Counts":
        """For groups of areas."""
        members = 1.0 * (unit == np.arange(unit.max() + 1)[:, None])
        deaths, months = (
            np.einsum("ua,sayb->suyb", members, c, optimize=True) for c in (self.deaths, self.months)
        )
        size = self.months.sum(axis=(2, 3))
        variance = divide((size**2 * self.variance) @ members.T, (size @ members.T) ** 2)
        return Counts(self.years, self.cuts, deaths, months, variance)


def effective_counts(time: PersonTime, by: Groupings) -> tuple[Counts, Floats, Floats]:
    """The counts, each child's weight in them, and the design effects [level or trend, survey] of clustering.

    An area's weights in a survey sum to Kish's effective size, over the design effect on a trend.
    """
    sample, nothing = time.sample, np.zeros(time.shape)
    hazard, year = divide(*time.by_survey.sum(axis=1)), nothing + np.arange(len(time.years))[:, None]
    deaths, expected = time.by_child(nothing + 1, nothing), time.by_child(nothing, hazard)
    weight = sample.weight * (time.by_child(nothing, nothing + 1) > 0)
    children = Subsample(slice(None), weight, deaths > 0)

    def per_expected_death(values: Floats) -> list[DirectEstimate]:
        ratio = Mean(values, expected)
        return [DirectEstimate(ratio, children, domains) for domains in (by.area, by.whole)]

    area, whole = per_expected_death(deaths)
    middle = divide(area.sum(weight * time.by_child(nothing, year * hazard)), area.sum(weight * expected))
    lateness = time.by_child(year, -year * hazard) - area.each_row(middle) * (deaths - expected)
    on_level = clustering_effect(area, whole)
    on_trend = np.minimum(clustering_effect(*per_expected_death(lateness)), on_level)

    effective = weight * area.each_row(divide(area.kish, area.weight * on_trend))
    # What the counts leave out of the level's variance is shared out by the number and sizes of the clusters.
    by_cluster = by.area.sum(effective * expected, slice(None))
    squares, total = (area.shaped(by.area.by_group(values)) for values in (by_cluster**2, by_cluster))
    typical = divide(squares.sum(axis=1, keepdims=True), total.sum(axis=1, keepdims=True))
    frailty = divide(on_level / on_trend - 1, typical * whole.value)
    variance = np.log1p(frailty * divide(squares, total**2))

    counts = time.totals(by.area.group_of_row, by.area.groups, effective).reshape(
        2, *variance.shape, *time.shape
    )
    return (
        Counts(time.years, time.cuts, counts[0], counts[1], variance),
        effective,
        np.hstack([on_level, on_trend]).T,
    )
