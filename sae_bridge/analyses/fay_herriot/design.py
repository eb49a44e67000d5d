"""The model matrix of a table of areas, and the variances of covariates that are measured with error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Table, numbers
from sae_bridge.formula import Coding, Formula, refuse_collinear
from sae_bridge.notes import doubt, note
from sae_bridge.survey.named_codes import formula_columns

# In ranges of the sampled areas' values: where a prediction is doubtful, and where it is refused.
_FAR_OUTSIDE, _ABSURD = 3, 10


@dataclass(frozen=True)
class ModelMatrix:
    """`errors` has the shape of `x`, and holds the variance of each of its values."""

    x: np.ndarray
    coding: Coding
    errors: np.ndarray | None


def response_of(formula: Formula) -> str:
    if formula.response is None:
        raise InputError(
            f"The formula needs the direct estimate left of ~, as in 'y ~ {formula.text.strip('~ ')}'."
        )
    if formula.response.expression.op != "column" or formula.response.factor:
        raise InputError(
            f"The left of the formula must be a plain column, not {formula.response.label}, as its variance "
            "must change with it. Use transform=, or compute both as columns."
        )
    if formula.response.label in formula.covariates:
        raise InputError(f"{formula.response.label} is on both sides of the formula. Take it off the right.")
    return formula.response.label


def model_matrix(
    formula: Formula, table: Table, rows: Rows, sampled: np.ndarray, variances: Mapping[str, str] | None
) -> ModelMatrix:
    if not formula.terms and not formula.intercept:
        raise InputError("The formula has no term. For a mean alone, write 'y ~ 1'.")
    frame = _covariates(formula, table, rows)
    x, coding = formula.design(frame)
    if not sampled.all() and sampled.sum() > x.shape[1]:
        for variable, levels in zip(coding.formula.variables, coding.levels, strict=True):
            if levels:
                values = variable.values(frame)
                rows.refuse(
                    ~values.isin(values[sampled]).to_numpy(),
                    f"No sampled area shares the level of {variable.label}",
                    "Merge that level with another, or drop the term.",
                )
        refuse_collinear(x[sampled], coding.names, where=" among the sampled areas")
        _extrapolation(x, x[sampled], coding, rows)
    errors = _errors(coding, table, rows, variances)
    if errors is not None and sampled.sum() > x.shape[1]:
        basis, alone = np.linalg.qr(x[sampled])[0], np.zeros(len(x), bool)
        alone[sampled] = np.vecdot(basis, basis) > 1 - 1e-10
        rows.refuse(
            alone,
            "The jackknife of covariate_variance leaves out each area in turn, but a coefficient rests on "
            "one area alone, as when a level has only one. That is so",
            "Merge that level with another, or drop the term.",
        )
    return ModelMatrix(x, coding, errors)


def new_rows(
    fitted: ModelMatrix, sampled: np.ndarray, table: Table, rows: Rows, variances: Mapping[str, str] | None
) -> ModelMatrix:
    """Other areas, coded as the fitted ones were."""
    coding = fitted.coding
    frame = _covariates(coding.formula, table, rows)
    x = coding.matrix(frame)
    _extrapolation(x, fitted.x[sampled], coding, rows)
    return ModelMatrix(x, coding, _errors(coding, table, rows, variances))


def _covariates(formula: Formula, table: Table, rows: Rows) -> pd.DataFrame:
    frame = formula_columns(formula, table)
    frame.index = rows.index()
    return frame


def _extrapolation(x: np.ndarray, seen: np.ndarray, coding: Coding, rows: Rows) -> None:
    low, high = seen.min(axis=0), seen.max(axis=0)
    beyond = np.maximum(low - x, x - high)
    for k in np.flatnonzero((far := beyond > _FAR_OUTSIDE * (high - low)).any(axis=0)):
        text = (
            f"{coding.names[k]} is {listing((f'{value:g}' for value in x[far[:, k], k]), 3)} for "
            f"{rows.named(far[:, k])}, far outside the sampled areas' {low[k]:g} to {high[k]:g}."
        )
        if beyond[:, k].max() > _ABSURD * (high - low)[k]:
            raise InputError(
                f"{text} If that is a slip, or another unit, correct it. If it is true, no straight line "
                "reaches so far: take the covariate's logarithm or rank, or leave the area out."
            )
        note(doubt(f"{text} The prediction assumes that the straight line holds so far."))


def _errors(
    coding: Coding, table: Table, rows: Rows, variances: Mapping[str, str] | None
) -> np.ndarray | None:
    if not variances:
        return None
    formula, errors = coding.formula, np.zeros((len(table.frame), len(coding.names)))
    for name, column in variances.items():
        if name not in formula.covariates:
            raise InputError(
                f"covariate_variance names {name!r}, which is not on the right of the formula. Give each "
                "covariate with the column of its variances, as in {'x': 'vx'}."
            )
        uses = [
            term
            for term in formula.terms
            if any(name in formula.variables[k].expression.columns() for k in term)
        ]
        variable = formula.variables[uses[0][0]] if len(uses) == 1 and len(uses[0]) == 1 else None
        if variable is None or variable.expression.op != "column" or coding.levels[uses[0][0]] is not None:
            raise InputError(
                f"{name} is measured with error, so it must be a plain number in the formula, and in no "
                "function or interaction. Compute such a term and its variance as columns."
            )
        given = numbers(table, column, "covariate_variance", checked=True)
        rows.refuse(
            ~(given >= 0), f"The variance {column!r} is missing or negative", f"Give 0 where {name} is exact."
        )
        errors[:, coding.terms[variable.label][0]] = given
    return errors
