"""A formula as tables, from which r/terms.R builds R's own model matrix without reading any code."""

from typing import Any

import pandas as pd

from sae_bridge import expression
from sae_bridge.formula import Coding


def formula_tables(coding: Coding, data: pd.DataFrame, name: str = "formula") -> dict[str, pd.DataFrame]:
    """The formula's structure, and the columns of `data` that it names, for `read_formula(name)`."""
    formula = coding.formula
    steps: list[dict[str, Any]] = []

    def add(node: expression.Expression) -> int:
        operands = dict(zip(("first", "second"), map(add, node.args), strict=False))
        value = {"number": float(node.value)} if node.op == "number" else {"text": node.value}
        steps.append({"op": node.op, **value, **operands})
        return len(steps)

    variables = [
        (
            variable.label,
            add(variable.expression),
            "number" if levels is None else "factor",
            variable.reference,
        )
        for variable, levels in zip(formula.variables, coding.levels, strict=True)
    ]
    if formula.response:
        variables.append((formula.response.label, add(formula.response.expression), "response", None))
    terms = [(number, index + 1) for number, term in enumerate(formula.terms, start=1) for index in term]
    columns = {column: _plain(data[column]) for column in formula.columns}
    return {
        # The first column keeps the number of rows where the formula names nothing.
        f"{name}_data": pd.DataFrame({"": range(1, len(data) + 1), **columns}),
        f"{name}_steps": pd.DataFrame(steps, columns=["op", "number", "text", "first", "second"]),
        f"{name}_variables": pd.DataFrame(variables, columns=["label", "step", "kind", "reference"]),
        f"{name}_terms": pd.DataFrame([(0, 0)] * formula.intercept + terms, columns=["term", "variable"]),
    }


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
