"""The one table of options: for each analysis, a row for each keyword.

From it come the checks, the flags and their help, and what run.json may store or replay. Only the functions
listed here can be repeated. A method of a result is named with a leading dot.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from sae_bridge.errors import InputError, suggestion
from sae_bridge.notes import collecting, warn_of_doubts
from sae_bridge.options.context import READERS, from_context
from sae_bridge.options.option import Option
from sae_bridge.parts import every

OPTIONS: dict[str, dict[str, Option]] = {
    name: rows for part in every("keywords") for name, rows in part.OPTIONS.items()
}

P = ParamSpec("P")
R = TypeVar("R")


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Check and describe a public function's arguments by the table, and warn of its doubtful notes."""
    parameters = inspect.signature(function).parameters
    name = "." * ("self" in parameters) + function.__name__
    table, order = OPTIONS[name], [p.name for p in parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    open_ended = any(p.kind == p.VAR_KEYWORD for p in parameters.values())

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for keyword in kwargs.keys() - table if open_ended else ():
            raise InputError(f"{name} has no option {keyword!r}.{suggestion(keyword, table)}")
        if name in READERS:
            kwargs.update(from_context(name, table, dict(zip(order, args, strict=False)) | kwargs))
        # What does not fit the signature is passed on, for Python's own TypeError.
        first = [table[k].check(k, v) for k, v in zip(order, args, strict=False)]
        named = {k: table[k].check(k, v) if k in table else v for k, v in kwargs.items()}
        with collecting() as found:
            result = function(*first, *args[len(first) :], **named)  # type: ignore[arg-type]
        warn_of_doubts(getattr(result, "notes", found))
        return result

    checked.__doc__ = _documented(function, table)
    return checked


def _documented(function: Callable[..., object], table: dict[str, Option]) -> str:
    """The docstring with each keyword's description from its row, so that it is written once."""
    names = dict.fromkeys([*inspect.signature(function).parameters, *table])
    rows = [
        "\n    ".join([name, *textwrap.wrap(table[name].described(), 96)])
        for name in names
        if name in table and name != "self"
    ]
    text, heading, examples = (inspect.getdoc(function) or "").partition("Examples\n")
    return "\n".join([text.rstrip(), "", "Parameters", "----------", *rows, "", heading + examples])
