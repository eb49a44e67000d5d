"""Survival results without what rests on a few people."""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cohort.model_matrix import ModelMatrix
from sae_bridge.formula import INTERCEPT
from sae_bridge.numeric.arrays import Bools, Ints
from sae_bridge.numeric.grouped import number_patterns
from sae_bridge.withholding import Sum, blanked, covered, too_small

_FEWEST_STEPS = 20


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


def hidden_terms(matrix: ModelMatrix, fewest: int) -> set[str]:
    """The coefficients that a category of a few people decides, with their terms.

    Such a category has a leverage of 1 among the categories of its term. If it is the reference, it decides
    all of the term's coefficients, and the intercept.
    """
    coding, spells, hidden = matrix.coding, matrix.spells, set[str]()
    terms = list(zip(coding.terms, map(set, coding.formula.terms), strict=True))
    two_valued = ((spells.x == spells.x.min(axis=0)) | (spells.x == spells.x.max(axis=0))).all(axis=0)
    for term, variables in terms:
        places = [k for other, own in terms if own <= variables for k in coding.terms[other] if two_valued[k]]
        if not places:
            continue
        category = number_patterns(spells.x[:, k] for k in places)
        if (small := too_small(np.bincount(category, spells.count), fewest)).any():
            first = spells.x[np.unique(category, return_index=True)[1]][:, places]
            x = np.column_stack([np.ones(len(first)), first * matrix.scale[places] + matrix.centre[places]])
            effect = np.linalg.pinv(x)
            alone = small & (np.vecdot(x, effect.T) > 1 - 1e-8)
            names = np.array([INTERCEPT, *(coding.names[k] for k in places)])
            hidden |= {
                *names[(np.abs(effect[:, alone]) > 1e-8).any(axis=1)].tolist(),
                *[term] * bool(alone.any()),
            }
    return hidden


def without_terms(result: Any, names: Sequence[str], hidden: set[str]) -> dict[str, pd.DataFrame]:
    """Those of the result's tables that have a row of these terms, or of their products with time."""
    tables = {name: table for name in names if (table := getattr(result, name)) is not None}
    return {name: blanked_terms(table, hidden) for name, table in tables.items() if hidden}


def blanked_terms(table: pd.DataFrame, hidden: set[str]) -> pd.DataFrame:
    return blanked(table, [term.removesuffix(":log(t)") in hidden for term in table["term"]])
