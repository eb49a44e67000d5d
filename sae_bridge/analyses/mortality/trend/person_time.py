"""Deaths and months lived, by calendar year and age band, and the effective counts that the model takes.

A child is born in the middle of its month, and is followed to the start of the month of the interview. A
death is spread evenly over the months, or the year, in which it is known to lie.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_bridge.analyses.mortality.births.records import january, year_of
from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.effective_size import clustering_effect
from sae_bridge.estimators.occasions import Groupings
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.numeric.arrays import Bools, Floats, Ints, divide, pairs
from sae_bridge.survey.design import Subsample
from sae_bridge.survey.statistics import Mean

CUTS = (0, 1, 12, 24, 36, 48, 60)
# Further back, a survey misses the children of mothers who are now too old for it.
RECALL = 20


def _death_limits(death_from: Floats, death_to: Floats, age: Ints) -> tuple[Floats, Floats]:
    """The whole months of age, up to that at interview, around each death. The living die past all bands."""
    start = np.minimum(np.floor(np.nan_to_num(death_from, nan=CUTS[-1])), CUTS[-1])
    end = np.fmin(np.ceil(death_to), np.minimum(age, 2 * CUTS[-1]))
    return start, np.where(start < CUTS[-1], np.maximum(end, start + 1), start + 1)


@dataclass(frozen=True, eq=False)
class PersonTime:
    """Children alike in survey, dates and death share a `pattern`, and so a row [pattern, year × band].

    The sample's draws are the surveys.
    """

    sample: StackedSample
    years: Ints
    cuts: Floats
    used: Bools
    pattern: Ints
    deaths: sparse.csr_array
    months: sparse.csr_array

    @classmethod
    def of(cls, sample: StackedSample, years: Ints, cuts: Floats, used: Bools) -> "PersonTime":
        """`used` [survey, year] says which years each survey gives."""
        values, pattern = sample.variables, sample.draw
        columns = [values["birth"], values["interview"]]
        columns += _death_limits(values["death_from"], values["death_to"], columns[1] - columns[0])
        for column in columns:
            pattern = pairs(pattern, (column - column.min()).astype(np.intp))[0]
        child = np.zeros(pattern.max() + 1, np.intp)
        child[pattern] = np.arange(len(pattern))
        birth, interview, start, end = (column[child, None, None] for column in columns)

        # No band is longer than a year, so each meets two calendar years at most. Axes: pattern, band, year.
        born, low, high = birth + 0.5, cuts[:-1, None], cuts[1:, None]
        year = year_of((birth + low).astype(int)) + np.arange(2)
        enters = np.maximum(low, january(year) - born)
        leaves = np.maximum(np.minimum(np.minimum(high, interview - born), january(year + 1) - born), enters)
        ages = np.array([enters, leaves])
        # The share dead by each age, and the mean months lived up to it.
        dead = np.clip((ages - start) / (end - start), 0, 1)
        lived = np.minimum(ages, end) - dead**2 * (end - start) / 2
        months, place = lived[1] - lived[0], year - years[0]
        kept = (months > 0) & (place >= 0) & (place < len(years))
        kept &= used[sample.draw[child, None, None], np.clip(place, 0, len(years) - 1)]
        row, band, _ = np.nonzero(kept)
        where, shape = (row, place[kept] * (len(cuts) - 1) + band), (len(child), len(years) * (len(cuts) - 1))
        deaths = sparse.csr_array(((dead[1] - dead[0])[kept], where), shape)
        return cls(sample, years, cuts, used, pattern, deaths, sparse.csr_array((months[kept], where), shape))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.cuts) - 1

    def totals(self, group: Ints, groups: int, weight: Floats | None = None) -> Floats:
        """Weighted deaths and months: [2, group, year, band]."""
        weight = self.sample.weight if weight is None else weight
        by_pattern = sparse.csr_array((weight, (group, self.pattern)), (groups, self.deaths.shape[0]))
        both = [(by_pattern @ counts).toarray() for counts in (self.deaths, self.months)]
        return np.reshape(both, (2, groups, *self.shape))

    def by_child(self, on_deaths: Floats, on_months: Floats) -> Floats:
        """Each child's deaths and months, summed with factors [year, band, ...]."""
        flat = (self.deaths.shape[1], *on_deaths.shape[2:])
        return (self.deaths @ on_deaths.reshape(flat) + self.months @ on_months.reshape(flat))[self.pattern]

    @cached_property
    def by_survey(self) -> Floats:
        return self.totals(self.sample.draw, self.sample.draws)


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

    A cluster's own risk holds in all its years, so it blurs an area's level far more than its trend. An
    area's weights in a survey therefore sum to Kish's effective size over the design effect on a trend, and
    the rest of the effect on the level becomes the `variance` of a random effect.
    """
    sample, nothing = time.sample, np.zeros(time.shape)
    hazard, year = divide(*time.by_survey.sum(axis=1)), nothing + np.arange(len(time.years))[:, None]
    deaths, expected = time.by_child(nothing + 1, nothing), time.by_child(nothing, hazard)
    weight = sample.weight * (time.by_child(nothing, nothing + 1) > 0)
    children = Subsample(slice(None), weight, deaths > 0)

    def per_expected_death(values: Floats) -> list[DirectEstimate]:
        ratio = Mean(values, expected)
        return [DirectEstimate(ratio, children, domains) for domains in (by.area, by.whole)]

    # The level is deaths over expected deaths. The trend's score is (year − mean year)·(deaths − expected).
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
