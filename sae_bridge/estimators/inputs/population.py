"""What the user knows of the population: means, sizes, post-strata and covariates, by area and group."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.areas.keyed import Areas, Keyed
from sae_bridge.areas.names import fold, match_names
from sae_bridge.errors import InputError, counted, listing, suggestion
from sae_bridge.estimators.measure import Measure, nouns
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.files import tables
from sae_bridge.formula import parse_formula, refuse_collinear
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Bools, Floats, Ints
from sae_bridge.options.estimators import BENCHMARKS
from sae_bridge.survey.records import Survey, records_of

MOST_GROUPS = 100


def _sampled(surveys: Sequence[Survey]) -> list[str]:
    return list(dict.fromkeys(area for s in surveys for area in records_of(s)["area"].dropna().unique()))


def _for_each(given: Any, keyword: str, surveys: Sequence[Survey]) -> list[Any]:
    """One entry for each survey in use, from one for all or a pair."""
    if not isinstance(given, list | tuple):
        return [given] * len(surveys)
    if len(given) not in (len(surveys), 2):
        raise InputError(
            f"Give {keyword} once, or once for each survey: by name, or as a pair, the older first."
        )
    return list(given[-len(surveys) :])


def require_auxiliary(surveys: Sequence[Survey]) -> None:
    for survey in surveys:
        if "auxiliary" not in survey.columns:
            raise InputError(
                f"Regression and ratio estimators need an auxiliary variable, and {survey.name} was read "
                "without one. Give auxiliary= (--auxiliary) for both surveys."
            )


def known_means(given: Any, surveys: Sequence[Survey], areas: Areas, sample: StackedSample) -> Floats:
    require_auxiliary(surveys)
    if given is None:
        raise InputError(
            "Regression and ratio estimators need the auxiliary's known mean in each area, from a census or "
            "register. Give auxiliary_means (--auxiliary-means), or use a method that needs none."
        )
    titles = [surveys[-1].columns["auxiliary"], "auxiliary_mean", "mean"]
    means = areas.numbers(given, "auxiliary_means", titles, _sampled(surveys))
    assert sample.auxiliary is not None
    x = sample.auxiliary[np.isfinite(sample.auxiliary)]
    if not len(x):
        raise InputError(f"The auxiliary, {titles[0]!r}, is blank in every row. Choose another column.")
    if np.isin(x, (0, 1)).all() and (outside := (means < 0) | (means > 1)).any():
        raise InputError(
            "The auxiliary is 0 or 1, so its known means must lie between 0 and 1, unlike those of "
            f"{listing(np.array(areas.names)[outside])}. If they are percentages, divide by 100."
        )
    # One area may lie a little beyond the sampled values, but not most areas.
    beyond, width = np.maximum(x.min() - means, means - x.max()), np.ptp(x)
    if width and (np.nanmedian(beyond) > 0 or np.nanmax(beyond) > width):
        raise InputError(
            f"The auxiliary's known mean lies outside all its sampled values ({x.min():g} to {x.max():g}) in "
            f"{listing(np.array(areas.names)[beyond > 0])}. If it is in another unit, convert it. If the "
            "sample does not cover such values, use a method that needs no auxiliary."
        )
    return means


def population_sizes(given: Any, surveys: Sequence[Survey], areas: Areas) -> tuple[Floats | float, ...]:
    """For each survey, one N, or N by area."""
    found: list[Floats | float] = []
    if any("replicates" in survey.columns for survey in surveys):
        raise InputError("Replicate weights take no population=. Put any correction into replicate_scale.")
    if any("fpc" in survey.columns for survey in surveys):
        raise InputError(
            "Give one finite-population correction: fpc= to read_survey, or population=, not both."
        )
    for survey, own in zip(surveys, _for_each(given, "population", surveys), strict=True):
        if isinstance(own, Real):
            if not 0 < float(own) < np.inf:
                raise InputError(f"population={own!r} must be a positive number of {nouns(survey)[1]}.")
            found.append(float(own))
        else:
            found.append(areas.numbers(own, "population", ["population"], _sampled([survey])))
    note("Variances carry a finite-population correction, (N − n)/(N − 1) in each area.")
    return tuple(found)


def post_stratum_codes(
    column: str | None,
    given: Any,
    surveys: Sequence[Survey],
    in_period: np.ndarray,
    called: str,
) -> tuple[Ints, Floats, tuple[Mapping[str, float], ...]]:
    """Each row's post-stratum, numbered apart in each survey; the totals; and those by label."""
    if column is None or given is None:
        raise InputError(
            "Post-stratification needs both post_strata, a column, and post_totals, its known totals."
        )
    labels, start = [], 0
    totals: list[float] = []
    by_label: list[Mapping[str, float]] = []
    for survey, own in zip(surveys, _for_each(given, "post_totals", surveys), strict=True):
        if survey._calibrated is not None:
            raise InputError(
                f"Post-strata would undo the calibration of {survey.name}. Give calibrate their totals too."
            )
        groups = tables.labels(tables.Table(survey.covariates, survey.name), column, None, respell=True)
        names, codes = list(groups.categories), groups.codes.astype(np.intp)
        strata = Areas(names, [column])
        listed = strata.read(own, "post_totals")
        sizes = strata.numbers(listed, "post_totals", ["total", "Freq"])
        sampled = np.bincount(codes, in_period[start : start + len(codes)], len(names)) > 0
        if len(listed.names) > len(names) or not sampled.all():
            raise InputError(
                f"post_totals lists {listing(listed.names, 10)}, but the {called} in "
                f"{survey.name} are only in {listing(np.array(names)[sampled], 10)}. Merge each empty "
                "post-stratum with another."
            )
        if (sizes <= 0).any():
            raise InputError(
                f"post_totals must be positive, unlike that of {listing(np.array(names)[sizes <= 0])}."
            )
        labels.append(codes + len(totals))
        totals += list(sizes)
        by_label.append(dict(zip(names, sizes.tolist(), strict=True)))
        start += len(codes)
    note(f"Weights are post-stratified by {column}, to its known totals of {called}.")
    return np.concatenate(labels), np.array(totals), tuple(by_label)


