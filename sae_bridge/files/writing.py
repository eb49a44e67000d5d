"""Writing files to a folder: whole or not at all, one run at a time, and with nothing left behind."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sae_bridge.errors import InputError, SetupError
from sae_bridge.files.interrupts import interruptible, uninterrupted

HIDDEN = ".sae-bridge-"
_WAIT_SECONDS = 60.0

# From the new files' names, to the files in their way: each with its new name, or None to delete it.
MakeWay = Callable[[Sequence[str]], Mapping[str, str | None]]


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private temporary folder. It may hold a survey, so it is also removed after SIGTERM."""
    with (
        interruptible(),
        tempfile.TemporaryDirectory(prefix="sae-bridge-", ignore_cleanup_errors=True) as name,
    ):
        yield Path(name)


@contextmanager
def drafting(folder: Path, make_way: MakeWay | None = None, *, last: str = "") -> Iterator[Path]:
    """An empty folder to write in, whose content moves to `folder` if the block ends well.

    By default it replaces files of the same names. The file `last` leaves first and arrives last, so that
    even after a power cut, a folder that has it is whole.
    """
    if os.path.exists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output needs a folder. Give another name.")
    missing = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    # Not from mkdtemp: on Windows, files made there stay private after they are moved out.
    stage = folder / f"{HIDDEN}{uuid.uuid4().hex[:8]}"
    moved: list[tuple[Path, Path]] = []
    with interruptible():
        try:
            (draft := stage / "new").mkdir(parents=True)
            yield draft
            names = sorted((path.name for path in draft.iterdir()), key=lambda name: (name == last, name))
            _flush(draft)
            with _locked(folder):
                way = make_way(names) if make_way else {n: None for n in names if (folder / n).is_file()}
                moves = [
                    (folder / name, folder / aside if (aside := way[name]) else stage / f"earlier-{name}")
                    for name in sorted(way, key=lambda name: name != last)
                ]
                _move([*moves, *((draft / name, folder / name) for name in names)], moved)
        except OSError as error:
            raise not_written(folder, error, stage if moved else None) from error
        finally:
            with uninterrupted():
                # Where a move could not be undone, the stage holds the only earlier copy.
                if not moved:
                    shutil.rmtree(stage, ignore_errors=True)
                for path in missing:
                    with suppress(OSError):
                        path.rmdir()


def not_written(folder: Path, error: OSError, stage: Path | None = None) -> SetupError:
    state = f"Some of its earlier files are now in {stage}." if stage else "Nothing there has changed."
    return SetupError(
        f"{folder} could not be written: {error.strerror or error}. {state} Free some space, close any of "
        "its files that are open, or give another folder."
    )


def _flush(folder: Path) -> None:
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("r+b") as stream:  # Windows flushes only a file that is open for writing
                os.fsync(stream.fileno())


def _move(moves: Sequence[tuple[Path, Path]], moved: list[tuple[Path, Path]]) -> None:
    """All or none. `moved` is left with any that were neither completed as a whole nor undone."""
    with uninterrupted():
        try:
            for source, target in moves:
                moved.append((source, target))
                os.replace(source, target)
        except BaseException:
            while moved:
                source, target = moved[-1]
                if not os.path.lexists(source):
                    os.replace(target, source)
                moved.pop()
            raise
        moved.clear()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait for any other process or thread that is moving files into the folder."""
    from filelock import FileLock, Timeout

    path = folder / f"{HIDDEN}lock"
    try:
        held = FileLock(path).acquire(timeout=_WAIT_SECONDS)
    except Timeout:
        raise SetupError(
            f"Another run has been saving to {folder} for {_WAIT_SECONDS:g} seconds, so nothing was "
            f"written. Give another folder, or if there is no such run, delete {path}."
        ) from None
    with held:
        try:
            yield
        finally:
            with suppress(OSError):  # on Windows, filelock deletes it
                path.unlink()
