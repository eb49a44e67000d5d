"""Simple random samples of a mean, reduced to sums by area before the estimators see them.

With one stratum and no clusters, every estimate and variance follows from the sums of w·z·z′ and w²·z·z′ in
each area of each survey, for z = (1, y, x). Such a cell then stands for its rows, as a row with their weight
and their means. Only what depends on the spread within a cell is worked out here.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import sparse

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.measure import Contributions, Measure
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import KnownAreas, StackedSample
from sae_bridge.numeric.arrays import Floats, Ints, divide
from sae_bridge.survey.statistics import Mean

_ONE, _OUTCOME, _AUXILIARY = range(3)
_PRODUCTS = list(combinations_with_replacement(range(3), 2))
# A sum of squares that is this small beside its terms is rounding error: the cell's values are all equal.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Summands:
    """What each row of a population adds to its cell: 1, its case, w·z, then the products, about `centre`."""

    everyone: StackedSample
    parts: Contributions
    centre: Floats
    terms: Floats

    @classmethod
    def of(cls, everyone: StackedSample, measure: Measure, options: DomainOptions) -> Self | None:
        """None where the sums would not be enough."""
        parts, weight = measure.contributions(everyone), everyone.weight
        x = everyone.auxiliary if options.any_method("uses_auxiliary") else np.zeros(len(weight))
        mean = parts.statistic
        if not isinstance(mean, Mean) or x is None or options.variance_method != "taylor":
            return None
        if not ((mean.per == 1) & parts.reference & np.isfinite(x)).all():
            return None
        z = np.array([np.ones(len(weight)), mean.outcome, x])
        centre = z.mean(axis=1) * [0, 1, 1]
        about = z - centre[:, None]
        products = [about[a] * about[b] * weight**power for power in (1, 2) for a, b in _PRODUCTS]
        return cls(everyone, parts, centre, np.column_stack([z[0], parts.case, *z * weight, *products]))


class SummedOccasions(Occasions):
    """`selection` has the rows drawn, which survey of which draw each is in, and those surveys' factors."""

    count: Floats

    def __init__(
        self,
        summands: Summands,
        selection: tuple[Ints, Ints, Floats],
        geography: KnownAreas,
        options: DomainOptions,
    ) -> None:
        (rows, part, factors), everyone, areas = selection, summands.everyone, geography.areas
        draws = len(factors) // len(everyone.spans)
        shape = (len(factors) * areas, len(everyone.weight))
        members = sparse.coo_array((np.ones(len(rows)), (part * areas + everyone.area[rows], rows)), shape)
        sums = members.tocsr() @ summands.terms
        cells = np.flatnonzero(sums[:, 0])
        sums, (part, area) = sums[cells].T, np.divmod(cells, areas)
        self.count, self.cases, weight, means = sums[0], sums[1], sums[2], sums[2:5] / sums[2]
        step = (means - summands.centre[:, None]) * np.array([0, 1, 1])[:, None]
        self.within = [_about_means(sums[at : at + 6], step) / weight**k for k, at in ((1, 5), (2, 11))]
        survey, self.stratum = part // draws, part
        designed = everyone.designed[[0, -1]][survey]
        k = np.bincount(part, self.count)[part]
        self.scale, self.centre = np.where((k > 1) & designed, (divide(k, k - 1), 1 / k), [[1], [0]])
        sample = StackedSample(
            variables={},
            weight=weight * factors[part],
            area=area,
            stratum=survey,
            designed=designed,
            draw=part % draws,
            auxiliary=means[_AUXILIARY],
            older=int(np.count_nonzero(survey < len(everyone.spans) - 1)),
            draws=draws,
        )
        every = np.ones(len(cells), bool)
        mean = Mean(means[_OUTCOME], np.ones(len(cells)))
        parts = replace(
            summands.parts, statistic=mean, contributes=every, case=every, reference=every, needs={}
        )
        super().__init__(sample, geography, options.measures[0], options, parts)

    def _estimator(self) -> Any:
        sums = _Sums(self.count, self.cases, self.within, self.stratum, self.scale, self.centre)
        return partial(_SummedEstimate, sums)


