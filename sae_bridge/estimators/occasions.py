"""The older, the newer and the pooled sample of one measure, with their direct estimates."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from sae_bridge.errors import InputError
from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.effective_size import clustering_effect, lacking_strata, spread_within_areas
from sae_bridge.estimators.measure import Contributions, Measure
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import KnownAreas, StackedSample
from sae_bridge.estimators.scales import SizedEstimate
from sae_bridge.numeric.arrays import Bools, Floats, Ints, divide, pairs
from sae_bridge.survey.design import Design, Domains, Jackknife, Multistage, Subsample
from sae_bridge.survey.replication import Replicated, StratifiedJackknife
from sae_bridge.survey.statistics import Mean

# The most replicate weights that the jackknife may hold, at 8 bytes each.
_MOST_WEIGHTS = 30_000_000


def sampling_design(sample: StackedSample, kind: type[Design], root_fpc: Floats | None) -> Design:
    """Replicates and later stages take the place of the `kind`."""
    if sample.replicates is not None:
        return Replicated(sample.stratum, sample.cluster, sample.replicates, root_fpc)
    if sample.units is not None and sample.shares is not None:
        design: Design = Multistage(sample.stratum, sample.units, sample.shares)
    else:
        design = kind(
            sample.stratum, sample.cluster, draw=sample.draw, designed=sample.designed, root_fpc=root_fpc
        )
    if sample.calibrated is not None:
        design.calibrate(sample.calibrated)
    if not isinstance(design, StratifiedJackknife) or sample.post_stratum is None:
        return design
    if len(sample.weight) * len(design.stratum) > _MOST_WEIGHTS:
        raise InputError(
            f"With post-strata, the jackknife of {len(design.stratum):,} sampling units would need too much "
            "memory. Give variance_method='taylor', which is all but equal in a sample so large."
        )
    return Replicated(sample.stratum, sample.cluster, design.replicates(), root_fpc)


class Groupings:
    """The design's domains: by area, by region and by whole draw. All occasions share them."""

    def __init__(
        self,
        sample: StackedSample,
        geography: KnownAreas,
        kind: type[Design] = Design,
        root_fpc: Floats | None = None,
    ) -> None:
        self.sample, self._geography = sample, geography
        self.design = sampling_design(sample, kind, root_fpc)

    def _domains(self, group: Ints | int, groups: int) -> Domains:
        draws = self.sample.draws
        return Domains(self.design, self.sample.draw * groups + group, draws * groups, draws)

    @cached_property
    def area(self) -> Domains:
        return self._domains(self.sample.area, self._geography.areas)

    @cached_property
    def region(self) -> Domains:
        return self._domains(self._geography.region[self.sample.area], self._geography.regions)

    @cached_property
    def whole(self) -> Domains:
        return self._domains(0, 1)


