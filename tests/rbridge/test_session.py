"""R's process: a broken set-up explains itself, and a dead or stuck R leaves nothing behind."""

import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import pytest

from sae_bridge import InputError, SetupError, cross_check
from sae_bridge.rbridge import exchange, session
from sae_bridge.rbridge.check import Check, Claim
from sae_bridge.rbridge.session import run_in_r
from sae_bridge.rbridge.tolerances import COUNT

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses signals")
# R writes its own process id, and that of a program it has started, to a file.
SIGN_IN = """helper <- system("sleep 60 > /dev/null & echo $!", intern = TRUE)
writeLines(c(Sys.getpid(), helper), paste0(option$file, ".part"))
file.rename(paste0(option$file, ".part"), option$file)
"""


def trial(name, **options):
    return [Check(script=name, tables={}, options=options, claims=[Claim("x", 1, COUNT)])]


def eventually(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.05)
    return False


def all_ended(file):
    states = ["ps", "-o", "stat=", "-p", ",".join(file.read_text().split())]
    if Path("/proc").is_dir():
        paths = [Path("/proc", pid, "stat") for pid in file.read_text().split()]
        states = ["cut", "-d", " ", "-f", "3", *paths]
    return eventually(lambda: not subprocess.run(states, capture_output=True).stdout.strip(b"Z\n "))


@posix
@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("tools::pskill(Sys.getpid(), tools::SIGKILL)", "killed by signal 9"),
        ("tools::pskill(Sys.getpid(), 11)", "before the cross-check was done"),
        ("quit('no', 0)", "before the cross-check was done"),
        ("repeat Sys.sleep(1)", "did not finish within 8 seconds"),
    ],
)
def test_a_dead_or_stuck_r_gives_a_clear_error_and_leaves_nothing(
    script, tmp_path, monkeypatch, ending, message
):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    file = tmp_path / "pids"
    with pytest.raises(SetupError, match=f"{message}.*Python result is unharmed"):
        run_in_r(trial(script(SIGN_IN + ending), file=str(file)), timeout=8 if "repeat" in ending else 60)
    assert all_ended(file)
    assert not list(scratch.iterdir())


@posix
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, 9])
def test_r_ends_with_a_script_that_has_no_main_guard(script, tmp_path, how):
    file = tmp_path / "pids"
    name = script(SIGN_IN + "repeat Sys.sleep(1)")
    program = tmp_path / "analysis.py"
    program.write_text(
        textwrap.dedent(f"""
        import pathlib, signal
        from sae_bridge.rbridge import check, exchange, session
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print("started", flush=True)
        exchange.SCRIPTS[{name!r}] = pathlib.Path({str(exchange.SCRIPTS[name])!r})
        options = {{"file": {str(file)!r}}}
        session.run_in_r([check.Check(script={name!r}, tables={{}}, claims=[], options=options)])
        """)
    )
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    with subprocess.Popen(
        [sys.executable, program], stdout=subprocess.PIPE, env=os.environ | {"TMPDIR": str(scratch)}
    ) as user:
        try:
            assert eventually(file.exists)
        finally:
            user.send_signal(how)
        assert user.stdout.read().split() == [b"started"]
    assert all_ended(file)
    assert not list(scratch.iterdir()), "the survey's records must not stay on disk"


def test_a_space_in_the_temporary_folder_does_no_harm(script, tmp_path, monkeypatch):
    (folder := tmp_path / "my files").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    assert run_in_r(trial(script('report("x", 1, from_script())')))[0].comparison["agrees"].item()


@pytest.mark.parametrize(
    ("profile", "said"),
    [("library(not.here)", "not.here"), ("cat('Hello\\n'); options(warn = 2, OutDec = ',')", "")],
)
def test_a_failing_or_talkative_profile_does_no_harm(script, tmp_path, monkeypatch, profile, said):
    (tmp_path / ".Rprofile").write_text(profile + "\n")
    monkeypatch.chdir(tmp_path)
    (answer,) = run_in_r(trial(script('report("x", 1, from_script())')))
    assert answer.comparison["agrees"].item()
    assert said in "".join(answer.said("note"))


def test_an_r_that_cannot_start_speaks_for_itself(script, tmp_path, monkeypatch):
    (tmp_path / ".Renviron").write_text(f"TMPDIR='{tmp_path}/a b'\n")
    (tmp_path / "a b").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SetupError, match=r"R itself does not start here. It said:\n.*R_TempDir"):
        run_in_r(trial(script("")))


def test_missing_packages_are_named_in_one_command(script):
    checks = trial(script('need("stats", "absent.one")')) + trial(script('need("absent.two")'))
    with pytest.raises(
        SetupError, match=r"Rscript.* -e .*install.packages\(c\('absent.one', 'absent.two'\)\)"
    ):
        run_in_r(checks)


def test_without_r_or_rpy2_one_message_mends_both(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setitem(sys.modules, "rpy2", None)
    with pytest.raises(
        SetupError, match=r"(?s)R is not on the path.*\n  \w+ .*install.*\n  .*pip install.* rpy2\n"
    ):
        run_in_r([])


def test_an_older_r_is_offered_the_rpy2_that_runs_on_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "rpy2", None)
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setattr(session, "_r_version", lambda: (4, 2))
    with pytest.raises(SetupError, match=r"pip install.* rpy2==3\.5\.17\n"):
        run_in_r([])


def test_a_stale_r_home_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("R_HOME", str(tmp_path))
    with pytest.raises(SetupError, match=r"no R there.*\n  (un)?set R_HOME"):
        run_in_r([])


@pytest.mark.parametrize(
    ("fault", "version", "wanted"),
    [
        (
            "raise ImportError('undefined symbol: R_getVar')",
            (4, 2),
            r"(?s)R 4\.2.*uninstall .*rpy2-rinterface.* rpy2==3\.5\.17\n.*R_getVar",
        ),
        ("import os; os._exit(134)", (4, 5), r"(?s)R 4\.5.*uninstall .*--no-cache-dir rpy2\n"),
    ],
)
def test_an_rpy2_for_another_r_is_explained(script, monkeypatch, tmp_path, fault, version, wanted):
    (tmp_path / "rpy2.py").write_text(fault)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(session, "_r_version", lambda: version)
    with pytest.raises(SetupError, match=wanted):
        run_in_r(trial(script("")))


@pytest.mark.parametrize("timeout", [0, -1, "60", float("nan")])
def test_a_bad_time_limit_is_refused(timeout):
    with pytest.raises(InputError, match="timeout="):
        cross_check(None, timeout=timeout)
