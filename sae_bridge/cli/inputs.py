"""The survey files on a command line, and the flags of the function that reads them."""

import inspect
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import sae_bridge
from sae_bridge.cli.flags import Flags, flagged_rows, parameter, spelled, value_of
from sae_bridge.errors import InputError, counted
from sae_bridge.options.option import REQUIRED
from sae_bridge.options.table import OPTIONS


@dataclass(frozen=True)
class Inputs:
    """`flags` are those that were given: each once, or once for each file."""

    reader: str
    files: list[Path]
    flags: dict[str, list[Any]]

    def keywords(self, place: int = 0) -> dict[str, Any]:
        """The reader's keywords for one of the files. A value of 'none' skips that file."""
        keywords = {}
        for name, texts in self.flags.items():
            if len(texts) not in (1, len(self.files)):
                raise InputError(
                    f"{spelled(name)} is given {len(texts)} times for {counted(len(self.files), 'file')}. "
                    "Give it once, or once for each file."
                )
            text, row = texts[place if len(texts) > 1 else 0], OPTIONS[self.reader][name]
            if (word := str(text).casefold()) in row.words:
                keywords[name] = row.words[word]
            elif word not in ("none", ""):
                keywords[name] = value_of(name, row, text)
        return keywords

    def read(self, **more: Any) -> list[Any]:
        """Each file, in the order given."""
        keywords, read = list(map(self.keywords, range(len(self.files)))), getattr(sae_bridge, self.reader)
        return [read(file, **own, **more) for file, own in zip(self.files, keywords, strict=True)]


def files_of(reader: str, help: str, *, without: Collection[str] = (), optional: bool = False) -> Flags:
    """The FILE argument, and the flags of a reader such as `read_births`. The command gets `Inputs`."""

    def collect(files: list[Path] | None, **values: Any) -> Inputs:
        given = {name: [v] if isinstance(v, bool) else v for name, v in values.items() if v}
        return Inputs(reader, files or [], given)

    files = inspect.Parameter(
        "files",
        inspect.Parameter.KEYWORD_ONLY,
        default=None if optional else REQUIRED,
        annotation=Annotated[list[Path], typer.Argument(metavar="FILE...", help=help, show_default=False)],
    )
    rows = flagged_rows([reader], without)
    return Flags([files, *(parameter(name, row, repeated=True) for name, row in rows.items())], collect)
