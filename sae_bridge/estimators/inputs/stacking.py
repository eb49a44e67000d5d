"""From one or two surveys to a StackedSample: which rows are the same cluster, stratum or person."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import sampling_design
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.notes import Note, Topic, note
from sae_bridge.numeric.arrays import Ints, pairs
from sae_bridge.survey.design import Calibrated, Design
from sae_bridge.survey.records import Survey, beyond_first_stage, records_of, with_units
from sae_bridge.survey.replication import Replicates


def stack(surveys: Sequence[Survey], areas: Sequence[str], options: DomainOptions) -> StackedSample:
    """The surveys' rows in their own order, the older survey first. Their design is checked."""
    frames = list(map(with_units, surveys))
    sizes = [len(frame) for frame in frames]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([frame[name].to_numpy() for frame in frames])

    for survey in surveys:
        note_design(survey)
    person = _people(surveys, frames)
    _check_combination(surveys, options, linked=options.revisited or person is not None)
    cluster, stratum = _units(surveys, frames, person, options.revisited)
    positions = pd.Index(areas)
    area = np.concatenate(
        [np.append(positions.get_indexer(f["area"].cat.categories), -1)[f["area"].cat.codes] for f in frames]
    )
    variables = [options.measures[0].variables(survey) for survey in surveys]
    sample = StackedSample(
        variables={name: np.concatenate([own[name] for own in variables]) for name in variables[0]},
        weight=_rescaled(joined("weight"), sizes),
        area=np.maximum(area, 0),
        placed=area >= 0 if (area < 0).any() else None,
        fpc=np.concatenate(list(map(_fpc, frames))) if any("fpc" in f for f in frames) else None,
        stratum=stratum,
        designed=np.repeat(
            [_has_design(survey) or not options.measures[0].binomial for survey in surveys], sizes
        ),
        draw=np.zeros(sum(sizes), np.intp),
        cluster=cluster,
        person=person,
        auxiliary=joined("auxiliary") if all("auxiliary" in frame for frame in frames) else None,
        older=sum(sizes[:-1]),
        replicates=_replicates(surveys),
        calibrated=_calibrated(surveys),
        **_stages(frames, cluster),
    )
    linked = len(frames) == 2 and (options.revisited or person is not None)
    if linked or len({"cluster" in frame for frame in frames}) > 1:
        own, stratum_of, _ = _own_units(frames[-1])
        own = np.pad(own, (sample.older, 0))
        own_cluster = own if "cluster" in frames[-1] else None
        sample = replace(sample, own_cluster=own_cluster, own_stratum=stratum_of[own])
    return sample


def design_of(survey: Survey) -> Design:
    """The whole design of one survey, row for row."""
    frame = with_units(survey)
    cluster, stratum, _ = _own_units(frame)
    sample = StackedSample(
        variables={},
        weight=frame["weight"].to_numpy(),
        area=0 * cluster,
        stratum=stratum[cluster],
        designed=cluster >= 0,
        draw=0 * cluster,
        cluster=cluster if "cluster" in frame else None,
        replicates=survey._replicates,
        calibrated=survey._calibrated,
        **_stages([frame], cluster),
    )
    return sampling_design(sample, Design, np.sqrt(_fpc(frame)))


def _check_combination(surveys: Sequence[Survey], options: DomainOptions, *, linked: bool) -> None:
    replicated = [survey._replicates is not None for survey in surveys]
    if any(replicated) and not all(replicated):
        raise InputError(
            f"Only {surveys[replicated.index(True)].name} has replicate weights. Name those of both surveys, "
            "or read it with replicates=False."
        )
    for survey in filter(beyond_first_stage, surveys):
        has = f"the {beyond_first_stage(survey)} of {survey.name}"
        if linked and len(surveys) == 2 and (any(replicated) or "unit2" in records_of(survey)):
            raise InputError(
                f"Surveys that share people or clusters have a joint design, to which {has} do not extend. "
                "Read it with its first stage alone, and replicates=False."
            )
        if options.variance_method == "jackknife" and not any(replicated):
            raise InputError(f"The jackknife would pass over {has}. Leave out variance_method.")


def _replicates(surveys: Sequence[Survey]) -> Replicates | None:
    """Two surveys are independent, so the replicates of one leave the other's weights alone."""
    own = [survey._replicates for survey in surveys if survey._replicates is not None]
    if len(own) < 2:
        return next(iter(own), None)
    older, newer = own
    if older.about_mean or newer.about_mean:
        raise InputError("Two designs with replicate weights must both be saved from R with mse = TRUE.")
    unit = np.r_[older.unit, newer.unit + older.unit.max() + 1]
    return Replicates(block_diag(older.change, newer.change), np.r_[older.scale, newer.scale], unit)


