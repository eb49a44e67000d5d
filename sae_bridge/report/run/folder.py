"""Putting a run's files in a folder, at the cost of no other file."""

import hashlib
import json
import os
from collections.abc import Collection, Mapping
from itertools import count
from pathlib import Path

from sae_bridge.errors import InputError
from sae_bridge.files.writing import drafting
from sae_bridge.notes import note

RUN_FILE = "run.json"
_SEAL = b',\n "checksum": "'


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def sealed(run: bytes) -> bytes:
    """A run.json with a last key: the checksum of the bytes before it, which shows any later edit."""
    body = run.rstrip().removesuffix(b"}").rstrip()
    return body + _SEAL + checksum(body).encode() + b'"\n}\n'


def publish(folder: Path, files: Mapping[str, bytes], *, inputs: Collection[Path]) -> None:
    """Replace the earlier run's files by `files`.

    Only a file that we wrote, and that nobody has edited since, is ever deleted.
    """
    way: dict[str, str | None] = {}

    def make_way(names: Collection[str]) -> dict[str, str | None]:
        way.update(_in_the_way(folder, names, inputs))
        return way

    with drafting(folder, make_way, last=RUN_FILE) as draft:
        for name, content in files.items():
            (draft / name).write_bytes(content)
    note(*(f"{name} may hold work of yours, so it was kept as {to}." for name, to in way.items() if to))


def _earlier(folder: Path) -> dict[str, str]:
    """The files of the run that the folder holds, with their checksums. Another tool's run has none."""
    try:
        content = (folder / RUN_FILE).read_bytes()
        run = json.loads(content)
        files = dict(run["files"]) if "sae-bridge" in run["versions"] else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    untouched = content == sealed(content.rpartition(_SEAL)[0] + b"}")
    return files | {RUN_FILE: checksum(content) if untouched else ""}


def _in_the_way(folder: Path, files: Collection[str], inputs: Collection[Path]) -> dict[str, str | None]:
    """New names for the user's files that stand in the way, and None for our own."""
    earlier = _earlier(folder)
    way: dict[str, str | None] = {}
    # Only names found in the folder are touched, whatever the earlier run.json lists.
    for path in sorted(folder.iterdir()):
        # On Windows and macOS, Estimates.csv is in the way of estimates.csv.
        name = path.name.lower() if _same_file(path, folder / path.name.lower()) else path.name
        if name not in files and name not in earlier:
            continue
        if any(_same_file(path, source) for source in inputs):
            if name in files:
                raise InputError(
                    f"{path} is an input of this run, and the output would replace it. "
                    "Give another folder, or rename the input."
                )
        elif path.is_file() and checksum(path.read_bytes()) == earlier.get(name):
            way[path.name] = None
        else:
            names = (f"{path.stem}.kept-{number}{path.suffix}" for number in count(1))
            way[path.name] = next(aside for aside in names if not os.path.lexists(folder / aside))
    return way


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:  # absent, or just removed by another run
        return False
