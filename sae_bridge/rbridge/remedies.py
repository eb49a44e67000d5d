"""What is wrong with the set-up, and the command that mends it. Nothing is installed unasked."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

from sae_bridge.errors import SetupError

_INSTALL_R = {"darwin": "brew install r", "win32": "winget install RProject.R"}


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
        commands.append(_pip("install", _rpy2_for(_r_version())))
    if missing:
        raise SetupError(
            f"The cross-check cannot start: {', and '.join(missing)}. To mend that:\n  "
            + "\n  ".join(commands)
            + "\nOr write the check to a folder with export_to_r(), and run it on a machine that has R."
        )


def r_complaint(environment: Mapping[str, str]) -> str:
    """What R says if it cannot start by itself, without rpy2. Empty if it can."""
    try:
        done = subprocess.run(
            [_program("Rscript"), "-e", "cat('R started')"],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    if b"R started" in done.stdout:
        return ""
    said = " ".join((done.stderr or done.stdout).decode(errors="replace").split())
    return said or f"(nothing, and ended with status {done.returncode})"


def would_not_start(log: str, environment: Mapping[str, str]) -> SetupError:
    """Both are there, but R did not start. rpy2 is blamed only if R starts without it."""
    if complaint := r_complaint(environment):
        return SetupError(f"R itself does not start here. It said:\n  {complaint}")
    version = _r_version()
    # rpy2 3.6 is three distributions, and any that stayed would shadow the files of 3.5.
    remove = _pip("uninstall", "-y", "rpy2", "rpy2-rinterface", "rpy2-robjects")
    install = _pip("install", "--no-cache-dir", _rpy2_for(version))
    name = "this R" if version is None else "R {}.{}".format(*version)
    return SetupError(
        f"rpy2 could not start {name}. Most often it was built for another version of R. To mend that:\n"
        f"  {remove}\n  {install}\nIts last words were:\n{log}"
    )


def missing_packages(packages: Sequence[str], rscript: str, remark: str) -> SetupError:
    """The command names the Rscript of the R that was used, where the path would give another."""
    on_path = shutil.which("Rscript")
    program = "Rscript" if on_path and not os.environ.get("R_HOME") else _quoted(rscript)
    names = ", ".join(f"'{name}'" for name in packages)
    return SetupError(
        f"The cross-check needs R packages that are missing or do not load: {', '.join(packages)}. "
        f'To install them:\n  {program} -e "chooseCRANmirror(ind = 1); install.packages(c({names}))"'
        + (f"\n{remark}" if remark else "")
    )


def _rpy2_for(version: tuple[int, int] | None) -> str:
    """Releases after 3.5.17 call R_getVar, which R gained in 4.5."""
    return "rpy2==3.5.17" if version is not None and version < (4, 5) else "rpy2"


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


def _pip(verb: str, *arguments: str) -> str:
    python = _quoted(sys.executable)
    if _has("pip"):
        return " ".join([python, "-m pip", verb, *arguments])
    # uv makes environments without pip, and asks no questions.
    return " ".join(["uv pip", verb, "--python", python, *(a for a in arguments if a != "-y")])


def _quoted(path: str) -> str:
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(path)


def _program(name: str) -> str:
    home = os.environ.get("R_HOME")
    return str(Path(home) / "bin" / name) if home else name


def _r_version() -> tuple[int, int] | None:
    try:
        said = subprocess.run([_program("R"), "--version"], capture_output=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    # On Windows, R answers on stderr.
    found = re.search(rb"R version (\d+)\.(\d+)", said.stdout + said.stderr)
    return (int(found[1]), int(found[2])) if found else None