def _calibrated(surveys: Sequence[Survey]) -> Calibrated | None:
    if all(survey._calibrated is None for survey in surveys):
        return None
    x, before, after = zip(
        *(s._calibrated or (sparse.csr_array((len(s), 0)), *np.ones((2, len(s)))) for s in surveys),
        strict=True,
    )
    return Calibrated(sparse.csr_array(sparse.block_diag(x)), np.concatenate(before), np.concatenate(after))


def _stages(frames: list[pd.DataFrame], cluster: Ints | None) -> dict[str, Any]:
    """A survey with fewer stages than the other takes the whole of each of its last units."""
    later = range(2, 2 + max(frame.filter(regex=r"^unit\d").shape[1] for frame in frames))
    if not later or cluster is None:
        return {}

    def joined(name: str, otherwise: int) -> np.ndarray:
        return np.concatenate([frame.get(name, np.full(len(frame), otherwise)) for frame in frames])

    first = 1 - np.concatenate(list(map(_fpc, frames)))
    return {
        "units": np.column_stack([cluster, *(joined(f"unit{stage}", 0) for stage in later)]),
        "shares": np.column_stack([first, *(joined(f"share{stage}", 1) for stage in later)]),
    }


def _rescaled(weight: np.ndarray, sizes: list[int]) -> np.ndarray:
    """Weights beyond 2^±60 are scaled near 1, so that their squares cannot overflow. The scaling is exact."""
    parts = np.split(weight, sizes[:-1])
    powers = [np.frexp(part.max())[1] for part in parts]
    return np.concatenate([np.ldexp(w, -k * (abs(k) > 60)) for w, k in zip(parts, powers, strict=True)])


def _fpc(frame: pd.DataFrame) -> np.ndarray:
    """1 − k/N, where k of the N units of each row's stratum were sampled."""
    if "fpc" not in frame:
        return np.ones(len(frame))
    cluster, stratum, _ = _own_units(frame)
    return np.maximum(1 - np.bincount(stratum)[stratum[cluster]] / frame["fpc"].to_numpy(), 0)


def _has_design(survey: Survey) -> bool:
    return any(name in survey.columns for name in ("weight", "cluster", "stratum", "fpc", "replicates"))


def _codes(frame: pd.DataFrame, name: str, otherwise: Ints) -> Ints:
    return frame[name].cat.codes.to_numpy(np.intp) if name in frame else otherwise


def _own_units(frame: pd.DataFrame) -> tuple[Ints, Ints, Ints]:
    """Each row's cluster; then each cluster's stratum, and the code of its label."""
    strata = _codes(frame, "stratum", np.zeros(len(frame), np.intp))
    return pairs(strata, _codes(frame, "cluster", np.arange(len(frame))))


def note_design(survey: Survey) -> None:
    frame = records_of(survey)
    if survey._replicates is not None:
        return
    if not _has_design(survey):
        note(
            Note(
                f"There are no weights, clusters or strata in {survey.name}: it is taken as a simple random "
                "sample.",
                Topic.DESIGN,
            )
        )
        return
    _, stratum, label = _own_units(frame)
    if "cluster" not in frame:
        text = (
            f"There are no clusters in {survey.name}, so each {nouns(survey)[0]} is taken as sampled alone."
        )
        note(Note(text, Topic.DESIGN))
    elif len(label) == 1:
        note(f"There is only one cluster in {survey.name}, so the intervals cannot allow for clustering.")
    lonely = np.flatnonzero(np.bincount(stratum) == 1)
    if "stratum" in frame and len(lonely):
        names = listing(frame["stratum"].cat.categories[lonely], 10)
        note(
            f"In {survey.name}, {counted(len(lonely), 'stratum has', 'strata have')} one cluster ({names}). "
            "Taylor variances centre such a cluster on the grand mean, as R's survey.lonely.psu = 'adjust' "
            "does."
        )


