"""From a formula's variables and rows to a model matrix of full rank, with R's columns in R's order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing, suggestion
from sae_bridge.formula import expression
from sae_bridge.formula.expression import Expression
from sae_bridge.formula.expression.columns import named_rows, refuse_undefined, require_columns
from sae_bridge.formula.expression.transforms import Transform
from sae_bridge.formula.expression.tree import BASES

MOST_COEFFICIENTS = 1000
Piece = tuple[int, str | int]  # a variable's index, and its level or the number of its column
INTERCEPT = "Intercept"
_COLLINEAR = 1e-7  # the share of a column's length that the earlier ones must leave, as in R's lm
_BLOCK_ROWS = 8192


@dataclass(frozen=True)
class Variable:
    """What a formula adds or multiplies: a column, a function of columns, or a factor."""

    label: str
    expression: Expression
    factor: bool = False
    reference: str | None = None

    @property
    def width(self) -> int:
        """Its number of columns, if it is no factor."""
        return self.expression.value.width if self.expression.op in BASES else 1

    def numbers(self, data: pd.DataFrame) -> np.ndarray:
        """Finite values. For poly and ns, those of the argument."""
        values = self.expression.numbers(data)
        refuse_undefined(self.label, data, np.isnan(values))
        return values

    def matrix(self, data: pd.DataFrame) -> np.ndarray:
        """Its columns, if it is no factor."""
        values = self.numbers(data)
        if self.expression.op not in BASES:
            return values[:, None]
        with np.errstate(all="ignore"):
            basis = self.expression.fitted(data).learnt.apply(values)
        refuse_undefined(self.label, data, ~np.isfinite(basis).all(axis=1))
        return basis

    def values(self, data: pd.DataFrame) -> pd.Series:
        """Numbers or categories, for complete rows."""
        values = self.expression.series(data)
        if self.expression.op != "column":
            undefined = ~np.isfinite(values) if values.dtype.kind == "f" else values.isna()
            refuse_undefined(self.label, data, np.asarray(undefined))
        return values

    def levels(self, data: pd.DataFrame) -> tuple[str, ...] | None:
        """The levels, reference first, or None for a number."""
        values = self.values(data)
        if not self.factor and not _holds_categories(values):
            return None
        levels = expression.categories(values)[1]
        if len(levels) < 2:
            raise InputError(
                f"{self.label} is {listing(levels)} in every row used. Take it out of the formula."
            )
        if self.reference is None:
            return levels
        if self.reference not in levels:
            raise InputError(
                f"{self.label} has no level {self.reference!r} in the rows used."
                f"{suggestion(self.reference, levels)} Choose ref from: {listing(levels, 10)}."
            )
        return (self.reference, *(level for level in levels if level != self.reference))


def _holds_categories(values: pd.Series) -> bool:
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return True
    if values.dtype.kind in "fiu":
        return False
    if values.dtype.kind != "O":
        raise InputError(
            f"Column {values.name!r} holds {values.dtype}. Turn it into numbers, or use factor()."
        )
    distinct = pd.Series(values.unique(), dtype=object)
    if all(isinstance(value, bool | np.bool_) for value in distinct):
        return True
    # Numbers with a stray word among them must be refused as numbers, not fitted as dozens of levels.
    numeric = pd.to_numeric(distinct, errors="coerce").notna()
    text = all(isinstance(value, str) for value in distinct)
    return text and not (numeric.sum() > 10 and numeric.mean() > 0.5 and not numeric.all())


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
        columns: list[tuple[Piece, ...]] = [()] if self.intercept and intercept_column else []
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


def _surely_independent(x: np.ndarray, *, centred: bool) -> bool:
    """From cross-products, which need no copy of a large matrix but cannot resolve a near miss."""
    if not x.size:
        return False
    with np.errstate(all="ignore"):
        centre, gram = x.mean(axis=0) * centred, np.zeros((x.shape[1], x.shape[1]))
        for start in range(0, len(x), _BLOCK_ROWS):
            block = x[start : start + _BLOCK_ROWS] - centre
            gram += block.T @ block
        lengths = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(lengths, lengths)
        varied = lengths > np.maximum(1e-6 * np.sqrt(len(x)) * abs(centre), 1e-100)
    return bool(varied.all() and np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > 1e-8)


def refuse_collinear(
    matrix: np.ndarray, names: Sequence[str], *, implied_intercept: bool = False, where: str = ""
) -> None:
    """Name the first column that the earlier ones determine. `where` says which rows these are."""
    if not matrix.shape[1]:
        return
    first = int(names[0] == INTERCEPT)
    if _surely_independent(matrix[:, first:], centred=bool(first or implied_intercept)):
        return
    peak = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(peak > 0, peak, 1)
    if first or implied_intercept:
        # Centred, so that a covariate far from zero is not taken for the intercept.
        scaled, names = scaled[:, first:] - scaled[:, first:].mean(axis=0), names[first:]
    lengths = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
    if (flat := lengths <= 1e-13 * np.sqrt(len(matrix))).any():
        raise InputError(
            f"The term {names[int(flat.argmax())]} is the same in every row{where}, so it is collinear and "
            "its effect cannot be estimated. Take it out, or merge its levels."
        )
    triangle = np.asarray(np.linalg.qr(scaled / lengths, mode="r"))
    left = np.zeros(len(names))
    left[: len(triangle)] = np.abs(np.diag(triangle))
    if (left < _COLLINEAR).any():
        k = int((left < _COLLINEAR).argmax())
        weights = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        partners = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-6]
        raise InputError(
            f"The term {names[k]} is collinear with {listing(partners)}{where}, so their effects cannot be "
            "told apart. Take one of them out."
        )
