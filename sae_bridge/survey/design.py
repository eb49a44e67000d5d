"""A survey's design, and the variances that follow from it.

A design gives each estimate's *deviations*: numbers whose sum of squares is its variance, and whose sum of
products with another estimate's is their covariance. Under Taylor linearisation they are the PSUs' totals of
the linearised values, centred in their stratum and scaled. Under the jackknife they are the replicates less
the full estimate, scaled. The deviations of a sum of estimates are the sum of their deviations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sae_bridge.numeric.arrays import Bools, Floats, Groups, Ints, Rows, divide, pairs
from sae_bridge.survey.statistics import Statistic, Total

# The jackknife holds at most this many totals at once.
_JACKKNIFE_BLOCK = 2_000_000


class Design:
    """Primary sampling units (PSUs) within strata, with variances by Taylor linearisation.

    The arguments have an entry for each row. Without `cluster`, each row is a PSU. A cluster's code in
    another stratum is another PSU, and so is any code in another sample (`draw`). `designed` is false in a
    survey with no weights, clusters or strata. `root_fpc` is the root of the finite-population correction.
    The attribute `cluster` is each row's PSU, and `stratum` each PSU's stratum, both numbered from 0.
    """

    calibration: "Calibration | None" = None
    #: No domain has more degrees of freedom than this, however many clusters it has.
    most_degrees: float = np.inf
    #: Whether the variance is still about right in a domain of few clusters. Taylor's is too small there.
    unbiased_in_domains = False

    def __init__(
        self,
        stratum: Ints,
        cluster: Ints | None = None,
        *,
        draw: Ints | None = None,
        designed: Bools | None = None,
        root_fpc: Floats | None = None,
    ) -> None:
        self.clustered = cluster is not None
        self.root_fpc = np.broadcast_to(1.0, len(stratum)) if root_fpc is None else root_fpc
        stratum, _, _ = pairs(np.zeros(len(stratum), np.intp) if draw is None else draw, stratum)
        self.cluster, self.stratum = np.arange(len(stratum)), stratum
        if cluster is not None:
            self.cluster, self.stratum, _ = pairs(stratum, cluster)
        # A stratum of k PSUs adds k/(k − 1)·Σ(z − z̄)². A lone PSU is centred on the grand mean instead. A
        # survey with no design adds Σz², which is F(1 − F)/n for a share, and Greenwood's formula.
        k = np.bincount(self.stratum).astype(float)
        self.is_centred = (k > 1) & (np.bincount(stratum, designed) > 0)
        self.scale = np.where(self.is_centred, divide(k, k - 1), 1.0)
        self.centre = np.where(self.is_centred, 1 / k, 0.0)

    @property
    def stages(self) -> tuple["Design", ...]:
        """The designs whose variances add up to this one's."""
        return (self,)

    def calibrate(self, calibrated: "Calibrated") -> None:
        for stage in self.stages:
            stage.calibration = Regression(stage, calibrated)

    def post_stratify(self, weight: Floats, label: Ints, totals: Floats, counted: Bools) -> Floats:
        """Returns the new weights."""
        for stage in self.stages:
            stage.calibration = post = PostStrata(stage, weight, label, totals, counted)
        return post.weight

    def deviations(self, estimate: "DomainEstimate") -> "Deviations":
        """By this design's variance method."""
        return estimate.taylor

    def taylor(self, estimate: "DomainEstimate") -> "Deviations":
        """Of the total of the linearised values. The effective sample sizes rest on these in any design."""
        return Deviations.of(self._by_cluster(estimate, estimate.domains))

    def _by_cluster(self, estimate: "DomainEstimate", domains: "Domains") -> "ByCluster":
        rows, values = estimate.subsample.rows, estimate.linearised
        if isinstance(estimate.statistic, Total) and self.calibration is None:
            totals = self._about_grand_mean(estimate, domains)
        else:
            totals = domains.sum(values * self.root_fpc[rows], rows)
        found = ByCluster(domains, totals, domains.centred(totals))
        return found if self.calibration is None else Residuals(found, self.calibration, values, rows)

    def _about_grand_mean(self, total: "DomainEstimate", domains: "Domains") -> Floats:
        """A total's cells, with each lone PSU centred on the domain's mean by PSU.

        As in `svyby` (survey 4.2), that mean is over the strata in which the domain has rows. For any other
        statistic it is 0.
        """
        rows, present = total.subsample.rows, total.subsample.weight > 0
        count, totals = domains.sum(present, rows), domains.sum(total.linearised, rows)
        stratum, k = self.stratum[domains.cluster], np.bincount(self.stratum)
        _, group, touched = pairs(domains.group[count > 0], stratum[count > 0])
        mean = divide(domains.by_group(totals), np.bincount(group, k[touched], domains.groups))
        root_fpc = divide(domains.sum(self.root_fpc[rows] * present, rows), count)
        return (totals - (k[stratum] == 1) * mean[domains.group]) * root_fpc

    @cached_property
    def _membership(self) -> sparse.csr_array:
        count = len(self.stratum)
        return sparse.csr_array((np.ones(count), (self.stratum, np.arange(count))))

    @cached_property
    def root_fpc_by_stratum(self) -> Floats:
        stratum = self.stratum[self.cluster]
        return np.bincount(stratum, self.root_fpc) / np.bincount(stratum)

    def unit_weights(self, rows: Rows, weight: Floats, into: Ints) -> sparse.csr_array | Floats:
        """[PSU, merged row], for a `Sandwich`."""
        at, shape = (self.cluster[rows], into), (len(self.stratum), into.max() + 1)
        return sparse.csr_array((weight * self.root_fpc[rows], at), shape=shape)

    def centred(self, totals: Floats, grand_mean: Floats | float = 0.0) -> Floats:
        """The deviations of totals [PSU, variable]: √(k/(k − 1))·(z − z̄)."""
        sums = self._membership @ totals
        centres = np.where(self.is_centred[:, None], self.centre[:, None] * sums, grand_mean)
        return (totals - centres[self.stratum]) * np.sqrt(self.scale)[self.stratum, None]


