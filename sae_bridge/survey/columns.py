"""The weights, clusters, strata, population sizes and ids of a survey, from its columns."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, counted, listing
from sae_bridge.files.tables import Table, column, first_rows, label, labels, numbers, refuse_rows
from sae_bridge.notes import Note, Topic, note
from sae_bridge.survey.layouts import CLUSTERED, DESIGN, DHS_WEIGHTS, SVYDESIGN, Layout, where_to_find

# Real weights run on without a break, even where they span a thousandfold.
_WIDEST_GAP = 200
_FEWEST_TO_JUDGE, _FEWEST_AREAS, _FEWEST_CLUSTERS = 20, 8, 10


class DesignNote(Enum):
    """The notes that change when an analysis takes a subsample's weight, or a part of the design."""

    COLUMNS = auto()
    WEIGHT = auto()
    REPLICATES = auto()
    STAGES = auto()


def design_note(layout: Layout | None, columns: Mapping[str, str], unit: str) -> str:
    parts = [f"{role} {columns[role]}" if role in columns else f"no {role}" for role in DESIGN]
    parts += [f"fpc {columns['fpc']}"] if "fpc" in columns else []
    designed = columns.keys() & {*DESIGN, "replicates"}
    simple = "" if designed else f", so the {unit}s count as a simple random sample"
    text = f"{f'{layout.programme} layout' if layout else 'Design'}: {', '.join(parts)}{simple}."
    return Note(text, DesignNote.COLUMNS)


def lacking_design(layout: Layout | None, lacking: Sequence[str], titles: Sequence[str], name: str) -> None:
    """Refuse a known kind of file without its weight or its clusters. The user can do without them."""
    if not layout:
        return
    faults = {}
    if "weight" in lacking:
        faults["weight"] = (
            f"There is no {layout.weight}, the sampling weight of {layout.programme} files, in {name}. "
            f"{where_to_find(layout)} Or name another with weight, or give weight=False (--weight none) for "
            "unweighted estimates."
        )
    if "cluster" in lacking and layout.programme in CLUSTERED and layout.weight != SVYDESIGN.weight:
        faults["cluster"] = (
            f"There are no clusters ({' or '.join(layout.cluster[:2])}) in {name}, though {layout.programme} "
            f"samples, weighted by {layout.weight}, are clustered. The standard errors would be too small. "
            "Name them with cluster, or give cluster=False (--cluster none) to do without."
        )
    if faults:
        raise Ambiguous(" ".join(faults.values()), **dict.fromkeys(faults, False))
    if layout.programme not in ("ACS", "CPS") or "replicates" not in lacking:
        return
    text = f"{layout.programme}'s own standard errors come from replicate weights, which are not used here."
    note(Note(text, Topic.DESIGN))


def read_weights(table: Table, title: str) -> np.ndarray:
    """Each row's weight, or NaN."""
    weights = numbers(table, title)
    refuse_rows(
        table, title, weights < 0, "has a negative weight", "Correct it, or give 0 to leave a row out."
    )
    if not (weights > 0).any():
        raise InputError(
            f"Every weight in column {title!r} of {table.name} is 0 or blank. Name another, or give "
            "weight=False."
        )
    in_millionths = title.casefold() in DHS_WEIGHTS and weights[weights > 0].mean() > 1e4
    return weights / 1e6 if in_millionths else weights


def note_weight(table: Table, title: str, weights: np.ndarray) -> None:
    stray = stray_weights(table, title, weights)
    if stray:
        note(Note(f"{stray} They were used as given.", Topic.DESIGN))


