"""Studies of a census: its designs against enumeration, and a user's copy of each method."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.studies import finite
from sae_bridge.analyses.studies.estimators import MODELS
from sae_bridge.analyses.studies.report import story

Y = np.array([3.0, 7, 8, 14, 20, 1, 5])
TINY = pd.DataFrame({"area": list("AAAABBB"), "h": [1, 1, 2, 2, 1, 2, 2], "y": Y})


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(2)
    cluster = np.repeat(np.arange(60), rng.integers(4, 25, 60))
    area, x = cluster // 6, rng.normal(size=len(cluster))
    y = 50 + 4 * x + rng.normal(0, 3, 10)[area] + rng.normal(0, 3, len(x))
    return pd.DataFrame({"county": area, "psu": cluster, "h": cluster % 2, "x": x, "y": y, "kind": x > 0})


@pytest.fixture(scope="module")
def census(frame):
    return sb.read_survey(frame, area="county", cluster="psu", stratum="h")


def test_all_samples_give_the_exact_bias_and_mse(monkeypatch):
    """Each draw is made to take the next of the 35 samples. The variance of a mean is (1 − n/N)·S²/n."""
    samples = list(combinations(range(7), 4))

    class Keys(int):
        def random_raw(self, count):
            return ~np.isin(range(count), samples[self])

    monkeypatch.setattr(finite, "stream", lambda seed, draw, back: Keys(draw))
    result = sb.study(sb.read_survey(TINY, area="area"), "y", n=4, draws=35, methods=["direct", "synthetic"])
    table = result.table.set_index(["method", "area"])
    bias = Y.mean() - np.array([8, 26 / 3])
    np.testing.assert_allclose(table.loc["synthetic", "bias"], bias)
    np.testing.assert_allclose(table.loc["synthetic", "mse"], bias**2 + 3 / 7 * Y.var(ddof=1) / 4)
    # Area A has k of the four in 4, 18, 12 and 1 of the samples.
    mse = sum(count * (1 - k / 4) * Y[:4].var(ddof=1) / k for k, count in enumerate([4, 18, 12, 1], 1)) / 35
    assert list(table.loc[("direct", "A"), ["bias", "mse"]]) == pytest.approx([0, mse], abs=1e-12)
    assert list(table.loc["direct", "missing"]) == [0, 1]


def test_a_stratified_sample_against_all_of_them():
    survey = sb.read_survey(TINY, area="area", stratum="h")
    result = sb.study(survey, "y", n=4, design="stratified", draws=3000, methods="synthetic", jobs=1)
    pairs = product(combinations(Y[[0, 1, 4]], 2), combinations(Y[[2, 3, 5, 6]], 2))
    errors = np.array([(3 * np.mean(a) + 4 * np.mean(b)) / 7 for a, b in pairs]) - 8
    row = result.table.iloc[0]
    assert abs(row["bias"] - errors.mean()) < 4 * errors.std() / 3000**0.5
    assert abs(row["mse"] - np.mean(errors**2)) < 4 * np.std(errors**2) / 3000**0.5


def test_clusters_are_drawn_in_proportion_to_size():
    """Of three clusters, that of 20 is certain, and the others have the chances 2·size/20."""
    sizes = np.array([20, 8, 6, 4, 2])
    cluster = np.repeat(range(5), sizes)
    survey = sb.read_survey(pd.DataFrame({"c": cluster, "y": np.arange(40.0)}), area="c", cluster="c")
    result = sb.study(survey, "y", n=6, design="pps", per_cluster=2, draws=2000, methods="direct", jobs=1)
    chance = np.array([1, 0.8, 0.6, 0.4, 0.2])
    assert (abs(result.table["estimated"] / 2000 - chance) <= 4 * np.sqrt(chance * (1 - chance) / 2000)).all()
    assert result.areas["n_newer"].sum() == pytest.approx(6)
    assert (result.table["bias"].abs() <= 4 * result.table["bias_mcse"]).all()
    drawn = result.sample(3).births[0].records
    np.testing.assert_allclose(drawn["weight"], (sizes / chance / 2)[drawn["area"].astype(int)])


def assert_copies_match(result, names):
    summary, draws = result.summary.set_index("method"), result.estimates().set_index("method")
    assert summary["rmse"].notna().all(), result.notes
    for rows in (summary, draws[["estimate", "lower", "upper"]]):
        np.testing.assert_allclose(
            rows.loc[[f"my {name}" for name in names]], rows.loc[names], rtol=1e-6, atol=1e-9
        )


@pytest.mark.parametrize(
    "options",
    [
        {"indicator": "y", "post_strata": "kind"},
        {"indicator": "y > 50", "design": "stratified", "where": "x > -2", "level": 0.8},
        {"indicator": "y", "design": "pps", "per_cluster": 4, "statistic": "total"},
    ],
    ids=str,
)
def test_a_copy_of_any_method_has_its_summary(census, options):
    names = ["direct", "composite", "smoothed", "fay-herriot", "horvitz-thompson"]
    names += ["sample-size-dependent"] * ("post_strata" in options)
    copies = {f"my {name}": lambda sample, name=name: sb.estimate(sample, method=name) for name in names}
    if "post_strata" in options:
        names = [*names, "nested-error", "fay-herriot-bayes"]
        copies["my nested-error"] = lambda sample: sb.nested_error("y ~ x", sample, draws=0)
        copies["my fay-herriot-bayes"] = lambda sample: sb.estimate(
            sample, "y", method="fay-herriot", fit_method="bayes"
        )
    assert_copies_match(
        sb.study(census, n=120, draws=2, predictors="x", methods=[*names, copies], **options), names
    )


@pytest.mark.parametrize("unit", ["child", "cluster"])
def test_a_copy_of_a_mortality_method_has_its_summary(surveys, unit):
    copies = {
        "my direct": lambda pair: sb.mortality(pair[1], "imr"),
        "my smoothed": lambda pair: sb.mortality(pair, "imr", method="smoothed"),
        "my s3-composite-regression": lambda pair: sb.mortality(pair, method="s3-composite-regression"),
    }
    names = [name[3:] for name in copies]
    options = {"n": 700, "draws": 2, "unit": unit, "risk": "km", "psi": 0.7}
    result = sb.study(surveys, "imr", methods=[*names, copies], **options)
    assert_copies_match(result, names)
    alone = sb.study(surveys, "imr", methods=copies, **options)
    pd.testing.assert_frame_equal(
        alone.estimates(), result.estimates().query("method in @copies").reset_index(drop=True)
    )


def test_a_keyword_of_the_users_overrides_the_context(census):
    (sample,) = sb.study(census, "y", per="psu + 1", n=200, draws=1, methods="direct").sample().births
    assert sb.estimate(sample).options.per == "psu + 1"
    assert sb.estimate(sample, "psu").options.per is None
    assert sb.estimate(sample, population=None).population is None


def test_every_model_takes_part_and_the_truth_is_the_censuss(frame, census):
    result = sb.study(
        census, "y", statistic="total", n=150, draws=1, post_strata="kind", methods=list(MODELS)
    )
    np.testing.assert_allclose(result.areas["truth"], frame.groupby("county")["y"].sum())
    assert not result.summary["failed"].any(), result.notes
    assert (result.summary.set_index("method")["rmse"] / result.areas["truth"].mean() < 0.6).all()


def test_only_an_exact_truth_gives_a_verdict(frame, census):
    sample = sb.read_survey(frame.assign(w=2), area="county", weight="w")
    options = {"n": 100, "draws": 20, "methods": ["synthetic", "direct", "composite"]}
    for population, more, exact in (
        (census, {}, True),
        (sample, {}, False),
        (sample, {"census": True}, True),
    ):
        result = sb.study(population, "y", **options, **more)
        findings = " ".join(story(result).findings)
        assert result.exact == exact
        assert ("came closest" in findings, "cross_validate" in findings) == (exact, not exact)
        assert exact or not ("synthetic" in findings or "composite" in findings)
        assert ("least RMSE first" in repr(result)) == exact
    grid = sb.study_grid(sample, "y", **options | {"n": [50, 100]}, target_rmse=5)
    assert "composite" not in " ".join(story(grid).findings)


def test_a_census_study_resumes_and_runs_from_the_command(frame, command, tmp_path):
    frame.to_csv(file := tmp_path / "census.csv", index=False)
    study = [
        "study",
        file,
        "--area",
        "county",
        "--cluster",
        "psu",
        "--outcome",
        "y",
        "--design",
        "pps",
        "--n",
        100,
    ]
    study += ["--draws", 3, "--methods", "direct,nested-error", "--checkpoint", tmp_path / "kept"]
    status, said = command(*study, "--per-cluster", 4, "--predictors", "x", "--out", tmp_path / "out")
    assert status == 0, said
    assert "identical" in command("rerun", tmp_path / "out")[1]
    assert command(*study, "--per-cluster", 4, "--predictors", "x")[1] in said
    assert "per_cluster was 4" in command(*study, "--per-cluster", 5, "--predictors", "x")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_cluster": 3}, "is for design='pps'"),
        ({"design": "pps", "unit": "child"}, "does not go with"),
        ({"design": "pps", "per_cluster": 1, "n": 200}, "larger per_cluster"),
        ({"design": "stratified", "n": 1}, "Each stratum needs one"),
        ({"predictors": "y"}, "variable under study"),
        ({"predictors": "z"}, "z"),
        ({"per": "x", "methods": "nested-error"}, "ratio cannot"),
        ({"methods": "sample-size-dependent"}, "column in post_strata"),
        ({"period": 24}, "Leave out period"),
    ],
)
def test_refusals(census, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.study(census, "y", draws=1, **options)


def test_r_agrees(census, live_r):
    methods = ["direct", "composite", "nested-error"]
    check = sb.cross_check(
        sb.study(census, "y - 50", statistic="total", n=90, design="stratified", draws=4, methods=methods)
    )
    assert check.agrees, check.verdict()


def test_a_total_with_gaps_that_are_dropped_is_scaled_up():
    """A has 4 records with a mean of 2 where known, and B has 6 with a mean of 5."""
    frame = pd.DataFrame({"a": list("AAAABBBBBB"), "y": [1, 3, None, None, 3, 4, 5, 6, 7, None]})
    methods = ["direct", "horvitz-thompson", lambda sample: sb.estimate(sample)]
    options = {"statistic": "total", "unknown": "drop", "n": 7, "draws": 1, "methods": methods}
    table = sb.study(sb.read_survey(frame, area="a"), "y", **options).table
    np.testing.assert_allclose(table[["truth", "mean"]].T, [[8, 30] * 3] * 2)
