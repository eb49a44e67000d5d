"""A parsed expression, and its value in each row under R's logic of missing values."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing, suggestion
from sae_bridge.formula.expression.columns import (
    categories,
    is_missing,
    label,
    numbers,
    refuse_undefined,
    require_columns,
)
from sae_bridge.formula.expression.transforms import Cut, Transform

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "logit": lambda p: np.log(p / (1 - p)),
    "I": lambda x: x,
}
BASES = ("poly", "ns")
SEARCHES = ("==", "!=", "%in%")
_REVERSED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
# How many of an operation's arguments are true or false.
_TESTS = {"&": 2, "|": 2, "!": 1, "ifelse": 1}


def _compared(test: Callable[..., Any]) -> Callable[..., np.ndarray]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _not(a: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(a), np.nan, a == 0)


def _and(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """False and anything is false, even if that thing is unknown."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


_CONDITIONS: dict[str, Callable[..., Any]] = {
    "<": _compared(np.less),
    "<=": _compared(np.less_equal),
    ">": _compared(np.greater),
    ">=": _compared(np.greater_equal),
    "==": _compared(np.equal),
    "!=": _compared(np.not_equal),
    "&": _and,
    "|": lambda a, b: _not(_and(_not(a), _not(b))),
    "!": _not,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **_CONDITIONS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
}


def _as_held(members: tuple[Any, ...], values: pd.Series, known: Mapping[str, Any]) -> tuple[Any, ...]:
    """Codes for a column of numbers, and labels for one of categories. Letter case does not matter."""
    numeric = values.dtype.kind in "iuf"
    if values.dtype.kind == "b" or not (known or any(isinstance(member, str) for member in members)):
        return members
    levels = () if numeric else categories(values)[1]
    # Labels that are themselves numbers are the values.
    counts = bool(levels) and all(level.lstrip("-").replace(".", "").isdecimal() for level in levels)

    def held(member: Any) -> Any:
        if member is None or label(member) in levels or ((numeric or counts) and not isinstance(member, str)):
            return member
        text = label(member)
        texts = [text] if text in known else [t for t, code in known.items() if label(code) == text]
        texts = texts or [t for t in dict.fromkeys([*known, *levels]) if t.casefold() == text.casefold()]
        if len(texts) != 1:
            return member
        code = known.get(texts[0], texts[0])
        if numeric:
            return member if isinstance(code, str) else float(code)
        return code if code in levels and texts[0] not in levels else texts[0]

    found = tuple(map(held, members))
    if any(isinstance(member, str) for member in found):
        return tuple(None if member is None else label(member) for member in found)
    return found


