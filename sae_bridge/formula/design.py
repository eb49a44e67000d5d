"""From a formula and rows to a model matrix, with R's columns in R's order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import expression
from sae_bridge.formula.collinearity import INTERCEPT, refuse_collinear
from sae_bridge.formula.expression.columns import named_rows, refuse_undefined, require_columns
from sae_bridge.formula.expression.transforms import Transform
from sae_bridge.formula.variable import Variable

MOST_COEFFICIENTS = 1000
Piece = tuple[int, str | int]  # a variable's index, and its level or the number of its column


@dataclass(frozen=True)
class Coding:
    """How rows become a model matrix. It is fixed by the fitted rows, and then applies to any others.

    `columns` gives each matrix column as a product of pieces; the
    intercept is the empty product. `terms` maps each term, less the intercept, to its columns.
    """

    formula: "Formula"
    levels: tuple[tuple[str, ...] | None, ...]
    columns: tuple[tuple[Piece, ...], ...]
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]

    def matrix(self, data: pd.DataFrame) -> np.ndarray:
        """The model matrix of these rows, which must be complete."""
        self.formula.require_complete(data)
        pieces: dict[Piece, np.ndarray] = {}
        for index, (variable, levels) in enumerate(zip(self.formula.variables, self.levels, strict=True)):
            if levels is None:
                pieces |= {(index, k): column for k, column in enumerate(variable.matrix(data).T)}
                continue
            codes, found = expression.categories(variable.values(data))
            if unknown := [level for level in found if level not in levels]:
                raise InputError(
                    f"{variable.label} has a level that the model was not fitted on: {listing(unknown)}. "
                    f"Use one of {listing(levels, 10)}."
                )
            for level in levels:
                pieces[index, level] = codes == (found.index(level) if level in found else -1)
        matrix = np.ones((len(data), len(self.columns)), order="F")
        with np.errstate(all="ignore"):
            for position, column in enumerate(self.columns):
                for piece in column:
                    matrix[:, position] *= pieces[piece]
                if len(column) > 1:
                    refuse_undefined(self.names[position], data, ~np.isfinite(matrix[:, position]))
        return matrix


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each term holds the indices of its variables.

    `fitted_rows` labels the rows that fixed its centres, breaks, knots and polynomials, if it has any.
    """

    text: str
    response: Variable | None
    variables: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]
    intercept: bool
    fitted_rows: pd.Index | None = field(default=None, compare=False, repr=False)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The data columns that the right side names."""
        return tuple(dict.fromkeys(name for v in self.variables for name in v.expression.columns()))

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that either side names."""
        left = self.response.expression.columns() if self.response else ()
        return tuple(dict.fromkeys([*left, *self.covariates]))

    @property
    def categories(self) -> tuple[str, ...]:
        """The data columns that are used as labels, even if they look like numbers."""
        factors = [v.expression.value for v in self.variables if v.factor and v.expression.op == "column"]
        compared = [name for v in self.variables for name in v.expression.text_columns()]
        return tuple(dict.fromkeys(factors + compared))

    def fitted(self, data: pd.DataFrame) -> "Formula":
        """With scale, cut, poly and ns fixed by these rows, unless they already are.

        R fixes them before it drops incomplete rows, so a caller that drops rows calls this first.
        """
        require_columns(data, self.covariates)
        if self.fitted_rows is None and "meanings" in data.attrs:
            left, *own = (
                v and replace(v, expression=v.expression.resolved(data))
                for v in (self.response, *self.variables)
            )
            if (resolved := replace(self, response=left, variables=tuple(filter(None, own)))) != self:
                return resolved.fitted(data)
        nodes = (node for variable in self.variables for node in variable.expression.nodes())
        if self.fitted_rows is not None or not any(isinstance(node.value, Transform) for node in nodes):
            return self
        variables = tuple(replace(v, expression=v.expression.fitted(data)) for v in self.variables)
        return replace(self, variables=variables, fitted_rows=data.index)

    def missing(self, data: pd.DataFrame) -> np.ndarray:
        """Which rows lack the value of a term. A term such as is.na(x) has one where x has none."""
        gaps = np.zeros(len(data), dtype=bool)
        for variable in self.variables:
            gaps |= variable.expression.missing(data)
        return gaps

    def lacking(self, data: pd.DataFrame) -> list[str]:
        """What those rows lack: columns, or the term itself where a value lies outside its breaks."""
        return list(dict.fromkeys(name for name, _ in self._gaps(data)))

    def require_complete(self, data: pd.DataFrame) -> None:
        for name, gaps in self._gaps(data):
            if name in self.covariates:
                raise InputError(
                    f"Column {name!r} is missing in {named_rows(data, gaps)}. Fill those in, leave them out, "
                    "or drop the term."
                )
            raise InputError(
                f"{name} has no value in {named_rows(data, gaps)}. Change the term. A cut has none outside "
                "its breaks, nor at the outermost break without include.lowest=TRUE."
            )

    def _gaps(self, data: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
        for variable in self.variables:
            if not (unexplained := variable.expression.missing(data)).any():
                continue
            lost = unexplained.copy()
            for name in variable.expression.columns():
                if (gaps := lost & expression.is_missing(data[name])).any():
                    unexplained = unexplained & ~gaps
                    yield name, gaps
            if unexplained.any():
                yield variable.label, unexplained

    def design(self, data: pd.DataFrame, *, intercept_column: bool = True) -> tuple[np.ndarray, Coding]:
        """The model matrix of complete rows, and its coding. Collinear terms are refused.

        Without `intercept_column` (Cox), factors are coded as if there were one, whatever the formula says.
        """
        if not len(data):
            raise InputError("There are no rows to fit the formula on.")
        formula = self.fitted(data)
        formula.require_complete(data)
        levels = tuple(variable.levels(data) for variable in formula.variables)
        columns: list[tuple[Piece, ...]] = [()] * (self.intercept and intercept_column)
        factors = list(self._pieces(levels, spanned=self.intercept or not intercept_column))
        sizes = [prod(map(len, choices)) for _, choices in factors]
        if (size := len(columns) + sum(sizes)) > min(len(data), MOST_COEFFICIENTS):
            room = (
                f" for {counted(len(data), 'row')}"
                if size > len(data)
                else f", and the limit is {MOST_COEFFICIENTS:,}"
            )
            raise InputError(
                f"The formula has {size:,} coefficients{room}; {factors[sizes.index(max(sizes))][0]} has the "
                "most. Use fewer terms or levels."
            )
        terms = {}
        for (label, choices), width in zip(factors, sizes, strict=True):
            terms[label] = tuple(range(len(columns), len(columns) + width))
            columns += [column[::-1] for column in product(*choices[::-1])]
        names = tuple(":".join(self._name(*piece) for piece in column) or INTERCEPT for column in columns)
        coding = Coding(formula, levels, tuple(columns), names, terms)
        matrix = coding.matrix(data)
        refuse_collinear(matrix, names, implied_intercept=not intercept_column)
        return matrix, coding

    def _pieces(
        self, levels: Sequence[tuple[str, ...] | None], spanned: bool
    ) -> Iterator[tuple[str, list[list[Piece]]]]:
        """Each term's label, and the pieces of each of its variables. `spanned`: a mean is already fitted."""
        members = [set(term) for term in self.terms]
        for position, term in enumerate(self.terms):
            choices: list[list[Piece]] = []
            for index in term:
                if (own := levels[index]) is None:
                    choices.append([(index, k) for k in range(self.variables[index].width)])
                    continue
                # A factor loses its reference level only where the model already holds the term without it.
                rest = members[position] - {index}
                contrast = spanned and (not rest or any(rest <= earlier for earlier in members[:position]))
                spanned = True
                choices.append([(index, level) for level in own[contrast:]])
            yield ":".join(self.variables[index].label for index in term), choices

    def _name(self, index: int, part: str | int) -> str:
        variable = self.variables[index]
        if isinstance(part, str):
            return f"{variable.label}[{part}]"
        return variable.label + (str(part + 1) if variable.width > 1 else "")
