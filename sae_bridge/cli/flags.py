"""Flags and their help, made from the table of options."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from sae_bridge.options.option import REQUIRED, Choice, Option, Truth
from sae_bridge.options.table import OPTIONS

Command = Callable[..., None]


@dataclass(frozen=True)
class Flags:
    """Flags that a command takes as one argument, which `collect` makes from their values."""

    parameters: list[inspect.Parameter]
    collect: Callable[..., Any]


def command(**groups: Flags) -> Callable[[Command], Command]:
    """Put each group's flags in place of the command's parameter of that name."""

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def run(**values: Any) -> None:
            made = {
                name: group.collect(**{p.name: values.pop(p.name) for p in group.parameters})
                for name, group in groups.items()
            }
            function(**values, **made)

        parameters = [
            each.replace(kind=each.KEYWORD_ONLY)
            for own in inspect.signature(function).parameters.values()
            for each in (groups[own.name].parameters if own.name in groups else [own])
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def options_of(*functions: str, without: Collection[str] = ()) -> Flags:
    """A flag for each option of these functions that has help. The command gets those given, by keyword."""
    rows = flagged_rows(functions, without)

    def collect(**values: Any) -> dict[str, Any]:
        return {name: value_of(name, rows[name], text) for name, text in values.items() if text is not None}

    return Flags([parameter(name, row, repeated=row.several) for name, row in rows.items()], collect)


def flagged_rows(functions: Iterable[str], without: Collection[str] = ()) -> dict[str, Option]:
    rows = {name: row for function in functions for name, row in OPTIONS[function].items()}
    return {name: row for name, row in rows.items() if row.help and name not in without}


def parameter(name: str, row: Option, *, repeated: bool = False) -> inspect.Parameter:
    """The flag's values stay text, and it is None unless given, so that the function's default holds."""
    kind: Any = bool if isinstance(row.kind, Truth) else list[str] if repeated else str
    flag = typer.Option(
        spelled(name),
        metavar=None if kind is bool else row.metavar or row.kind.metavar,
        help=_help(row),
        show_default=False,
    )
    default = REQUIRED if row.default is REQUIRED else None
    annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def value_of(name: str, row: Option, given: str | list[str] | bool) -> Any:
    """Checked at once, so that a slip is refused before any file is read."""
    if isinstance(given, bool):
        return given
    if not row.several:
        return row.check(spelled(name), row.parse(str(given)))
    texts = [given] if isinstance(given, str) else given
    if row.kind.holds_commas:
        return row.parse(texts[0]) if len(texts) == 1 else list(map(row.parse, texts))
    return row.check(spelled(name), list(map(row.parse, listed(texts))))


def spelled(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def listed(values: Iterable[str] | None) -> list[str]:
    """The values of a flag that is repeated, or joined by commas."""
    return [part.strip() for value in values or () for part in value.split(",") if part.strip()]


def option(metavar: str, text: str) -> Any:
    """A flag of a command's own, which is no option of a function."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


def _help(row: Option) -> str:
    parts = [row.help]
    if isinstance(row.kind, Choice):
        parts.append(f"Choose from {', '.join(row.kind.choices)}.")
    if row.several and not row.kind.holds_commas:
        parts.append("Join several with commas.")
    if row.default not in (None, REQUIRED) and not isinstance(row.kind, Truth):
        default = ",".join(map(str, row.default)) if isinstance(row.default, tuple) else row.default
        parts.append(f"[default: {default}]")
    return " ".join(parts)