@dataclass(frozen=True)
class Expression:
    """A column, a number, a text, or an operation on other expressions.

    The `value` of `%in%` is its set, with None for NA. That of scale, cut, poly and ns is the transform as it
    was written, and `learnt` is that transform once it is fitted.
    """

    op: str
    value: Any = None
    args: tuple["Expression", ...] = ()
    written: str = field(default="", compare=False)
    learnt: Any = field(default=None, compare=False)

    def nodes(self) -> Iterator["Expression"]:
        yield self
        for arg in self.args:
            yield from arg.nodes()

    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.nodes() if node.op == "column"))

    def text_columns(self) -> tuple[str, ...]:
        """The columns that are compared with text."""
        searched = (sought[0] for node in self.nodes() if (sought := node._sought()))
        return tuple(dict.fromkeys(node.value for node in searched if node.op == "column"))

    def uses(self, name: str) -> list["Expression"]:
        """The operations that take a column, once for each time that they do."""
        return [node for node in self.nodes() for arg in node.args if arg == Expression("column", name)]

    def tested(self) -> list[str]:
        """The columns that stand for true or false by themselves, once for each time that they do."""
        tests = (arg for node in self.nodes() for arg in node.args[: _TESTS.get(node.op, 0)])
        return [arg.value for arg in tests if arg.op == "column"]

    def named(self, name: str) -> list[Any]:
        """The numbers and texts for which a column is searched, by ==, != or %in%."""
        searches = (found for node in self.nodes() if (found := node._searched()))
        return [member for column, members in searches if column == name for member in members]

    def bounds(self, name: str) -> list[tuple[Callable[..., Any], float]]:
        """Each test of a column against a number by <, <=, > or >=, with the column on the left."""
        found = []
        for use in self.uses(name):
            if use.op in _REVERSED:
                left, right = use.args
                op, other = (use.op, right) if left.value == name else (_REVERSED[use.op], left)
                if (limit := other._constant()) is not None:
                    found.append((_CONDITIONS[op], limit))
        return found

    def _constant(self) -> float | None:
        if self.op == "negate" and self.args[0].op == "number":
            return -self.args[0].value
        return self.value if self.op == "number" else None

    def never_meeting(self, name: str, code: float) -> "Expression":
        """With each comparison of a column false where it holds this code, and != true."""
        column = Expression("column", name, (), name)
        node = replace(self, args=tuple([arg.never_meeting(name, code) for arg in self.args]))
        if column not in self.args or self.op not in (*_REVERSED, *SEARCHES):
            return node
        join, test = ("|", "==") if self.op == "!=" else ("&", "!=")
        guard = Expression(test, None, (column, Expression("number", code)))
        return Expression(join, None, (node, guard), self.written)

    def _searched(self) -> tuple[str, tuple[Any, ...]] | None:
        if self.op == "%in%" and self.args[0].op == "column":
            return self.args[0].value, self.value
        for one, other in (self.args, self.args[::-1]) if self.op in ("==", "!=") else ():
            sought = other.value if other.op == "text" else other._constant()
            if one.op == "column" and sought is not None:
                return one.value, (sought,)
        return None

    def resolved(self, data: pd.DataFrame) -> "Expression":
        """With each code or label that is searched for in the form in which these rows hold it."""
        if not (found := self._searched()):
            return replace(self, args=tuple([arg.resolved(data) for arg in self.args]))
        (name, members), meanings = found, data.attrs.get("meanings", {})
        if name not in meanings or (held := _as_held(members, data[name], meanings[name])) == members:
            return self
        column = Expression("column", name, (), name)
        if self.op == "%in%":
            return replace(self, value=held)
        return replace(
            self, args=(column, Expression("text" if isinstance(held[0], str) else "number", held[0]))
        )

    def unknown_as_no(self) -> "Expression":
        """With each test false where it cannot be decided, so that !(a | b) stays the opposite of a | b."""
        args = [arg.unknown_as_no() for arg in self.args]
        for place, arg in enumerate(args[: _TESTS.get(self.op, 0)]):
            if not arg.is_condition:
                args[place] = Expression("!=", None, (arg, Expression("number", 0.0))).unknown_as_no()
        node = replace(self, args=tuple(args))
        compares = self.op in _CONDITIONS and self.op not in _TESTS
        if not (compares or self.op == "%in%"):
            return node
        return Expression("!", None, (Expression("%in%", (0.0, None), (node,)),), self.written)

    def partly_answered(self, data: pd.DataFrame) -> np.ndarray:
        """The rows in which one side of an & or | is known, and yet does not decide it."""
        found = np.zeros(len(data), bool)
        for node in self.fitted(data).nodes():
            sides = node.args if node.op in ("&", "|") else ()
            # ifelse(a, 1, b > 0) is a | b > 0.
            if node.op == "ifelse" and any(arg.is_condition for arg in node.args[1:]):
                fixed = any(arg.op == "number" and arg.value in (0, 1) for arg in node.args[1:])
                sides = node.args[:1] if fixed else ()
            for side in sides:
                found |= node._evaluate(data)[1] & ~side._evaluate(data)[1]
        return found

    @property
    def is_condition(self) -> bool:
        return self.args[0].is_condition if self.op == "I" else self.op in (*_CONDITIONS, "is.na", "%in%")

    @property
    def has_labels(self) -> bool:
        """Whether it is a cut into named intervals."""
        if self.op == "I":
            return self.args[0].has_labels
        return isinstance(self.value, Cut) and self.value.labels is not False

    def fitted(self, data: pd.DataFrame) -> "Expression":
        """With its centres, breaks, knots and polynomials fixed by these rows, unless they already are."""
        args = tuple([arg.fitted(data) for arg in self.args])
        if self.learnt is not None or not isinstance(self.value, Transform):
            return replace(self, args=args)
        x = args[0]._operand(data)[0]
        try:
            with np.errstate(all="ignore"):
                return replace(self, args=args, learnt=self.value.fitted(x[np.isfinite(x)]))
        except InputError as error:
            raise InputError(f"Cannot compute {self.written}: {error}") from None

    def numbers(self, data: pd.DataFrame) -> np.ndarray:
        """Floats, with 1 and 0 for a condition and NaN where it is missing. An undefined value is refused."""
        require_columns(data, self.columns())
        values, missing = self.fitted(data)._operand(data)
        refuse_undefined(self.written, data, ~np.isfinite(values) & ~missing)
        return values

    def floats(self, data: pd.DataFrame) -> np.ndarray:
        """As `numbers`, with nothing refused. A cut gives the number of its interval."""
        return self.fitted(data)._evaluate(data)[0]

    def missing(self, data: pd.DataFrame) -> np.ndarray:
        """The rows that have no value for want of data. log(-1) is undefined, and is not among them."""
        require_columns(data, self.columns())
        return is_missing(data[self.value]) if self.op == "column" else self.fitted(data)._evaluate(data)[1]

    def series(self, data: pd.DataFrame) -> pd.Series:
        """A column as it is, a cut as its labels, a condition as true or false, and the rest as floats."""
        if self.op == "column":
            return data[self.value]
        fitted = self.fitted(data)
        values = fitted._evaluate(data)[0]
        if self.has_labels:
            return pd.Series(next(node for node in fitted.nodes() if node.op == "cut").learnt.named(values))
        if self.is_condition:
            return pd.Series(values).astype("boolean" if np.isnan(values).any() else bool)
        return pd.Series(values)

    def refuse_slips(self, data: pd.DataFrame) -> None:
        """Refuse a test that is never false, and a text that is neither a value nor a label."""
        for name in dict.fromkeys(self.tested()):
            if data[name].dtype.kind in "iuf" and data[name].nunique() > 1 and not (data[name] == 0).any():
                raise InputError(
                    f"{name} stands for true or false, but is never 0, so it is always true. Give a "
                    f"condition, such as {name} == 1."
                )
        for node in self.nodes():
            if sought := node._sought():
                levels = categories(sought[0].series(data).dropna())[1]
                known = data.attrs.get("meanings", {}).get(sought[0].value, ())
                for text in sought[1]:
                    if text is not None and text not in levels and text not in known:
                        raise InputError(
                            f"{sought[0].written} is never {text!r}.{suggestion(text, levels)} Its values "
                            f"are {listing(levels, 10)}. Correct the text, or take it out. If the sample "
                            "happens to lack it, make the column a categorical that lists it."
                        )

    def _sought(self) -> tuple["Expression", tuple[str | None, ...]] | None:
        """In a comparison with text: what is searched, and for which texts."""
        if self.op == "%in%" and any(isinstance(member, str) for member in self.value):
            return self.args[0], self.value
        if self.op in ("==", "!="):
            for one, other in (self.args, self.args[::-1]):
                if other.op == "text" and (one.op == "column" or one.has_labels):
                    return one, (other.value,)
        return None

    def _operand(self, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        if self.has_labels:
            raise InputError(f"{self.written} gives categories. For their numbers, add labels=FALSE.")
        return self._evaluate(data)

    def _evaluate(self, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Floats, and which of their NaNs are missing values. For poly and ns, those of the argument."""
        if self.op in ("column", "number"):
            values = (
                numbers(data[self.value]) if self.op == "column" else np.full(len(data), self.value, float)
            )
            return values, np.isnan(values)
        if self.op == "text":
            raise InputError(
                f"The text {self.value!r} can only be compared with a column, by ==, != or %in%."
            )
        if self.op == "I" or self.op in BASES:
            return self.args[0]._evaluate(data) if self.op == "I" else self.args[0]._operand(data)
        if (sought := self._sought()) or self.op in ("is.na", "%in%"):
            values = self._search(data, sought)
            return values, np.isnan(values)
        operands, gaps = zip(*[arg._operand(data) for arg in self.args], strict=True)
        with np.errstate(all="ignore"):
            values = (self.learnt.apply if self.learnt else _OPERATIONS[self.op])(*operands)
        missing = np.any(gaps, axis=0)
        if self.op == "cut":
            missing |= ~np.isnan(operands[0])
        elif self.op == "ifelse":
            missing = gaps[0] | np.where(operands[0] != 0, gaps[1], gaps[2]) & ~np.isnan(operands[0])
        return values, missing & np.isnan(values)

    def _search(self, data: pd.DataFrame, sought: tuple["Expression", tuple[Any, ...]] | None) -> np.ndarray:
        """The conditions that also apply to categories. Unlike R's, %in% keeps a gap, as == does."""
        if self.op == "is.na":
            return is_missing(self.args[0].series(data)).astype(float)
        if sought is None:
            x = self.args[0]._operand(data)[0]
            among, gaps = np.isin(x, [member for member in self.value if member is not None]), np.isnan(x)
        else:
            values = sought[0].series(data)
            codes, levels = categories(values)
            among = np.array([*(level in sought[1] for level in levels), False])[codes]
            gaps = is_missing(values)
        if self.op == "%in%" and None in self.value:
            return (among | gaps).astype(float)
        return np.where(gaps, np.nan, among != (self.op == "!="))
