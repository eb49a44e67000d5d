"""Model formulas: formulaic expands the terms, and the columns are coded and ordered as R does."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge import expression
from sae_bridge.errors import InputError, counted, listing, suggestion
from sae_bridge.expression import Expression, Token

INTERCEPT = "Intercept"
_COLLINEAR = 1e-7  # the share of a column's length that the earlier ones must leave, as in R's lm


@dataclass(frozen=True)
class Variable:
    """What a formula adds or multiplies: a column, a function of columns, or a factor."""

    label: str
    expression: Expression
    factor: bool = False
    reference: str | None = None

    def numbers(self, data: pd.DataFrame) -> np.ndarray:
        """Finite values."""
        values = self.expression.evaluate(data)
        bad = ~np.isfinite(values)
        if bad.any():
            raise InputError(
                f"{self.label} is infinite or undefined in {counted(int(bad.sum()), 'row')} "
                f"({_rows(data, bad)}). Correct those values, or change the term."
            )
        return values

    def values(self, data: pd.DataFrame) -> pd.Series:
        if self.expression.op == "column":
            return data[self.expression.value]
        return pd.Series(self.numbers(data))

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


@dataclass(frozen=True)
class Coding:
    """How rows become a model matrix. It is fixed by the fitted rows, and then applies to any others.

    `columns` gives each matrix column as a product of (variable's index, level or None); the
    intercept is the empty product. `terms` maps each term, less the intercept, to its columns.
    """

    formula: "Formula"
    levels: tuple[tuple[str, ...] | None, ...]
    columns: tuple[tuple[tuple[int, str | None], ...], ...]
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]

    def matrix(self, data: pd.DataFrame) -> np.ndarray:
        """The model matrix of these rows, which must be complete."""
        self.formula.require_complete(data)
        pieces: dict[tuple[int, str | None], np.ndarray] = {}
        for index, (variable, levels) in enumerate(zip(self.formula.variables, self.levels, strict=True)):
            if levels is None:
                pieces[index, None] = variable.numbers(data)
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
        for position, column in enumerate(self.columns):
            for piece in column:
                matrix[:, position] *= pieces[piece]
        return matrix


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each term holds the indices of its variables."""

    text: str
    response: Variable | None
    variables: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]
    intercept: bool

    @property
    def covariates(self) -> tuple[str, ...]:
        """The data columns that the right side names."""
        return tuple(dict.fromkeys(name for v in self.variables for name in v.expression.columns()))

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that either side names."""
        left = self.response.expression.columns() if self.response else ()
        return tuple(dict.fromkeys([*left, *self.covariates]))

    def missing(self, data: pd.DataFrame) -> np.ndarray:
        """Which rows lack a covariate."""
        return _missing(data, self.covariates)

    def require_complete(self, data: pd.DataFrame) -> None:
        for name in self.covariates:
            if (gaps := _missing(data, [name])).any():
                raise InputError(
                    f"Column {name!r} is missing in {counted(int(gaps.sum()), 'row')} "
                    f"({_rows(data, gaps)}). Fill those in, leave them out, or drop the term."
                )

    def design(self, data: pd.DataFrame, *, intercept_column: bool = True) -> tuple[np.ndarray, Coding]:
        """The model matrix of complete rows, and its coding. Collinear terms are refused.

        Without `intercept_column` (Cox), factors are coded as if there were one, whatever the formula says.
        """
        if not len(data):
            raise InputError("There are no rows to fit the formula on.")
        self.require_complete(data)
        levels = tuple(variable.levels(data) for variable in self.variables)
        columns: list[tuple[tuple[int, str | None], ...]] = [()] * (self.intercept and intercept_column)
        spanned = self.intercept or not intercept_column
        terms = {}
        for position, term in enumerate(self.terms):
            choices: list[Sequence[tuple[int, str | None]]] = []
            for index in term:
                own, rest = levels[index], set(term) - {index}
                # A factor loses its reference level only where the model already holds the term without it.
                contrast = not rest or any(rest <= set(earlier) for earlier in self.terms[:position])
                if own and not spanned:
                    contrast, spanned = False, True
                choices.append([(index, level) for level in own[contrast:]] if own else [(index, None)])
            added = [column[::-1] for column in product(*choices[::-1])]
            label = ":".join(self.variables[index].label for index in term)
            terms[label] = tuple(range(len(columns), len(columns) + len(added)))
            columns += added
        if len(columns) > len(data):
            raise InputError(
                f"The formula has {len(columns):,} coefficients for {counted(len(data), 'row')}; "
                f"{max(terms, key=lambda label: len(terms[label]))} has the most. Use fewer terms or levels."
            )
        names = tuple(":".join(self._name(*piece) for piece in column) or INTERCEPT for column in columns)
        coding = Coding(self, levels, tuple(columns), names, terms)
        matrix = coding.matrix(data)
        refuse_collinear(matrix, names, implied_intercept=not intercept_column)
        return matrix, coding

    def _name(self, index: int, level: str | None) -> str:
        return self.variables[index].label + ("" if level is None else f"[{level}]")


def parse_formula(text: str) -> Formula:
    """Read 'y ~ x + factor(g)', '~ x' or 'x'. No data is needed."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The formula must be text such as 'y ~ x + factor(g)', not {text!r:.60}.")
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    from formulaic import Formula as Algebra
    from formulaic.errors import FormulaicError

    parts = expression.tokens(text)
    tildes = [index for index, part in enumerate(parts) if part.text == "~"]
    left, right = (parts[: tildes[0]], parts[tildes[0] + 1 :]) if tildes else ([], parts)
    unreadable = InputError(
        f"Cannot read the formula {text!r}. Join terms with +, : or *, as in 'y ~ x + factor(g)'. Put "
        "arithmetic inside I(...), and a column name with spaces or signs in `backticks`."
    )
    # formulaic sees only stand-ins, so it has nothing of the user's to evaluate.
    found: dict[tuple[Expression, bool, str | None], Variable] = {}
    words, start = [], 0
    while start < len(right):
        part, end = right[start], _variable_end(right, start)
        if part.kind in ("name", "quoted") or part.text == "{":
            variable = _variable(right[start:end], text)
            key = (variable.expression, variable.factor, variable.reference)
            found.setdefault(key, variable)
            words.append(f"v{list(found).index(key)}")
        elif part.text in ("+", "-", "*", ":", "/", "^", "**", "(", ")") or part.text.isdecimal():
            words.append(part.text)
        else:
            raise unreadable
        start = end
    try:
        algebra: Any = Algebra(" ".join(words))
        expanded = [[factor.expr for factor in term.factors] for term in algebra]
        indices = [sorted(int(name.removeprefix("v")) for name in t) for t in expanded if t != ["1"]]
    except (FormulaicError, ValueError, TypeError, RecursionError):
        raise unreadable from None
    if not words or any(t != ["1"] and not all(name[0] == "v" for name in t) for t in expanded):
        raise unreadable
    used = sorted({index for term in indices for index in term})
    variables = tuple(list(found.values())[index] for index in used)
    labels = [variable.label for variable in variables]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"{twice[0]} is in the formula in two codings. Write it the same way each time.")
    terms = tuple(tuple(map(used.index, term)) for term in sorted(indices, key=len))
    return Formula(text, _variable(left, text) if left else None, variables, terms, ["1"] in expanded)


