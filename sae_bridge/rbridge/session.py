"""Runs checks in one R, in a child process with a time limit, so that no crash in R reaches the user."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from sae_bridge.errors import SetupError
from sae_bridge.files.interrupts import uninterrupted
from sae_bridge.files.writing import scratch_folder
from sae_bridge.rbridge import remedies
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
    remedies.require_r_and_rpy2()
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
        raise remedies.missing_packages(missing, answers[0].said("rscript")[0], remark)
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
        raise remedies.would_not_start(_last_words(scratch), plain)
    said = remedies.r_complaint(environment)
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
