"""Replicate weights, stages and calibration: what is found, what is refused, and what uses them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import sae_bridge as sb
from sae_bridge.report.run.replay import SavedRun

RNG = np.random.default_rng(0)
ROW = np.arange(600)
# Fifteen strata of two PSUs, with a full set of balanced half-samples.
PEOPLE = pd.DataFrame(
    {"s": ROW % 30 // 2, "c": ROW % 30, "w": RNG.uniform(10, 30, 600), "a": RNG.integers(0, 8, 600)}
).assign(y=RNG.normal(9, 2, 600), x=RNG.normal(5, 1, 600), sex=RNG.choice(["f", "m"], 600))
PEOPLE["r"] = PEOPLE["a"] // 4
SIGNS = hadamard(16)[1:][PEOPLE["s"]] * (1 - 2 * (ROW % 2))[:, None]
FAY = {"weight": "w", "replicates": "rep", "replicate_type": "fay", "fay_rho": 0.5}
SEXES = {"f": 6000, "m": 7000}


def with_replicates(factors, prefix="rep", weight="w", rows=PEOPLE):
    columns = [f"{prefix}{r + 1}" for r in range(factors.shape[1])]
    return rows.join(pd.DataFrame(factors * rows[[weight]].to_numpy(), columns=columns))


HALVES = with_replicates(1 + SIGNS / 2)


def test_areas_regions_and_gaps_have_the_variance_of_the_replicates_own():
    result = sb.estimate(sb.read_survey(HALVES, area="a", region="r", **FAY), "y", by="sex")

    def means(keys):
        weights = HALVES.filter(regex="^(w|rep)")
        groups = [HALVES[key] for key in keys]
        return weights.mul(HALVES["y"], axis=0).groupby(groups).sum() / weights.groupby(groups).sum()

    def se(values):
        return np.sqrt(values.filter(like="rep").sub(values["w"], axis=0).pow(2).sum(axis=1) / 4)

    by_area = means(["sex", "a"])
    assert_allclose(result.table["se_design"], se(by_area))
    assert_allclose(result.regions["se_design"], se(means(["sex", "r"])))
    assert_allclose(result.gaps["se_design"][1:], se(by_area.loc["m"] - by_area.loc["f"]))


def test_balanced_replicates_give_the_indirect_methods_the_designs_own_errors():
    # With ρ near 1 a replicate is linear, and a full balance makes its variance Taylor's.
    rows = with_replicates(1 + SIGNS / 100)
    designs = FAY | {"fay_rho": 0.99}, {"weight": "w", "cluster": "c", "stratum": "s"}
    methods = ["composite", "post-stratified-synthetic"]
    sizes = PEOPLE.pivot_table("w", "a", "sex", "sum").reset_index()
    ours, taylor = (
        sb.estimate(
            sb.read_survey(rows, area="a", **design), "y", method=methods, post_strata="sex", sizes=sizes
        ).table["se_design"]
        for design in designs
    )
    assert_allclose(ours, taylor, rtol=2e-3)


def test_the_acs_brings_its_replicates_and_a_household_its_own():
    factors = 1 + RNG.choice([-0.7, 0, 0, 0.7], (2, 600, 80))
    rows = PEOPLE.assign(PWGTP=PEOPLE["w"], WGTP=2 * PEOPLE["w"], SERIALNO=ROW, SPORDER=1)
    rows = with_replicates(factors[1], "WGTP", "WGTP", with_replicates(factors[0], "PWGTP", "PWGTP", rows))
    for own, where in zip(factors, (None, "SPORDER == 1"), strict=True):
        means = [np.average(rows["y"], weights=rows["w"] * f) for f in (1, *own.T)]
        found = sb.estimate(sb.read_survey(rows), "y", where=where).overall["se_design"].item()
        assert found**2 == pytest.approx(4 / 80 * np.sum((means[1:] - means[0]) ** 2))
    assert "replicates" not in sb.read_survey(rows, replicates=False).columns


def test_two_surveys_keep_their_own_errors():
    newer = HALVES.assign(y=PEOPLE["x"] + 4)[:450]
    for surveys in (
        [sb.read_survey(rows, area="a", **FAY) for rows in (HALVES, newer)],
        [
            sb.read_survey(HALVES.assign(n=40, m=30), area="a", cluster="c", fpc=["n", "m"]),
            sb.read_survey(newer, area="a", weight="w").calibrate({"sex": SEXES}),
        ],
    ):
        both = sb.estimate(surveys, "y", method=["direct", "s1-direct"]).overall["se_design"]
        assert_allclose(both, [sb.estimate(one, "y").overall["se_design"].item() for one in surveys])


@pytest.mark.parametrize(
    ("rows", "keywords", "message"),
    [
        (HALVES.assign(rep3=HALVES["rep3"] * 100), {}, "do not all fit the weight w: rep3 add up"),
        (HALVES.assign(w=HALVES["w"] * 20), {}, "rep1 to rep16 of .* do not fit the weight w"),
        (HALVES.assign(rep2=HALVES["rep2"].mask(ROW == 4)), {}, "'rep2' .* is blank"),
        (HALVES.assign(w=HALVES["w"] * (ROW > 0)), {}, "'rep1' .* is not 0, though w is"),
        (HALVES, {"replicate_type": "brr", "fay_rho": None}, "do not look like replicate_type='brr'"),
        (HALVES, {"replicate_type": None, "fay_rho": None}, "need replicate_type"),
        (HALVES, {"replicates": "z"}, "fewer than two columns"),
        (HALVES, {"replicate_scale": [1, 2]}, "one for each of 16"),
    ],
)
def test_replicates_that_do_not_fit_are_named(rows, keywords, message):
    with pytest.raises(sb.InputError, match=message):
        sb.read_survey(rows, **FAY | keywords)


@pytest.mark.parametrize(
    ("totals", "method", "message"),
    [
        ({"sex": SEXES | {"other": 5}}, "linear", "no sample where sex is other"),
        ({"sex": {"f": 5}}, "linear", "above 0 for m"),
        ({"sex": SEXES, "r": {0: 1, 1: 2}}, "raking", "13,000 for sex, 3 for r"),
        ({"sex": SEXES, "x": 13_000 * 20}, "raking", "No weights of .* reach the totals of .*x"),
        ({"sex": SEXES, "x": 13_000 * 6}, "linear", "a weight below 0. Give method='raking'"),
    ],
)
def test_totals_that_cannot_be_reached_are_named(totals, method, message):
    with pytest.raises(sb.InputError, match=message):
        sb.read_survey(PEOPLE, weight="w").calibrate(totals, method=method)


def test_calibration_on_one_column_is_post_stratification():
    survey = sb.read_survey(PEOPLE.assign(w=PEOPLE["w"] / 1e6), area="a", weight="w", cluster="c")
    raked = sb.estimate(survey.calibrate({"sex": SEXES}, method="raking"), "y").table
    pd.testing.assert_frame_equal(raked, sb.estimate(survey, "y", post_strata="sex", post_totals=SEXES).table)


def test_a_saved_run_repeats_the_calibration(tmp_path):
    HALVES.to_csv(tmp_path / "people.csv", index=False)
    survey = sb.read_survey(tmp_path / "people.csv", area="a", **FAY)
    sb.estimate(survey.calibrate({"r": {0: 6000, 1: 7000}, "x": 65_000}), "y").save(tmp_path / "run")
    saved = SavedRun.read(tmp_path / "run")
    assert "identical" in saved.compare(saved.prepare()[0]())


def test_a_jackknife_is_not_taken_for_a_bootstrap():
    """Its errors would be too small by the root of the number of replicates."""
    row = np.arange(200)
    columns = {f"rep{k}": (row % 20 != k) * 20 / 19 for k in range(20)}
    with pytest.raises(sb.InputError, match="do not look like replicate_type='bootstrap'"):
        sb.read_survey(
            {"w": np.ones(200), **columns}, weight="w", replicates="rep", replicate_type="bootstrap"
        )


def test_a_share_that_calibration_fixes_has_no_error():
    rng = np.random.default_rng(1)
    rows = {"c": np.arange(900) // 9, "w": rng.uniform(5, 15, 900), "sex": rng.choice(["f", "m"], 900)}
    survey = sb.read_survey(rows, weight="w", cluster="c").calibrate({"sex": {"f": 5200, "m": 4800}})
    found = sb.estimate(survey, "sex == 'f'").overall[["estimate", "lower", "upper", "se"]]
    assert_allclose(found.iloc[0], [0.52, 0.52, 0.52, 0], atol=1e-9)
