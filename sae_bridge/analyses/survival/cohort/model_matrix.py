"""A cohort's model matrix: checked, standardised, and with equal rows merged."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from sae_bridge.analyses.survival.cohort.cohort import Cohort
from sae_bridge.analyses.survival.cohort.spells import Spells
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import INTERCEPT, Coding
from sae_bridge.formula.expression import label
from sae_bridge.numeric.grouped import number_patterns, row_blocks
from sae_bridge.survey.design import Sandwich


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A cohort's model matrix. `spells` are its merged rows, with x = (covariates − centre) / scale.

    Person i went to merged row into[i]. `undetermined` names the coefficients that the cohort no longer
    determines, once its small groups are left out.
    """

    cohort: Cohort
    coding: Coding
    centre: np.ndarray
    scale: np.ndarray
    spells: Spells
    into: np.ndarray
    design: Sandwich | None
    undetermined: frozenset[str]

    @classmethod
    def of(cls, cohort: Cohort) -> "ModelMatrix":
        covariates = cohort.covariates
        if cohort.whole is None:
            x, coding = cohort.formula.design(covariates, intercept_column=False)
            undetermined: frozenset[str] = frozenset()
        else:
            x, coding, undetermined = _of_full_rank(cohort.whole.matrix(covariates), cohort.whole)
        _refuse_groups_without_deaths(coding, covariates, cohort.people.event)
        spells, into = replace(cohort.people, x=x), np.arange(len(x))
        if "frailty" not in cohort.records.columns and spells.worth_merging():
            spells, into = spells.merged()
        standard, centre, scale = _standardised(spells.x, spells.count / len(x))
        spells = replace(spells, x=standard)
        return cls(cohort, coding, centre, scale, spells, into, cohort.design(into), undetermined)

    @cached_property
    def without_covariates(self) -> Spells:
        return replace(self.spells, x=self.spells.x[:, :0]).merged()[0]


def _of_full_rank(x: np.ndarray, coding: Coding) -> tuple[np.ndarray, Coding, frozenset[str]]:
    """Without the last column of each collinear set; and the coefficients that are not estimable.

    Those are the ones with a part in the null space of the model matrix.
    """
    peak = abs(x).max(axis=0)
    scaled = np.column_stack([np.ones(len(x)), x / np.where(peak > 0, peak, 1)])
    null = null_space(np.linalg.qr(scaled, mode="r"), rcond=1e-10)
    undetermined = frozenset(compress((INTERCEPT, *coding.names), (abs(null) > 1e-6).any(axis=1)))
    kept = list(range(x.shape[1]))
    while null.size:
        last = np.flatnonzero((abs(null) > 1e-6).any(axis=1))[-1]
        kept.remove(last - 1)
        null = null @ null_space(null[[last]])
    terms = {term: tuple(kept.index(k) for k in own if k in kept) for term, own in coding.terms.items()}
    coding = replace(
        coding,
        columns=tuple(coding.columns[k] for k in kept),
        names=tuple(coding.names[k] for k in kept),
        terms={term: own for term, own in terms.items() if own},
    )
    return x[:, kept], coding, undetermined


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
        if all(coding.levels[index] or two_valued(own) for index, own in zip(term, values, strict=True)):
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


def two_valued(values: pd.Series) -> bool:
    return values.head(100).nunique() <= 2 and values.nunique() == 2
