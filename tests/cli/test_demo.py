import re
import shlex

import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.cli import main


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


def without_pictures(patch):
    """Drawing takes most of a run's time."""
    patch.setattr("sae_bridge.report.run.saving.page", lambda *_: "")
    patch.setattr("sae_bridge.report.run.saving._map_files", lambda *_: {})


def test_the_demo_can_be_run_twice_and_repeated(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        without_pictures(patch)
        assert run("demo", "--seed", "2") == 0
    assert len(capsys.readouterr().out.splitlines()) < 40
    assert run("demo") == 0
    printed = capsys.readouterr().out
    folder = tmp_path / "sae-bridge-demo"
    assert not list(folder.glob("*.kept-*"))

    table = pd.read_csv(folder / "estimates.csv", index_col="area")
    error = (table["estimate"] - sb.simulate_country().truth())[table["direct"].notna()]
    assert len(table) == 140
    assert re.search(rf"smoothed +{1000 * (error**2).mean() ** 0.5:.1f} ", printed)
    sections = re.findall(r'<section[^>]* id="(.+?)"', (folder / "report.html").read_text(encoding="utf-8"))
    assert sections == ["finding", "topic-1", "estimates", "diagnostics", "notes", "methods"]

    assert re.search(r"least likely in (\w+)\. The region where it rose is \1\.", printed)
    assert (folder / "trend/report.html").is_file()

    without_pictures(monkeypatch)
    expected = (folder / "estimates.csv").read_bytes()
    assert run("rerun", "sae-bridge-demo/run.json", "--out", "again") == 0
    assert (tmp_path / "again/estimates.csv").read_bytes() == expected

    (folder / "estimates.csv").unlink()
    command = re.search(r"sae-bridge (mortality .*?[^\\])\n", printed, re.DOTALL)[1]
    assert run(*shlex.split(command.replace("\\\n", ""))) == 0
    assert (folder / "estimates.csv").read_bytes() == expected


def test_a_bad_seed_writes_nothing(tmp_path, capsys):
    assert run("demo", "--seed", "-1", "--out", str(tmp_path / "out")) == 2
    assert "seed=-1" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
