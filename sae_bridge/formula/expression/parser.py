"""Nested calls to an `Expression`. Only the operations listed here are accepted."""

from collections.abc import Callable

import numpy as np

from sae_bridge.errors import InputError, suggestion
from sae_bridge.formula.expression.arguments import TRUTHS, Arguments, constants
from sae_bridge.formula.expression.columns import label
from sae_bridge.formula.expression.syntax import Node, Reader
from sae_bridge.formula.expression.transforms import Cut, NaturalSpline, Poly, Scale, Transform
from sae_bridge.formula.expression.tree import BASES, FUNCTIONS, Expression

FACTORS = ("factor", "as.factor", "C")
_OPERATORS = ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "&", "|", "!")
_MOST_INTERVALS, _HIGHEST_DEGREE, _MOST_DF = 1000, 20, 100
_ADVICE = (
    "Use columns, numbers, + - * / ^, comparisons, & | ! and %in%, as in 'hw70 < -200'. Put a column name "
    "with spaces or signs in `backticks`."
)


def parse_expression(text: str) -> Expression:
    """Read a column, arithmetic on columns, or a condition such as 'hw70 < -200'. No data is needed."""
    reader = Reader(text, _ADVICE)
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


def _scale(given: Arguments) -> Scale:
    center, scale = (given.vector(name, (True,)) for name in ("center", "scale"))
    if len(center + scale) > 2 or not all(isinstance(value, bool | float) for value in center + scale):
        raise given.refusal("center and scale must each be TRUE, FALSE or one number.")
    return Scale(center[0], scale[0])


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
