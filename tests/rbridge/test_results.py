"""Every kind of result agrees with R, and each of its numbers is caught when it is wrong."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.parts import every
from sae_bridge.rbridge.bridge import cross_check_each

# The inputs that a result keeps, and the columns that only label a row.
KEPT = {
    "data",
    "areas",
    "covariates",
    "surveys",
    "options",
    "call",
    "post_totals",
    "population",
    "steps",
    "_plan",
}
LABELS = {"area", "occasion", "age", "threshold", "model", "n_older", "n_newer"}
NUDGED = {
    "Kaplan–Meier curve",
    "Nineteen estimators",
    "Smoothed",
    "Fay–Herriot, reml",
    "Logit, bias-corrected",
    "Spatial, REML",
    "Rao–Yu, with gaps",
}


def nudged(value, by):
    """Every published number moved by a share of itself, and a little more in case it is 0."""
    if isinstance(value, pd.DataFrame):
        numbers = value.select_dtypes("number").drop(columns=LABELS, errors="ignore")
        return value.assign(**nudged(dict(numbers), by))
    if isinstance(value, dict):
        return {name: nudged(one, by) for name, one in value.items()}
    if isinstance(value, float | pd.Series):
        return value * (1 + by) + by / 10
    if hasattr(value, "overview"):
        names = {field.name for field in fields(value)} - KEPT
        return replace(value, **{name: nudged(getattr(value, name), by) for name in names})
    return value


# Survival has a larger grid of its own, in survival/test_cross_check.py.
@pytest.mark.parametrize(
    "family", [m for m in every("examples") if "survival" not in m.__name__], ids=lambda m: m.__name__
)
def test_every_example_agrees_and_no_quantity_survives_a_nudge(live_r, family):
    results = dict(family.examples())
    wrong = {name: nudged(results[name], 0.002) for name in results if name in NUDGED}
    found = cross_check_each([*results.values(), *wrong.values()])
    for name, check in zip(results, found, strict=False):
        assert check.agrees or ("bayes" in name.lower() and check.table.empty), f"{name}\n{check}"
        assert not [note for note in check.notes if "warned" in note or "failed" in note], name
    for name, check in zip(wrong, found[len(results) :], strict=True):
        assert not check.agrees, name
        assert not check.failures, name
        worst = check.worst()
        # These are worked out afresh from the result's inputs, or from several of its fields.
        afresh = worst["quantity"].str.contains("given variances|residual|^covariance")
        assert worst["quantity"][worst["agrees"] & ~afresh].tolist() == [], name


def test_a_wrong_truth_of_a_study_is_caught(live_r):
    country = sb.simulate_country(districts=6, regions=2, births=400, clusters=18)
    study = sb.study(country.births[1], "imr", n=200, draws=2, methods=["direct"], jobs=1, progress=False)
    check = sb.cross_check(replace(study, areas=study.areas.eval("truth = truth * 1.001")))
    assert set(check.table.query("~agrees")["quantity"]) == {"truth: estimate"}
    assert check.skipped == ("the methods' bias, error and coverage",)


def test_r_reads_a_missing_answer_as_python_does(live_r):
    survey = sb.read_survey(households(3), area="area", weight="weight", cluster="cluster")
    results = [
        sb.estimate(survey, outcome, statistic="total", unknown=unknown)
        for outcome in ("income", "income < 2 | owner == 1")
        for unknown in ("no", "drop")
    ]
    for check in cross_check_each(results):
        assert check.agrees, check


def test_odd_designs_agree(live_r, shared):
    """Lone clusters, children matched by id, no design at all, an area without a sample or a region."""
    model = sb.read_births(shared / "data/dhs_model/births.dta", area="v024")
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(
        {"child": range(400), "cluster": rng.integers(30, size=400), "x": rng.random(400) < 0.2}
    )
    rows["area"], rows["time"] = rows["cluster"] % 6, rng.uniform(0, 40, 400)
    rows["died"] = rng.random(400) < 0.2
    plain = {"area": "area", "time": "time", "event": "died", "auxiliary": "x"}
    parts = rows[:260].query("area != 0"), rows[140:].query("area != 1")
    means = dict.fromkeys(range(7), 0.2)
    areas = pd.DataFrame({"area": range(7), "region": ["a", "a", "a", "b", "b", "c", "b"]})
    methods = ["s1-direct", "s2-composite", "s3-ratio", "s4-composite-regression"]
    results = [sb.mortality(model, ["imr", "cmr"])]
    for design, variance in [
        ({}, "taylor"),
        ({"id": "child"}, "taylor"),
        ({"id": "child", "cluster": "cluster"}, "jackknife"),
    ]:
        surveys = [sb.read_births(part, **plain, **design) for part in parts]
        options = {"risk": "ecdf", "variance_method": variance, "auxiliary_means": means, "areas": areas}
        results.append(sb.mortality(surveys, "imr", method=methods, **options))
    for check in cross_check_each(results):
        assert check.agrees, check


def test_an_area_of_one_cluster_has_no_design_error_in_r_either(live_r):
    rng, n = np.random.default_rng(1), 450
    rows = pd.DataFrame({"area": np.arange(n) % 30, "w": rng.uniform(0.5, 2, n), "t": rng.uniform(0, 70, n)})
    rows = rows.assign(cluster=rows["area"], d=rng.random(n) < 0.6)
    births = sb.read_births(rows, area="area", time="t", event="d", cluster="cluster", weight="w")
    rates = sb.mortality(births, "u5mr", risk="ecdf")
    wrong = replace(rates, table=rates.table.assign(se_design=1e-6))
    country = sb.simulate_country(districts=12, regions=2, births=400, clusters=14)
    trend = sb.mortality_trend(country.births, "u5mr", method="direct")
    found = cross_check_each([rates, trend, wrong])
    assert [check.agrees for check in found] == [True, True, False]
    assert (found[0].table.query("quantity == 'se_design'")["r"] == 0).all()
    assert not [note for note in found[1].notes if "warned" in note]


@pytest.mark.parametrize("thing", [None, pd.DataFrame(), "fit"])
def test_only_a_result_can_be_checked(thing):
    with pytest.raises(sb.InputError, match="Give the whole result"):
        sb.cross_check(thing)
