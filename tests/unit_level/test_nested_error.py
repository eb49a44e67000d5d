"""The numbers: against R's sae, numerical integration, and each other where two routes must meet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sae_bridge as sb
from sae_bridge.analyses.unit_level.indicators import Additive, BoxCox
from sae_bridge.analyses.unit_level.model import NestedErrorModel

FORMULA = "income ~ age + job"
POOR = {"transform": "log", "indicator": "poverty-rate", "line": 800}


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("crop", ["CornHec", "SoyBeansHec"])
def test_iowa_equals_sae(shared, corn, crop, method):
    segments, means = corn
    formula = f"{crop} ~ CornPix + SoyBeansPix"
    fit = sb.nested_error(formula, segments, area="County", means=means, size="N", method=method.lower())
    eblup, parameters = (
        pd.read_csv(shared / "reference" / "sae" / f"bhf_{name}.csv").set_index(["y", "method"])
        for name in ("eblup", "parameters")
    )
    eblup = eblup.sort_index(kind="stable").loc[crop, method]
    assert fit.table[["area", "n"]].to_numpy().tolist() == eblup[["domain", "sampsize"]].to_numpy().tolist()
    assert_allclose(fit.table["estimate"], eblup["eblup"], rtol=1e-6)
    ours = [*fit.coefficients["estimate"], fit.sigma2, fit.sigma2_e, fit.loglik]
    assert_allclose(ours, parameters.loc[crop, method], rtol=1e-6)


def test_spanish_incomes_equal_sae(shared):
    incomes = sb.read_table(shared / "data" / "sae_examples" / "incomedata.rda")
    formula = "income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
    fit = sb.nested_error(formula, incomes, area="prov", census=incomes, transform="log", shift=3600, draws=0)
    expected = pd.read_csv(shared / "reference" / "sae" / "eb_parameters.csv")["value"]
    assert_allclose([*fit.coefficients["estimate"], fit.sigma2, fit.sigma2_e], expected, rtol=1e-6)
    # Everybody was sampled, so nothing is predicted.
    assert_allclose(fit.table["estimate"], incomes.groupby("prov")["income"].mean())


def test_balanced_samples_give_the_analysis_of_variance():
    y = np.random.default_rng(1).normal(size=(300, 6, 4))
    within, between = y.var(axis=2, ddof=1).mean(axis=1), 4 * y.mean(axis=2).var(axis=1, ddof=1)
    fits = NestedErrorModel(np.ones((24, 1)), np.repeat(np.arange(6), 4), "reml").fit(y.reshape(300, 24))
    assert 50 < (between < within).sum() < 250
    assert_allclose(fits.sigma2, np.maximum(between - within, 0) / 4, atol=1e-10)


@pytest.mark.parametrize("name", ["mean", "poverty-rate", "poverty-gap"])
@pytest.mark.parametrize(
    ("power", "mean", "sd"), [(None, 9, 4), (0, 2.5, 0.9), (0.01, 2.5, 0.9), (0.5, 4, 2), (1.5, 20, 15)]
)
def test_moments_equal_numerical_integrals(name, power, mean, sd):
    def outcome(t):
        return t if power is None else (np.exp(t) if power == 0 else max(1 + power * t, 0) ** (1 / power)) - 2

    value = {"mean": lambda y: y, "poverty-rate": lambda y: y < 8, "poverty-gap": lambda y: max(8 - y, 0) / 8}
    kinks = [8] if power is None else [np.log(10)] if power == 0 else [(10**power - 1) / power, -1 / power]
    first, second = (
        integrate.quad(
            lambda t, k=k: value[name](outcome(t)) ** k * np.exp(-(((t - mean) / sd) ** 2) / 2),
            mean - 12 * sd,
            mean + 12 * sd,
            points=kinks,
        )[0]
        / (sd * np.sqrt(2 * np.pi))
        for k in (1, 2)
    )
    indicator = Additive(name, BoxCox(power, 0 if power is None else 2), 8)
    found = indicator.moments(np.array([float(mean)]), np.array([float(sd)]))
    assert_allclose(np.ravel(found), [first, second - first**2], rtol=2e-5)


def test_a_census_gives_the_means_estimates(people, sample):
    shares = pd.get_dummies(people["job"]).rename(columns="job[{}]".format).assign(age=people["age"])
    means = shares.groupby(people["town"]).mean().assign(N=150)
    one = sb.nested_error(FORMULA, sample, area="town", means=means, size="N").table
    pd.testing.assert_frame_equal(one, sb.nested_error(FORMULA, sample, area="town", census=people).table)
    assert one["flag"].tolist() == [""] * 7 + ["unsampled"]
    assert one["se"].idxmax() == 7


def test_the_sample_counts_once_whether_or_not_the_census_holds_it(people, sample):
    whole = sb.nested_error(FORMULA, sample, area="town", census=people, **POOR).table
    rest = people.drop(sample.index)
    apart = sb.nested_error(FORMULA, sample, area="town", census=rest, census_excludes_sample=True, **POOR)
    assert_allclose(apart.table["estimate"], whole["estimate"], rtol=1e-10)
    assert_allclose(apart.table[["mse", "lower", "upper"]], whole[["mse", "lower", "upper"]], rtol=2e-3)


def test_a_function_gives_the_closed_form(people, sample):
    given = {"area": "town", "census": people, "draws": 500}
    exact = sb.nested_error(FORMULA, sample, **given, **POOR).table
    simulated = sb.nested_error(
        FORMULA, sample, **given, transform="log", indicator=lambda y: (y < 800).mean(), simulations=1000
    ).table
    # An area's rate varies by at most 0.5/√150 given its effect, and an MSE by √(2/500) of itself.
    assert_allclose(simulated["estimate"], exact["estimate"], atol=4 * 0.5 / np.sqrt(150 * 1000))
    assert_allclose(simulated["mse"], exact["mse"], rtol=4 * np.sqrt(4 / 500))
    assert (simulated["mse"] / exact["mse"]).mean() == pytest.approx(1, abs=0.1)


def test_the_bootstrap_gives_the_known_mse_of_many_areas():
    rng, area = np.random.default_rng(2), np.repeat(np.arange(400), 5)
    data = pd.DataFrame({"area": area, "y": rng.normal(size=400)[area] + 2 * rng.normal(size=2000)})
    means = pd.DataFrame({"area": np.arange(600), "N": 20})
    fit = sb.nested_error("y ~ 1", data, area="area", means=means, size="N")
    g1 = 1 / (1 / fit.sigma2 + 5 / fit.sigma2_e)
    known = [0.75**2 * g1 + 15 * fit.sigma2_e / 400, fit.sigma2 + fit.sigma2_e / 20]
    table = fit.table.assign(implied=lambda t: ((t["upper"] - t["lower"]) / 2 / 1.96) ** 2)
    for name in ("mse", "implied"):
        assert_allclose(table.groupby("flag")[name].mean(), known, rtol=0.03)


def test_the_estimated_power_is_scipys_without_area_effects():
    y = np.random.default_rng(4).gamma(4, size=60)
    data = pd.DataFrame({"area": np.repeat(range(5), 60), "y": np.tile(y, 5)})
    with pytest.warns(sb.AnalysisWarning, match="estimated as 0"):
        fit = sb.nested_error("y ~ 1", data, area="area", census=data, transform="box-cox", method="ml")
    assert fit.power == pytest.approx(stats.boxcox(y)[1], abs=1e-5)


def test_the_order_of_rows_changes_nothing(people, sample):
    one = sb.nested_error(FORMULA, sample, area="town", census=people, **POOR)
    other = sb.nested_error(FORMULA, sample[::-1], area="town", census=people[::-1], **POOR)
    pd.testing.assert_frame_equal(one.table, other.table)
    residuals = other.residuals()
    assert_allclose(residuals["fitted"] + residuals["residual"], np.log(sample["income"][::-1]))
    assert list(residuals["area"].items()) == list(sample["town"][::-1].items())