class Multistage(Design):
    """Sampling without replacement in stages (Särndal, Swensson and Wretman 1992, 4.4).

    `units` and `sampled` are [row, stage]: each row's unit, and the share f of its like that were sampled.
    The units of a stage are the strata of the next, whose variance counts f₁…fₛ₋₁(1 − fₛ) times.
    """

    def __init__(self, stratum: Ints, units: Ints, sampled: Floats) -> None:
        super().__init__(stratum, units[:, 0], root_fpc=np.sqrt(1 - sampled.prod(axis=1)))
        self._stages: list[Design] = []
        reach = np.ones(len(stratum))
        for unit, share in zip(units.T, sampled.T, strict=True):
            stage = Design(stratum, unit, root_fpc=np.sqrt(reach * (1 - share)))
            if self._stages:  # as in R, a unit that is alone in its cluster adds nothing
                stage.scale = stage.scale * stage.is_centred
            self._stages.append(stage)
            stratum, reach = stage.cluster, reach * share

    @property
    def stages(self) -> tuple[Design, ...]:
        return tuple(self._stages)

    def taylor(self, estimate: "DomainEstimate") -> "Deviations":
        by_stage = zip(self._stages, estimate.domains.by_stage, strict=True)
        return Deviations.of(ByStage([stage._by_cluster(estimate, domains) for stage, domains in by_stage]))