class Occasions:
    """The weights and the design of one measure, which all methods share."""

    # The records that each row stands for.
    count: Floats | int = 1

    def __init__(
        self,
        sample: StackedSample,
        geography: KnownAreas,
        measure: Measure,
        options: DomainOptions,
        parts: Contributions | None = None,
    ) -> None:
        self.geography, self.measure, self.options, self.draws = geography, measure, options, sample.draws
        self._given, parts = sample, parts or measure.contributions(sample)
        kept = _needed_rows(sample, parts.contributes | parts.reference)
        self.sample = sample = sample if isinstance(kept, slice) else sample.take(kept)
        self.parts = parts.take(kept)
        self.group: int | None = None
        self.two = sample.older > 0
        # A number for each survey of each draw.
        self.survey = 2 * sample.draw + (np.arange(len(sample.draw)) >= sample.older)
        jackknife = Jackknife if measure.dhs_jackknife else StratifiedJackknife
        kind = jackknife if options.variance_method == "jackknife" else Design
        self._groupings = Groupings(sample, geography, kind, self._root_fpc())
        self.design, self.weight = self._groupings.design, sample.weight
        if (label := sample.post_stratum) is not None and (totals := geography.post_totals) is not None:
            self.weight = self.design.post_stratify(self.weight, label, totals, self.parts.reference)

    def of_group(self, group: int, geography: KnownAreas) -> Self:
        """A subpopulation, under the same design and weights."""
        part = copy(self)
        for estimated in ("older", "newer", "pooled"):
            vars(part).pop(estimated, None)
        part.group, part.geography = group, geography
        return part

    def newer_alone(self) -> "Occasions":
        alone = Occasions(self._given.newer_alone(), self.geography, self.measure, self.options)
        return alone if self.group is None else alone.of_group(self.group, self.geography)

    def _root_fpc(self) -> Floats | None:
        """√((N − n)/(N − 1)) of each row's area and survey; N = N·nᵢ/n where only the total is known."""
        sample, areas = self.sample, self.geography.areas
        if self.geography.population is None:
            return None if sample.fpc is None else np.sqrt(sample.fpc)
        placed = True if sample.placed is None else sample.placed
        cell = self.survey * areas + sample.area
        n = np.bincount(cell, (self.parts.contributes & placed) * self.count, 2 * self.draws * areas)
        n = n.reshape(self.draws, 2, areas)
        size = np.zeros(n.shape)
        for occasion, totals in zip((1, 0), self.geography.population[::-1], strict=False):
            sampled = n[:, occasion]
            share = 1.0 if np.ndim(totals) else divide(sampled, sampled.sum(axis=1, keepdims=True))
            size[:, occasion] = np.nan_to_num(totals) * share
        return np.where(placed, np.sqrt(np.clip(divide(size - n, size - 1), 0, 1)).ravel()[cell], 1)

    def _occasion(self, rows: slice, weight: Floats, counted: Bools) -> "Occasion":
        subsample = Subsample(rows, (weight * counted)[rows], (self.parts.case & counted)[rows])
        if self.group is not None and self.sample.group is not None:
            subsample = subsample.within(self.sample.group[rows] == self.group)
        return Occasion(subsample, self.parts.take(rows), self._groupings, self._estimator())

    def _estimator(self) -> Callable[..., DirectEstimate]:
        return DirectEstimate

    @cached_property
    def older(self) -> "Occasion":
        return self._occasion(slice(0, self.sample.older), self.weight, self.parts.contributes)

    @cached_property
    def newer(self) -> "Occasion":
        return self._occasion(slice(self.sample.older, None), self.weight, self.parts.contributes)

    @property
    def surveys(self) -> list["Occasion"]:
        return [self.older, self.newer] if self.two else [self.newer]

    @cached_property
    def repeated(self) -> Bools:
        """The older survey's people who also contribute to the newer one."""
        number, older = self.sample.person, self.sample.older
        repeated = np.zeros(len(self.weight), bool)
        if number is not None:
            person, distinct, _ = pairs(self.sample.draw, number)
            again = np.bincount(person[older:], self.parts.contributes[older:], len(distinct)) > 0
            repeated[:older] = again[person[:older]]
        return repeated

    @cached_property
    def pooled(self) -> "Occasion":
        rows = np.bincount(self.survey, self.parts.reference * self.count, 2 * self.draws)
        weight = np.bincount(self.survey, self.weight * self.parts.reference, 2 * self.draws)
        scaled = self.weight * divide(rows, weight)[self.survey]
        return self._occasion(slice(None), scaled, self.parts.contributes & ~self.repeated)


def _needed_rows(sample: StackedSample, used: Bools) -> Ints | slice:
    """The used rows, and one more in each cluster, area and group, so that every cluster still counts."""
    whole = any(part is not None for part in (sample.units, sample.replicates, sample.calibrated))
    if whole or sample.cluster is None or used.mean() > 0.9:
        return slice(None)
    survey = 2 * sample.draw + (np.arange(len(used)) >= sample.older)
    place, _, _ = pairs(survey, sample.area)
    for split in (sample.group, sample.placed):
        if split is not None:
            place, _, _ = pairs(place, split.astype(np.intp) + 1)
    cell, distinct, _ = pairs(place, sample.cluster)
    last = np.zeros(len(distinct), np.intp)
    last[cell] = np.arange(len(cell))
    used[last] = True
    return np.flatnonzero(used)


