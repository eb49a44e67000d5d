"""A cohort's model matrix: checked, standardised, and with equal rows merged."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cohort.cohort import Cohort
from sae_bridge.analyses.survival.cohort.spells import Spells
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import Coding
from sae_bridge.formula.expression import label
from sae_bridge.numeric.grouped import number_patterns, row_blocks
from sae_bridge.survey.design import Sandwich


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A cohort's model matrix. `spells` are its merged rows, with x = (covariates − centre) / scale.

    Person i went to merged row into[i].
    """

    cohort: Cohort
    coding: Coding
    centre: np.ndarray
    scale: np.ndarray
    spells: Spells
    into: np.ndarray
    design: Sandwich | None

    @classmethod
    def of(cls, cohort: Cohort, *, merge: bool = True) -> "ModelMatrix":
        covariates = cohort.covariates
        x, coding = cohort.formula.design(covariates, intercept_column=False)
        _refuse_groups_without_deaths(coding, covariates, cohort.people.event)
        spells, into = replace(cohort.people, x=x), np.arange(len(x))
        if merge and spells.worth_merging():
            spells, into = spells.merged()
        standard, centre, scale = _standardised(spells.x, spells.count / len(x))
        spells = replace(spells, x=standard)
        return cls(cohort, coding, centre, scale, spells, into, cohort.design(into))

    @cached_property
    def without_covariates(self) -> Spells:
        return replace(self.spells, x=self.spells.x[:, :0]).merged()[0]


def _standardised(x: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard scores, stored row by row; then the columns' means and standard deviations."""
    standard, centre, variance = np.empty(x.shape), share @ x, np.zeros(x.shape[1])
    for rows in row_blocks(x):
        standard[rows] = x[rows] - centre
        variance += share[rows] @ standard[rows] ** 2
    standard /= np.sqrt(variance)
    return standard, centre, np.sqrt(variance)


def _refuse_groups_without_deaths(coding: Coding, covariates: pd.DataFrame, died: np.ndarray) -> None:
    """A category with no deaths has an infinite coefficient, or gives all the others one."""
    variables = coding.formula.variables
    for term in coding.formula.terms:
        values = [variables[index].values(covariates) for index in term]
        if all(coding.levels[index] or _two_valued(own) for index, own in zip(term, values, strict=True)):
            cell = number_patterns(values)
            whole = len(term) == 1 or all(coding.levels[index] for index in term)
            if whole and len(empty := np.flatnonzero(np.bincount(cell, died) == 0)):
                first = np.unique(cell, return_index=True)[1][empty]
                names = [
                    ":".join(
                        f"{variables[i].label}[{label(own.iloc[row])}]"
                        for i, own in zip(term, values, strict=True)
                    )
                    for row in first
                ]
                rows = counted(int(np.isin(cell, empty).sum()), "row")
                raise InputError(
                    f"There are no deaths in {listing(names)} ({rows}), so there is no finite estimate. "
                    "Merge each such category with another, or leave those rows out."
                )


def _two_valued(values: pd.Series) -> bool:
    return values.head(100).nunique() <= 2 and values.nunique() == 2
