"""The errors that a user can meet, and the checks and wording that their messages share."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy."""


class Ambiguous(InputError):
    """The input can be meant in two ways. `as_it_stands` are the keywords that take it at face value."""

    def __init__(self, message: str, **as_it_stands: object) -> None:
        super().__init__(message)
        self.as_it_stands = as_it_stands


class ConvergenceError(InputError):
    """A model has no stable fit on these data, so no numbers are returned."""


class SetupError(RuntimeError):
    """Something outside the data is missing or broken: R, an extra, the disk."""


class AnalysisWarning(UserWarning):
    """The work went on, but its input or its result is doubtful. The same words are among the notes."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """'1 birth', '2,300 births'."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """' Did you mean …?' for a near match, else nothing."""
    by_folded = {str(name).casefold(): str(name) for name in known}
    near = get_close_matches(str(word).casefold(), by_folded, n=3, cutoff=0.7)
    return f" Did you mean {' or '.join(repr(by_folded[name]) for name in near)}?" if near else ""


def check_choice(keyword: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{keyword}={value!r} is unknown.{suggestion(value, choices)} Choose from: {', '.join(choices)}."
        )
