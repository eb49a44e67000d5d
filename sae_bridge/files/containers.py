"""What kind of file a path is, and safe unpacking of zip and gzip files."""

import bz2
import errno
import gzip
import io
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
from sae_bridge.files.formats.text_files import wide_encoding
from sae_bridge.files.limits import LIMITS, check_limit

SUFFIXES = {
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
KIND_BY_SUFFIX = {suffix: kind for kind, suffixes in SUFFIXES.items() for suffix in suffixes}
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# How much of a packed file is unpacked, at most, to tell whether the whole would pass a limit.
_PROBE_BYTES = 1 << 29
_SIGNATURES = {
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,400}SPSS PORT FILE|.{400,500}SPSSPORT",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00|A\r?\n[23]\r?\n\d{6}",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "zip": rb"PK[\x03\x05]",
    "compressed": rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ",
    "7-Zip or RAR": rb"7z\xbc\xaf|Rar!\x1a",
    "PDF": rb"%PDF-",
    "web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)",
    "JSON": rb'\s*(\[\s*)?\{\s*"',
}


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
    """Turns whatever a parser raises into a message. Damage is blamed only where no other cause shows."""
    try:
        yield
    except (InputError, SetupError, ImportError):
        raise
    except MemoryError:
        raise SetupError(f"There is not enough memory to read {name}. Save fewer of its columns.") from None
    except BaseException as error:
        # A parser written in Rust fails with a PanicException, which is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise _explained(error, name, kind) from None


def _explained(error: BaseException, name: str, kind: str) -> Exception:
    cause = " ".join(str(error).split()).rstrip(".")[:160] or type(error).__name__
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return SetupError(
            f"There is no room on the disk to unpack {name} in {tempfile.gettempdir()}. Free some space, or "
            "set TMPDIR to a folder that has more."
        )
    if isinstance(error, PermissionError):
        return InputError(f"{name} cannot be opened ({cause}). If another program has it open, close that.")
    if isinstance(error, NotImplementedError):
        remedy = "Unpack it, and name the file inside." if kind == "zip" else "Save it in another format."
        return InputError(f"{name} uses a feature of {kind} files that cannot be read ({cause}). {remedy}")
    return InputError(
        f"{name} cannot be read as {_a(kind)} file ({cause}). It may be cut short or damaged: download or "
        "save it again."
    )


def _a(kind: str) -> str:
    return f"{'an' if kind.startswith(('R', 'SPSS', 'unknown')) else 'a'} {kind}"


def kind_of(path: Path, name: str) -> str:
    """The file's format, by its first bytes. A suffix that says otherwise is refused."""
    with reading(name, "data"), path.open("rb") as stream:
        start = stream.read(1024)
    if start[8:17] == b"ENCRYPTED":
        raise InputError(f"{name} has a password. Open it in SPSS, and save a copy without one.")
    claimed = KIND_BY_SUFFIX.get(path.suffix.lower())
    found = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL)), None)
    if found is None:
        found = "unknown binary" if re.search(rb"[\x00-\x08]", start) and not wide_encoding(start) else "text"
    # Workbooks are zip files, R compresses its own, and dBase has no signature.
    if (claimed, found) in (("workbook", "zip"), ("R", "compressed"), ("dBase", "unknown binary")):
        return str(claimed)
    if found == claimed or (claimed is None and found in SUFFIXES):
        return found
    if found in SUFFIXES:
        remedy = f"If it is whole, rename it to end in {SUFFIXES[found][0]}"
        remedy += " (or .xlsx, if it is a workbook)." if found == "zip" else "."
    elif (claimed, found) == ("text", "unknown binary"):
        remedy = "It holds control characters, such as NUL. Remove them, or save the table again."
    elif found == "7-Zip or RAR":
        remedy = "Unpack it, and name the file inside."
    else:
        remedy = "Download it again, or save it as Stata, SPSS, SAS, R, Parquet, Excel or CSV."
    named = f"is named as {_a(claimed)} file, but " if claimed else ""
    raise InputError(f"{name} {named}looks like {_a(found)} file. {remedy}")


def expand(path: Path, target: IO[bytes], name: str, limit: str) -> None:
    """Copy a file, uncompressed if it is gzip, bzip2 or xz."""
    with path.open("rb") as stream:
        start = stream.read(6)
    opener = next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)
    if opener is not open:
        _check_projected_size(path, opener, name, limit)
    with opener(path, "rb") as stream:
        while block := stream.read(1 << 24):
            target.write(block)
            check_limit(name, target.tell(), limit)


class _Sips(io.FileIO):
    """A file that is read in small pieces, so that its position shows how much a decompressor has used."""

    def read(self, size: int | None = -1, /) -> bytes:
        most = max(os.fstat(self.fileno()).st_size // 32_768, 16)
        return super().read(most if size is None or size < 0 else min(size, most))


def _check_projected_size(path: Path, opener: Callable[..., Any], name: str, limit: str) -> None:
    """These formats don't declare their size, so judge it by the start, before the disk is filled."""
    size, unpacked = path.stat().st_size, 0
    with _Sips(path) as packed, opener(packed, "rb") as stream:
        while block := stream.read(1 << 24 if unpacked else 1 << 20):
            unpacked += len(block)
            projected = unpacked * size // packed.tell()
            # The first pieces include what the decompressor reads ahead.
            if projected < LIMITS[limit] / 50 or (projected < LIMITS[limit] / 2 and unpacked > 1 << 26):
                return
            if unpacked >= _PROBE_BYTES:
                check_limit(name, projected, limit)
                return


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