def area_sizes(given: Any, surveys: Sequence[Survey], areas: Areas) -> Floats:
    sizes = areas.numbers(given, "sizes", ["size", "sizes", "births", "population", "N"])
    return _checked_sizes(sizes, areas, surveys)


def class_codes(column: str | None, survey: Survey, used: Bools) -> tuple[Ints, list[str]]:
    """Each row's post-stratum for a synthetic estimate, and their labels. Every row `used` needs one."""
    if column is None:
        raise InputError(
            "The post-stratified synthetic estimate needs post_strata, a column, and sizes, a table with a "
            "row for each area and a column for each post-stratum."
        )
    table = tables.Table(survey.covariates[used], survey.name)
    groups, codes = tables.labels(table, column), np.zeros(len(used), np.intp)
    codes[used] = groups.codes
    return codes, list(groups.categories)


def sizes_by_class(given: Any, surveys: Sequence[Survey], areas: Areas, classes: list[str]) -> Floats:
    """[area, post-stratum]."""
    if given is None or isinstance(given, Real):
        raise InputError(f"Give sizes: a row for each area, and a column for each of {listing(classes, 10)}.")
    listed = areas.read(given, "sizes")
    match = match_names(
        classes, listed.columns, sides=("the post-strata", f"the columns of {listed.table.name}")
    )
    if match.left_only:
        raise InputError(
            f"{listed.table.name} needs a column for each post-stratum, under its label. {match.leftovers()}"
        )
    listed = areas.align(listed, "sizes")
    sizes = np.transpose([tables.numbers(listed.table, match.pairs[name]) for name in classes])
    others = listed.table.frame[[c for c in listed.columns if tables.label(c) in match.right_only]]
    for title, values in others.select_dtypes("number").fillna(0).items():
        is_total = np.allclose(values, sizes.sum(axis=1), rtol=1e-3, atol=len(classes) / 2)
        is_code = values.is_unique and np.ptp(values) == len(values) - 1
        if values.any() and not is_total and not is_code:
            raise InputError(
                f"Column {title!r} of {listed.table.name} is no post-stratum of the records that count, "
                f"which are in {listing(classes, 10)}. If its people belong in the estimate, merge it with "
                "another post-stratum, in the survey and in sizes. If not, take the column out."
            )
    _checked_sizes(np.where((sizes >= 0).all(axis=1), sizes.sum(axis=1), np.nan), areas, surveys)
    if (empty := sizes.sum(axis=0) == 0).any():
        raise InputError(f"sizes has no one in {listing(np.array(classes)[empty])}, but the sample has.")
    return sizes


def _checked_sizes(sizes: Floats, areas: Areas, surveys: Sequence[Survey]) -> Floats:
    if (wrong := ~(sizes > 0) & ((sizes != 0) | np.isin(areas.names, _sampled(surveys[-1:])))).any():
        raise InputError(
            f"sizes gives no population for {listing(np.array(areas.names)[wrong])}. Each area needs a "
            "size, which is above 0 if the area is in the sample."
        )
    return sizes


def outside_benchmark(given: Any, areas: Areas, measure: Measure) -> tuple[Floats | float, bool]:
    """One value for the whole, or one for each code of a region; and whether it names its indicator."""
    if isinstance(given, bool) or (isinstance(given, str) and not os.path.isfile(os.path.expanduser(given))):
        raise InputError(
            f"benchmark={given!r} is unknown.{suggestion(given, BENCHMARKS)} Give {', '.join(BENCHMARKS)}, a "
            "number, or a table or file with a number for each region."
        )
    found: Any = given
    named, bounded, values = False, measure.scale.bounded, found
    if not isinstance(given, Real):
        regions = Areas(list(areas.frame().get("region", pd.Series()).dropna().unique()), areas.region_titles)
        source = regions.read(given, "benchmark")
        named = measure.name in (*source.names, *source.table.frame)
        if named and len(source.names) == 1:
            (found,) = values = tables.numbers(source.table, source.table.frame.columns[-1])
        elif not regions.names:
            raise InputError("A benchmark by region needs regions. Give region= to the reader, or in areas.")
        else:
            values = regions.numbers(source, "benchmark", [measure.name, "benchmark", "estimate", "rate"])
            # An area of no known region has a code of its own, and no benchmark.
            found = np.append(values, np.full(areas.region_codes.max() + 1 - len(values), np.nan))
    if not np.all(np.isfinite(values) & ((values > 0) & (values < 1) | (not bounded))):
        rule = "lie between 0 and 1. For 62 per 1,000, or 6.2%, give 0.062" if bounded else "be finite"
        raise InputError(f"An outside benchmark must {rule}.")
    return found, named


