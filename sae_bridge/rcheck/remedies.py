"""What is wrong with the set-up, and the command that mends it. Nothing is installed unasked."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from sae_bridge.errors import SetupError

_INSTALL_R = {"darwin": "brew install r", "win32": "winget install RProject.R"}
# Later releases call R_getVar, which R gained in 4.5.
_RPY2_FOR_OLDER_R = "rpy2==3.5.17"


def require_r_and_rpy2() -> None:
    """Refuse to start without either of them."""
    home = os.environ.get("R_HOME")
    if home and not (Path(home) / "library" / "base").is_dir():
        unset = "set R_HOME=" if sys.platform == "win32" else "unset R_HOME"
        raise SetupError(f"R_HOME is {home}, and there is no R there. To use the R on the path:\n  {unset}")
    missing, commands = [], []
    # On Windows rpy2 finds R in the registry.
    if not home and shutil.which("R") is None and not (sys.platform == "win32" and _has("rpy2")):
        missing.append("R is not on the path")
        commands.append(_install_r())
    if not _has("rpy2"):
        missing.append("rpy2 (the extra `r` of sae-bridge) is not installed")
        commands.append(_pip("rpy2"))
    if missing:
        raise SetupError(
            f"The cross-check cannot start: {', and '.join(missing)}. To mend that:\n  "
            + "\n  ".join(commands)
            + "\nOr write the check to a folder with export_to_r(), and run it on a machine that has R."
        )


def would_not_start(log: str) -> SetupError:
    """Both are there, but rpy2 could not load R."""
    version = _r_version()
    older = version is not None and version < (4, 5)
    wanted = [_RPY2_FOR_OLDER_R] if older else ["rpy2", "rpy2-rinterface"]
    command = _pip("--force-reinstall", "--no-cache-dir", *wanted)
    name = "this R" if version is None else "R {}.{}".format(*version)
    return SetupError(
        f"rpy2 could not start {name}. Most often it was built for another version of R. To mend that:\n"
        f"  {command}\nIts last words were:\n{log}"
    )


def missing_packages(packages: Sequence[str], rscript: str) -> SetupError:
    """The command names the Rscript of the R that was used, where the path would give another."""
    on_path = shutil.which("Rscript")
    program = "Rscript" if on_path and not os.environ.get("R_HOME") else _quoted(rscript)
    names = ", ".join(f"'{name}'" for name in packages)
    return SetupError(
        f"The cross-check needs R packages that are missing or do not load: {', '.join(packages)}. "
        f'To install them:\n  {program} -e "chooseCRANmirror(ind = 1); install.packages(c({names}))"'
    )


def _has(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def _install_r() -> str:
    if os.environ.get("CONDA_PREFIX"):
        return "conda install -c conda-forge r-base"
    linux = "sudo dnf install R" if shutil.which("dnf") else "sudo apt-get install r-base"
    return _INSTALL_R.get(sys.platform, linux)


def _pip(*arguments: str) -> str:
    python = _quoted(sys.executable)
    # uv makes environments without pip.
    start = f"{python} -m pip install" if _has("pip") else f"uv pip install --python {python}"
    return " ".join([start, *arguments])


def _quoted(path: str) -> str:
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(path)


def _r_version() -> tuple[int, int] | None:
    home = os.environ.get("R_HOME")
    program = str(Path(home) / "bin" / "R") if home else "R"
    try:
        said = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.search(r"R version (\d+)\.(\d+)", said)
    return (int(found[1]), int(found[2])) if found else None
