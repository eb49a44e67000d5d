"""Text to tokens, and tokens to nested calls, by R's grammar. Nothing here knows what a call means."""

import re
from dataclasses import dataclass, field

from sae_bridge.errors import InputError

DEEPEST = 150
_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)|(?P<text>"[^"]*"|'[^']*')|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"""
    r"|(?P<name>(?:splines::)?[^\W\d][\w.]*)|(?P<sign>\*\*|[<>=!]=|%in%|\S)"
)
_COMPARISON = 4
# How tightly each operator binds, as in R's ?Syntax.
_INFIX = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, ":": 8, "^": 10}
_INFIX |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_PREFIX = {"!": 3, "-": 9, "+": 9}


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Node:
    """A token, or an operator or function (kind 'call') with its arguments and their keywords."""

    kind: str
    text: str
    args: tuple["Node", ...] = ()
    keywords: tuple[str | None, ...] = ()
    written: str = field(default="", compare=False)
    depth: int = field(default=0, compare=False)


class Tokens:
    """The tokens of a text, read from left to right. `advice` ends the message if they make no sense."""

    def __init__(self, text: str, advice: str) -> None:
        self.text, self.advice, self.position = text, advice, 0
        self.tokens = [
            Token(str(m.lastgroup), "^" if m.group() == "**" else m.group(), m.start(), m.end())
            for m in _TOKEN.finditer(text)
        ]

    def peek(self, ahead: int = 0) -> Token:
        at, end = self.position + ahead, len(self.text)
        return self.tokens[at] if at < len(self.tokens) else Token("end", "", end, end)

    def take(self, *signs: str) -> bool:
        """Pass the next token if it is one of these."""
        found = self.peek().text in signs
        self.position += found
        return found

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unreadable()

    def unreadable(self) -> InputError:
        rest = self.text[self.peek().start :]
        where = f"at {rest[:30]!r}" if rest else "at its end"
        return InputError(f"Cannot read {self.text[:200]!r} {where}. {self.advice}")

    def limit_depth(self, depth: int) -> None:
        if depth > DEEPEST:
            raise InputError(
                f"{self.text[:60]!r}... nests more than {DEEPEST} operations, which is the limit. Compute "
                "part of it as a column first."
            )

    def expression(self, least: int = 0, depth: int = 0) -> Node:
        """Precedence climbing: read on while the operators bind at least as tightly as `least`."""
        self.limit_depth(depth)
        first = self.peek()
        if self.take(*_PREFIX):
            left = self._call(first, first.text, [self.expression(_PREFIX[first.text], depth + 1)])
        else:
            left = self.operand(depth)
        while (binding := _INFIX.get(sign := self.peek().text, -1)) >= least:
            self.position += 1
            left = self._call(first, sign, [left, self.expression(binding + (sign != "^"), depth + 1)])
            if binding == _COMPARISON == _INFIX.get(self.peek().text):
                raise self.unreadable()
        return left

    def operand(self, depth: int = 0) -> Node:
        """A name, a number, a text, a call or a bracket."""
        first = self.peek()
        if self.take("(", "{"):
            inner = self.expression(0, depth + 1)
            self.expect(")" if first.text == "(" else "}")
            return inner if first.text == "(" else self._call(first, "I", [inner])
        if first.kind in ("sign", "end"):
            raise self.unreadable()
        self.position += 1
        if first.kind != "name" or not self.take("("):
            return Node(first.kind, first.text, written=first.text)
        args, keywords = [], []
        while not self.take(")"):
            named = self.peek().kind == "name" and self.peek(1).text == "="
            keywords.append(self.peek().text if named else None)
            self.position += 2 * named
            args.append(self.expression(0, depth + 1))
            if self.peek().text != ")":
                self.expect(",")
        return self._call(first, first.text.removeprefix("splines::"), args, tuple(keywords))

    def _call(self, first: Token, name: str, args: list[Node], keywords: tuple[str | None, ...] = ()) -> Node:
        self.limit_depth(depth := 1 + max((arg.depth for arg in args), default=0))
        written = self.text[first.start : self.tokens[self.position - 1].end]
        return Node("call", name, tuple(args), keywords or (None,) * len(args), written, depth)
