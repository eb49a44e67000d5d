"""Reading a formula, and expanding its terms (Wilkinson and Rogers 1973) within fixed limits."""

from collections.abc import Iterable
from functools import lru_cache, reduce
from itertools import chain
from operator import or_

from sae_bridge.errors import InputError
from sae_bridge.formula.design import MOST_COEFFICIENTS, Formula, Variable
from sae_bridge.formula.expression import Expression, label
from sae_bridge.formula.expression.parser import FACTORS, TRUTHS, Arguments, constants, convert
from sae_bridge.formula.expression.syntax import Node, Tokens

_HIGHEST_POWER = 100
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5}
_ADVICE = (
    "Join terms with +, : or *, as in 'y ~ x + factor(g)'. Put arithmetic and conditions inside I(...), and "
    "a column name with spaces or signs in `backticks`."
)

Terms = list[int]  # each term has a bit set for each of its variables


def parse_formula(text: str) -> Formula:
    """Read 'y ~ x + factor(g)', '~ x' or 'x'. No data is needed."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The formula must be text such as 'y ~ x + factor(g)', not {text!r:.60}.")
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    reader, response = Tokens(text, _ADVICE), None
    if any(token.text == "~" for token in reader.tokens):
        response = None if reader.peek().text == "~" else _variable(reader.expression())
        reader.expect("~")
    algebra = _Algebra(reader)
    expanded = sorted(algebra.terms(), key=int.bit_count)
    reader.expect("")
    used = [(bit, v) for bit, v in algebra.variables.values() if any(term & bit for term in expanded)]
    labels = [variable.label for _, variable in used]
    if twice := [name for name in labels if labels.count(name) > 1]:
        raise InputError(f"{twice[0]} is in the formula in two codings. Write it the same way each time.")
    terms = tuple(tuple(index for index, (bit, _) in enumerate(used) if term & bit) for term in expanded)
    return Formula(text, response, tuple(variable for _, variable in used), terms, algebra.intercept)


class _Algebra:
    """Expands the right side while it reads it, so that a formula is refused as soon as it is too large."""

    def __init__(self, reader: Tokens) -> None:
        self.reader, self.intercept = reader, True
        self.variables: dict[tuple[Expression, bool, str | None], tuple[int, Variable]] = {}

    def terms(self, least: int = 0, adding: bool = True, depth: int = 0) -> Terms:
        """Read on while the operators bind at least as tightly as `least`."""
        reader = self.reader
        reader.limit_depth(depth)
        left = self._operand(adding, depth)
        while (binding := _BINDING.get(sign := reader.peek().text, -1)) >= least:
            reader.position += 1
            if sign == "^":
                left = self._power(left)
                continue
            if sign == "%in%" and reader.peek(1).text == "(" and reader.peek().text == "c":
                raise reader.unreadable()
            right = self.terms(binding + 1, adding != (sign == "-"), depth + 1)
            if sign not in "+-*" and not (left and right):
                raise InputError(f"In the formula {reader.text[:200]!r}, {sign} needs a term on each side.")
            left = _combined(sign, left, right)
        return left

    def _operand(self, adding: bool, depth: int) -> Terms:
        reader, first = self.reader, self.reader.peek()
        if reader.take("+", "-"):
            terms = self.terms(_BINDING["*"], adding != (first.text == "-"), depth + 1)
            return terms if first.text == "+" else []
        if reader.take("("):
            terms = self.terms(0, adding, depth + 1)
            reader.expect(")")
            return terms
        if reader.take("0", "1"):
            self.intercept = adding == (first.text == "1")
            return []
        if first.kind in ("number", "text"):
            raise reader.unreadable()
        variable = _variable(reader.operand(depth))
        key = (variable.expression, variable.factor, variable.reference)
        _limit(len(self.variables))
        return [self.variables.setdefault(key, (1 << len(self.variables), variable))[0]]

    def _power(self, terms: Terms) -> Terms:
        power = self.reader.peek()
        if power.kind != "number" or not power.text.isdecimal():
            raise self.reader.unreadable()
        if not 1 <= float(power.text) <= _HIGHEST_POWER:
            raise InputError(
                f"The formula crosses terms to the power {power.text[:20]}, which must be from 1 to "
                f"{_HIGHEST_POWER}. For every pair of terms, write ^2."
            )
        self.reader.position += 1
        crossed = terms
        for _ in range(int(float(power.text)) - 1):
            crossed, before = _combined(":", terms, crossed), crossed
            if crossed == before:
                break
        return crossed


def _combined(sign: str, left: Terms, right: Terms) -> Terms:
    pairs = (one | other for one in left for other in right)
    found: Iterable[int]
    match sign:
        case "+":
            found = chain(left, right)
        case "-":
            found = (term for term in left if term not in right)
        case ":":
            found = pairs
        case "*":
            found = chain(left, right, pairs)
        case "/":
            found = chain(left, _combined(":", [reduce(or_, left)], right))
        case _:
            found = _combined(":", left, [reduce(or_, right)])
    distinct: dict[int, None] = {}
    for term in found:
        if term not in distinct:
            distinct[term] = None
            _limit(len(distinct))
    return list(distinct)


def _limit(terms: int) -> None:
    if terms > MOST_COEFFICIENTS:
        raise InputError(
            f"The formula has more than {MOST_COEFFICIENTS:,} terms, which is the limit. Each * doubles "
            "their number: join terms with +, or write (a + b + c)^2 for the pairs alone."
        )


def _variable(node: Node) -> Variable:
    factor, reference, inner = node.kind == "call" and node.text in FACTORS, None, node
    if factor:
        given = Arguments(node, "x", "ref")
        inner = given.given["x"]
        if "ref" in given.given:
            reference = _reference(given)
    tree = convert(inner, whole_term=not factor)
    if not tree.columns():
        raise InputError(f"{node.written} in the formula names no column. Take it out.")
    return Variable(tree.value if tree.op == "column" else node.written, tree, factor, reference)


def _reference(given: Arguments) -> str:
    """It must be named, as R's second argument is the levels. A bare word is taken as text."""
    node = given.given["ref"]
    if "ref" in given.call.keywords:
        if node.kind in ("name", "quoted") and node.text not in TRUTHS:
            return node.text.strip("`")
        if len(level := constants(node)) == 1:
            return label(level[0])
    raise given.refusal('give one reference level, as in factor(g, ref="urban").')
