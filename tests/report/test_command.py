import os
import subprocess
import sys
from dataclasses import replace

import pytest

import sae_bridge as sb


def test_help_loads_nothing_heavy():
    code = (
        "import sys, contextlib\nfrom sae_bridge.cli import main\n"
        "for name in ('demo', 'mortality', 'fh', 'survival', 'study', 'rerun', 'validate'):\n"
        "    with contextlib.suppress(SystemExit): main([name, '--help'])\n"
        "print({'numpy', 'pandas', 'matplotlib', 'lifelines', 'geopandas', 'rpy2'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout.splitlines()[-1], done.stderr) == ("set()", "")


def test_version_and_no_arguments(command):
    assert command("--version") == (0, f"sae-bridge {sb.__version__}\n", "")
    status, printed, _ = command()
    assert status == 0
    assert "sae-bridge demo" in printed


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--colour"], "--colour"),
        (["--level", "high"], "--level"),
        (["--method", "[/bold]"], "[/bold]"),
        (["--variance", "y"], "--variance is given 2 times"),
        (["--title=A", "--title", "B"], "--title is given 2 times"),
        (["--map", "nowhere.gpkg"], "no file nowhere.gpkg"),
        (["--out", __file__], "is a file"),
    ],
)
def test_bad_input_is_one_paragraph_and_status_2(command, fh, flags, words):
    status, printed, errors = command(*fh, *flags)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert words in errors


def test_names_are_printed_as_they_are(command, fh, hostile):
    printed = command(*fh)[1]
    assert all(name in printed for name in hostile)


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        (KeyboardInterrupt(), 130, ""),
        (PermissionError(13, "Permission denied", "a.csv"), 2, "a.csv: Permission denied"),
        (ZeroDivisionError("oops"), 2, "a fault of its own"),
    ],
)
def test_no_fault_is_taken_for_a_disagreement(command, fh, monkeypatch, fault, status, words):
    def fail(*_):
        raise fault

    monkeypatch.setattr("sae_bridge.result.as_text", fail)
    ended, _, errors = command(*fh)
    assert ended == status
    assert words in errors if words else not errors


def test_files_are_saved_after_the_reader_of_the_output_has_gone(fh, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "sae_bridge", *fh, "--out", tmp_path / "out"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "out" / "report.html").exists()


def test_without_r_the_result_and_its_files_are_kept(command, fh, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    status, printed, errors = command(*fh, "--check-r", "--out", tmp_path / "out")
    assert status == 2
    assert "Coefficients" in printed
    assert "not checked in R" in errors
    assert "The check in R could not be run" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_cross_check_has_its_own_plot_and_report(fit, tmp_path, rscript):
    check = sb.cross_check(fit)
    assert len(check.plot().axes[0].get_yticklabels()) == check.table["quantity"].nunique()
    assert "R agrees" in (check.save(tmp_path) / "report.html").read_text(encoding="utf-8")


def test_a_disagreement_is_status_1_and_is_in_the_report(command, fh, tmp_path, monkeypatch, rscript):
    real = sb.cross_check

    def nudged(fit):
        return real(replace(fit, table=fit.table.assign(estimate=fit.table["estimate"] + 0.1)))

    monkeypatch.setattr("sae_bridge.rbridge.bridge.cross_check", nudged)
    status, _, errors = command(*fh, "--check-r", "--export-r", tmp_path / "r", "--out", tmp_path / "out")
    assert status == 1
    assert "R DISAGREES" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out" / "cross_check.csv").exists()
    assert list((tmp_path / "r").glob("*.R"))
    assert errors.startswith("Warning: ")


def test_a_result_that_r_cannot_check_is_no_disagreement(command, fh, areas, live_r):
    areas.assign(vx=0.01).to_csv(fh[1], index=False)
    status, printed, errors = command(*fh, "--covariate-variance", "x=vx", "--check-r")
    assert status == 2
    assert "R has no reference for it" in errors
    assert "DISAGREES" not in printed