class Jackknife(Design):
    """Each of a domain's k clusters is dropped in turn, whatever its stratum, as in DHS reports."""

    unbiased_in_domains = True

    def deviations(self, estimate: "DomainEstimate") -> "Deviations":
        """√((k − 1)/k)·(θ − θ₍j₎), for the clusters with a row in the subpopulation."""
        if isinstance(estimate.statistic, Total):  # it is linear, so Taylor's formula is exact
            return estimate.taylor
        domains, part = estimate.domains, estimate.subsample
        members = np.bincount(domains.of_row[part.rows], part.inside, len(domains.group))
        k = domains.by_group((members > 0) * 1.0)[domains.group]
        usable = (k > 1) & (members > 0) & np.isfinite(estimate.value.ravel()[domains.group])
        # A cluster takes the mean correction of its contributing rows, or its domain's if it has none.
        factors, counted = (
            domains.sum(values * (part.weight > 0), part.rows) for values in (self.root_fpc[part.rows], 1.0)
        )
        of_domain = divide(domains.by_group(factors), domains.by_group(counted))[domains.group]
        root_fpc = np.where(counted > 0, divide(factors, counted), of_domain)
        scale = np.sqrt(divide(np.maximum(k - 1, 0), k)) * root_fpc
        deviations = np.where(usable, scale * self._changes(estimate), 0.0)
        return Deviations.of(ByCluster(domains, deviations, deviations))

    def _changes(self, estimate: "DomainEstimate") -> Floats:
        """θ − θ₍j₎ for each cell j. A replicate's totals are the domain's less the cell's."""
        domains, statistic, rows = estimate.domains, estimate.statistic, estimate.subsample.rows
        weight, cell, count = estimate.subsample.weight, domains.of_row[rows], len(domains.group)
        parts = [(weight, np.ones(count))]
        if isinstance(post := self.calibration, PostStrata):
            # Each replicate is post-stratified anew: what is left of a post-stratum is scaled to its total.
            left = 1 - post.by(post.share, self.cluster, len(self.stratum), slice(None))
            rescale = divide(1.0, np.where(left > 1e-12, left, 0))[domains.cluster]
            parts = [(weight * (post.label[rows] == h), rescale[:, h]) for h in np.unique(post.label[rows])]
        totals = [statistic.totals(w, estimate.group, domains.groups) for w, _ in parts]
        full, change = statistic.value(np.sum(totals, axis=0)), np.empty(count)
        block = max(1, _JACKKNIFE_BLOCK // statistic.width)
        order = np.argsort(cell, kind="stable") if block < count else None
        for start in range(0, count, block):
            span = slice(start, min(start + block, count))
            owner = domains.group[span]
            own: Rows = slice(None)
            if order is not None:
                own = order[slice(*np.searchsorted(cell, [span.start, span.stop], sorter=order))]
            replicate = np.zeros((len(owner), statistic.width))
            for (w, scale), whole in zip(parts, totals, strict=True):
                rest = whole[owner] - statistic.take(own).totals(w[own], cell[own] - start, len(owner))
                rest[np.abs(rest) <= 1e-12 * np.abs(whole[owner])] = 0
                replicate += scale[span, None] * rest
            change[span] = full[owner] - statistic.value(replicate)
        return change


def summed(values: Floats, unit: Ints, units: int) -> sparse.csc_array:
    """[unit, row]. Times a matrix by row, it gives each unit's totals, weighted by `values`."""
    return sparse.csc_array((values, unit, np.arange(len(unit) + 1)), shape=(units, len(unit)))


class Calibration:
    """The design's covariances of the calibration variables x, in a single draw.

    `weighted` is [row, variable], and holds x times the calibrated weight.
    """

    def __init__(self, design: Design, weighted: sparse.sparray) -> None:
        self.by_cluster = summed(np.array(design.root_fpc), design.cluster, len(design.stratum)) @ weighted
        sizes = sparse.csr_array(sparse.vstack([self.by_cluster, design._membership @ self.by_cluster]).T)
        # Σ(z − z̄)² = Σz² − (Σz)²/k, which keeps the matrices sparse.
        factors = np.r_[design.scale[design.stratum], -design.scale * design.centre]
        self._scaled = sparse.csr_array((sizes * factors).T)
        self.covariance = self.covariance_with(sizes)

    def covariance_with(self, totals: sparse.csr_array) -> Floats:
        """[domain, variable], of a `Domains.matrix` with the totals of x."""
        return (totals @ self._scaled).toarray()

    def by(self, values: Floats, unit: Ints, units: int, rows: Rows) -> Floats:
        """[unit, variable]: the coefficients on x of each unit's weighted values."""
        raise NotImplementedError


class Calibrated(NamedTuple):
    """A survey's calibration variables [row, variable], and its weights before and after."""

    x: sparse.csr_array
    before: Floats
    after: Floats

    def take(self, rows: Rows) -> "Calibrated":
        return Calibrated(self.x[rows], self.before[rows], self.after[rows])


class Regression(Calibration):
    """Calibration on any variables. The first weights fit the regression (Deville and Särndal 1992)."""

    def __init__(self, design: Design, calibrated: Calibrated) -> None:
        self._x, before, after = calibrated
        super().__init__(design, self._x * after[:, None])
        self._back = divide(before, after)
        self._inverse = np.linalg.pinv((self._x.T @ (self._x * before[:, None])).toarray(), 1e-12, True)

    def by(self, values: Floats, unit: Ints, units: int, rows: Rows) -> Floats:
        return (summed(values * self._back[rows], unit, units) @ self._x[rows]) @ self._inverse


class PostStrata(Calibration):
    """Calibration to the known total of each post-stratum, where the regression needs no inverse.

    The totals are of the `counted` rows. `weight` has the new weights, and `share` a row's part of its total.
    """

    def __init__(self, design: Design, weight: Floats, label: Ints, totals: Floats, counted: Bools) -> None:
        self.label, self.count = label, len(totals)
        share = weight * divide(1.0, np.bincount(label, weight * counted, self.count))[label]
        self.weight, self.share = share * totals[label], share * counted
        super().__init__(design, summed(self.share, label, self.count).T)

    def by(self, values: Floats, unit: Ints, units: int, rows: Rows) -> Floats:
        """Plain totals, as x is `share`."""
        cell = unit * self.count + self.label[rows]
        return np.bincount(cell, values, units * self.count).reshape(units, self.count)


class Domains:
    """A division of the rows into groups, such as areas. `groups` counts those of all `draws`.

    A cell is the part of a PSU that lies in one group. Only cells with rows are held, so that memory grows
    with the rows, and not with groups × PSUs. `of_row` is each row's cell; `group` and `cluster` are by cell.
    """

    def __init__(self, design: Design, group: Ints, groups: int, draws: int = 1) -> None:
        self.design, self.group_of_row, self.groups, self.draws = design, group, groups, draws
        if design.clustered:
            self.of_row, self.group, self.cluster = pairs(group, design.cluster)
        else:
            self.of_row, self.group, self.cluster = design.cluster, group, design.cluster
        stratum = design.stratum[self.cluster]
        # A part is a group's share of a stratum.
        part, self._part_group, self._part_stratum = pairs(self.group, stratum)
        self._groups, self._parts = Groups(self.group, groups), Groups(part, len(self._part_group))
        self._scale, self._centre = design.scale[stratum], design.centre[self._part_stratum]

    @cached_property
    def by_stage(self) -> list["Domains"]:
        return [Domains(stage, self.group_of_row, self.groups, self.draws) for stage in self.design.stages]

    def sum(self, values: Floats, rows: slice) -> Floats:
        """Totals by cell of the values of some rows."""
        if self.design.clustered:
            return np.bincount(self.of_row[rows], values, len(self.group))
        totals = np.zeros(len(self.group))
        totals[rows] = values
        return totals

    def by_group(self, values: Floats) -> Floats:
        return self._groups.sum(values)

    def in_stratum(self, values: Floats) -> Floats:
        """For each cell, the sum over the cells of its group and stratum."""
        return self._parts.each_row(self._parts.sum(values))

    def centred(self, totals: Floats) -> Floats:
        """k/(k − 1)·(z − z̄) for each cell. The mean is over all k PSUs of the stratum, empty ones too."""
        return self._scale * (totals - self._parts.each_row(self._centre * self._parts.sum(totals)))

    def matrix(self, totals: Floats) -> sparse.csr_array:
        """The cells' totals with a row for each group, and a column for each PSU and then each stratum."""
        clusters = len(self.design.stratum)
        at = np.r_[self.group, self._part_group], np.r_[self.cluster, clusters + self._part_stratum]
        shape = self.groups, clusters + len(self.design.scale)
        return sparse.csr_array((np.r_[totals, self._parts.sum(totals)], at), shape=shape)

    def inside(self, wider: "Domains") -> tuple[Rows, Rows]:
        """For each cell and each group, the cell and the group of a wider division that hold it."""
        if wider is self:
            return slice(None), slice(None)
        cell, group = np.zeros(len(self.group), np.intp), np.zeros(self.groups, np.intp)
        cell[self.of_row], group[self.group_of_row] = wider.of_row, wider.group_of_row
        return cell, group


class ByCluster:
    """One statistic's deviations in each domain, held by cell.

    As Σ(y − ȳ)(z − z̄) = Σy·(z − z̄), a covariance is Σ totals·centred, and a PSU outside the domain adds 0.
    """

    def __init__(self, domains: Domains, totals: Floats, centred: Floats) -> None:
        self.domains, self.totals, self.centred = domains, totals, centred
        # Covariances are kept under the other's key, as a reference to it would keep both from being freed.
        self._key = object()
        self._known: dict[object, Floats] = {}

    def covariance(self, other: Self) -> Floats:
        """[draw, domain]. The other's domains are the same, or each holds several of these."""
        if other._key not in self._known:
            products = self._products(other, *self.domains.inside(other.domains))
            self._known[other._key] = products.reshape(self.domains.draws, -1)
        return self._known[other._key]

    def _products(self, other: Self, cell: Rows, group: Rows) -> Floats:
        return self.domains.by_group(self.totals * other.centred[cell])


class ByStage(ByCluster):
    """The stages' covariances add up."""

    def __init__(self, stages: list[ByCluster]) -> None:
        self._stages = stages

    def covariance(self, other: Self) -> Floats:
        return np.sum([a.covariance(b) for a, b in zip(self._stages, other._stages, strict=True)], axis=0)


class Residuals(ByCluster):
    """Calibration replaces each linearised value z by z − Bx, its residual on the calibration variables x.

    The residuals are not 0 outside the domain, so they are never formed. Their covariances are expanded:
    Cov(z − Bx, y − Cx) = Cov(z, y) − Cov(z, x)·C − B·Cov(x, y) + B·Var(x)·C.
    """

    def __init__(self, plain: ByCluster, calibration: Calibration, linearised: Floats, rows: slice) -> None:
        super().__init__(domains := plain.domains, plain.totals, plain.centred)
        self._slopes = calibration.by(linearised, domains.group_of_row[rows], domains.groups, rows)
        self._with_x = calibration.covariance_with(domains.matrix(plain.totals))
        self._x_with_residual = self._with_x - self._slopes @ calibration.covariance

    def _products(self, other: Self, cell: Rows, group: Rows) -> Floats:
        explained = self._x_with_residual * other._slopes[group] + self._slopes * other._with_x[group]
        return super()._products(other, cell, group) - explained.sum(axis=1)


class _Term(NamedTuple):
    factor: Floats | float
    statistic: ByCluster
    at: Ints | None = None


@dataclass(frozen=True)
class Deviations:
    """Those of a linear combination of estimates, such as `area * psi + region.take(of_area) * (1 - psi)`.

    The terms are kept apart, since a region's deviations repeated for each area would be a dense matrix.
    Factors and results are [draw, domain].
    """

    terms: tuple[_Term, ...] = ()

    @classmethod
    def of(cls, statistic: ByCluster) -> Self:
        return cls((_Term(1.0, statistic),))

    def __add__(self, other: "Deviations") -> "Deviations":
        return Deviations(self.terms + other.terms)

    def __mul__(self, factor: Floats | float) -> "Deviations":
        return Deviations(tuple(term._replace(factor=term.factor * factor) for term in self.terms))

    def take(self, holder: Ints) -> "Deviations":
        """One estimate's, repeated for narrower domains. `holder` is the domain in which each one lies."""
        ((factor, statistic, _),) = self.terms
        return Deviations((_Term(factor, statistic, holder),))

    def covariance(self, other: "Deviations") -> Floats:
        return np.asarray(sum(_covariance(a, b) for a in self.terms for b in other.terms))

    @property
    def variance(self) -> Floats:
        shared = sum(_covariance(a, b) for a, b in combinations(self.terms, 2))
        return np.maximum(sum(_covariance(a, a) for a in self.terms) + 2 * shared, 0)


def _covariance(first: _Term, second: _Term) -> Floats:
    narrow, wide = (first, second) if first.at is None else (second, first)
    found, factor = narrow.statistic.covariance(wide.statistic), first.factor * second.factor
    # An estimate that gets no weight may have no variance.
    return np.where(factor == 0, 0, factor * (found if narrow.at is None else found[:, narrow.at]))


@dataclass(frozen=True)
class Subsample:
    """Some rows of the design. One that does not contribute weighs 0, and `case` marks the deaths or cases.

    `inside` marks the rows of a subpopulation, whether they contribute or not.
    """

    rows: slice
    weight: Floats
    case: Bools
    inside: Bools | None = None

    def within(self, inside: Bools) -> Self:
        both = inside if self.inside is None else inside & self.inside
        return replace(self, weight=self.weight * inside, case=self.case & inside, inside=both)


class DomainEstimate:
    """A statistic in each domain, as from R's `svyby`. `value` is [draw, domain]."""

    def __init__(self, statistic: Statistic, subsample: Subsample, domains: Domains) -> None:
        self.subsample, self.domains, self.design = subsample, domains, domains.design
        self.group = domains.group_of_row[subsample.rows]
        self.statistic = statistic.within(self.group, domains.groups)
        self._totals = self.statistic.totals(subsample.weight, self.group, domains.groups)
        self.value = self.statistic.value(self._totals).reshape(domains.draws, -1)

    @cached_property
    def influence(self) -> Floats:
        """∂F/∂w, for each row."""
        return self.statistic.influence(self._totals, self.group)

    @cached_property
    def linearised(self) -> Floats:
        return self.subsample.weight * self.influence

    @cached_property
    def taylor(self) -> Deviations:
        return self.design.taylor(self)

    @cached_property
    def deviations(self) -> Deviations:
        return self.design.deviations(self)


class Sandwich:
    """The design's covariance of the weighted totals of a few variables, such as a model's scores.

    `rows` are the design's rows that are in use; a PSU with none still counts, with a total of 0. Rows with
    equal values may be merged: the design's row `rows[i]`, of `weight[i]`, has the values of row `into[i]`.
    """

    def __init__(self, design: Design, rows: Rows, weight: Floats, into: Ints) -> None:
        self.design = design
        self._weights = [stage.unit_weights(rows, weight, into) for stage in design.stages]
        self._total = np.bincount(into, weight)
        self._occupied = np.bincount(design.cluster[rows], minlength=len(design.stratum)) > 0
        if (calibration := design.stages[0].calibration) is not None:
            self._slopes = calibration.by(weight, into, into.max() + 1, rows).T

    @property
    def degrees_of_freedom(self) -> int:
        """PSUs with rows, less their strata. A stratum of one PSU is not centred, and so keeps one."""
        occupied = np.bincount(self.design.stratum, self._occupied)
        degrees = occupied.sum() - max(1, (self.design.is_centred & (occupied > 0)).sum())
        return int(min(degrees, self.design.most_degrees))

    def deviations(self, values: Floats) -> Floats:
        """[PSU or replicate, variable]. Their cross-product is the covariance."""
        found = []
        for stage, weights in zip(self.design.stages, self._weights, strict=True):
            totals = weights @ values
            if stage.calibration is None:
                # A lone PSU's correction applies to its distance from the grand mean of the plain totals.
                grand_mean = self._total @ values / len(stage.stratum)
                found.append(stage.centred(totals, stage.root_fpc_by_stratum[:, None] * grand_mean))
            else:
                found.append(stage.centred(totals - stage.calibration.by_cluster @ (self._slopes @ values)))
        return found[0] if len(found) == 1 else np.vstack(found)

    def covariance(self, values: Floats) -> Floats:
        deviations = self.deviations(values)
        return deviations.T @ deviations