def _variable_end(parts: list[Token], start: int) -> int:
    """Just past the bracket that closes a call or a brace; else just past this token."""
    call = parts[start].kind == "name" and [part.text for part in parts[start + 1 : start + 2]] == ["("]
    if not call and parts[start].text != "{":
        return start + 1
    depth = 0
    for index in range(start + call, len(parts)):
        depth += (parts[index].text in ("(", "{")) - (parts[index].text in (")", "}"))
        if not depth:
            return index + 1
    return len(parts)


def _variable(parts: list[Token], text: str) -> Variable:
    written = text[parts[0].start : parts[-1].end]
    tree, factor, reference = expression.parse(parts, written)
    if not any(True for _ in tree.columns()):
        raise InputError(f"{written} in the formula names no column. Take it out.")
    return Variable(tree.value if tree.op == "column" else written, tree, factor, reference)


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


def _require_columns(data: pd.DataFrame, names: Sequence[str]) -> None:
    for name in names:
        if name not in data.columns:
            raise InputError(
                f"The formula names {name!r}, which is not a column.{suggestion(name, data.columns)} "
                f"The columns are {listing(data.columns, 12)}."
            )
        if not data.columns.is_unique and list(data.columns).count(name) > 1:
            raise InputError(f"Two columns are named {name!r}. Rename one.")


def _missing(data: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    _require_columns(data, names)
    gaps = np.zeros(len(data), dtype=bool)
    for name in names:
        gaps |= expression.is_missing(data[name])
    return gaps


def _rows(data: pd.DataFrame, chosen: np.ndarray) -> str:
    """Rows by their labels where the index is named (area, say), else counted from 1."""
    if data.index.name is not None:
        return f"{data.index.name} {listing(data.index[chosen])}"
    return f"row {listing(data.index[chosen] + 1 if data.index.dtype.kind == 'i' else data.index[chosen])}"


def refuse_collinear(
    matrix: np.ndarray, names: Sequence[str], *, implied_intercept: bool = False, where: str = ""
) -> None:
    """Name the first column that the earlier ones determine. `where` says which rows these are."""
    if not matrix.shape[1]:
        return
    peak = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(peak > 0, peak, 1)
    first = int(names[0] == INTERCEPT)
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
