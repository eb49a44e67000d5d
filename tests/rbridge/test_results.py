"""Every kind of result agrees with R, and each of its numbers is caught when it is wrong."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.families import FAMILIES, SURVIVAL, load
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
    "Fay–Herriot, bayes",
    "Bayes, modelled variances",
    "Spatial, REML",
    "Rao–Yu, with gaps",
    "Benchmarked",
    "Counts",
    "Models compared",
    "Study of two surveys",
    "Study grid",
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
@pytest.mark.parametrize("family", [f.examples for f in FAMILIES if f.examples and f != SURVIVAL])
def test_every_example_agrees_and_no_quantity_survives_a_nudge(live_r, family):
    results = dict(load(family)())
    # A sampler is only good to a few per cent of a standard error.
    rough = {"Bayes, modelled variances": 2}
    wrong = {name: nudged(results[name], rough.get(name, 0.002)) for name in results if name in NUDGED}
    found = cross_check_each([*results.values(), *wrong.values()])
    for name, check in zip(results, found, strict=False):
        assert check.agrees, f"{name}\n{check}"
        assert not [note for note in check.notes if "warned" in note or "failed" in note], name
    for name, check in zip(wrong, found[len(results) :], strict=True):
        assert not check.agrees, name
        assert not check.failures, name
        worst = check.worst()
        # These are worked out afresh from the result's inputs, or from several of its fields.
        afresh = worst["quantity"].str.contains("draw 1|given variances|moran|residual|goodness|^covariance")
        assert worst["quantity"][worst["agrees"] & ~afresh].tolist() == [], name


@pytest.fixture(scope="module")
def milk(shared):
    return pd.read_csv(shared / "data/sae_examples/milk.csv")


def test_one_wrong_area_is_named_whatever_the_unit(live_r, milk):
    fits = []
    for unit in (1e-6, 1, 1e6):
        fit = sb.fay_herriot("y ~ factor(MajorArea)", milk.eval(f"y = yi * {unit}\ns = SD * {unit}"), se="s")
        table = fit.table
        table.loc[6, "estimate"] *= 1.0001
        fits += [fit, replace(fit, table=table)]
    fits.append(replace(fit, table=fit.table.assign(mse=fit.table["mse"].mask(lambda mse: mse.index == 6))))
    found = cross_check_each(fits)
    assert [check.agrees for check in found] == [True, False] * 3 + [False]
    for check in found[1:6:2]:
        assert "on 1 of" in check.verdict()
        assert "estimate of 7:" in check.verdict()
    assert "mse of 7: nan in Python" in found[-1].verdict()


def test_estimates_given_to_the_wrong_areas_are_caught(live_r, milk):
    fit = sb.fay_herriot("yi ~ 1", milk, se="SD", area="SmallArea")
    swapped = replace(fit, table=fit.table.assign(area=np.roll(fit.table["area"], 1)))
    assert not sb.cross_check(swapped).agrees


def test_odd_names_reach_r_as_data(live_r, milk, tmp_path):
    trap = tmp_path / "ran"
    code = f"x\"); file.create('{trap}'); (\""
    data = pd.DataFrame(
        {
            "área": [code, *(f'São, "{number}"' for number in range(42))],
            "the rate": milk["yi"].mask(milk.index == 5),
            "s.e. (%)": milk["SD"],
            code: milk["ni"],
            "zone": pd.Categorical.from_codes(milk["MajorArea"] - 1, ["z", "é", code, "a:b"]),
        }
    )
    fit = sb.fay_herriot(f"`the rate` ~ zone + log(`{code}`)", data, se="s.e. (%)", area="área")
    check = sb.cross_check(fit)
    assert check.agrees, check
    where = check.table.groupby("quantity")["where"].agg(list)
    assert where["coefficient estimate"] == [
        "Intercept",
        "zone[é]",
        f"zone[{code}]",
        "zone[a:b]",
        f"log(`{code}`)",
    ]
    assert where["estimate"] == fit.table["area"].tolist()
    assert not trap.exists()


def test_a_negative_moment_mse_is_a_known_departure(live_r):
    # One precise area among many vague ones makes the moment method's bias term exceed the rest.
    data = pd.DataFrame({"y": np.linspace(-0.1, 0.1, 12), "v": [0.001] + [1.0] * 11})
    fit = sb.fay_herriot("y ~ 1", data, variance="v", method="fh")
    assert fit.table["flag"].str.contains("mse-guarded").any()
    check = sb.cross_check(fit)
    assert check.agrees, check
    assert [text for text in check.unchecked if text.startswith("Known departure")]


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


def test_a_cv_that_monte_carlo_error_decides_is_not_checked(live_r):
    """The data are symmetric about 0, so the middle area's posterior mean is 0."""
    data = pd.DataFrame({"y": [-4, -3.5, -3, -2.5, -2, 0, 2, 2.5, 3, 3.5, 4], "v": 0.5, "n": 12})
    data["area"] = list("abcdefghijk")
    fit = sb.fay_herriot("y ~ 1", data, variance="v", area="area", method="bayes", sample_size="n")
    check = sb.cross_check(fit)
    assert check.agrees, check
    assert "".join(check.table.query("quantity == 'cv'")["where"]) == "abcdeghijk"
    assert any(note.startswith("Not checked: cv of f.") for note in check.notes)


@pytest.mark.parametrize("thing", [None, pd.DataFrame(), "fit"])
def test_only_a_result_can_be_checked(thing):
    with pytest.raises(sb.InputError, match="Give the whole result"):
        sb.cross_check(thing)
