"""`method="greg"`: each area's mean, corrected by a regression on predictors whose true means are known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.indicators.distribution import mean_of
from sae_bridge.analyses.indicators.options import VariableOptions
from sae_bridge.errors import InputError, listing
from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.flags import CLIPPED
from sae_bridge.estimators.inputs.population import tables_by_group
from sae_bridge.estimators.inputs.prepare import Prepared
from sae_bridge.estimators.methods import Method
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.sample import KnownAreas
from sae_bridge.estimators.scales import MeanScale
from sae_bridge.files import tables
from sae_bridge.formula import refuse_collinear
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Floats, divide
from sae_bridge.survey.records import records_of
from sae_bridge.survey.replication import Replicated


def with_means(prepared: Prepared, options: VariableOptions, means: Any) -> Prepared:
    """With the predictors in the sample, and their known means in each area and group."""
    names, areas, sample = options.predictors, prepared.known, prepared.sample
    frames = [records_of(survey) for survey in prepared.surveys]
    x = np.pad(
        np.column_stack([frames[-1][f"predictor {name}"] for name in names]), ((sample.older, 0), (0, 0))
    )
    used = ~np.isnan(sample.variables["outcome"]) & (np.arange(len(x)) >= sample.older)
    placed = used if sample.placed is None else used & sample.placed
    if options.where:
        note(f"The means of the predictors must be of those where {options.where}.")

    def known(geography: KnownAreas, given: Any, rows: Any) -> KnownAreas:
        if len(areas.names) == 1 and "area" not in prepared.surveys[-1].columns:
            given = _one_row(given).assign(area=areas.names[0])
        listed = areas.align(given, "means", needed=np.array(areas.names)[np.unique(sample.area[rows])])
        if lacking := [name for name in names if listed.named(name) is None]:
            raise InputError(
                f"{listed.table.name} has no column {listing(lacking)}. Each predictor needs one."
            )
        found = np.column_stack([tables.numbers(listed.table, str(listed.named(name))) for name in names])
        _check(found[np.unique(sample.area[rows])], x[used], names)
        return replace(geography, predictor_means=found)

    prepared = replace(prepared, sample=replace(sample, variables={**sample.variables, "predictors": x}))
    if options.by is None:
        return replace(prepared, geography=known(prepared.geography, means, placed))
    each = tables_by_group(means, "means", options.by, list(prepared.groups), areas)
    groups = {
        group: known(geography, each[code], placed & (sample.group == code))
        for code, (group, geography) in enumerate(prepared.groups.items())
    }
    return replace(prepared, groups=groups)


def _one_row(given: Any) -> pd.DataFrame:
    """Without areas, the means may also be given by name."""
    if isinstance(given, Mapping | pd.Series):
        return pd.DataFrame([dict(given)])
    return (given if isinstance(given, tables.Table) else tables.as_table(given, "means")).frame


def _check(means: Floats, x: Floats, names: Sequence[str]) -> None:
    """One area's mean may lie a little beyond the sampled values, but not most areas'."""
    for name, known, sampled in zip(names, means.T, x.T, strict=True):
        if np.isnan(known).any():
            raise InputError(f"The mean of {name} is blank for an area with a sample. Fill it in.")
        beyond = np.maximum(sampled.min() - known, known - sampled.max())
        if len(known) and np.ptp(sampled) and (np.median(beyond) > 0 or beyond.max() > np.ptp(sampled)):
            raise InputError(
                f"The known means of {name} lie outside its sampled values ({sampled.min():g} to "
                f"{sampled.max():g}). Give means, not totals or percentages, in the survey's own unit."
            )


def greg(moments: Moments, method: Method, options: VariableOptions) -> Estimates:
    """ȳ + (X̄ − x̄)′B in each area, with B by weighted least squares in the whole sample."""
    occasions, scale = moments.occasions, moments.scale
    own, whole = occasions.newer.area, occasions.newer.whole.direct
    means, variables = occasions.geography.predictor_means, occasions.sample.variables
    assert means is not None
    rows, share = whole.subsample.rows, whole.subsample.weight / whole.weight.item()
    x, y = variables["predictors"][rows], np.nan_to_num(variables["outcome"][rows])
    if whole.n.item() <= x.shape[1] + 1:
        raise InputError("There are too few records for a regression on these predictors. Use fewer.")
    refuse_collinear(
        x[share > 0], options.predictors, implied_intercept=True, where=" in the records that count"
    )
    centred = x - share @ x
    lever = np.linalg.solve(centred.T @ (share[:, None] * centred), centred.T)
    residual = y - share @ y - centred @ (slopes := lever @ (share * y))
    gaps = means - np.column_stack([mean_of(column, own.direct).value[0] for column in x.T])
    raw = own.direct.value + gaps @ slopes

    # Its error is that of the area's mean residual, and of the slopes, which all areas share.
    errors = mean_of(residual, own.direct)
    deviations, everywhere = errors.deviations, np.zeros(len(gaps), np.intp)
    for gap, row in zip(np.nan_to_num(gaps).T, lever, strict=True):
        deviations += mean_of(row * residual, whole).deviations.take(everywhere) * gap[None]
    variance = deviations.variance
    if isinstance(whole.design, Replicated):
        variance = whole.design.variance_of(partial(_refitted, x, y, means, own.direct, share), rows)
    sized = MeanScale().sized(errors, mean_of(residual, whole), 1.0)
    unit = sized.unit + np.maximum(variance - errors.variance, 0)
    # The regression leaves this part of the direct estimate's variance, whose limits suit the outcome.
    left = divide(unit, MeanScale().sized(own.direct, whole, 1.0).unit, 1.0)
    value, clipped = scale.clipped(raw)
    function = scale.variance_function(value)
    unit = np.where((own.alone == 1) & (function > 0), divide(variance, function), own.unit * left)
    se, lower, upper = scale.errors(value, unit, 0.0, options.level, own)
    return Estimates(value, se, lower, upper, np.sqrt(variance) + 0 * value, flags={CLIPPED: clipped})


def _refitted(
    x: Floats, y: Floats, means: Floats, own: DirectEstimate, share: Floats, factor: Floats
) -> Floats:
    """The estimates under one replicate's weights."""
    share, weight = share * factor, own.subsample.weight * factor
    centred = x - divide(share @ x, share.sum())
    slopes = np.linalg.lstsq(centred.T @ (share[:, None] * centred), centred.T @ (share * y))[0]
    return means @ slopes + divide(own.sum(weight * (y - x @ slopes)), own.sum(weight), np.nan)[0]
