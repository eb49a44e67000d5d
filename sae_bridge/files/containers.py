"""Opening files: their formats by suffix, unpacking, and messages for those that cannot be read."""

import bz2
import errno
import gzip
import lzma
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sae_bridge.errors import InputError, SetupError, suggestion
from sae_bridge.files.limits import check_limit

_SUFFIXES = {
    "Stata": (".dta",),
    "SPSS": (".sav", ".zsav"),
    "SPSS portable": (".por",),
    "SAS": (".sas7bdat",),
    "SAS transport": (".xpt",),
    "R": (".rda", ".rdata", ".rds"),
    "Parquet": (".parquet", ".pq"),
    "workbook": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "text": (".csv", ".tsv", ".txt", ".tab"),
    "dBase": (".dbf",),
    "zip": (".zip",),
    "compressed": (".gz", ".bz2", ".xz"),
}
KIND_BY_SUFFIX = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes}
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def kind_of(path: Path) -> str:
    """A file's format by its suffix. R's save() and saveRDS() add none, so there its first bytes tell."""
    if kind := KIND_BY_SUFFIX.get(path.suffix.lower()):
        return kind
    with path.open("rb") as stream:
        start = stream.read(6)
    if start.startswith(tuple(_OPENERS)):
        return "compressed"
    return "R" if re.match(rb"RDX[23]\n|X\n\0\0\0", start) else "text"


def existing(source: str | os.PathLike[str]) -> Path:
    """The path of a file that is there, and neither empty nor too large."""
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name the file in it.")
    if not os.path.isfile(path):
        beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{suggestion(path.name, beside) or ' Check the path.'}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be opened: you lack the permission to read it.")
    if not (size := path.stat().st_size):
        raise InputError(f"{path.name} is empty. Download or save it again.")
    check_limit(path.name, size, "bytes")
    return path


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turns whatever a parser raises into a message."""
    try:
        yield
    except (InputError, SetupError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError:
        raise SetupError(f"There is not enough memory to read {name}. Save fewer of its columns.") from None
    except PermissionError:
        raise InputError(f"{name} cannot be opened. If another program has it open, close that.") from None
    except BaseException as error:  # a panic in calamine is no Exception
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise SetupError(
                f"There is no room on the disk to unpack {name} in {tempfile.gettempdir()}. Free some space, "
                "or set TMPDIR to a folder that has more."
            ) from None
        cause = " ".join(str(error).split()).rstrip(".")[:160] or type(error).__name__
        raise InputError(
            f"{name} cannot be read as {'an' if kind.startswith(('R', 'SPSS')) else 'a'} {kind} file "
            f"({cause}). It may be cut short or damaged, have a password, or be in another format than its "
            "name says. Download or save it again."
        ) from None


def expand(path: Path, target: IO[bytes], name: str, limit: str) -> None:
    """Copy a file, uncompressed if it is gzip, bzip2 or xz. R's files have one suffix for all."""
    with path.open("rb") as stream:
        start = stream.read(6)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)
    with opener(path, "rb") as stream:
        while block := stream.read(1 << 24):
            target.write(block)
            check_limit(name, target.tell(), limit)


def members(path: Path, name: str, limit: str = "unpacked bytes") -> list[str]:
    """The files in a zip, less those that macOS adds."""
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
    check_limit(name, sum(entry.file_size for entry in entries), limit)
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{name} has a password. Unpack it, and name the file inside.")
    return [
        e.filename for e in entries if not e.is_dir() and not PurePosixPath(e.filename).name.startswith(".")
    ]


def extract(path: Path, names: Collection[str], folder: Path) -> list[Path]:
    """Unpack members into a folder, under their bare names so that none can land outside it."""
    targets = [Path(folder, re.split(r"[/\\:]", member)[-1]) for member in names]
    with zipfile.ZipFile(path) as archive:
        for member, target in zip(names, targets, strict=True):
            with archive.open(member) as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy, 1 << 20)
    return targets
