"""One variable of a formula, and its values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing, suggestion
from sae_bridge.formula import expression
from sae_bridge.formula.expression import Expression
from sae_bridge.formula.expression.columns import refuse_undefined
from sae_bridge.formula.expression.tree import BASES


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