def _about_means(sums: Floats, step: Floats) -> Floats:
    """[z, z′, cell], with y and x taken about each cell's own means, which lie `step` from the centre."""
    raw = np.empty((3, 3, sums.shape[1]))
    for (a, b), values in zip(_PRODUCTS, sums, strict=True):
        raw[a, b] = raw[b, a] = values
    cross = step[:, None] * raw[_ONE]
    moved = raw - cross - cross.swapaxes(0, 1) + step[:, None] * step * raw[_ONE, _ONE]
    varies = np.einsum("aac->ac", moved) > _ROUNDING * np.einsum("aac->ac", raw)
    return moved * varies[:, None] * varies


@dataclass(frozen=True)
class _Sums:
    """By cell. `within` has the products under w and w², per unit of weight."""

    count: Floats
    cases: Floats
    within: list[Floats]
    stratum: Ints
    scale: Floats
    centre: Floats


class _SummedEstimate(DirectEstimate):
    def __init__(self, sums: _Sums, *given: Any, auxiliary: bool = False) -> None:
        super().__init__(*given)
        self.sums, self.variable = sums, _AUXILIARY if auxiliary else _OUTCOME

    def _within(self, power: int, a: int, b: int) -> Floats:
        return self.sums.within[power - 1][a, b, self.subsample.rows] * self.subsample.weight**power

    @cached_property
    def n(self) -> Floats:
        return self.sum(self.sums.count[self.subsample.rows])

    @cached_property
    def cases(self) -> Floats:
        return self.sum(self.sums.cases[self.subsample.rows])

    @cached_property
    def kish(self) -> Floats:
        return divide(self.weight**2, self.sum(self._within(2, _ONE, _ONE)))

    @cached_property
    def weighting_variance(self) -> Floats:
        return divide(self.sum(self._within(2, _ONE, _ONE) * self.root_fpc**2), self.weight**2)

    def products(self, other: Any) -> Floats:
        within = self.sum(self._within(1, self.variable, other.variable))
        return super().products(other) + divide(within, self.weight)

    def _squares(self, other: Any) -> Floats:
        """Each cell's sum of the products of two linearised values, with its finite-population factor."""
        share = self.each_row(divide(1.0, self.weight))
        mine, theirs = (((each.variable, share), (_ONE, each.influence)) for each in (self, other))
        total = sum(self._within(2, a, b) * one * two for a, one in mine for b, two in theirs)
        return total * self.root_fpc**2

    def _design_covariance(self, squares: Floats, first: Floats, second: Floats) -> Floats:
        """From each cell's sum of products, and its two totals. Each survey is a stratum."""
        rows = self.subsample.rows
        stratum = self.sums.stratum[rows]
        part = 2 * self.group + (stratum >= self.domains.draws)
        centred = self.sums.centre[rows] * first * np.bincount(part, second)[part]
        return self.sum(self.sums.scale[rows] * (squares - centred))

    @cached_property
    def independent_variance(self) -> Floats:
        return self.sum(self._squares(self))

    @cached_property
    def taylor_variance(self) -> Floats:
        return np.maximum(self.covariance(self), 0)

    @cached_property
    def variance(self) -> Floats:
        return self.taylor_variance

    def covariance(self, other: Any) -> Floats:
        if self.subsample.rows != other.subsample.rows:  # the two surveys are independent
            return np.zeros_like(self.value)
        first, second = (each.linearised * each.root_fpc for each in (self, other))
        return self._design_covariance(self._squares(other), first, second)

    def _hidden(self) -> Floats:
        weight = self.subsample.weight
        return self._design_covariance(self._within(2, _ONE, _ONE), weight, weight)
