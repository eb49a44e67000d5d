"""Transforms, variances, odd scales and orders, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import sae_bridge as sb

MODELS = [
    {"method": "reml"},
    {"method": "fh"},
    {"method": "adjusted"},
    {"method": "bayes"},
    {"method": "bayes", "sample_size": "n", "draws": 1000},
    {"method": "robust", "max_shift": 0.3},
    {"mse": "bootstrap", "draws": 10},
    {"neighbours": True},
    {"neighbours": True, "mse": "bootstrap", "draws": 3},
    {"occasion": "year"},
    {"occasion": "year", "neighbours": True, "method": "ml", "mse": "bootstrap", "draws": 2},
]
SCALES = {
    "log": (np.log, np.exp, lambda p: 1 / p),
    "logit": (logit, expit, lambda p: 1 / (p * (1 - p))),
    "arcsine": (lambda p: np.arcsin(p**0.5), lambda t: np.sin(t) ** 2, lambda p: 0.5 / (p * (1 - p)) ** 0.5),
}


def fit(rows, formula="p ~ x", **options):
    return sb.fay_herriot(formula, rows, **{"variance": "v", "area": "name"} | options)


@pytest.fixture(params=MODELS, ids=lambda options: "-".join(map(str, options.values())))
def model(request, districts, panel, pairs):
    rows = panel if "occasion" in request.param else districts
    rows.loc[5, "p"] = np.nan
    return rows, request.param | ({"neighbours": pairs} if "neighbours" in request.param else {})


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_units_origins_and_row_order_change_nothing(model, scale):
    rows, options = model
    expected = fit(rows, **options)
    moved = rows.assign(p=(rows["p"] + 1e3) * scale, v=rows["v"] * scale**2, x=(rows["x"] + 1e5) / scale)
    moved = moved.sample(frac=1, random_state=1)
    found = fit(moved, **options)
    assert list(found.table["area"]) == list(moved["name"])
    table = found.table.set_axis(moved.index).sort_index()
    for name in ("estimate", "lower"):
        np.testing.assert_allclose(table[name] / scale - 1e3, expected.table[name], atol=1e-6)
    np.testing.assert_allclose(table["mse"] / scale**2, expected.table["mse"], rtol=1e-5)
    assert found.loglik + rows["p"].count() * np.log(scale) == pytest.approx(expected.loglik)


@pytest.mark.parametrize("transform", SCALES)
def test_a_transform_is_the_fit_of_the_transformed_data(model, transform):
    rows, options = model
    forward, inverse, slope = SCALES[transform]
    by_hand = fit(rows.assign(p=forward(rows["p"]), v=rows["v"] * slope(rows["p"]) ** 2), **options)
    found = pickle.loads(pickle.dumps(fit(rows, transform=transform, **options)))
    columns = ["direct", "estimate", "lower", "upper"]
    np.testing.assert_allclose(found.table[columns], inverse(by_hand.table[columns]), rtol=1e-5)
    delta = by_hand.table["se"] / slope(found.table["estimate"])
    np.testing.assert_allclose(found.table["se"], delta, rtol=0.02 if transform == "arcsine" else 1e-5)
    assert found.components == pytest.approx(by_hand.components, rel=1e-5)
    assert transform in repr(found)


@pytest.mark.parametrize("transform", SCALES)
def test_bias_correction_is_the_conditional_mean(districts, transform):
    districts.loc[0, "p"] = np.nan
    found = fit(districts, transform=transform, bias_correction=True)
    for row in (0, 1):
        law = stats.norm(
            found.model_scale["estimate"][row], (found.sigma2 * (1 - found.table["gamma"][row])) ** 0.5
        )
        expected = law.expect(SCALES[transform][1], lb=law.ppf(1e-13), ub=law.isf(1e-13))
        assert found.table["estimate"][row] == pytest.approx(expected, rel=1e-7)


def test_smoothing_recovers_a_power_law_and_mends_a_zero(districts):
    districts["v"] = 0.3 / districts["n"] ** 0.8
    expected = fit(districts).table["estimate"]
    districts.loc[2, "v"] = 0
    found = fit(districts, sample_size="n", smooth_variance=True)
    np.testing.assert_allclose(found.table["estimate"], expected)
    assert found.table["flag"][2] == "variance-from-size"
    assert "^-0.800" in found.notes[0]


def test_the_arcsine_takes_an_area_with_no_cases(districts):
    districts.loc[2, ["p", "v", "x"]] = 0, 0, -9
    found = fit(districts, transform="arcsine", sample_size="n")
    np.testing.assert_allclose(found.model_scale["variance"], 1 / (4 * districts["n"]))
    area = found.table.iloc[2]
    assert (area.estimate, area.flag) == (0, "variance-from-size; clipped")
    assert area.se > 0 and area.upper > 0
    np.testing.assert_allclose(
        fit(districts, transform="arcsine", sample_size="n", variance=None).aic, found.aic
    )


def test_a_perfect_fit_and_a_nearly_exact_area(model):
    rows, options = model
    exact = fit(rows.assign(p=2 * rows["x"]), **options)
    np.testing.assert_allclose(exact.table["estimate"], 2 * rows["x"], atol=1e-9)
    rows.loc[0, "v"] = 1e-13
    first = fit(rows, **options).table.iloc[0]
    assert first.estimate == pytest.approx(first.direct) and 1e-15 < first.mse < 1e-12


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({"v": -1}, {}, r"negative for 1 area \(D4\)"),
        ({"v": -1}, {"variance": None, "se": "v"}, r"standard error 'v' is negative.*D4"),
        ({"v": 0}, {}, "variance is 0.*D4.*smooth_variance"),
        ({"v": 1e-34}, {}, "variance is 0.*D4"),
        ({"v": np.nan}, {}, "no sampling variance.*D4"),
        ({"p": np.inf}, {}, "infinite"),
        ({"p": 0}, {"transform": "logit"}, "no logit.*D4.*arcsine"),
        ({"p": 0}, {"transform": "log"}, "no log.*D4"),
        ({"p": 0}, {"transform": "arcsine"}, "0 or 1.*D4.*sample_size"),
        ({"p": 12}, {"transform": "logit"}, "D4.*by 100"),
        ({"p": 12}, {"transform": "arcsine"}, "D4.*by 100"),
        ({"name": "D5"}, {}, "repeated.*D5"),
        ({"name": " D5"}, {}, "repeated.*D5"),
        ({}, {"area": "region"}, r"repeated for 3 areas \(east, north, south\)"),
        ({"name": ""}, {}, "blank"),
        ({"x": np.nan}, {}, "'x' is missing.*area D4"),
        ({"p": np.nan, "region": "west"}, {"formula": "p ~ region"}, "level of region.*D4"),
        ({"p": np.nan, "people": 0}, {"formula": "p ~ I(1 * (people > 0))"}, "among the sampled"),
        ({"n": 1}, {"method": "bayes", "sample_size": "n"}, "under 2.*D4"),
        ({"n": 0}, {"smooth_variance": True, "sample_size": "n"}, "not positive.*D4"),
        ({}, {"formula": "p ~ x + I(2 * x)"}, r"I\(2 \* x\) is collinear with x"),
        ({}, {"formula": "log(p) ~ x"}, "transform="),
        ({}, {"formula": "x"}, "left of ~"),
        ({}, {"formula": "p ~ 0"}, "no term"),
        ({}, {"formula": "p ~ name"}, "at least 37"),
        ({}, {"neighbours": [("D1", "Lahore")]}, "Lahore"),
        ({}, {"neighbours": [("D1", "D2")], "area": None}, "area="),
        ({}, {"neighbours": [("D1", "D2")], "method": "bayes"}, "'reml' or 'ml'"),
        ({}, {"occasion": "region", "method": "fh"}, "'reml' or 'ml'"),
        ({}, {"variance": None}, "variance="),
        ({}, {"variance": "var"}, "no column 'var'"),
        ({}, {"variance": np.ones(36)}, "name of a column"),
        ({}, {"se": "v"}, "not both"),
        ({}, {"method": "REML"}, "Did you mean 'reml'"),
        ({}, {"smooth_variance": True}, "sample_size"),
        ({}, {"mse": "bootstrap", "draws": 0}, "draws=0"),
        ({}, {"covariate_variance": "v"}, "as in {'x': 'vx'}"),
        ({}, {"covariate_variance": {"n": "v"}}, "'n', which is not on the right"),
        ({}, {"covariate_variance": {"x": "v"}, "formula": "p ~ x * n"}, "no function or interaction"),
        ({}, {"covariate_variance": {"x": "n"}}, "as large as its whole variance"),
        ({"n": -1}, {"covariate_variance": {"x": "n"}}, "missing or negative.*D4"),
        ({}, {"covariate_variance": {"x": "v"}, "method": "bayes"}, "own method"),
        ({}, {"method": "robust", "mse": "nonparametric"}, "not for the robust"),
        ({}, {"level": 95}, "0.95"),
    ],
)
def test_bad_input_is_named(districts, cells, options, message):
    for column, value in cells.items():
        districts.loc[4, column] = value
    with pytest.raises(sb.InputError, match=message):
        fit(districts, **options)


def test_unused_options_are_noted_and_the_data_is_left_alone(districts):
    before = districts.copy()
    found = fit(districts, sample_size="n", seed=3, bias_correction=True, time_effect="ar1")
    assert sum("was ignored" in note for note in found.notes) == 3
    pd.testing.assert_frame_equal(districts, before)
    districts.loc[0, ["name", "p"]] = "changed", 9
    pd.testing.assert_frame_equal(found.data, before, check_column_type=False)
    assert found.table.loc[0, ["area", "direct"]].tolist() == ["D0", before["p"][0]]


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("n", {"sample_size": "n", "smooth_variance": True}),
        ("n", {"sample_size": "n", "transform": "arcsine"}),
        ("vx", {"covariate_variance": {"x": "vx"}}),
        ("people", {}),
    ],
)
def test_every_column_is_checked_for_codes(districts, column, options):
    data = districts.assign(vx=0.01, people=districts["people"] // 10)
    data.loc[[3, 10], column] = 9999
    options = {"variance": "v", "area": "name", **options}
    with pytest.raises(sb.InputError, match=f"'{column}' .* holds 9999 in 2 rows"):
        sb.fay_herriot("p ~ x", data, **options).counts("people")
    if column != "vx":
        assert len(sb.fay_herriot("p ~ x", data, **options, missing={column: []}).counts("people").table)


def test_a_code_is_no_occasion(panel):
    panel.loc[3, "year"] = 9999
    options = {"variance": "v", "area": "name", "occasion": "year"}
    with pytest.raises(sb.InputError, match=r"'year' .* holds 9999"):
        sb.fay_herriot("p ~ x", panel, **options)
    with pytest.raises(sb.InputError, match="occasion is missing"):
        sb.fay_herriot("p ~ x", panel, **options, missing={"year": [9999]})


def test_a_comparison_keeps_the_keyword_that_settles_a_refusal(districts):
    districts.loc[3, "n"] = 9999
    with pytest.raises(sb.InputError, match=r"Model 1 .* holds 9999") as refusal:
        sb.compare_fay_herriot(["p ~ x"], districts, variance="v", sample_size="n")
    assert refusal.value.as_it_stands == {"missing": {"n": []}}
