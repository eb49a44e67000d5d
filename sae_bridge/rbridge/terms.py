"""A formula as tables, from which terms.R builds R's own model matrix without reading any code."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.formula import Coding, expression
from sae_bridge.formula.expression import Expression
from sae_bridge.formula.expression.transforms import Transform


def formula_tables(coding: Coding, data: pd.DataFrame, name: str = "formula") -> dict[str, pd.DataFrame]:
    """The formula's structure, and the columns of `data` that it names, for `read_formula(name)`."""
    formula = coding.formula
    steps: list[dict[str, Any]] = []
    variables = [
        (v.label, _add(v.expression, steps), "number" if levels is None else "factor", v.reference)
        for v, levels in zip(formula.variables, coding.levels, strict=True)
    ]
    if formula.response:
        variables.append((formula.response.label, _add(formula.response.expression, steps), "response", None))
    terms = [(number, index + 1) for number, term in enumerate(formula.terms, start=1) for index in term]
    return _tables(name, steps, data, formula.columns, formula.fitted_rows) | {
        f"{name}_variables": pd.DataFrame(variables, columns=["label", "step", "kind", "reference"]),
        f"{name}_terms": pd.DataFrame(
            [(0, 0), *terms] if formula.intercept else terms, columns=["term", "variable"]
        ),
    }


def expression_tables(tree: Expression, data: pd.DataFrame, name: str) -> dict[str, pd.DataFrame]:
    """An expression, and the columns of `data` that it names, for `read_expression(name)`."""
    steps: list[dict[str, Any]] = []
    _add(tree, steps)
    return _tables(name, steps, data, tree.columns(), None)


def _tables(
    name: str,
    steps: list[dict[str, Any]],
    data: pd.DataFrame,
    columns: Iterable[str],
    fitted: pd.Index | None,
) -> dict[str, pd.DataFrame]:
    # The first column marks the rows from which R is to choose centres, breaks, knots and polynomials.
    chosen = np.ones(len(data), dtype=bool) if fitted is None else data.index.isin(fitted)
    fields = ["op", "number", "text", "first", "second", "third", "of", "argument"]
    return {
        f"{name}_data": pd.DataFrame({"": chosen, **{column: _plain(data[column]) for column in columns}}),
        f"{name}_steps": pd.DataFrame(steps, columns=fields),
    }


def _add(node: Expression, steps: list[dict[str, Any]]) -> int:
    """Append a step after its operands, and return its number. Each fixed value is a row `of` that step."""
    operands = dict(zip(("first", "second", "third"), [_add(arg, steps) for arg in node.args], strict=False))
    steps.append({"op": node.op, **({} if node.args else _cell(node.value)), **operands})
    number = len(steps)
    arguments = {"table": node.value} if node.op == "%in%" else {}
    if isinstance(node.value, Transform):
        # Only the arguments in the formula. R finds the centres and knots for itself.
        arguments = {key: value for key, value in asdict(node.value).items() if not key.startswith("_")}
    for key, values in arguments.items():
        for value in values if isinstance(values, tuple) else (values,):
            kind = "logical" if isinstance(value, bool) else "value"
            steps.append({"op": kind, **_cell(value), "of": number, "argument": key.replace("_", ".")})
    return number


def _cell(value: Any) -> dict[str, Any]:
    return {"text": value} if value is None or isinstance(value, str) else {"number": float(value)}


def _plain(values: pd.Series) -> pd.Series:
    """Blank cells become missing. Text gets its order here, as R's own would depend on the locale."""
    values = values.reset_index(drop=True)
    if values.dtype.kind in "fiub":
        return values
    values = values.mask(expression.is_missing(values))
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = tuple(dict.fromkeys(map(expression.label, values.cat.categories)))
    else:
        order = expression.categories(values)[1]
    labels = values.astype(object).map(expression.label, na_action="ignore")
    return pd.Series(pd.Categorical(labels, order))
