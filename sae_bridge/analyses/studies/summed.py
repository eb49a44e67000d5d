"""Simple random samples of a mean, reduced to sums by area. That is three times as fast as by rows.

A cell is the records of one area in one survey. It enters the estimators as one row, with the records' total
weight and their means. What the spread within it adds to a variance follows from the sums of w·z·z′ and
w²·z·z′, for z = (1, y, x), where y is the outcome and x the auxiliary.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.measure import Contributions, Measure
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import KnownAreas, StackedSample
from sae_bridge.numeric.arrays import Floats, Ints, Rows, divide
from sae_bridge.survey.design import ByCluster, Design, Deviations, Domains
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
        self.count, cases, weight, means = sums[0], sums[1], sums[2], sums[2:5] / sums[2]
        step = (means - summands.centre[:, None]) * np.array([0, 1, 1])[:, None]
        by_w, by_w2 = (_about_means(sums[at : at + 6], step) / weight**k for k, at in ((1, 5), (2, 11)))
        survey = part // draws
        sample = StackedSample(
            variables={},
            weight=weight * factors[part],
            area=area,
            stratum=survey,
            designed=everyone.designed[[0, -1]][survey],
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
        self.design = self._groupings.design = _CellDesign(
            sample, self.design.root_fpc, sums[0], cases, by_w, by_w2
        )

    def _estimator(self) -> type[DirectEstimate]:
        return _CellEstimate


def _about_means(sums: Floats, step: Floats) -> Floats:
    """[z, z′, cell], with y and x taken about each cell's own means, which lie `step` from the centre."""
    raw = np.empty((3, 3, sums.shape[1]))
    for (a, b), values in zip(_PRODUCTS, sums, strict=True):
        raw[a, b] = raw[b, a] = values
    cross = step[:, None] * raw[_ONE]
    moved = raw - cross - cross.swapaxes(0, 1) + step[:, None] * step * raw[_ONE, _ONE]
    varies = np.einsum("aac->ac", moved) > _ROUNDING * np.einsum("aac->ac", raw)
    return moved * varies[:, None] * varies


class _CellDesign(Design):
    """The rows are cells, and the PSUs are their records.

    `by_w` is Σw·z·z′/Σw and `by_w2` is Σw²·z·z′/(Σw)², with y and x taken about the cell's means.
    """

    def __init__(
        self,
        cells: StackedSample,
        root_fpc: Floats,
        count: Floats,
        cases: Floats,
        by_w: Floats,
        by_w2: Floats,
    ) -> None:
        super().__init__(cells.stratum, draw=cells.draw, designed=cells.designed, root_fpc=root_fpc)
        self.count, self.cases, self.by_w, self.by_w2 = count, cases, by_w, by_w2
        k = np.bincount(self.stratum, count)
        self.is_centred = (k > 1) & (np.bincount(self.stratum, cells.designed) > 0)
        self.scale, self.centre = np.where(self.is_centred, (divide(k, k - 1), 1 / k), [[1], [0]])

    def taylor(self, estimate: Any) -> Deviations:
        return Deviations.of(estimate.by_cell)


class _ByCell(ByCluster):
    """A record's linearised value is (total + slope·(v − v̄))·w/Σw, where v is its value of `variable`."""

    def __init__(self, domains: Domains, totals: Floats, slope: Floats | float, variable: int) -> None:
        super().__init__(domains, totals, domains.centred(totals))
        self._terms = (_ONE, totals), (variable, slope)

    def of_records(self, other: Self) -> Floats:
        """Each cell's sum of products of its records' linearised values."""
        by_w2 = cast(_CellDesign, self.domains.design).by_w2
        return np.asarray(sum(by_w2[a, b] * one * two for a, one in self._terms for b, two in other._terms))

    def _products(self, other: Self, cell: Rows, group: Rows) -> Floats:
        """The design's formula, with the records' products in place of the product of a cell's totals."""
        design, within = self.domains.design, self.of_records(other) - self.totals * other.totals
        return super()._products(other, cell, group) + self.domains.by_group(
            design.scale[design.stratum] * within
        )


class _CellEstimate(DirectEstimate):
    design: _CellDesign

    def __init__(self, *given: Any, auxiliary: bool = False) -> None:
        super().__init__(*given)
        self.variable = _AUXILIARY if auxiliary else _OUTCOME

    @cached_property
    def by_cell(self) -> _ByCell:
        share = self.subsample.weight * self.each_row(divide(1.0, self.weight))
        totals, slope = (
            self.domains.sum(values * self.root_fpc, self.subsample.rows)
            for values in (self.linearised, share)
        )
        return _ByCell(self.domains, totals, slope, self.variable)

    @cached_property
    def n(self) -> Floats:
        return self.sum(self.design.count[self.subsample.rows])

    @cached_property
    def cases(self) -> Floats:
        return self.sum(self.design.cases[self.subsample.rows])

    @property
    def _squared_weights(self) -> Floats:
        return self.design.by_w2[_ONE, _ONE, self.subsample.rows] * self.subsample.weight**2

    @cached_property
    def kish(self) -> Floats:
        return divide(self.weight**2, self.sum(self._squared_weights))

    @cached_property
    def weighting_variance(self) -> Floats:
        return divide(self.sum(self._squared_weights * self.root_fpc**2), self.weight**2)

    def products(self, other: Any) -> Floats:
        within = self.design.by_w[self.variable, other.variable, self.subsample.rows]
        return super().products(other) + divide(self.sum(within * self.subsample.weight), self.weight)

    @cached_property
    def independent_variance(self) -> Floats:
        return self.shaped(self.domains.by_group(self.by_cell.of_records(self.by_cell)))

    def _hidden(self) -> Floats:
        weights = _ByCell(self.domains, self.cell_weight, 0.0, _ONE)
        return weights.covariance(weights)
