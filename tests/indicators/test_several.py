"""Several outcomes, categories and crossed groups in one call of `estimate`."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.cli import main

DESIGN = {role: role for role in ("area", "region", "weight", "cluster", "stratum")}
NUMBERS = ["estimate", "se", "lower", "upper", "se_design", "n"]
KINDS = ['a "flat"', "farm, small", "hut\\tent"]


@pytest.fixture(scope="module")
def frame():
    frame = households(2)
    frame.loc[:1, ["area", "region"]] = 10, 1
    return frame.assign(home=np.resize([*KINDS, KINDS[0], None], len(frame)))


def test_each_outcome_is_as_it_is_alone_also_when_withheld(frame):
    survey, outcomes = sb.read_survey(frame, **DESIGN), ["income", "members > 3"]
    both = sb.estimate(survey, outcomes, by="owner")
    for outcome in outcomes:
        alone = sb.estimate(survey, outcome, by="owner")
        for ours, theirs in ((both, alone), (both.withheld(), alone.withheld())):
            rows = ours.table[ours.table["indicator"] == outcome]
            np.testing.assert_array_equal(rows[NUMBERS].astype(float), theirs.table[NUMBERS].astype(float))
    assert both.withheld().table.query("area == 10")["estimate"].isna().all()
    shown = both.overview().tables["Whole sample, direct"]
    assert list(shown["unit"]) == ["", "", "%", "%"]
    np.testing.assert_allclose(
        shown["estimate"].astype(float), both.overall["estimate"] * [1, 1, 100, 100], 2e-3
    )


def test_categories_give_their_shares(frame):
    table = sb.estimate(sb.read_survey(frame, **DESIGN), "home").table
    shares = pd.crosstab(frame["area"], frame["home"], frame["weight"], aggfunc="sum", normalize="index")
    found = table.pivot(index="area", columns="indicator", values="estimate")
    np.testing.assert_allclose(found[KINDS], shares[KINDS])


def test_amounts_with_a_stray_word_are_no_categories():
    survey = sb.read_survey(pd.DataFrame({"y": ["1", "2", "3", "4", "fuor"] * 4}))
    with pytest.raises(sb.InputError, match="fuor"):
        sb.estimate(survey, "y")


def test_groups_are_crossed(frame):
    overall = sb.estimate(sb.read_survey(frame, **DESIGN), "members", by=["owner", "home"]).overall
    sums = (
        frame.assign(y=frame["members"] * frame["weight"]).groupby(["owner", "home"])[["y", "weight"]].sum()
    )
    assert list(overall["group"]) == [f"{owner} / {home}" for owner, home in sums.index]
    np.testing.assert_allclose(overall["estimate"], sums["y"] / sums["weight"])


def test_the_command_keeps_an_expression_whole(frame, tmp_path):
    frame.to_csv(file := tmp_path / "homes.csv", index=False)
    outcomes = ["members %in% c(1, 2)", "income"]
    flags = [f"--{role}={role}" for role in DESIGN] + [f"--outcome={text}" for text in outcomes]
    with pytest.raises(SystemExit, match="0"):
        main(["estimate", str(file), *flags, "--out", str(tmp_path / "run")])
    assert list(pd.read_csv(tmp_path / "run" / "estimates.csv")["indicator"].unique()) == outcomes