def _people(surveys: Sequence[Survey], frames: list[pd.DataFrame]) -> Ints | None:
    """A number for each person, shared where `id` matches across the surveys."""
    with_id = ["id" in frame for frame in frames]
    if len(frames) == 1 or not any(with_id):
        return None
    if not all(with_id):
        raise InputError(
            f"Only {surveys[with_id.index(True)].name} was read with id, so no one can be matched. "
            "Give id for both surveys, or for neither."
        )
    person, distinct = pd.factorize(np.concatenate([frame["id"].to_numpy() for frame in frames]))
    matched = len(person) - len(distinct)
    note(
        f"id matches {counted(matched, *nouns(surveys[0])[:2])} across the surveys."
        + (" Each is one unit, counted once in a pooled sample." if matched else "")
    )
    return person if matched else None


def _units(
    surveys: Sequence[Survey],
    frames: list[pd.DataFrame],
    person: Ints | None,
    revisited: bool,
) -> tuple[Ints | None, Ints]:
    """Each row's cluster and stratum. Two surveys share one only through `revisited` or a matched person."""
    own = [_own_units(frame) for frame in frames]
    cluster, stratum_of, _ = own[0]
    if len(frames) == 2:
        older = len(stratum_of)
        cluster = np.concatenate([cluster, own[1][0] + older])
        stratum_of = np.concatenate([stratum_of, own[1][1] + stratum_of.max() + 1])
        links = []
        if revisited:
            first, second = _revisits(surveys, frames, own)
            links.append((first, second + older))
        if person is not None:
            before, after = np.split(person, [len(frames[0])])
            _, first, second = np.intersect1d(before, after, return_indices=True)
            links.append((cluster[first], cluster[second + len(frames[0])]))
        if links:
            first, second = (np.concatenate(ends) for ends in zip(*links, strict=True))
            same_stratum = _components(stratum_of[first], stratum_of[second], stratum_of.max() + 1)
            same_cluster = _components(first, second, len(stratum_of))
            for survey, joined in zip(surveys, np.split(same_cluster, [older]), strict=True):
                _note_joining(survey, len(joined), len(np.unique(joined)))
            return same_cluster[cluster], same_stratum[stratum_of[cluster]]
        note(
            Note(
                "The two surveys are taken as independent. If the same clusters were visited twice, "
                "give revisited=True (--revisited).",
                Topic.DESIGN,
            )
        )
    return cluster if any("cluster" in frame for frame in frames) else None, stratum_of[cluster]


def _note_joining(survey: Survey, before: int, after: int) -> None:
    if after == before:
        return
    units = "clusters" if "cluster" in survey.columns else nouns(survey)[1]
    cost = (
        "one cluster, so the intervals cannot allow for clustering"
        if after == 1
        else f"{after:,} clusters for the variances"
    )
    note(
        f"Links between the surveys join the {before:,} {units} of {survey.name} into {cost}. "
        f"Check that id names the same {nouns(survey)[0]} in both."
    )


def _revisits(
    surveys: Sequence[Survey],
    frames: list[pd.DataFrame],
    own: list[tuple[Ints, Ints, Ints]],
) -> tuple[Ints, Ints]:
    """The clusters of each survey that bear the same label."""
    for survey, frame in zip(surveys, frames, strict=True):
        if "cluster" not in frame:
            raise InputError(
                f"revisited=True needs clusters, and {survey.name} has none. Read it with cluster=."
            )
    older, newer = cluster_keys(frames)
    second = newer[own[1][2]].get_indexer(older[own[0][2]])
    first = np.flatnonzero(second >= 0)
    if not len(first):
        raise InputError(
            f"revisited=True, but no cluster of {surveys[0].name} has the same number in {surveys[1].name}. "
            "Number them alike, or leave revisited out."
        )
    note(f"{counted(len(first), 'cluster')} are in both surveys, and the covariance between them counts.")
    return first, second[first]


def cluster_keys(frames: Sequence[pd.DataFrame]) -> list[pd.Index]:
    """A key for each of each survey's cluster labels, equal across surveys for a revisited cluster.

    A number that recurs across strata, in either survey, is the same cluster only in the same stratum.
    """
    if not (any("cluster_number" in f for f in frames) and all("stratum" in f for f in frames)):
        return [frame["cluster"].cat.categories for frame in frames]
    keys = []
    for frame in frames:
        row = np.zeros(len(frame["cluster"].cat.categories), np.intp)
        row[frame["cluster"].cat.codes] = np.arange(len(frame))
        parts = frame.get("cluster_number", frame["cluster"]), frame["stratum"]
        keys.append(
            pd.Index(list(zip(*(part.iloc[row] for part in parts), strict=True)), tupleize_cols=False)
        )
    return keys


def _components(first: Ints, second: Ints, count: int) -> Ints:
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)
