"""The model matrix of a table of areas, and the variances of covariates that are measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Table, numbers
from sae_bridge.formula import Coding, Formula, refuse_collinear
from sae_bridge.notes import doubt, note
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.survey.named_codes import formula_columns

# In ranges of the sampled areas' values: where a prediction is doubtful, and where it is refused.
_FAR_OUTSIDE, _ABSURD = 3, 10


@dataclass(frozen=True)
class Span:
    """What is left of a model matrix when rows are withheld, which may empty a level of a factor.

    Among the remaining rows, each column that is not `kept` is aliased: x[:, ~kept] = x[:, kept] @ aliases.
    """

    kept: Bools
    aliases: Floats

    @classmethod
    def of(cls, x: Floats) -> "Span":
        """As in R's lm, a column is aliased if the earlier ones determine it."""
        norms, kept = np.linalg.norm(x, axis=0), np.zeros(x.shape[1], bool)
        norms[norms == 0] = 1
        triangle = np.asarray(np.linalg.qr(x / norms, mode="r"))
        for k in range(len(kept) if len(x) else 0):
            kept[k] = True
            kept[k] = np.linalg.matrix_rank(triangle[:, kept], 1e-10) == kept.sum()
        if not kept.any():
            raise InputError("No row is left to fit.")
        aliases = np.linalg.lstsq(triangle[:, kept], triangle[:, ~kept])[0]
        aliases[np.abs(aliases) < 1e-8] = 0
        return cls(kept, aliases * norms[~kept] / norms[kept, None])

    def departures(self, x: Floats) -> Floats:
        """How far each row breaks each of those relations. A row that breaks none can be predicted."""
        found = np.abs(x[:, ~self.kept] - x[:, self.kept] @ self.aliases)
        return found * (found > 1e-8 * (np.abs(x[:, self.kept]) @ np.abs(self.aliases)))

    def excludes(self, x: Floats) -> Bools:
        return np.asarray(self.departures(x).any(axis=1))

    def in_full(self, coefficients: pd.DataFrame, terms: Sequence[str]) -> pd.DataFrame:
        """With a row for every term, which is blank where the coefficient is not estimable."""
        estimable = self.kept.copy()
        estimable[self.kept] = ~self.aliases.any(axis=1)
        table = coefficients.set_index("term").reindex(pd.Index(terms, name="term"))
        table.loc[~estimable] = np.nan
        return table.reset_index()


@dataclass(frozen=True)
class AreaMatrix:
    """`errors` holds the variance of each value of `x`. With a `span`, both have only its kept columns.

    `blank` are the rows that the others can't predict once direct estimates are withheld.
    """

    x: Floats
    coding: Coding
    errors: Floats | None
    blank: Bools
    span: Span | None = None

    @property
    def terms(self) -> list[str]:
        names = self.coding.names
        return list(names if self.span is None else compress(names, self.span.kept))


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
    formula: Formula,
    table: Table,
    rows: Rows,
    sampled: Bools,
    variances: Mapping[str, str] | None,
    *,
    withholding: bool,
) -> AreaMatrix:
    """A row that the sampled ones can't predict is refused, or in `withholding` left blank."""
    if not formula.terms and not formula.intercept:
        raise InputError("The formula has no term. For a mean alone, write 'y ~ 1'.")
    frame = _covariates(formula, table, rows)
    x, coding = formula.design(frame)
    errors, blank, span = _errors(coding, table, rows, variances), np.zeros(len(x), bool), None
    if withholding:
        span = Span.of(x[sampled])
        blank = span.excludes(x) | _outside(x, x[sampled], _ABSURD).any(axis=1)
        x, errors = x[:, span.kept], None if errors is None else errors[:, span.kept]
    elif not sampled.all() and sampled.sum() > x.shape[1]:
        for variable, levels in zip(coding.formula.variables, coding.levels, strict=True):
            if levels:
                values = variable.values(frame)
                rows.refuse(
                    ~values.isin(values[sampled]).to_numpy(),
                    f"No sampled area shares the level of {variable.label}",
                    "Merge that level with another, or drop the term.",
                )
        refuse_collinear(x[sampled], coding.names, where=" among the sampled areas")
    matrix = AreaMatrix(x, coding, errors, blank, span)
    if not sampled.all() and sampled.sum() > x.shape[1]:
        _check_extrapolation(matrix, x[sampled], rows)
    if errors is not None and sampled.sum() > x.shape[1]:
        basis, alone = np.linalg.qr(x[sampled])[0], np.zeros(len(x), bool)
        alone[sampled] = np.vecdot(basis, basis) > 1 - 1e-10
        rows.refuse(
            alone,
            "The jackknife of covariate_variance leaves out each area in turn, but a coefficient rests on "
            "one area alone, as when a level has only one. That is so",
            "Merge that level with another, or drop the term.",
        )
    return matrix


def new_rows(
    fitted: AreaMatrix, sampled: Bools, table: Table, rows: Rows, variances: Mapping[str, str] | None
) -> AreaMatrix:
    """Other areas, coded as the fitted ones were."""
    coding, span = fitted.coding, fitted.span
    x, errors = (
        coding.matrix(_covariates(coding.formula, table, rows)),
        _errors(coding, table, rows, variances),
    )
    if span is not None:
        rows.refuse(span.excludes(x), "A coefficient is withheld", "Predict from the whole fit.")
        x, errors = x[:, span.kept], None if errors is None else errors[:, span.kept]
    matrix = AreaMatrix(x, coding, errors, np.zeros(len(x), bool), span)
    _check_extrapolation(matrix, fitted.x[sampled], rows)
    return matrix


def _covariates(formula: Formula, table: Table, rows: Rows) -> pd.DataFrame:
    frame = formula_columns(formula, table)
    frame.index = rows.index()
    return frame


def _outside(x: Floats, seen: Floats, ranges: float) -> Bools:
    """Which values lie beyond those `seen` by more than so many times their range."""
    low, high = seen.min(axis=0), seen.max(axis=0)
    return np.maximum(low - x, x - high) > ranges * (high - low)


def _check_extrapolation(matrix: AreaMatrix, seen: Floats, rows: Rows) -> None:
    x = matrix.x
    far, absurd = (_outside(x, seen, ranges) & ~matrix.blank[:, None] for ranges in (_FAR_OUTSIDE, _ABSURD))
    for k in np.flatnonzero(far.any(axis=0)):
        text = (
            f"{matrix.terms[k]} is {listing((f'{value:g}' for value in x[far[:, k], k]), 3)} for "
            f"{rows.named(far[:, k])}, far outside the sampled areas' {seen[:, k].min():g} to "
            f"{seen[:, k].max():g}."
        )
        if absurd[:, k].any():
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
