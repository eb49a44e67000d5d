"""A direct estimate for every group of rows, with what its uncertainty is built from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sae_bridge.numeric.arrays import Bools, Floats, Groups, divide
from sae_bridge.survey.design import Cells, PostStrata
from sae_bridge.survey.statistics import Mean, Statistic, Total
from sae_bridge.survey.variance import Errors, covariance, jackknife, taylor, taylor_of_totals


@dataclass(frozen=True)
class Subsample:
    """Some rows of the sample. A row that is in the design but does not contribute weighs 0.

    `inside` marks the rows of a subpopulation, whether they contribute or not.
    """

    rows: slice
    weight: Floats
    case: Bools
    root_fpc: Floats
    post: PostStrata | None
    use_jackknife: bool
    inside: Bools | None = None

    def within(self, inside: Bools) -> Self:
        both = inside if self.inside is None else inside & self.inside
        return replace(self, weight=self.weight * inside, case=self.case & inside, inside=both)


class DirectEstimate:
    """Every array has the shape [draw, group], and is computed when it is first used."""

    def __init__(
        self, statistic: Statistic, subsample: Subsample, cells: Cells, draws: int, **_: bool
    ) -> None:
        self.subsample, self.cells, self._draws = subsample, cells, draws
        self.group = cells.group_of_row[subsample.rows]
        self._groups = Groups(self.group, cells.groups)
        self.statistic = statistic.within(self.group, cells.groups)
        self._totals = self.statistic.totals(subsample.weight, self.group, cells.groups)
        self.value = self.shaped(self.statistic.value(self._totals))

    def shaped(self, values: Floats) -> Floats:
        return values.reshape(self._draws, -1)

    def sum(self, values: Floats | Bools) -> Floats:
        """Totals of a value that each row has."""
        return self.shaped(self._groups.sum(values))

    def each_row(self, values: Floats) -> Floats:
        return self._groups.each_row(values.ravel())

    @cached_property
    def influence(self) -> Floats:
        """∂F/∂w, for each row."""
        return self.statistic.influence(self._totals, self.group)

    @cached_property
    def linearised(self) -> Floats:
        return self.subsample.weight * self.influence

    @cached_property
    def taylor(self) -> Errors:
        subsample = self.subsample
        if isinstance(self.statistic, Total) and subsample.post is None:
            present = subsample.weight > 0
            return taylor_of_totals(self.cells, subsample.rows, self.linearised, subsample.root_fpc, present)
        return taylor(self.cells, subsample.rows, self.linearised, subsample.root_fpc, subsample.post)

    @cached_property
    def errors(self) -> Errors:
        """By the variance method that the user chose."""
        subsample = self.subsample
        if not subsample.use_jackknife:
            return self.taylor
        return jackknife(
            self.cells,
            subsample.rows,
            self.statistic,
            subsample.weight,
            subsample.root_fpc,
            subsample.post,
            subsample.inside,
        )

    @cached_property
    def taylor_variance(self) -> Floats:
        return np.maximum(self.shaped(covariance(self.taylor, self.taylor)), 0)

    @cached_property
    def variance(self) -> Floats:
        if not self.subsample.use_jackknife:
            return self.taylor_variance
        return self.shaped(covariance(self.errors, self.errors))

    def covariance(self, other: "DirectEstimate", *, taylor: bool) -> Floats:
        """With an estimate for the same groups or wider ones: by Taylor's formula, or the chosen method."""
        return self.shaped(covariance(*(each.taylor if taylor else each.errors for each in (self, other))))

    def products(self, other: "DirectEstimate") -> Floats:
        """The weighted covariance of the rows' outcomes under two estimates, by this one's weights."""
        return other.weight * self.sum(self.linearised * other.influence)

    @cached_property
    def n(self) -> Floats:
        return self.sum(self.subsample.weight > 0)

    @cached_property
    def cases(self) -> Floats:
        return self.sum(self.subsample.case)

    @cached_property
    def weight(self) -> Floats:
        return self.sum(self.subsample.weight)

    @property
    def size(self) -> Floats:
        """What the group counts for in a wider mean: its weight, or a ratio's denominator."""
        return self.shaped(self._totals[:, 1]) if isinstance(self.statistic, Mean) else self.weight

    @cached_property
    def total(self) -> "DirectEstimate":
        """The total of a mean's outcome. It is linear, so Taylor's variance is exact, and is always used."""
        assert isinstance(self.statistic, Mean)
        subsample = replace(self.subsample, use_jackknife=False)
        return DirectEstimate(Total(self.statistic.outcome), subsample, self.cells, self._draws)

    @cached_property
    def spread(self) -> Floats:
        """The weighted variance of the rows' outcomes, F + Σw·∂F/∂w."""
        return self.products(self)

    @cached_property
    def _cell_weight(self) -> Floats:
        return self.cells.sum(self.subsample.weight, self.subsample.rows)

    @cached_property
    def clusters(self) -> Floats:
        if not self.cells.design.clustered:
            return self.n
        return self.shaped(self.cells.by_group((self._cell_weight > 0) * 1.0))

    @cached_property
    def cluster_size(self) -> Floats:
        """Kish's b*, the rows to a cluster that count in a design effect of 1 + ρ(b* − 1)."""
        return self.kish * divide(self.shaped(self.cells.by_group(self._cell_weight**2)), self.weight**2)

    @cached_property
    def within_clusters(self) -> tuple[Floats, Floats]:
        """The rows' sum of squares about their clusters' means, and its degrees of freedom."""

        def over_weight(values: Floats, power: int) -> Floats:
            totals = self.cells.sum(values, self.subsample.rows)
            return self.shaped(self.cells.by_group(divide(totals**power, self._cell_weight)))

        squares = self.spread - self.weight * over_weight(self.linearised, 2)
        share = divide(self.weight - over_weight(self.subsample.weight**2, 1), self.weight)
        usable = ~np.isnan(self.value) & (share > 1e-9)
        squares = np.where(usable & (squares > 1e-9 * self.spread), squares, 0)
        return self.kish * squares, self.kish * share * usable

    @cached_property
    def kish(self) -> Floats:
        """Kish's effective size, (Σw)²/Σw²."""
        return divide(self.weight**2, self.sum(self.subsample.weight**2))

    @cached_property
    def weighting_variance(self) -> Floats:
        """The unit variance that the weights alone give: 1/kish, times any finite-population factor."""
        return divide(self.sum((self.subsample.weight * self.subsample.root_fpc) ** 2), self.weight**2)

    @cached_property
    def independent_variance(self) -> Floats:
        """The variance if each row were drawn alone."""
        return self.sum((self.linearised * self.subsample.root_fpc) ** 2)

    @cached_property
    def varies(self) -> Bools:
        """Whether clusters differ in any group of a draw. If not, its covariances are rounding errors."""
        differ = self.taylor_variance > 1e-12 * self.independent_variance
        return np.asarray((differ & (self.clusters > 1)).any(axis=1, keepdims=True))

    @cached_property
    def retained(self) -> Floats:
        """The share of the variance that Taylor's formula sees, beside what it sees of lone rows.

        Centring on the group's own mean hides all of one cluster's error, and half of two clusters'.
        """
        seen = divide(1 - divide(self._hidden(), self.weight**2), 1 - divide(1.0, self.kish))
        return np.where(self.clusters > 1, seen, 0.0)

    def _hidden(self) -> Floats:
        return self.shaped(self.cells.by_group(self._cell_weight * self.cells.centred(self._cell_weight)))


def pooled_correlation(first: DirectEstimate, second: DirectEstimate, covariances: Floats) -> Floats:
    """Of two sampling errors, from their Taylor covariance in each group."""

    def total(a: DirectEstimate, b: DirectEstimate, values: Floats) -> Floats:
        return (a.kish * b.kish * values).sum(axis=-1, keepdims=True)

    variances = total(first, first, first.taylor_variance) * total(second, second, second.taylor_variance)
    scale = np.sqrt(variances) * (first.varies & second.varies)
    return np.clip(divide(total(first, second, covariances), scale), -1, 1)
