"""Cases solved by hand, derivatives against numerical ones, and what must not change a result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb
from sae_bridge.analyses.survival.models import MODELS

# Unsorted, with two tied deaths, a death tied with a censoring, and a missing value.
SIX = pd.DataFrame({"t": [9, 3, 1, 1, 6, 6, 8], "d": [1, 1, 1, 0, 1, 1, 0], "x": [0, None, 1, 1, 1, 0, 0]})
EXACT, WHOLE = {"time": "t", "event": "d"}, {"time": "k", "event": "d", "resolution": 1}


def test_breslow():
    # L = r/(3r + 3) · r/(r + 3)², whose maximum solves r² − 3r − 6 = 0.
    fit, r = sb.survival_model("x", SIX, ties="breslow", **EXACT), (3 + np.sqrt(33)) / 2
    assert fit.coefficients["estimate"][0] == pytest.approx(np.log(r))
    assert fit.coefficients["se"][0] == pytest.approx((r / (r + 1) ** 2 + 6 * r / (r + 3) ** 2) ** -0.5)
    assert fit.loglik_null == pytest.approx(-np.log(6 * 16))
    assert any("1 row (2)" in note and "death" not in note for note in fit.notes)


def test_efron():
    # L = r/(3r + 3) · r/((r + 3)(r/2 + 5/2)), whose maximum solves r³ − 23r − 30 = 0.
    fit = sb.survival_model("x", SIX, **EXACT)
    assert fit.ratios["ratio"][0] == pytest.approx(np.roots([1, 0, -23, -30]).max())


def test_exponential_is_deaths_over_exposure():
    fit = sb.survival_model("x", SIX, model="exponential", metric="hazard", **EXACT)
    assert_allclose(fit.coefficients["estimate"], np.log([2 / 23, (2 / 8) / (2 / 23)]))
    assert_allclose(fit.coefficients["se"], np.sqrt([1 / 2, 1]), rtol=1e-6)
    assert fit.median({"x": 1})["median"][0] == pytest.approx(4 * np.log(2))
    assert fit.hazards()["fitted"].iloc[0] == pytest.approx((2 / 23 + 2 / 8) / 2)


def test_a_death_in_month_0_is_an_interval():
    # Two deaths in [0, 1) and six survivors at 1: the risk is a quarter.
    data = pd.DataFrame({"k": [0] * 2 + [1] * 6, "d": [1] * 2 + [0] * 6})
    fit = sb.survival_model("1", data, model="exponential", **WHOLE)
    assert fit.predict(data.head(1), [1])["risk"][0] == pytest.approx(0.25)
    assert fit.loglik == pytest.approx(2 * np.log(0.25) + 6 * np.log(0.75))
    assert fit.hazards()["observed"][0] == pytest.approx(2 / 7)


def test_kaplan_meier_and_log_rank():
    result = sb.describe_survival("x", SIX, **EXACT)
    assert_allclose(result.curves.query("term == 'all'")["survival"], [5 / 6, 5 / 12, 0])
    # x = 1 has 2 deaths for 1/2 + 1/2 expected, with a variance of 1/4 + 1/4.
    assert result.tests["chisq"][0] == pytest.approx(2)
    assert result.table[["n", "deaths"]].to_numpy().tolist() == [[6, 4], [3, 2], [3, 2]]


def test_a_gompertz_median_that_does_not_exist(births):
    fit = sb.survival_model("b4", births, model="gompertz")
    rate, shape = np.exp(fit.coefficients["estimate"][0]), fit.ancillary["estimate"][0]
    assert shape < 0 and np.exp(rate / shape) > 0.5
    median = fit.median({"b4": "male"})
    assert median[["median", "lower", "upper"]].isna().all(axis=None) and "never" in median["flag"][0]


@pytest.mark.parametrize("times", [EXACT | {"entry": "e"}, WHOLE])
@pytest.mark.parametrize("model", MODELS)
def test_derivatives_and_lifelines(small, model, times):
    fit = sb.survival_model("x + g", small, model=model, weight="w", **times)
    kernel, at = fit._estimate.kernel, fit._estimate.point.parameters * 0.9
    point, steps = kernel.evaluate(at), 1e-6 * np.eye(len(at))
    pairs = [(kernel.evaluate(at + step), kernel.evaluate(at - step)) for step in steps]
    assert_allclose(point.score, [(a.loglik - b.loglik) / 2e-6 for a, b in pairs], rtol=1e-5, atol=1e-5)
    assert_allclose(point.information, [(b.score - a.score) / 2e-6 for a, b in pairs], rtol=1e-5, atol=1e-5)
    assert_allclose(kernel.spells.weight @ kernel.scores(at), point.score, atol=1e-8)
    assert fit.fitter.log_likelihood_ == pytest.approx(fit.loglik, abs=1e-7)
    assert not any("lifelines could" in note or "reached" in note for note in fit.notes)


@pytest.mark.parametrize("model", MODELS)
def test_row_order_weight_scale_and_units_change_nothing(small, model):
    options = {"model": model, "weight": "w", "cluster": "c", "time": "k", "event": "d"}
    first = sb.survival_model("x + g", small, resolution=1, **options)
    other = (
        small.sample(frac=1, random_state=1).eval("w = w * 1e6").eval("k = k * 30").eval("x = x / 1e3 + 2000")
    )
    second = sb.survival_model("x + g", other, resolution=30, **options)
    assert_allclose(second.ratios["p"], first.ratios["p"], rtol=1e-5)
    assert second.aic == pytest.approx(first.aic)
    assert_allclose(second.ph_test()["chisq"], first.ph_test()["chisq"], rtol=1e-5)
    assert second.cox_snell().distance == pytest.approx(first.cox_snell().distance, rel=1e-4)
    if "hazard" in set(first.ratios["metric"]):
        # Under proportional hazards this total is the intercept's score.
        assert first.residuals()["martingale"] @ small["w"] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("shift", [40, 200])
@pytest.mark.parametrize("apart", ["baseline_by", "entry"])
def test_rows_that_share_no_risk_set_may_differ_hugely_in_risk(small, apart, shift):
    """A constant added to x in one of two groups that are never at risk together cancels."""
    second = small["g"] == "a"
    data = small.assign(second=second, t=small["t"] + 100 * second, e=100 * second)
    options = EXACT | {"cluster": "c", apart: "e"}
    expected = sb.survival_model("x", data, **options)
    for sign in (1, -1):
        fit = sb.survival_model("x", data.assign(x=data["x"] + sign * shift * second), **options)
        assert_allclose(fit.coefficients.iloc[:, 1:3], expected.coefficients.iloc[:, 1:3], rtol=1e-7)
        assert_allclose(fit.residuals()["martingale"], expected.residuals()["martingale"], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_of_time_scales_only_the_gompertz_shape(small, unit):
    first = sb.survival_model("x", small, model="gompertz", **EXACT)
    second = sb.survival_model("x", small.assign(t=small["t"] * unit), model="gompertz", **EXACT)
    assert second.ancillary["estimate"][0] * unit == pytest.approx(first.ancillary["estimate"][0], rel=1e-5)
    assert_allclose(second.ratios["ratio"], first.ratios["ratio"], rtol=1e-6)


def test_the_design_variance_of_a_cox_prediction_is_the_jackknifes(small):
    options, profile = WHOLE | {"weight": "w"}, {"x": 1.0}
    whole = sb.survival_model("x", small, cluster="c", **options).predict(profile, [12])
    se = np.log(np.log(whole["survival_lower"][0]) / np.log(whole["survival"][0])) / 1.959964
    left_out = [sb.survival_model("x", small[small["c"] != c], **options) for c in range(40)]
    values = [np.log(-np.log(fit.predict(profile, [12])["survival"][0])) for fit in left_out]
    assert se == pytest.approx(np.sqrt(39 * np.var(values)), rel=0.05)


def test_results_pickle_and_repeat_from_their_calls(small):
    analysis = sb.analyse_survival("x + g", small, frailty="c", weight="w", **WHOLE)
    copy = pickle.loads(pickle.dumps(analysis))
    assert repr(copy) == repr(analysis)
    for part in (analysis, analysis.description, analysis.comparison, analysis.cox, analysis.frailty):
        again = getattr(sb, part.call.function)(**part.call.inputs, **part.call.options)
        pd.testing.assert_frame_equal(again.tables()["estimates"], part.tables()["estimates"])


def test_each_covariate_alone_is_its_own_model(small):
    table = sb.survival_model("x * g", small, model="weibull", cluster="c", **WHOLE).alone_and_joint()
    alone = sb.survival_model("g", small, model="weibull", cluster="c", **WHOLE).ratios
    ours = table[table["term"].isin(alone["term"])]
    assert_allclose(ours[["alone", "alone_lower"]], alone[["ratio", "lower"]], rtol=1e-6)
    assert table.loc[table["term"].str.contains(":"), "alone"].isna().all()