def stray_weights(table: Table, title: str, weights: np.ndarray) -> str:
    """Words on weights out of all proportion to the others, as those of a take-all stratum may rightly be.

    No design gives such large weights to a hundredth of its records or fewer, so that is refused.
    """
    used = weights > 0
    if used.sum() < _FEWEST_TO_JUDGE:
        return ""
    steps = np.sort(pd.unique(weights[used]))
    gaps = np.diff(np.log(steps), prepend=np.log(steps[0]))
    widest = int(gaps.argmax())
    if gaps[widest] < np.log(_WIDEST_GAP):
        widest = len(steps) - 1
        if steps[-1] <= weights[weights < steps[-1]].sum() or (weights == steps[-1]).sum() > 1:
            return ""
    large = weights >= steps[widest]
    few, side = (large, "larger") if 2 * large.sum() <= used.sum() else (used & ~large, "smaller")
    share, times = weights[few].sum() / weights[used].sum(), np.exp(min(gaps[widest], 700))
    text = (
        f"The weight {title} of {table.name} is over {times:,.0f} times {side} than the rest in "
        f"{first_rows(column(table, title), few)}. These rows have {share:.1%} of all weight."
    )
    if side == "larger" and times >= _WIDEST_GAP and few.sum() <= max(1, used.sum() / 100):
        raise InputError(
            f"{text} Correct a slipped decimal point, or empty the cells if they hold a code for 'missing'."
        )
    return text


def crossed(table: Table, titles: Sequence[str], *, respell: bool = False) -> pd.Categorical:
    """The combinations of some columns' labels, in their order."""
    found = labels(table, titles[0], "stratum", respell=respell)
    for title in titles[1:]:
        inner = labels(table, title, "stratum", respell=respell)
        position, first, second = _pairs(found, inner)
        names = pd.Index(found.categories[first] + " × " + inner.categories[second])
        found = pd.Categorical.from_codes(position, names)
    return found


def _pairs(outer: pd.Categorical, inner: pd.Categorical) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = len(inner.categories)
    position, pairs = pd.factorize(outer.codes.astype(np.int64) * size + inner.codes, sort=True)
    return position, pairs // size, pairs % size


def nested(clusters: pd.Categorical, strata: pd.Categorical, title: str) -> dict[str, pd.Categorical]:
    """Where a cluster's number recurs in another stratum: labels that tell them apart, and the numbers."""
    position, stratum, cluster = _pairs(strata, clusters)
    if len(cluster) == len(clusters.categories):
        return {}
    repeats = np.bincount(cluster) > 1
    note(
        f"{counted(int(repeats.sum()), 'cluster number')} of {title} found in several "
        f"strata, and taken as a different cluster in each: {listing(clusters.categories[repeats])}."
    )
    own = clusters.categories[cluster]
    names = own.where(~repeats[cluster], own + " in stratum " + strata.categories[stratum])
    return {"cluster": pd.Categorical.from_codes(position, names), "cluster_number": clusters}


def restarted(records: Mapping[str, Any], title: str) -> None:
    """Where each of many areas has the clusters 1, 2, 3..., they may have been counted within it."""
    clusters, areas = records["cluster"], records["area"]
    count, own = len(clusters.categories), records.get("cluster_number", clusters)
    if not 1 < count <= 3 * len(areas.categories) or not own.categories.str.isdecimal().all():
        return
    home = np.empty(count, areas.codes.dtype)
    home[clusters.codes] = areas.codes
    if np.mean(home[clusters.codes] == areas.codes) > 0.6:
        return
    numbers = pd.Series(own.categories.astype(float)[own.codes]).groupby(areas, observed=True)
    from_one = numbers.nunique() == numbers.max()
    if len(from_one) < _FEWEST_AREAS or from_one.mean() < 0.8:
        return
    text = f"The clusters of {title} are numbered from 1 in each area"
    remedy = "If each area has clusters of its own, give the column of areas as a stratum too."
    # Enough clusters, each of them in every area, may well span the areas.
    if count >= _FEWEST_CLUSTERS and ("cluster_number" in records or numbers.nunique().nunique() == 1):
        note(Note(f"{text}, and were taken as {count} clusters that span the areas. {remedy}", Topic.DESIGN))
        return
    raise InputError(
        f"{text}. {remedy} If {count} clusters span the areas, label them with letters, or give the areas' "
        "column to the analysis as by."
    )


