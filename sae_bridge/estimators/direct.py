"""A direct estimate in every domain, with the counts and variances that its effective size is built from."""

from functools import cached_property

import numpy as np

from sae_bridge.numeric.arrays import Bools, Floats, Groups, divide
from sae_bridge.survey.design import DomainEstimate, Domains, Subsample
from sae_bridge.survey.statistics import Mean, Statistic, Total


class DirectEstimate(DomainEstimate):
    """Every array has the shape [draw, domain], and is computed when it is first used."""

    def __init__(self, statistic: Statistic, subsample: Subsample, domains: Domains, **_: bool) -> None:
        super().__init__(statistic, subsample, domains)
        self._groups = Groups(self.group, domains.groups)

    def shaped(self, values: Floats) -> Floats:
        return values.reshape(self.domains.draws, -1)

    def sum(self, values: Floats | Bools) -> Floats:
        """Totals of a value that each row has."""
        return self.shaped(self._groups.sum(values))

    def each_row(self, values: Floats) -> Floats:
        return self._groups.each_row(values.ravel())

    @cached_property
    def variance(self) -> Floats:
        return self.deviations.variance

    @cached_property
    def taylor_variance(self) -> Floats:
        return self.taylor.variance

    def covariance(self, other: "DirectEstimate") -> Floats:
        """By Taylor's formula, with an estimate for the same domains."""
        return self.taylor.covariance(other.taylor)

    def products(self, other: "DirectEstimate") -> Floats:
        """The weighted covariance of two estimates' pseudo-values, by this one's weights."""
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
        """The domain's weight in a wider estimate: the sum of its weights, or a ratio's denominator."""
        return self.shaped(self._totals[:, 1]) if isinstance(self.statistic, Mean) else self.weight

    @cached_property
    def total(self) -> "DirectEstimate":
        """The total of a mean's outcome."""
        assert isinstance(self.statistic, Mean)
        return DirectEstimate(Total(self.statistic.outcome), self.subsample, self.domains)

    @cached_property
    def spread(self) -> Floats:
        """The weighted variance of the rows' pseudo-values F + Σw·∂F/∂w. For a mean they are the outcomes."""
        return self.products(self)

    @cached_property
    def cell_weight(self) -> Floats:
        return self.domains.sum(self.subsample.weight, self.subsample.rows)

    @cached_property
    def clusters(self) -> Floats:
        if not self.design.clustered:
            return self.n
        return self.shaped(self.domains.by_group((self.cell_weight > 0) * 1.0))

    @cached_property
    def degrees(self) -> Floats:
        """Of the design variance: the domain's PSUs, less 1 or less the strata that it fills."""
        design, present = self.design, (self.cell_weight > 0) * 1.0
        filled = present * (np.abs(self.domains.centred(present)) < 1e-9)
        strata = self.domains.by_group(filled * design.centre[design.stratum[self.domains.cluster]])
        return np.clip(self.clusters - np.maximum(self.shaped(strata).round(), 1), 0, design.most_degrees)

    @cached_property
    def cluster_size(self) -> Floats:
        """Kish's weighted cluster size b*, as in the design effect 1 + ρ(b* − 1)."""
        return self.kish * divide(self.shaped(self.domains.by_group(self.cell_weight**2)), self.weight**2)

    @cached_property
    def within_clusters(self) -> tuple[Floats, Floats]:
        """The rows' sum of squares about their clusters' means, and its degrees of freedom."""

        def over_weight(values: Floats, power: int) -> Floats:
            totals = self.domains.sum(values, self.subsample.rows)
            return self.shaped(self.domains.by_group(divide(totals**power, self.cell_weight)))

        squares = self.spread - self.weight * over_weight(self.linearised, 2)
        share = divide(self.weight - over_weight(self.subsample.weight**2, 1), self.weight)
        usable = ~np.isnan(self.value) & (share > 1e-9)
        squares = np.where(usable & (squares > 1e-9 * self.spread), squares, 0)
        return self.kish * squares, self.kish * share * usable

    @cached_property
    def kish(self) -> Floats:
        """Kish's effective size, (Σw)²/Σw²."""
        return divide(self.weight**2, self.sum(self.subsample.weight**2))

    @property
    def root_fpc(self) -> Floats:
        return self.design.root_fpc[self.subsample.rows]

    @cached_property
    def weighting_variance(self) -> Floats:
        """1/kish, times any finite-population correction."""
        return divide(self.sum((self.subsample.weight * self.root_fpc) ** 2), self.weight**2)

    @cached_property
    def independent_variance(self) -> Floats:
        """The variance if each row were drawn alone."""
        return self.sum((self.linearised * self.root_fpc) ** 2)

    @cached_property
    def varies(self) -> Bools:
        """Whether clusters differ in any domain of a draw. If not, its covariances are rounding errors."""
        differ = self.taylor_variance > 1e-12 * self.independent_variance
        return np.asarray((differ & (self.clusters > 1)).any(axis=1, keepdims=True))

    @cached_property
    def retained(self) -> Floats:
        """The expectation of Taylor's variance over the true variance, relative to an unclustered sample's.

        Residuals are taken about the domain's own estimate, so this is 0 with one cluster, and ½ with two.
        """
        seen = divide(1 - divide(self._hidden(), self.weight**2), 1 - divide(1.0, self.kish))
        return np.where(self.clusters > 1, seen, 0.0)

    @property
    def unbiased_variance(self) -> Floats:
        """The design variance, corrected where few clusters make it too small."""
        corrected = divide(self.taylor_variance, self.retained)
        if not self.design.unbiased_in_domains:
            return corrected
        return np.where(np.isfinite(self.variance), self.variance, corrected)

    def _hidden(self) -> Floats:
        """Taylor's formula, applied to the clusters' weights."""
        return self.shaped(self.domains.by_group(self.cell_weight * self.domains.centred(self.cell_weight)))


def pooled_correlation(first: DirectEstimate, second: DirectEstimate) -> Floats:
    """The correlation of two estimates' sampling errors, pooled over the domains."""

    def total(a: DirectEstimate, b: DirectEstimate, values: Floats) -> Floats:
        return (a.kish * b.kish * values).sum(axis=-1, keepdims=True)

    variances = total(first, first, first.taylor_variance) * total(second, second, second.taylor_variance)
    scale = np.sqrt(variances) * (first.varies & second.varies)
    return np.clip(divide(total(first, second, first.covariance(second)), scale), -1, 1)
