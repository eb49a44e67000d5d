"""Notes say what was dropped, assumed or repaired. Each call gathers its own in one collector."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto

from sae_bridge.errors import AnalysisWarning

_collector: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class Topic(Enum):
    """What a note is about, where other code must know."""

    DESIGN = auto()  # advice on a survey's weights, clusters or strata
    SAVED = auto()  # how the saved numbers differ from the printed ones


class Note(str):
    """A note that other code acts on. Any other note may be a plain string.

    A `doubtful` one is also issued as an `AnalysisWarning`, when the public function returns.
    """

    topic: Enum | None
    doubtful: bool

    def __new__(cls, text: str, topic: Enum | None = None, *, doubtful: bool = False) -> "Note":
        note = super().__new__(cls, text)
        note.topic, note.doubtful = topic, doubtful
        return note


def doubt(text: str, topic: Enum | None = None) -> Note:
    """A note on something that makes the input or the result doubtful."""
    return Note(text, topic, doubtful=True)


def is_about(note: str, topic: Enum) -> bool:
    return isinstance(note, Note) and note.topic is topic


def is_doubtful(note: str) -> bool:
    return isinstance(note, Note) and note.doubtful


def reworded(note: str, text: str) -> str:
    """The same kind of note in other words, as when a survey's name goes before it."""
    return Note(text, note.topic, doubtful=note.doubtful) if isinstance(note, Note) else text


def note(*texts: str) -> None:
    """Add to the current collector, in order and without repeats. With none open, doubts are warnings."""
    found = _collector.get()
    if found is None:
        warn_of_doubts(texts)
        return
    for text in texts:
        if text and text not in found:
            found.append(text)


def noted() -> tuple[str, ...]:
    """The current collector's notes so far, for a result or a survey to keep."""
    return tuple(_collector.get() or ())


def retract(unwanted: Callable[[str], bool]) -> None:
    """Take back the notes that turn out not to apply."""
    if found := _collector.get():
        found[:] = [text for text in found if not unwanted(text)]


@contextmanager
def collecting() -> Iterator[list[str]]:
    """A collector for a block or, as a decorator, for a function. The outer one gets none of its notes."""
    found: list[str] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


def warn_of_doubts(notes: Iterable[str]) -> None:
    """Warn the caller of a public function. Within another call, that call's result does the warning."""
    if _collector.get() is None:
        for text in filter(is_doubtful, notes):
            warnings.warn(str(text), AnalysisWarning, stacklevel=3)