def population_sizes(
    table: Table, title: str, design: Mapping[str, pd.Categorical], within: str = "stratum"
) -> tuple[np.ndarray, np.ndarray]:
    """The sampling units in each row's stratum: in the population, and in the sample.

    As in R's `survey`, a column with no value above 1 holds sampling fractions.
    """
    given, rows = numbers(table, title, "fpc"), len(table.frame)
    remedy = f"Give the number of sampling units in the whole of the row's {within}, or the share sampled."
    refuse_rows(table, title, ~(given >= 0), "is blank or negative", remedy)
    stratum = design["stratum"].codes if "stratum" in design else np.zeros(rows, int)
    by_stratum = pd.DataFrame(
        {"given": given, "unit": design["cluster"].codes if "cluster" in design else np.arange(rows)}
    ).groupby(stratum)
    differs = ~np.isclose(given, by_stratum["given"].transform("first"), rtol=1e-6, atol=0)
    within = f"its {within}" if "stratum" in design else "the sample, which has no strata,"
    refuse_rows(table, title, differs, f"differs from the first row of {within}", remedy)
    sampled = by_stratum["unit"].transform("nunique").to_numpy(float)
    units = "clusters" if "cluster" in design else "records"
    if given.max() <= 1:
        note(f"The fpc {title} is at most 1, so it is taken as the share of {units} sampled.")
        return np.divide(sampled, given, out=np.full(rows, np.inf), where=given > 0), sampled
    refuse_rows(table, title, given < sampled, f"is below the number of {units} sampled", remedy)
    return given, sampled


def later_stages(
    table: Table, clusters: Sequence[str], sizes: Sequence[str], design: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """`unit2` and `share2`, and so on: each row's unit at a later stage, and the share of such units sampled.

    A stage without a column of units samples records. One without an fpc is taken as with replacement.
    """
    if len(sizes) > len(clusters) + bool(clusters) and len(sizes) > 1:
        raise InputError(
            f"fpc names {len(sizes)} stages ({listing(sizes)}). Name the sampling units of each in cluster."
        )
    found: dict[str, np.ndarray] = {}
    outer: Any = design.get("cluster")
    for stage in range(1, min(max(len(clusters), len(sizes)), len(sizes) + 1)):
        unit, within = np.arange(len(table.frame)), {"stratum": outer}
        if stage < len(clusters):
            unit = _pairs(outer, labels(table, clusters[stage], "cluster"))[0]
            within["cluster"] = outer = pd.Categorical.from_codes(unit, range(unit.max() + 1))
        share = np.zeros(len(unit))
        if stage < len(sizes):
            size, sampled = population_sizes(table, sizes[stage], within, clusters[stage - 1])
            share = sampled / size
            if (alone := (sampled == 1) & (share < 1)).any():
                note(
                    f"Only one unit was sampled from the {clusters[stage - 1]} in "
                    f"{first_rows(column(table, clusters[stage - 1]), alone).removesuffix('.')}, so the "
                    "variance within it is left out."
                )
        found |= {f"unit{stage + 1}": unit, f"share{stage + 1}": share}
    return found


def identifiers(table: Table, titles: Sequence[str], unit: str) -> np.ndarray:
    one = "child" if unit == "birth" else unit
    parts = []
    for title in titles:
        position, distinct = pd.factorize(column(table, title))
        parts.append(np.array([*map(label, distinct), ""], object)[position])
        refuse_rows(table, title, parts[-1] == "", "is blank", f"Every {one} needs an id.")
    ids = parts[0]
    for part in parts[1:]:
        ids = ids + "/" + part
    remedy = f"An id must name one {one}. For a child in DHS files that takes id=['caseid', 'bord']."
    refuse_rows(table, titles[0], pd.Series(ids).duplicated(keep=False), "repeats an id", remedy)
    return ids
