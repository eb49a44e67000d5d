"""Survival results without what rests on a few people.

Blanking a small group's coefficient is not enough: the other standard errors and the log-likelihood give
its deaths and times back. So models are saved from a fit without its records.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, replace
from itertools import permutations
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.estimate import CohortMatrix, two_valued
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import Coding
from sae_bridge.numeric.arrays import Bools, Ints
from sae_bridge.numeric.grouped import number_patterns
from sae_bridge.withholding import Sum, blanked, covered, too_small

_FEWEST_STEPS = 20
NO_REFIT = (
    "The models are withheld, as they cannot be fitted without the records of the smallest categories. Merge "
    "those with others."
)
T = TypeVar("T")


def hidden_groups(groups: Sequence[Ints], n: np.ndarray, fewest: int) -> Bools:
    """Over every term's groups in turn. `groups` has each person's group under each term.

    Where one term splits another's groups, as a:b does those of a, the parts add up to the whole.
    """
    starts = np.cumsum([0, *(group.max() + 1 for group in groups)])
    sums: list[Sum] = []
    for coarse, fine in permutations(range(len(groups)), 2):
        whole = np.zeros(starts[fine + 1] - starts[fine], np.intp)
        whole[groups[fine]] = groups[coarse]
        if (whole[groups[fine]] == groups[coarse]).all():
            sums += [
                (starts[coarse] + k, starts[fine] + np.flatnonzero(whole == k)) for k in np.unique(whole)
            ]
    return covered(n, sums, fewest)


def at_round_times(curves: pd.DataFrame) -> pd.DataFrame:
    """The curves just after round times. An exact time that no group shows would be the withheld one's."""
    if curves.empty:
        return curves
    digits = -math.floor(math.log10((curves["time"].max() or 1) / _FEWEST_STEPS))
    time = (np.ceil((curves["time"] * 10.0**digits).round(9)) / 10.0**digits).round(digits)
    steps = curves.assign(time=time).groupby(["term", "group", "time"], sort=False)
    rows = steps.tail(1)
    return rows.assign(at_risk=steps["at_risk"].first().to_numpy(), deaths=steps["deaths"].sum().to_numpy())


def small_categories(matrix: CohortMatrix, fewest: int) -> dict[str, Bools]:
    """By term, the people who are in a category of fewer than `fewest`, or would be once the others go."""
    coding, covariates = matrix.coding, matrix.cohort.covariates
    categories = {}
    for index, (variable, levels) in enumerate(zip(coding.formula.variables, coding.levels, strict=True)):
        values = variable.values(covariates)
        if levels or two_valued(values):
            categories[index] = values
        elif (unusual := values != np.median(values)).sum() < fewest:  # they alone decide the slope
            categories[index] = unusual
    cells = {
        ":".join(coding.formula.variables[index].label for index in term): number_patterns(own)
        for term in coding.formula.terms
        if (own := [categories[index] for index in term if index in categories])
    }
    found: dict[str, Bools] = {}
    keep, count = np.ones(len(covariates), bool), None
    while count != (count := keep.sum()):
        for term, cell in cells.items():
            if (small := too_small(np.bincount(cell, keep), fewest)[cell]).any():
                found[term], keep = small | found.get(term, False), keep & ~small
    return found


def refitted(
    fit: Callable[[Cohort], T], cohort: Cohort, coding: Coding, small: Mapping[str, Bools]
) -> T | None:
    """The result of `fit` without those people, or None where the others cannot give one."""
    gone = np.any(list(small.values()), axis=0)
    if not cohort.people.event[~gone].any():
        return None
    remark = (
        f"These files come from a fit without {counted(int(gone.sum()), 'record')} in the smallest "
        f"categories of {listing(small)}, so their numbers differ a little from those printed."
    )
    try:
        return fit(replace(cohort.only(~gone), whole=cohort.whole or coding, notes=(*cohort.notes, remark)))
    except InputError:
        return None


def in_place_of(
    whole: pd.DataFrame, again: pd.DataFrame | None, undetermined: Collection[str]
) -> pd.DataFrame:
    """The rows of `whole` with the second fit's values. Those that it does not determine are flagged."""
    keys = [name for name in ("model", "term", "metric") if name in whole]
    again = whole[:0] if again is None else again
    table = whole[keys].astype(object).merge(again, how="left", on=keys, indicator=True)
    absent = table.pop("_merge") != "both"
    return blanked(table, absent | table["term"].str.removesuffix(":log(t)").isin(undetermined))


def fields_of(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}
