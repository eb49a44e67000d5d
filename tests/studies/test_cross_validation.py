import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_bridge as sb


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(4)
    cluster = np.repeat(np.arange(84), 4)
    area = cluster // 7
    y = rng.normal(0, 3, 12)[area] + rng.normal(0, 1, 84)[cluster] + rng.normal(size=len(area))
    return pd.DataFrame({"area": area, "psu": cluster, "w": rng.uniform(1, 4, 84)[cluster], "y": y})


@pytest.fixture(scope="module")
def survey(records):
    return sb.read_survey(records, area="area", cluster="psu", weight="w")


def test_the_differences_are_those_worked_by_hand(records, survey):
    result = sb.cross_validate(survey, "y", methods=["direct", "synthetic"])
    rows = records.assign(fold=result.fold)
    assert (rows.groupby("psu")["fold"].nunique() == 1).all()
    assert set(rows.groupby(["area", "fold"])["psu"].nunique()) == {1, 2}

    def mean(part):
        return np.average(part["y"], weights=part["w"])

    by_area = np.zeros(12)
    for (area, fold), held in rows.groupby(["area", "fold"]):
        rest = rows[rows["fold"] != fold]
        gap = (mean(rest) - mean(held)) ** 2 - (mean(rest[rest["area"] == area]) - mean(held)) ** 2
        by_area[area] += gap / 5
    test, summary = stats.ttest_1samp(by_area, 0), result.summary.set_index("method")
    expected = [by_area.mean(), stats.sem(by_area), *test.confidence_interval()]
    assert list(summary.loc["synthetic", ["excess_mse", "se", "lower", "upper"]]) == pytest.approx(expected)
    assert list(summary["rank"]) == [1, 2]
    assert list(result.differences["difference"]) == pytest.approx([-by_area.mean(), by_area.mean()])
    assert list(result.differences["distinct"]) == [test.pvalue < 0.05] * 2


def test_differences_aim_at_the_true_ones():
    """The mean of 8 records has an MSE of 1/8. A guess that is always ½ off has 1/4."""
    rng = np.random.default_rng(1)
    level, area = rng.normal(size=2000), np.repeat(range(2000), 10)
    survey = sb.read_survey(pd.DataFrame({"a": area, "y": level[area] + rng.normal(size=20_000)}), area="a")
    found = sb.cross_validate(survey, "y", methods=["direct", lambda _: pd.Series(level + 0.5)]).summary.iloc[
        1
    ]
    assert abs(found["excess_mse"] - 1 / 8) < 3 * found["se"] < 0.04


def test_a_copy_ties_with_its_method_and_a_failure_is_not_ranked(country):
    def copy(pair):
        return sb.mortality(pair, method="s2-ratio")

    methods = [
        "s2-ratio",
        copy,
        {"wild": lambda _: dict.fromkeys(country.areas["area"], 0.9), "bad": lambda _: 1 / 0},
    ]
    result = sb.cross_validate(
        country.births, "imr", methods=methods, folds=3, alpha=0.6, auxiliary_means=country.auxiliary_means
    )
    assert "Not ranked: bad failed in 3 folds. In fold 1: ZeroDivisionError" in " ".join(result.notes)
    assert result.summary["rank"].tolist() == [1, 1, 3, pd.NA]
    assert result.summary["distinct"].tolist() == [False, False, True, False]
    assert "can't tell it from copy. It is clearly better than the others." in repr(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_no_held_out_cluster_reaches_a_fit_through_the_older_survey():
    country = sb.simulate_country(districts=6, regions=2, births=900, clusters=40, revisited=True)
    seen = []

    def spy(pair):
        seen.append([set(survey.records["cluster"]) for survey in pair])
        return sb.mortality(pair, method="direct")

    for revisited in (True, False):
        sb.cross_validate(country.births, "imr", methods=["direct", spy], folds=2, revisited=revisited)
    assert [list(map(len, pair)) for pair in seen] == [[20, 20], [20, 20], [40, 20], [40, 20]]
    assert seen[0][0] == seen[0][1]
    assert not seen[0][1] & seen[1][1]


def test_totals_are_judged_as_totals(records, survey):
    options = {"methods": ["direct", "synthetic"]}
    means, totals = (sb.cross_validate(survey, "y", statistic=s, **options).table for s in ("mean", "total"))
    sizes = np.tile(records.groupby("area")["w"].sum(), 2)
    np.testing.assert_allclose(totals["squared_gap"], means["squared_gap"] * sizes**2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "direct"}, "two or more"),
        ({"folds": 1}, "folds=1"),
        ({"folds": 90}, "cannot be filled from the 84 clusters"),
        ({"indicator": "u5mr"}, "Name the variable"),
        ({"risk": "km"}, "Leave out risk"),
        ({"methods": ["direct", "nested-error"]}, "function of your own"),
        ({"methods": ["direct", lambda _: {}]}, "Fewer than two methods"),
        ({"where": "area == 3", "methods": ["direct", "synthetic"]}, "Only 1 area can be judged"),
    ],
)
def test_refusals(survey, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.cross_validate(survey, **{"indicator": "y"} | options)


def test_the_command_saves_and_repeats(records, command, tmp_path):
    records.to_csv(file := tmp_path / "survey.csv", index=False)
    design = ["--area", "area", "--cluster", "psu", "--weight", "w", "--outcome", "y"]
    status, said = command(
        "cross-validate", file, *design, "--methods", "direct,composite", "--out", tmp_path / "out"
    )
    assert status == 0, said
    assert json.loads((tmp_path / "out/run.json").read_text())["function"] == "cross_validate"
    assert "has the least error" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "identical" in command("rerun", tmp_path / "out")[1]
    assert "--time is for child mortality" in command("cross-validate", file, *design, "--time", "y")[1]


def test_r_agrees_on_any_indicator(survey, live_r):
    check = sb.cross_check(sb.cross_validate(survey, "y", statistic="total", methods=["direct", "composite"]))
    assert check.agrees, check.verdict()
