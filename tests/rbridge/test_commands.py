"""--check-r, the export and validate, as a user meets them."""

import csv
import re
import subprocess
from dataclasses import replace
from itertools import islice, product

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.fay_herriot.examples import examples
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.cli import main
from sae_bridge.rbridge import bridge, validation


def status(*arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


def off_by_a_little(result):
    return replace(result, table=result.table.assign(estimate=result.table["estimate"] * 1.001))


@pytest.fixture(scope="module")
def command(shared):
    milk = shared / "data/sae_examples/milk.csv"
    return "fh", milk, "--formula", "yi ~ factor(MajorArea)", "--se", "SD"


@pytest.fixture(scope="module")
def fit(command):
    return sb.fay_herriot(command[3], command[1], se="SD")


def test_check_r_exits_with_0_when_r_agrees(live_r, command, capsys):
    assert status(*command, "--check-r") == 0
    assert "R agrees on all" in capsys.readouterr().out


def test_without_r_the_result_is_still_saved(command, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    assert status(*command, "--check-r", "--out", tmp_path / "out") == 2
    assert "R is not on the path" in capsys.readouterr().err
    assert len(pd.read_csv(tmp_path / "out/estimates.csv")) == 43
    assert status("validate") == 2


def test_a_moved_export_runs_in_r_alone_and_catches_a_wrong_number(rscript, fit, tmp_path):
    with pytest.warns(UserWarning, match="holds the input's records"):
        folder = sb.export_to_r(off_by_a_little(fit), tmp_path / "for R")
    moved = folder.rename(tmp_path / "elsewhere é")
    assert "holds the input's records" in (moved / "README.txt").read_text(encoding="utf-8")
    done = subprocess.run(["Rscript", moved / "check.R"], capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    assert "DISAGREES" in done.stdout


def test_no_cell_of_an_export_is_a_formula(rscript, tmp_path):
    labels = ['=HYPERLINK("x","y")', "+1+cmd", "-2+cmd", "@cmd", " =cmd", "a;=cmd", "'=cmd", "b\t=cmd"]
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {"w": 2.0, "=at": labels * 12, "=y": rng.normal(size=96), "=by": np.repeat(labels[:2], 48)}
    )
    result = sb.estimate(sb.read_survey(rows, area="=at", weight="w"), "`=y` + 1", by="=by")
    with pytest.warns(UserWarning, match="records"):
        sb.export_to_r(result, tmp_path)
    for file, separator in product(tmp_path.rglob("*.csv"), ",;\t"):
        with file.open(encoding="utf-8", newline="") as stream:
            cells = [cell for row in csv.reader(stream, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if re.match(r"\s*([=+@]|-.*cmd)", cell)], file
    code = "invisible(capture.output(source('analysis.R'))); writeLines(unique(d$area)); source('check.R')"
    done = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert set(done.stdout.split("\n")[:8]) == set(result.table["area"])
    assert "R agrees on all" in done.stdout


def test_the_verdict_opens_with_a_headline_that_was_not_checked(live_r, tmp_path):
    country = sb.simulate_country(districts=6, regions=2, births=400, clusters=18)
    births, people = country.births[1], households(3)
    survey = sb.read_survey(people, area="area", weight="weight")
    smoothed = "Not checked: the smoothed estimates by area. R agrees on all"
    cases = [
        (sb.estimate(survey, "income", method=["direct", "smoothed"]), smoothed),
        (sb.mortality_trend(births, "imr"), "Not checked: the estimates by area. R agrees on all"),
        (sb.mortality(births, "imr"), "R agrees on all"),
    ]
    for check, (_, opening) in zip(bridge.cross_check_each([c[0] for c in cases]), cases, strict=True):
        assert check.verdict().startswith(opening)
    with pytest.warns(UserWarning, match="records"):
        sb.export_to_r(sb.mortality(births, "imr", method="smoothed"), tmp_path)
    done = subprocess.run(["Rscript", "check.R"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1].startswith(smoothed)
    assert "Other people's packages (mgcv, survey) confirm" in done.stdout.splitlines()[-1]
    assert done.returncode == 0


def test_an_export_overwrites_nothing(fit, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    for target in (tmp_path, tmp_path / "mine.txt"):
        with pytest.raises(sb.InputError, match="Give a new folder"):
            sb.export_to_r(fit, target)
    with pytest.raises(sb.SetupError, match="could not be written"):
        sb.export_to_r(fit, tmp_path / "mine.txt" / "inside")
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_validate_files_a_report_and_exits_with_1_on_a_fault(live_r, fit, monkeypatch, tmp_path, capsys):
    """On two cases. R has no reference for the second, which is no fault."""
    cases = [("First", fit), *islice(examples(), 4, 5)]
    monkeypatch.setattr(validation, "every_example", lambda: cases)
    assert status("validate", "--out", tmp_path / "report") == 0
    printed = capsys.readouterr().out
    assert "was caught" in printed
    assert "Not checked: some headline numbers in 1 of the 2 cases. R agrees" in printed
    assert pd.read_csv(tmp_path / "report/cases.csv")["values"].gt(0).tolist() == [True, False]
    assert {"R", "rpy2", "numpy"} <= set(pd.read_csv(tmp_path / "report/versions.csv")["software"])
    assert "Validation of sae-bridge" in (tmp_path / "report/report.html").read_text(encoding="utf-8")

    cases[1] = ("Faulty", off_by_a_little(fit))
    assert status("validate") == 1
    assert "The worst is Faulty: estimate" in capsys.readouterr().out
