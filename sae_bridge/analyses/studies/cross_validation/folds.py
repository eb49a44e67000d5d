"""A survey's clusters dealt into folds. Each draw is the survey without one of them."""

from dataclasses import dataclass

import numpy as np

from sae_bridge.analyses.studies.sources.source import Sizes, Source, rows_of, stream
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.numeric.arrays import Bools, Floats, Ints, pairs
from sae_bridge.survey.records import Survey


@dataclass(frozen=True, eq=False, kw_only=True)
class Folds(Source):
    """`fold` is each row's, in the order of `everyone`. It is −1 for the rows that are never held out."""

    everyone: StackedSample
    fold: Ints
    count: int

    def drawn(self, seed: int, draw: int, n: Sizes) -> tuple[Survey, ...]:
        found = []
        for survey, span in zip(self.surveys, self.everyone.spans, strict=True):
            kept, weight = self.fold[span] != draw, self.everyone.weight[span]
            # The weights keep their sum, for a function that estimates totals.
            found.append(rows_of(survey, np.flatnonzero(kept), weight.sum() / weight[kept].sum()))
        return tuple(found)

    def held_out(self) -> tuple[Floats, Floats]:
        """The newer survey's direct estimate, and the number of its records, by [fold, area]."""
        rows = np.arange(self.everyone.older, len(self.fold))
        sample = self.everyone.take(rows, self.fold[rows], self.count)
        direct = Occasions(sample, self.geography, self.measure, self.options).newer.area.direct
        return direct.value * self.factor, direct.n


def deal(sample: StackedSample, contributes: Bools, folds: int, seed: int) -> Ints:
    """Each row's fold. Each area's clusters are shuffled and dealt in turn, and the next area goes on.

    A cluster that spans areas is dealt with the area that has most of its weight. An older survey's cluster
    leaves with the newer one that it is linked to, or the held-out records would reach the fit through it.
    """
    newer = np.arange(len(sample.area)) >= sample.older
    cluster = np.arange(len(newer)) if sample.cluster is None else sample.cluster
    if sample.cluster is None and sample.person is not None:
        cluster = sample.person
    weight = (sample.weight * contributes)[newer]
    cell, of_cluster, of_area = pairs(cluster[newer], sample.area[newer])
    by_weight = np.argsort(np.bincount(cell, weight), kind="stable")
    area = np.zeros(cluster.max() + 1, np.intp)
    area[of_cluster[by_weight]] = of_area[by_weight]
    # Clusters in which no one counts come last, so that they take no turn from the others.
    idle = np.bincount(cluster[newer], weight, len(area)) == 0
    dealt = np.unique(cluster[newer])
    order = dealt[np.lexsort((stream(seed, 0, 0).random_raw(len(dealt)), area[dealt], idle[dealt]))]
    fold = np.full(len(area), -1)
    fold[order] = np.arange(len(order)) % folds
    return fold[cluster]
