"""The arithmetic inside a formula. It is parsed to a tree of listed operations; no text is ever run."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing, suggestion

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
_FACTOR = ("factor", "as.factor", "C")
_OPERATORS: dict[type, tuple[str, Callable[..., Any]]] = {
    ast.Add: ("+", np.add),
    ast.Sub: ("-", np.subtract),
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("^", np.power),
    ast.USub: ("negate", np.negative),
    ast.Lt: ("<", np.less),
    ast.LtE: ("<=", np.less_equal),
    ast.Gt: (">", np.greater),
    ast.GtE: (">=", np.greater_equal),
    ast.Eq: ("==", np.equal),
    ast.NotEq: ("!=", np.not_equal),
    ast.And: ("&", np.logical_and),
    ast.Or: ("|", np.logical_or),
    ast.Not: ("!", np.logical_not),
}
_OPERATIONS = FUNCTIONS | dict(_OPERATORS.values())
# R's spellings, in Python words that have R's precedence.
_SPELLINGS = {"^": "**", "&": "and", "|": "or", "!": "not", "{": "I(", "}": ")"}
_TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)|(?P<text>"[^"]*"|'[^']*')|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"""
    r"|(?P<name>[^\W\d][\w.]*)|(?P<sign>\*\*|[<>=!]=|\S)"
)


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Expression:
    """A column, a number, a text, or an operation on other expressions."""

    op: str
    value: Any = None
    args: tuple["Expression", ...] = ()

    def columns(self) -> Iterator[str]:
        if self.op == "column":
            yield self.value
        for arg in self.args:
            yield from arg.columns()

    def evaluate(self, data: pd.DataFrame) -> np.ndarray:
        """Floats, or booleans for a comparison."""
        if self.op == "column":
            return numbers(data[self.value])
        if self.op == "number":
            return np.full(len(data), self.value)
        if self.op == "text":
            raise InputError(f"The text {self.value!r} can only be compared with a column, by == or !=.")
        kinds = {arg.op: arg.value for arg in self.args}
        if self.op in ("==", "!=") and kinds.keys() == {"column", "text"}:
            codes, levels = categories(data[kinds["column"]])
            wanted = levels.index(kinds["text"]) if kinds["text"] in levels else len(levels)
            return _OPERATIONS[self.op](codes, wanted)
        args = [arg.evaluate(data) for arg in self.args]
        if self.op == "I":
            return args[0]
        with np.errstate(all="ignore"):
            found = _OPERATIONS[self.op](*(arg.astype(float) for arg in args))
        undefined = np.isnan(args).any(axis=0)
        return np.where(undefined, np.nan, found) if undefined.any() else found


def tokens(text: str) -> list[Token]:
    return [Token(str(m.lastgroup), m.group(), m.start(), m.end()) for m in _TOKEN.finditer(text)]


def parse(parts: list[Token], written: str) -> tuple[Expression, bool, str | None]:
    """One variable of a formula: its expression, whether it is a `factor(...)`, and any reference level."""
    leaves: dict[str, Expression] = {}
    words = []
    for index, part in enumerate(parts):
        following = parts[index + 1].text if index + 1 < len(parts) else ""
        if part.kind == "sign":
            words.append(_SPELLINGS.get(part.text, part.text))
        elif part.kind == "name" and following == "(":
            if part.text not in (*FUNCTIONS, *_FACTOR):
                raise InputError(
                    f"A formula cannot call {part.text}().{suggestion(part.text, FUNCTIONS)} It knows "
                    f"{', '.join(FUNCTIONS)} and factor. Compute anything else as a column first."
                )
            words.append("factor" if part.text in _FACTOR else part.text)
        elif part.text == "ref" and following == "=":
            words.append("ref")
        else:
            words.append(f"leaf{index}")
            leaves[words[-1]] = _leaf(part)
    unreadable = InputError(
        f"Cannot read {written} in the formula. Use columns, numbers, + - * / ^, comparisons, functions "
        "of one argument, and factor(x, ref=...) as a whole term. Put an odd column name in `backticks`."
    )

    def convert(node: ast.AST) -> Expression:
        match node:
            case ast.Name(id=name) if name in leaves:
                return leaves[name]
            case ast.Call(func=ast.Name(id=name), args=[arg], keywords=[]) if name in FUNCTIONS:
                return Expression(name, args=(convert(arg),))
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
                return operation(op, a, b)
            case ast.UnaryOp(op=op, operand=a):
                return operation(op, a)
            case ast.BoolOp(op=op, values=[*rest, last]):
                return operation(op, rest[0] if len(rest) == 1 else ast.BoolOp(op, rest), last)
        raise unreadable

    def operation(op: ast.AST, *operands: ast.AST) -> Expression:
        if type(op) not in _OPERATORS:
            raise unreadable
        return Expression(_OPERATORS[type(op)][0], args=tuple(map(convert, operands)))

    try:
        tree = ast.parse(" ".join(words), mode="eval").body
        match tree:
            case ast.Call(func=ast.Name(id="factor"), args=[arg], keywords=[]):
                return convert(arg), True, None
            case ast.Call(func=ast.Name(id="factor"), args=[arg], keywords=[ast.keyword("ref", value)]):
                level = convert(value)
                if level.op == "negate" and level.args[0].op == "number":
                    level = Expression("number", -level.args[0].value)
                if level.args:
                    raise unreadable
                return convert(arg), True, label(level.value)
        return convert(tree), False, None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise unreadable from None


def _leaf(part: Token) -> Expression:
    if part.kind == "number":
        return Expression("number", float(part.text))
    if part.kind == "text":
        return Expression("text", part.text[1:-1])
    if part.text in _TRUTHS:
        return Expression("number", _TRUTHS[part.text])
    return Expression("column", part.text.strip("`"))


def label(level: object) -> str:
    """A level as it is named: 2.0 is '2'."""
    return str(int(level)) if isinstance(level, float | np.floating) and level.is_integer() else str(level)


def is_missing(values: pd.Series) -> np.ndarray:
    """Empty cells, and cells of blank text."""
    if values.dtype.kind in "fiub":
        return np.asarray(pd.isna(values.array))
    codes, distinct = pd.factorize(values)
    return np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]


def numbers(values: pd.Series) -> np.ndarray:
    """A column as floats, NaN where it is missing."""
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan)
    cells = values.astype(object).mask(is_missing(values))
    found = pd.to_numeric(cells, errors="coerce")
    words = cells[found.isna() & cells.notna()]
    if len(words):
        raise InputError(
            f"Column {values.name!r} must hold numbers, but holds {listing(map(repr, words.unique()), 3)}. "
            f"Correct or empty those cells; if it holds categories, use factor({values.name})."
        )
    return found.to_numpy(dtype=float, na_value=np.nan)


def categories(values: pd.Series) -> tuple[np.ndarray, tuple[str, ...]]:
    """Codes, and the levels in use: in category order, else numbers by size and text by the alphabet."""
    codes, distinct = pd.factorize(values)
    found = list(distinct)
    if isinstance(values.dtype, pd.CategoricalDtype):
        found.sort(key=values.cat.categories.get_loc)
    elif any(isinstance(level, str) for level in found):
        found.sort(key=lambda level: (label(level).casefold(), label(level).swapcase()))
    else:
        found.sort()
    position = {name: index for index, name in enumerate(dict.fromkeys(map(label, found)))}
    return np.array([*(position[label(level)] for level in distinct), -1])[codes], tuple(position)
