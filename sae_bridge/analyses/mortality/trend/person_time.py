"""Deaths and months lived, by calendar year and age band.

A child is born in the middle of its month, and is followed to the start of the month of the interview. A
death is spread evenly over the months, or the year, in which it is known to lie.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_bridge.analyses.mortality.births.records import january, year_of
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.numeric.arrays import Bools, Floats, Ints, pairs

CUTS = (0, 1, 12, 24, 36, 48, 60)
# Further back, a survey misses the children of mothers who are now too old for it.
RECALL = 20


def death_limits(death_from: Floats, death_to: Floats, age: Ints) -> tuple[Floats, Floats]:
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
        columns += death_limits(values["death_from"], values["death_to"], columns[1] - columns[0])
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