class Occasion:
    """Direct estimates from one weighted sample, each computed when it is first used."""

    def __init__(
        self,
        subsample: Subsample,
        parts: Contributions,
        by: Groupings,
        estimator: Callable[..., DirectEstimate] = DirectEstimate,
    ) -> None:
        self._estimator = estimator
        self.subsample, self.parts, self._by = subsample, parts, by

    def _sized(self, direct: DirectEstimate) -> SizedEstimate:
        return self.parts.scale.sized(direct, self._whole, self.parts.effect)

    def _rows_of(self, domains: Domains) -> Subsample:
        placed = self._by.sample.placed
        if placed is None or domains is self._by.whole:
            return self.subsample
        return self.subsample.within(placed[self.subsample.rows])

    def _direct(self, domains: Domains) -> DirectEstimate:
        return self._estimator(self.parts.statistic, self._rows_of(domains), domains)

    @cached_property
    def _whole(self) -> DirectEstimate:
        return self._direct(self._by.whole)

    @cached_property
    def whole(self) -> SizedEstimate:
        return self._sized(self._whole)

    @cached_property
    def area(self) -> SizedEstimate:
        return self._sized(self._direct(self._by.area))

    @cached_property
    def lacking(self) -> Floats:
        """How far down and up the strata that a thin area's sample lacks could move its estimate."""
        area = self.area
        return lacking_strata(area.direct, self._whole, np.greater(area.typical, 0)) * (1 - area.alone)

    @cached_property
    def region(self) -> SizedEstimate:
        return self._sized(self._direct(self._by.region))

    def _auxiliary(self, domains: Domains) -> DirectEstimate:
        assert self._by.sample.auxiliary is not None
        x = self._by.sample.auxiliary[self.subsample.rows]
        given = np.isfinite(x)
        mean = Mean(np.where(given, x, 0.0), np.ones(len(x)))
        rows = self._rows_of(domains)
        return self._estimator(mean, replace(rows, weight=rows.weight * given), domains, auxiliary=True)

    @cached_property
    def auxiliary(self) -> DirectEstimate:
        return self._auxiliary(self._by.area)

    @cached_property
    def _whole_auxiliary(self) -> DirectEstimate:
        return self._auxiliary(self._by.whole)

    @cached_property
    def auxiliary_variance(self) -> Floats:
        """The variance of each area's mean of the auxiliary, from pooled quantities."""
        by_area, whole = self.auxiliary, self._whole_auxiliary
        within = np.nan_to_num(spread_within_areas(by_area, whole))
        return within * clustering_effect(by_area, whole) * by_area.weighting_variance

    @cached_property
    def whole_slope(self) -> Floats:
        return _slope(self._whole, self._whole_auxiliary)

    @cached_property
    def area_slope(self) -> Floats:
        return _slope(self.area.direct, self.auxiliary)

    @cached_property
    def completed(self) -> Floats:
        """The direct rate; where a band has no exposure, the mean of the rows' pseudo-values."""
        direct, whole = self.area.direct, self._whole
        if isinstance(self.parts.statistic, Mean):
            return direct.value
        outcome = whole.value + whole.weight * divide(direct.sum(whole.linearised), direct.weight, np.nan)
        return np.where(np.isnan(direct.value), np.clip(outcome, 0, 1), direct.value)


def _slope(rate: DirectEstimate, auxiliary: DirectEstimate) -> Floats:
    """Weighted least squares of the pseudo-values F + Σw·∂F/∂w on x; NaN where x does not vary."""
    varies = auxiliary.spread > 1e-24 * np.nan_to_num(auxiliary.value) ** 2
    return divide(auxiliary.products(rate), auxiliary.spread * varies, np.nan)
