"""Nested calls and their fixed arguments to an `Expression`. Only the operations listed here are accepted."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sae_bridge.errors import InputError, suggestion
from sae_bridge.formula.expression.columns import label
from sae_bridge.formula.expression.syntax import Node, Tokens
from sae_bridge.formula.expression.transforms import Cut, NaturalSpline, Poly, Standardised, Transform
from sae_bridge.formula.expression.tree import BASES, FUNCTIONS, Expression

LONGEST = 10_000
TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
# Elsewhere these may be the names of columns.
_CONSTANTS = {**TRUTHS, "T": True, "F": False, "Inf": np.inf, "NA": None}
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
FACTORS = ("factor", "as.factor", "C")
_OPERATORS = ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "&", "|", "!")
_MOST_INTERVALS, _HIGHEST_DEGREE, _MOST_DF = 1000, 20, 100
_ADVICE = (
    "Use columns, numbers, + - * / ^, comparisons, & | ! and %in%, as in 'hw70 < -200'. Put a column name "
    "with spaces or signs in `backticks`."
)


class Arguments:
    """A call's arguments, matched to `names` by keyword, then by position. The first `needed` must exist."""

    def __init__(self, call: Node, *names: str, needed: int = 1) -> None:
        self.call = call
        self.given: dict[str, Node] = {}
        pairs = list(zip(call.keywords, call.args, strict=True))
        for keyword, arg in sorted(pairs, key=lambda pair: pair[0] is None):
            free = [name for name in names if name not in self.given]
            if not free or keyword not in (None, *free):
                hint = suggestion(keyword, free) if keyword else ""
                raise self.refusal(f"{call.text}() takes only {', '.join(names)}, each once.{hint}")
            self.given[keyword or free[0]] = arg
        if absent := [name for name in names[:needed] if name not in self.given]:
            raise self.refusal(f"{call.text}() needs its argument {absent[0]}.")

    def refusal(self, why: str) -> InputError:
        return InputError(f"Cannot read {self.call.written[:200]}: {why}")

    def vector(self, name: str, default: tuple[Any, ...] = ()) -> tuple[Any, ...]:
        return constants(self.given[name]) if name in self.given else default

    def numbers(self, name: str, *, infinite: bool = False) -> tuple[float, ...]:
        found = self.vector(name)
        if not all(isinstance(x, float) and (infinite or np.isfinite(x)) for x in found):
            raise self.refusal(f"{name} must hold {'' if infinite else 'finite '}numbers.")
        return found

    def whole(self, name: str, default: int, least: int, most: int) -> int:
        found = self.numbers(name) or (float(default),)
        if len(found) > 1 or not found[0].is_integer() or not least <= found[0] <= most:
            raise self.refusal(f"{name} must be a whole number from {least} to {most:,}.")
        return int(found[0])

    def truth(self, name: str, default: bool) -> bool:
        found = self.vector(name, (default,))
        if len(found) > 1 or not isinstance(found[0], bool):
            raise self.refusal(f"{name} must be TRUE or FALSE.")
        return found[0]

    def positions(self, name: str, *, infinite: bool = False) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Breaks or knots: as numbers, or else as the probabilities in quantile(x, probs)."""
        node = self.given.get(name)
        if node is None or (node.kind, node.text) != ("call", "quantile"):
            return self.numbers(name, infinite=infinite), ()
        inner = Arguments(node, "x", "probs", "na.rm")
        inner.truth("na.rm", True)
        probs = inner.numbers("probs") or (0.0, 0.25, 0.5, 0.75, 1.0)
        if inner.given["x"] != self.given["x"] or not all(0 <= p <= 1 for p in probs):
            raise inner.refusal(f"it must be of {self.given['x'].written}, at probabilities from 0 to 1.")
        return (), probs


def constants(node: Node) -> tuple[Any, ...]:
    """The members of 3, "a", c(1, 2), 1:5, seq(0, 1, 0.25) or 0:4 / 4. There is at least one; NA is None."""
    if node.kind in ("number", "text"):
        return (float(node.text) if node.kind == "number" else node.text[1:-1],)
    if node.kind == "name" and node.text in _CONSTANTS:
        return (_CONSTANTS[node.text],)
    if node.kind == "call" and node.text == "c" and node.args:
        members: list[Any] = []
        for arg in node.args:
            members += constants(arg)
            _limit(node, len(members))
        if any(isinstance(member, str) for member in members):
            return tuple(None if member is None else label(member) for member in members)
        return tuple(members)
    if node.kind == "call" and node.text in ("seq", ":"):
        return _sequence(node)
    if node.kind == "call" and node.text in _ARITHMETIC:
        operands = [constants(arg) for arg in node.args]
        left, right = [(0.0,), *operands][-2:]
        if all(isinstance(x, float) for x in left + right) and 1 in (len(left), len(right)):
            with np.errstate(all="ignore"):
                found = _ARITHMETIC[node.text](np.array(left), np.array(right))
            if not np.isnan(found).any():
                return tuple(found.tolist())
    raise InputError(
        f"Cannot read {node.written[:200]} as fixed values. Write them as in 3, c(0, 20, Inf), 1:5, "
        'seq(0, 60, 12) or c("a", "b"), with text in quotes.'
    )


def _sequence(node: Node) -> tuple[float, ...]:
    given = Arguments(node, "from", "to", "by", "length.out", needed=2)
    parts = [given.numbers(name) for name in ("from", "to", "by")]
    if max(map(len, parts)) > 1 or {"by", "length.out"} <= given.given.keys():
        raise given.refusal("give one start, one end, and one step or length.")
    (start,), (end,), step = parts
    _limit(node, 0 if np.isfinite(end - start) else np.inf)
    if "length.out" in given.given:
        return tuple(np.linspace(start, end, given.whole("length.out", 1, 1, LONGEST)).tolist())
    by = step[0] if step else 1.0 if end >= start else -1.0
    if not by or (end - start) / by < 0:
        raise given.refusal("the step must lead from the start to the end.")
    _limit(node, steps := (end - start) / by + 1e-10)
    return tuple(np.clip(start + np.arange(int(steps) + 1) * by, min(start, end), max(start, end)).tolist())


def _limit(node: Node, length: float) -> None:
    if length > LONGEST:
        raise InputError(f"{node.written[:60]} has more than {LONGEST:,} values, which is the limit.")


def parse_expression(text: str) -> Expression:
    """Read a column, arithmetic on columns, or a condition such as 'hw70 < -200'. No data is needed."""
    reader = Tokens(text, _ADVICE)
    node = reader.expression()
    reader.expect("")
    if not (found := convert(node)).columns():
        raise InputError(f"{text[:200]} names no column.")
    return found


def convert(node: Node, *, whole_term: bool = False) -> Expression:
    """poly and ns give several columns, so they can only be a whole term."""
    name, written = node.text, node.written
    if node.kind == "text":
        return Expression("text", name[1:-1], (), written)
    if node.kind == "number" or (node.kind == "name" and name in TRUTHS):
        return Expression("number", float(TRUTHS.get(name, name)), (), written)
    if node.kind != "call":
        return Expression("column", name.strip("`"), (), written)
    if name in _OPERATORS:
        args = tuple([convert(arg) for arg in node.args])
        if len(args) == 1:
            name = {"-": "negate", "+": "I"}.get(name, name)
        return Expression(name, None, args, written)
    if name == "%in%":
        return Expression(name, constants(node.args[1]), (convert(node.args[0]),), written)
    if name in FUNCTIONS or name == "is.na":
        return Expression(name, None, (convert(Arguments(node, "x").given["x"]),), written)
    if name == "ifelse":
        given, absent = Arguments(node, "test", "yes", "no", needed=3).given, Expression("number", np.nan)
        parts = [given[part] for part in ("test", "yes", "no")]
        return Expression(
            name, None, tuple([absent if p.written == "NA" else convert(p) for p in parts]), written
        )
    if name in FACTORS or (name in BASES and not whole_term):
        raise InputError(f"{written} must be a whole term of a formula, not part of a calculation.")
    if name in _TRANSFORMS:
        names, build = _TRANSFORMS[name]
        arguments = Arguments(node, "x", *names, needed=1 + (name == "cut"))
        return Expression(name, build(arguments), (convert(arguments.given["x"]),), written)
    if name in (":", "c", "seq"):
        raise InputError(f"{written[:200]} can only follow %in%, or give breaks or knots.")
    known = [*FUNCTIONS, "is.na", "ifelse", *_TRANSFORMS]
    raise InputError(
        f"A formula cannot call {name}().{suggestion(name, known)} It knows {', '.join(known)} and factor. "
        "Compute anything else as a column first."
    )


def _scale(given: Arguments) -> Standardised:
    center, scale = (given.vector(name, (True,)) for name in ("center", "scale"))
    if len(center + scale) > 2 or not all(isinstance(value, bool | float) for value in center + scale):
        raise given.refusal("center and scale must each be TRUE, FALSE or one number.")
    return Standardised(center[0], scale[0])


def _cut(given: Arguments) -> Cut:
    breaks, probs = given.positions("breaks", infinite=True)
    if len(breaks) == 1:
        given.whole("breaks", 2, 2, _MOST_INTERVALS)
    labels = given.vector("labels")
    if len(probs) == 1 or None in labels or "" in (label(text).strip() for text in labels):
        raise given.refusal("it needs two breaks or more, and no label may be blank.")
    return Cut(
        breaks,
        probs,
        False if len(labels) == 1 and labels[0] is False else tuple(map(label, labels)) or True,
        given.truth("include.lowest", False),
        given.truth("right", True),
        given.whole("dig.lab", 3, 1, 15),
    )


def _poly(given: Arguments) -> Poly:
    return Poly(given.whole("degree", 1, 1, _HIGHEST_DEGREE), given.truth("raw", False))


def _spline(given: Arguments) -> NaturalSpline:
    knots, probs = given.positions("knots")
    boundary = given.numbers("Boundary.knots")
    if given.truth("intercept", False):
        raise given.refusal("leave the intercept to the formula.")
    if len(boundary) not in (0, 2) or len(knots + probs) >= _MOST_DF:
        raise given.refusal(f"it takes two Boundary.knots, and fewer than {_MOST_DF} knots.")
    return NaturalSpline(given.whole("df", 1, 1, _MOST_DF), knots, probs, boundary)


# Each function's arguments after x, in R's order.
_TRANSFORMS: dict[str, tuple[tuple[str, ...], Callable[[Arguments], Transform]]] = {
    "scale": (("center", "scale"), _scale),
    "cut": (("breaks", "labels", "include.lowest", "right", "dig.lab"), _cut),
    "poly": (("degree", "raw"), _poly),
    "ns": (("df", "knots", "intercept", "Boundary.knots"), _spline),
}
