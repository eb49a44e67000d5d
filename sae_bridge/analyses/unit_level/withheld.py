"""The nested-error model as it is saved: fitted again without the records that it would give back.

The coefficients and the areas' effects solve linear equations in the outcomes. So a saved fit gives the mean
of each area and of each category, and the saved effects give sums of the withheld ones.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from sae_bridge.analyses.fay_herriot.design import Span
from sae_bridge.analyses.unit_level.estimates import Workings, checked_model
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.numeric.arrays import Bools, Ints
from sae_bridge.numeric.grouped import number_patterns, sum_by

# An area is left blank if more than this share of it is in categories that lost all their records.
_LARGEST_SHARE = 0.05
# At this leverage, a record's fitted value has a tenth of a residual's standard deviation as its error.
_HIGHEST_LEVERAGE = 0.99


def exposed_records(sample: Sample, fewest: int) -> Bools:
    """Those in an area or category of under `fewest`, or that decide a coefficient in some other way."""
    groupings, exposed = [sample.group, *_categories(sample)], np.zeros(len(sample.y), bool)
    # Leaving records out can expose others.
    while not exposed.all():
        found = np.any([np.bincount(cell, ~exposed)[cell] < fewest for cell in groupings], axis=0) & ~exposed
        if not found.any():
            found[~exposed] = _decisive(sample.only(~exposed), pairs=fewest > 2)
        if not found.any():
            break
        exposed |= found
    return exposed


def _categories(sample: Sample) -> Iterator[Ints]:
    """For each term, each record's combination of its factors. A number with two values counts as one."""
    coding, frame, factors = sample.coding, sample.frame.iloc[sample.rows], {}
    for k, (variable, levels) in enumerate(zip(coding.formula.variables, coding.levels, strict=True)):
        codes, distinct = pd.factorize(variable.values(frame) if levels else variable.matrix(frame)[:, 0])
        if levels or len(distinct) == 2:
            factors[k] = codes
    for term in coding.formula.terms:
        if own := [factors[k] for k in term if k in factors]:
            yield number_patterns(own)


def _decisive(sample: Sample, *, pairs: bool) -> Bools:
    """The records that alone, or in `pairs`, decide a coefficient of the model with a fixed effect by area.

    With H as that model's hat matrix, their block of I − H is singular.
    """
    group, n = sample.group, np.bincount(sample.group)
    basis = orth(sample.x / np.maximum(np.abs(sample.x).max(axis=0), 1e-300))
    centred = basis - (sum_by(group, basis, len(n)) / n[:, None])[group]
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    within = axes[:, lengths > 1e-6]
    leverage = 1 / n[group] + np.vecdot(within, within)
    found = leverage > _HIGHEST_LEVERAGE
    if found.any() or not pairs:
        return found
    # The leverages of such a pair add up to 1 or more.
    for record in np.flatnonzero(leverage > 0.49):
        hat = (group == group[record]) / n[group] + within @ within[record]
        partners = hat**2 > (1 - 1e-8) * (1 - leverage[record]) * (1 - leverage)
        partners[record] = False
        found |= partners
        found[record] |= partners.any()
    return found


def without(work: Workings, exposed: Bools, options: Mapping[str, Any]) -> tuple[Workings, Bools]:
    """The fit to the other records, and the areas that it can't predict. InputError if there is no fit."""
    sample, population = work.sample.only(~exposed), work.population
    span, blank = Span.of(sample.x), np.zeros(len(population.size), bool)
    if not span.kept.all():
        # A withheld record's own departure is the unit, so that an area's mean departure is a share.
        units = span.departures(work.sample.x[exposed]).max(axis=0)
        cells = (span.departures(population.x) / np.where(units > 0, units, 1)).max(axis=1)
        totals = [np.bincount(population.area, population.count * values) for values in (cells, 1)]
        blank = totals[0] > _LARGEST_SHARE * totals[1]
        sample = replace(sample, x=sample.x[:, span.kept])
        x, ones = population.x[:, span.kept], np.linalg.lstsq(sample.x, np.ones(len(sample.x)))[0]
        # Where categories stand in for the intercept, the lost one's units get the others' mean, and not 0.
        if not sample.coding.formula.intercept and np.allclose(sample.x @ ones, 1):
            x += np.outer(1 - x @ ones, sample.x.mean(axis=0))
        population = replace(population, x=x)
    population = population.without_records(np.bincount(work.sample.group, exposed), work.model.n)
    rest = Workings.of(sample, population, checked_model(sample, options["method"]), options)
    return replace(rest, span=span), blank
