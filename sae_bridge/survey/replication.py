"""Variances from replicates: a file's own weights, or the stratified jackknife (Wolter 2007, ch. 3–5).

The variance is Σ scale·(θᵣ − θ)², about the full sample's estimate. A replicate in which a domain is empty
adds nothing. A `Statistic` other than a mean, a ratio or a total uses its linearised values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from sae_bridge.numeric.arrays import Bools, Floats, Ints, Rows, divide
from sae_bridge.survey.design import ByCluster, Design, Deviations, DomainEstimate, Domains, summed
from sae_bridge.survey.statistics import Mean

# A denominator that shrinks to this share of itself is empty but for rounding.
_EMPTY = 1e-11


@dataclass(frozen=True, eq=False)
class Replicates:
    """`change` is [row, replicate]: a replicate's weight over the row's own, less 1.

    `unit` numbers the rows that the replicates keep or drop together. `about_mean` centres the replicates on
    their own mean, as a design that was saved from R may ask.
    """

    change: Floats
    scale: Floats
    unit: Ints
    names: tuple[str, ...] = ()
    about_mean: bool = False

    def take(self, rows: Rows) -> Self:
        return replace(self, change=self.change[rows], unit=self.unit[rows])

    @cached_property
    def degrees(self) -> int:
        """The rank of the weights less 1, as in R's `degf`. One row stands for each unit."""
        rows = np.unique(self.unit, return_index=True)[1]
        factors = 1 + self.change[rows[:: 1 + len(rows) // (50 * len(self.scale))]]
        return max(int(np.linalg.matrix_rank(factors.T @ factors, hermitian=True, rtol=1e-10)) - 1, 1)


class Replicated(Design):
    """Replicate weights give the variances. The clusters and strata only say how thin a domain is."""

    unbiased_in_domains = True

    def __init__(self, stratum: Ints, cluster: Ints | None, replicates: Replicates, root_fpc: Floats | None):
        super().__init__(stratum, cluster, root_fpc=root_fpc)
        self._change, self._root_scale = replicates.change, np.sqrt(replicates.scale)
        self.most_degrees, self._about_mean = replicates.degrees, replicates.about_mean

    def post_stratify(self, weight: Floats, label: Ints, totals: Floats, counted: Bools) -> Floats:
        """Each replicate is post-stratified anew."""
        sizes = np.bincount(label, weight * counted, len(totals))
        replicated = sizes[:, None] + summed(weight * counted, label, len(totals)) @ self._change
        self._change = (1 + self._change) * divide(sizes[:, None], replicated)[label] - 1
        return weight * divide(totals, sizes)[label]

    def _changes(self, estimate: DomainEstimate, values: Floats) -> Floats:
        """[domain, replicate]: each replicate's total of the weighted values, less the full sample's."""
        groups, change = estimate.domains.groups, self._change[estimate.subsample.rows]
        return (values[None] if groups == 1 else summed(values, estimate.group, groups)) @ change

    def _scaled(self, changes: Floats, defined: Bools | bool = True) -> Floats:
        if self._about_mean:
            counts = np.broadcast_to(defined & (self._root_scale > 0), changes.shape)
            mean = divide((changes * counts).sum(axis=1), counts.sum(axis=1))
            changes = (changes - mean[:, None]) * counts
        return changes * self._root_scale

    def taylor(self, estimate: DomainEstimate) -> Deviations:
        changes = self._changes(estimate, estimate.linearised)
        return Deviations.of(_ByReplicate(estimate.domains, self._scaled(changes), changes))

    def deviations(self, estimate: DomainEstimate) -> Deviations:
        """For a ratio Y/X, θᵣ − θ is the linearised change times X/Xᵣ."""
        if not isinstance(estimate.statistic, Mean):
            return estimate.taylor
        per = estimate.subsample.weight * estimate.statistic.per
        size = np.bincount(estimate.group, per, estimate.domains.groups)[:, None]
        ratio = _over(size, size + self._changes(estimate, per))
        changes = cast(_ByReplicate, estimate.taylor.terms[0].statistic).changes * ratio
        return Deviations.of(_ByReplicate(estimate.domains, self._scaled(changes, ratio != 0), changes))

    def variance_of(self, estimator: Callable[[Floats], Floats], rows: Rows) -> Floats:
        """[1, domain], for an `estimator` that takes each row's factor on its weight, and is run anew."""
        change = self._change[rows]
        changes = np.transpose([estimator(1 + column) for column in change.T])
        changes -= estimator(np.ones(len(change)))[:, None]
        return np.sum(self._scaled(np.nan_to_num(changes), ~np.isnan(changes)) ** 2, axis=1)[None]

    def unit_weights(self, rows: Rows, weight: Floats, into: Ints) -> Floats:
        return self._scaled(summed(weight, into, into.max() + 1) @ self._change[rows]).T

    def centred(self, totals: Floats, grand_mean: Floats | float = 0.0) -> Floats:
        return totals


def _over(size: Floats, replicated: Floats) -> Floats:
    return divide(size, replicated * (np.abs(replicated) > _EMPTY * np.abs(size)))


class _ByReplicate(ByCluster):
    """Deviations held as [domain, replicate], with the `changes` that they were scaled from."""

    def __init__(self, domains: Domains, deviations: Floats, changes: Floats) -> None:
        super().__init__(domains, deviations, deviations)
        self.changes = changes

    def _products(self, other: Self, cell: Rows, group: Rows) -> Floats:
        return (self.totals * other.totals[group]).sum(axis=1)


class StratifiedJackknife(Design):
    """JKn: each PSU is dropped in turn, and the other k − 1 of its stratum weigh k/(k − 1) times as much.

    A lone PSU is just dropped. The replicates' weights are never formed, as there may be one for each row.
    """

    unbiased_in_domains = True

    def deviations(self, estimate: DomainEstimate) -> Deviations:
        if not isinstance(estimate.statistic, Mean):
            return estimate.taylor
        domains, rows, weight = estimate.domains, estimate.subsample.rows, estimate.subsample.weight
        k = np.bincount(self.stratum)[self.stratum[domains.cluster]]
        gain = divide(1.0, k - 1)
        z, x = (domains.sum(v, rows) for v in (estimate.linearised, weight * estimate.statistic.per))
        size = domains.by_group(x)[domains.group]
        z_gain, x_gain = gain * domains.in_stratum(z), gain * domains.in_stratum(x)
        # A PSU takes the mean correction of its contributing rows, or else of its stratum's.
        factors, counted = (domains.sum(v * (weight > 0), rows) for v in (self.root_fpc[rows], 1.0))
        of_stratum = divide(domains.in_stratum(factors), domains.in_stratum(counted))
        root_fpc = np.where(counted > 0, divide(factors, counted), of_stratum)
        own = (z_gain - (1 + gain) * z) * _over(size, size + x_gain - (1 + gain) * x) * root_fpc
        outside = z_gain * _over(size, size + x_gain) * of_stratum
        scale = (1 + gain) ** -0.5
        return Deviations.of(_Dropped(domains, own * scale, outside * scale, k))

    def replicates(self) -> Replicates:
        """The weights in full, for post-strata, through which each PSU moves every domain."""
        k, count = np.bincount(self.stratum)[self.stratum], len(self.stratum)
        gain = divide(1.0, k - 1)
        change = (self.stratum[:, None] == self.stratum) * gain - np.diag(1 + gain)
        fpc = np.bincount(self.cluster, self.root_fpc**2, count) / np.bincount(self.cluster)
        return Replicates(change[self.cluster], fpc / (1 + gain), self.cluster)


class _Dropped(ByCluster):
    """Each cell's `own` deviation, and the one that its stratum's PSUs `outside` the domain all have."""

    def __init__(self, domains: Domains, own: Floats, outside: Floats, k: Ints) -> None:
        super().__init__(domains, own - outside, own)
        self._shared = outside / domains.in_stratum(np.ones(len(own)))
        self._of_stratum = domains.in_stratum(own - outside) + k * outside

    def _products(self, other: Self, cell: Rows, group: Rows) -> Floats:
        shared = self.domains.by_group(self._shared * other._of_stratum[cell])
        return super()._products(other, cell, group) + shared
