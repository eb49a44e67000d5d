"""Runs checks in one R, in a child process with a time limit, so that no crash in R reaches the user.

A faulty set-up is refused with the command that mends it. Nothing is installed unasked.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from sae_bridge.errors import SetupError
from sae_bridge.files.interrupts import uninterrupted
from sae_bridge.files.writing import scratch_folder
from sae_bridge.rbridge.check import Check
from sae_bridge.rbridge.exchange import SCRIPTS, read_answer, write_check

TIMEOUT = 600.0
_COLUMNS = {
    "quantity": object,
    "where": object,
    "python": float,
    "r": float,
    "difference": float,
    "tolerance": float,
    "agrees": bool,
    "reference": object,
    "independent": bool,
}


@dataclass(frozen=True, eq=False)
class Answer:
    """What R made of one check: a row for each value, and what it said, by kind."""

    comparison: pd.DataFrame
    events: pd.DataFrame

    def said(self, kind: str) -> list[str]:
        """The texts of one kind: version, note, skipped, warning, error, missing or rscript."""
        return self.events["text"][self.events["kind"] == kind].tolist()


def run_in_r(checks: Sequence[Check], timeout: float | None = TIMEOUT) -> list[Answer]:
    """R's answer to each check. `timeout` is in seconds, for them all."""
    require_r_and_rpy2()
    with scratch_folder() as scratch:
        folders = [scratch / str(number) for number in range(len(checks))]
        jobs = []
        for check, folder in zip(checks, folders, strict=True):
            write_check(check, folder)
            jobs += [str(folder), check.script]
        remark = _run(scratch, jobs, timeout)
        answers = [_answer(folder) for folder in folders]
    if remark:
        answers[0].events.loc[len(answers[0].events)] = ["note", remark]
    missing = sorted({package for answer in answers for package in answer.said("missing")})
    if missing:
        raise missing_packages(missing, answers[0].said("rscript")[0], remark)
    return answers


def _run(scratch: Path, jobs: Sequence[str], timeout: float | None) -> str:
    """Run the jobs, without R's start-up files if those stop it. Returns what the user should be told."""
    environment = {**os.environ, "TMPDIR": str(scratch)}
    if " " in str(scratch) and sys.platform != "win32":
        # R refuses a space there, and falls back on /tmp. The records stay in the scratch folder.
        environment = {k: v for k, v in environment.items() if k not in ("TMPDIR", "TMP", "TEMP")}
    if _run_child(scratch, jobs, timeout, environment):
        return ""
    # A profile is tried first, since it may say where the packages are.
    (empty := scratch / "profile.R").touch()
    plain = environment | {"R_PROFILE_USER": str(empty), "R_PROFILE": str(empty)}
    if not _run_child(scratch, jobs, timeout, plain):
        raise would_not_start(_last_words(scratch), plain)
    said = r_complaint(environment)
    return "R ran without its start-up files (.Rprofile), as it did not start with them." + (
        f" It said: {said}" if said else ""
    )


def _last_words(scratch: Path) -> str:
    return "\n".join(f"  {line}" for line in (scratch / "log").read_text(errors="replace").splitlines()[-4:])


def _run_child(
    scratch: Path, jobs: Sequence[str], timeout: float | None, environment: Mapping[str, str]
) -> bool:
    """False if R never started."""
    # A program of its own, not multiprocessing: that would run the user's script again.
    program = Path(__file__).with_name("child.py")
    started, log = scratch / "started", scratch / "log"
    with ExitStack() as cleanup:
        with log.open("wb") as output, uninterrupted():
            child = subprocess.Popen(
                [sys.executable, "-P", program, SCRIPTS["embedded.R"], scratch, *jobs],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,
            )
            cleanup.callback(_stop, child)
        try:
            status = child.wait(timeout)
        except subprocess.TimeoutExpired:
            raise SetupError(
                f"R did not finish within {timeout:g} seconds, and was stopped. The Python result is "
                "unharmed. Allow longer with cross_check(result, timeout=...), or run the folder of "
                "export_to_r() in R."
            ) from None
    if jobs and (Path(jobs[-2]) / "answer" / "events.csv").is_file() and status == 0:
        return True
    stopped_from_outside = status in (-9, -15)
    if not started.exists() and not stopped_from_outside:
        return False
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    raise SetupError(
        f"R {how} before the cross-check was done. The Python result is unharmed. If memory ran out, "
        f"run the folder of export_to_r() on a larger machine.\n{_last_words(scratch)}".rstrip()
    )


@uninterrupted()
def _stop(child: subprocess.Popen[bytes]) -> None:
    """End the child and whatever it started: they are alone in their process group."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    child.communicate()


def _answer(folder: Path) -> Answer:
    table = pd.DataFrame(columns=list(_COLUMNS))
    if (folder / "answer" / "comparison.csv").is_file():
        table = read_answer(folder, "comparison")
    for name, kind in _COLUMNS.items():
        if kind is float:
            table[name] = [float("nan" if cell == "NA" else cell) for cell in table[name]]
        elif kind is bool:
            table[name] = table[name] == "TRUE"
    return Answer(table.astype(_COLUMNS), read_answer(folder, "events"))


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
