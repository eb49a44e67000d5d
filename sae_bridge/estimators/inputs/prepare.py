"""From surveys and the user's tables to the arrays that the estimators take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.areas.boundaries import is_map
from sae_bridge.areas.keyed import Areas, Keyed
from sae_bridge.areas.neighbours import neighbour_matrix
from sae_bridge.errors import InputError, listing
from sae_bridge.estimators.inputs.areas import areas_of
from sae_bridge.estimators.inputs.population import (
    area_sizes,
    class_codes,
    covariate_columns,
    group_codes,
    known_means,
    outside_benchmark,
    population_sizes,
    post_stratum_codes,
    sizes_by_class,
    tables_by_group,
)
from sae_bridge.estimators.inputs.stacking import stack
from sae_bridge.estimators.options import DomainOptions, note_unused
from sae_bridge.estimators.sample import KnownAreas, StackedSample
from sae_bridge.notes import note, reworded
from sae_bridge.survey.records import Survey
from sae_bridge.survey.variables import with_variables


@dataclass(frozen=True)
class Prepared:
    """The surveys in use under common labels, as arrays too, and all else that is known of their areas.

    `areas` is `known` as a table. `groups` has what is known of the areas within each group of `by`.
    `benchmark_named` says that an outside benchmark was given under its indicator's name.
    """

    surveys: tuple[Any, ...]
    sample: StackedSample
    geography: KnownAreas
    areas: pd.DataFrame
    covariates: pd.DataFrame | None
    post_totals: tuple[Any, ...]
    groups: dict[str, KnownAreas]
    known: Areas
    benchmark_named: bool


def prepare(
    given: Sequence[Survey],
    options: DomainOptions,
    *,
    areas: Any = None,
    auxiliary_means: Any = None,
    covariates: Any = None,
    neighbours: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
    population: Any = None,
    post_totals: Any = None,
    sizes: Any = None,
    benchmark: Any = None,
    **_: Any,
) -> Prepared:
    """An older survey that no method uses still gives its areas a row. Other arguments are passed over."""
    modelled, auxiliary = options.any_method("modelled"), options.any_method("uses_auxiliary")
    measure = options.measures[0]
    sized = options.any_method("posterior") or options.any_method("uses_sizes") or measure.as_total
    surveys, known, by_area = areas_of(given, areas, covariates if modelled else None)
    surveys = surveys if options.any_method("uses_older") else surveys[-1:]
    if columns := [column for column in (options.post_strata, options.by) if column is not None]:
        surveys = tuple(_with_columns(survey, columns) for survey in surveys)
    _note_reading(surveys)
    names, table = known.names, known.frame()
    sample = stack(surveys, names, options)
    for each in options.measures:
        each.check(sample, surveys)
    if options.any_method("uses_regions"):
        note_region(table)
    note_unused(
        auxiliary_means=auxiliary_means is not None and not auxiliary,
        covariates=covariates is not None and not modelled,
        neighbours=neighbours is not None and not modelled,
        sizes=sizes is not None and not sized,
    )
    if (map_key is not None or map_names is not None) and (neighbours is None or not is_map(neighbours)):
        note("map_key and map_names were ignored: the neighbours do not come from a map.")

    found: dict[str, Any] = {"names": names}
    design, named = None, False
    totals: tuple[Any, ...] = ()
    if population is not None:
        found["population"] = population_sizes(population, surveys, known)
    classes = None
    if options.any_method("uses_classes"):
        newer = sample.spans[-1]
        codes, classes = class_codes(
            options.post_strata, surveys[-1], measure.contributions(sample).contributes[newer]
        )
        sample = replace(sample, variables={**sample.variables, "class": np.pad(codes, (sample.older, 0))})
    if post_totals is not None or (options.post_strata is not None and classes is None):
        reference = measure.contributions(sample).reference
        labels, found["post_totals"], totals = post_stratum_codes(
            options.post_strata, post_totals, surveys, reference, measure.wording.reference
        )
        sample = replace(sample, post_stratum=labels)
    if modelled:
        sampled = np.bincount(sample.area, sample.placed, len(names)) > 0
        known, design = area_inputs(known, sampled, by_area, neighbours, map_key, map_names)
        if design is not None:
            found |= {"covariates": design.to_numpy(), "covariate_names": list(design)}
    if options.benchmark == "outside" and options.any_method("posterior"):
        if options.by is not None or len(options.measures) > 1 or measure.as_total:
            raise InputError(
                "An outside benchmark is the value of one indicator, for all groups together, and is no "
                "total. Ask for one at a time, or give benchmark='nation'."
            )
        found["benchmark"], named = outside_benchmark(benchmark, known, measure)
    geography = KnownAreas(known.region_codes, neighbours=known.neighbours, **found)

    def with_known(means: Any, own_sizes: Any) -> KnownAreas:
        own = replace(
            geography, auxiliary_mean=known_means(means, surveys, known, sample) if auxiliary else None
        )
        if classes is not None:
            by_class = sizes_by_class(own_sizes, surveys, known, classes)
            return replace(own, sizes=by_class.sum(axis=1), class_sizes=by_class)
        return (
            replace(own, sizes=area_sizes(own_sizes, surveys, known)) if sized and sizes is not None else own
        )

    groups = {}
    if options.by is None:
        geography = with_known(auxiliary_means, sizes)
        if auxiliary:
            table["auxiliary_mean"] = geography.auxiliary_mean
    else:
        used = np.any([each.contributions(sample).contributes for each in options.measures], axis=0)
        codes, labelled = group_codes(surveys, options.by, used)
        sample = replace(sample, group=codes)
        means = tables_by_group(
            auxiliary_means if auxiliary else None, "auxiliary_means", options.by, labelled, known
        )
        own_sizes = tables_by_group(sizes if sized else None, "sizes", options.by, labelled, known)
        groups = dict(zip(labelled, map(with_known, means, own_sizes), strict=True))
    return Prepared(surveys, sample, geography, table, design, totals, groups, known, named)


def _with_columns(survey: Survey, columns: list[str]) -> Survey:
    kept = list(survey.covariates)
    return survey if set(columns) <= set(kept) else with_variables(survey, [*kept, *columns])


def area_inputs(
    areas: Areas,
    sampled: np.ndarray,
    covariates: Keyed | None,
    neighbours: Any,
    map_key: str | None,
    map_names: Any,
) -> tuple[Areas, pd.DataFrame | None]:
    """For a model: the areas with any neighbours, and the columns of any covariates."""
    design = None if covariates is None else covariate_columns(covariates, areas, sampled)
    if neighbours is None:
        return areas, design
    names = areas.names
    try:
        matrix = neighbour_matrix(neighbours, names, key=map_key, corrections=map_names)
    except InputError as error:
        raise InputError(f"{error} (Areas with no sample are listed in areas=, or --areas.)") from None
    if len(names) > 5 and matrix.nnz == len(names) * (len(names) - 1) and np.ptp(matrix.data):
        raise InputError(
            "In neighbours, every area is linked to every other, and this model reads only which areas are "
            "linked. Whether the numbers are distances or weights, give 1 for the nearest areas and 0 for "
            "the rest."
        )
    return replace(areas, neighbours=matrix), design


def _note_reading(surveys: Sequence[Survey]) -> None:
    if len(surveys) == 1:
        note(*surveys[0].notes)
        return
    both = set(surveys[0].notes) & set(surveys[1].notes)
    for age, s in zip(("Older", "Newer"), surveys, strict=True):
        for remark in s.notes:
            note(reworded(remark, f"{'Both surveys' if remark in both else f'{age} survey'}: {remark}"))


def note_region(areas: pd.DataFrame) -> None:
    if "region" not in areas:
        note("No regions are given in areas or the newer survey, so the whole sample serves as one region.")
    elif (unknown := areas["region"].isna()).any():
        note(
            f"The region of {listing(areas['area'][unknown])} is unknown, so each is taken as a region of "
            "its own. Give their regions in areas."
        )
