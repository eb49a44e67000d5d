"""One run of one R script: what it is given, and what it must reproduce."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sae_bridge.formula import Coding, expression
from sae_bridge.formula.expression import Expression
from sae_bridge.formula.expression.transforms import Transform
from sae_bridge.rbridge.tolerances import Tolerance
from sae_bridge.result import AreaResult

NO_PACKAGE = "No R package has this."


@dataclass(frozen=True, eq=False)
class Claim:
    """A published number, or a column of them, that the script must `report` under the same name.

    `labels` name the areas or terms. R's values are matched to them by name where they have names,
    and otherwise by position.
    """

    quantity: str
    values: ArrayLike
    tolerance: Tolerance
    labels: Iterable[object] | None = None

    def rows(self) -> pd.DataFrame:
        """One row a value."""
        values = pd.Series(np.ravel(self.values)).astype("Float64").to_numpy(float, na_value=np.nan)
        unlabelled = [""] if len(values) == 1 else range(1, len(values) + 1)
        return pd.DataFrame(
            {
                "quantity": self.quantity,
                "where": [str(label) for label in (unlabelled if self.labels is None else self.labels)],
                "python": values,
                "relative": float(self.tolerance.relative),
                "absolute": float(self.tolerance.absolute),
            }
        )


@dataclass(frozen=True)
class Headline:
    """The numbers that a reader takes from a result. Unless R compares them all, the verdict opens with that.

    `what` is a plural, such as "estimates by area", and `count` is how many the result has.
    `quantity` names their claim, if they have one.
    """

    what: str
    count: int
    quantity: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """`script` starts from `tables` and `options`, and must reproduce the `claims`.

    It is named without its folder, so no two R files of the package may share a name.
    An option is a number, truth value or text, or a sequence of one of those; None is R's NULL.
    `unchecked` says what the result holds that no claim covers, and why.
    `name` tells apart the checks of a result that has several.
    """

    script: str = "unchecked.R"
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    claims: Sequence[Claim] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    unchecked: Sequence[str] = ()
    headlines: Sequence[Headline] = ()
    name: str = ""


def column_claims(
    table: pd.DataFrame, by: str | Sequence[str], tolerances: Mapping[str, Tolerance], prefix: str = ""
) -> list[Claim]:
    """A claim for each named column, labelled by the columns `by`."""
    labels = row_labels(table, [by] if isinstance(by, str) else by)
    return [Claim(prefix + name, table[name], tolerance, labels) for name, tolerance in tolerances.items()]


def estimates_by_area(table: pd.DataFrame, method: str = "", quantity: str = "estimate") -> Headline:
    """The headline of a table by area, or of its rows by one method."""
    rows = table[table["method"] == method] if method else table
    return Headline(f"{method} estimates by area".lstrip(), rows["estimate"].count(), quantity)


def area_tables(
    areas: pd.DataFrame, covariates: pd.DataFrame | None, neighbours: Any
) -> dict[str, pd.DataFrame]:
    """What is known of the areas apart from the sample. Links are pairs of row numbers."""
    found = {"areas": areas.astype({"area": object})}
    if covariates is not None:
        found["covariates"] = covariates
    if neighbours is not None:
        found["links"] = pd.DataFrame(np.transpose(neighbours.nonzero()) + 1, columns=["from", "to"])
    return found


def key_columns(result: AreaResult, *but: str) -> list[str]:
    """The columns that tell apart the rows of its table, but for those that are fixed in one check."""
    columns = dict.fromkeys(["area", "indicator", "group", *result.about().splits])
    return [name for name in columns if name in result.table and name not in but]


def row_labels(table: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """'Attock | imr | direct'."""
    return [" | ".join(map(str, row)) for row in zip(*(table[key] for key in by), strict=True)]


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
