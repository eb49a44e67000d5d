import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.studies.plan import StudyPlan

FILES = [Path(__file__).parent / "half_finished" / f"{name}.csv" for name in ("older", "newer")]
SURVEYS = [*FILES, "--area", "sdist", "--indicator", "imr"]


def test_stop_resume_save_and_rerun(command, tmp_path, monkeypatch):
    study = [
        "study",
        *SURVEYS,
        "--n",
        "100",
        "--n",
        "150",
        "--draws",
        60,
        "--methods",
        "direct,s2-direct",
        "--jobs",
        1,
    ]
    run = StudyPlan.run

    def interrupted(plan, draws):
        if draws.start:
            raise KeyboardInterrupt
        return run(plan, draws)

    with monkeypatch.context() as patch:
        patch.setattr(StudyPlan, "run", interrupted)
        status, said = command(*study, "--out", tmp_path)
    assert (status, "same command resumes" in said) == (130, True)
    status, said = command(*study, "--out", tmp_path, "--seed", 2)
    assert (status, "seed was 1 and is now 2" in said) == (2, True)
    status, said = command(*study, "--out", tmp_path)
    assert status == 0, said

    surveys = [sb.read_births(file, area="sdist") for file in FILES]
    expected = sb.study(surveys, "imr", n=(100, 150), draws=60, methods=["direct", "s2-direct"]).table
    np.testing.assert_allclose(pd.read_csv(tmp_path / "estimates.csv")["mse"], expected["mse"])
    saved = json.loads((tmp_path / "run.json").read_text())
    assert saved["seed"] == 1
    assert not {"jobs", "checkpoint", "scheduler"} & saved["options"].keys()
    assert not list(tmp_path.glob("*.npz"))
    assert "identical" in command("rerun", tmp_path / "run.json")[1]


def test_a_grid_on_the_simulated_country(command, tmp_path):
    country = [
        "--simulated",
        "--country",
        "districts=6,regions=2,clusters=30,births=500",
        "--country",
        "revisited=true",
    ]
    grid = ["--n", "300,200+400", "--alpha", "0.2,auto", "--draws", 2, "--methods", "s2-direct"]
    status, said = command("study", *country, *grid, "--out", tmp_path)
    assert status == 0, said
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert table[["n_older", "n_newer", "alpha"]].to_numpy().tolist() == [
        [*n, alpha] for n in ((300, 300), (200, 400)) for alpha in ("0.2", "auto")
    ]
    assert "identical" in command("rerun", tmp_path / "run.json")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "or else --simulated"),
        ([*SURVEYS, "--simulated"], "takes no file"),
        (["--country", "fal=0.3"], "Did you mean 'fall'"),
        (["--country", "fall"], "fall='' must be a number"),
        ([*SURVEYS, "--n", "5000"], "larger than the population"),
        ([*SURVEYS, "--n", "2,500"], "thousands separator"),
        ([*SURVEYS, "--methods", "best"], "method='best' is unknown"),
    ],
)
def test_bad_input_ends_with_status_2(command, arguments, message):
    status, said = command("study", *arguments)
    assert status == 2
    assert message in said