def covariate_columns(given: Keyed, areas: Areas, sampled: np.ndarray) -> pd.DataFrame:
    """The model's columns, without an intercept, a row to each area. Text columns become factors."""
    listed = areas.align(given, "covariates")
    region = listed.named(*areas.region_titles)
    for title in listed.codes:
        note(f"Column {title!r} of {listed.table.name} only names or numbers the rows, and is no covariate.")
    columns = [column for column in listed.columns if column != region]
    if not columns:
        raise InputError(
            f"There is no covariate in {listed.table.name}, only names. Add a column of numbers."
        )
    frame = tables.covariates(listed.table, columns)
    frame = frame.reset_index(drop=True)
    for column in columns:
        if (blank := frame[column].isna().to_numpy()).any():
            raise InputError(
                f"Covariate {column!r} of {listed.table.name} is blank for "
                f"{listing(np.array(areas.names)[blank])}. Fill it in, or leave the column out."
            )
    frame.columns = pd.Index([column.replace("`", "'") for column in columns])
    formula = parse_formula(" + ".join(f"`{column}`" for column in frame.columns))
    matrix, coding = formula.design(frame, intercept_column=False)
    # The sampled areas alone must tell the covariates apart.
    refuse_collinear(matrix[sampled], coding.names, implied_intercept=True, where=" in the sampled areas")
    note(f"The model has {counted(len(columns), 'covariate')}: {listing(columns, 20)}.")
    return pd.DataFrame(matrix, columns=list(coding.names))


def group_codes(surveys: Sequence[Survey], by: str, used: Bools) -> tuple[Ints, list[str]]:
    """Each row's group or −1, and the labels of the groups in which a row of the newest survey is `used`."""
    labels: list[str] = []
    codes: list[Ints] = []
    for survey in surveys[::-1]:
        own, used = used[-len(survey) :], used[: -len(survey)]
        table = tables.Table(survey.covariates, survey.name)
        groups = tables.as_labels(table.frame[by], tables.codes(table, table.frame[by]))
        present = list(groups[own].remove_unused_categories().categories)
        labels = labels or present
        if not present or len(present) > MOST_GROUPS:
            raise InputError(
                f"by={by!r} has {counted(len(present), 'group')} among the rows of {survey.name} that count. "
                f"Choose a column with 1 to {MOST_GROUPS}, or cut it into classes first."
            )
        match = match_names(present, labels, sides=(f"{by} of {survey.name}", "the newer survey"))
        if not match.pairs:
            raise InputError(f"The surveys share no group of {by}. {match.leftovers()} Label them alike.")
        if match.left_only and match.right_only:
            raise InputError(
                f"Each survey has a group of {by} that the other lacks. {match.leftovers()} If they are the "
                "same group, label them alike. If not, blank the older survey's label."
            )
        if match.left_only or match.right_only:
            note(f"Some groups of {by} are in one survey only. {match.leftovers()}")
        place = pd.Index(labels).get_indexer([match.pairs.get(label) for label in groups.categories])
        codes.insert(0, np.append(place, -1)[groups.codes])
        if blank := int((groups.isna() & own).sum()):
            note(f"{by} is missing for {counted(blank, *nouns(survey)[:2])} of {survey.name}: in no group.")
    return np.concatenate(codes), labels


def tables_by_group(given: Any, keyword: str, by: str, groups: list[str], areas: Areas) -> list[Any]:
    """Each group's rows of a table whose column of groups is called as `by` is, or `group`."""
    if given is None:
        return [None] * len(groups)
    if isinstance(given, pd.Series) and given.index.nlevels > 1:
        given = given.to_frame("value")
    column = None
    if isinstance(given, pd.DataFrame | str | os.PathLike):
        table = tables.as_table(given, keyword, text=areas.titles)
        titles = (tables.match_column(list(table.frame), title, table.name) for title in (by, "group"))
        column = next(filter(None, titles), None)
    if column is None:
        raise InputError(
            f"With by={by!r}, {keyword} needs a row for each area and group, and a column {by!r}. If an "
            "area's value holds for each of its groups, repeat it."
        )
    labels = tables.as_labels(table.frame[column], tables.codes(table, table.frame[column]))
    folded, frame = np.array([fold(tables.label(name)) for name in labels]), table.frame.drop(columns=column)
    if lacking := [repr(group) for group in groups if fold(group) not in folded]:
        raise InputError(
            f"Column {column!r} of {table.name} has no row for the group {listing(lacking)}. Add its rows."
        )
    return [table._replace(frame=frame[folded == fold(group)]) for group in groups]
