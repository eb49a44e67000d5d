"""Errors of the parameters, predictions, chances, stepwise selection and the other bootstraps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_bridge as sb
from sae_bridge.cli import main


def fit(rows, formula="p ~ x", **options):
    return sb.fay_herriot(formula, rows, **{"variance": "v", "area": "name"} | options)


def test_the_errors_of_saes_space_time_components(shared):
    folder = shared / "data/sae_examples"
    recorded = pd.read_csv(shared / "reference/sae/spacetime_component_se.csv").groupby("model")
    for model, time_effect in {"S": "independent", "ST": "ar1"}.items():
        found = sb.fay_herriot(
            "Y ~ X1 + X2",
            folder / "spacetime.csv",
            variance="Var",
            area="Area",
            occasion="Time",
            time_effect=time_effect,
            neighbours=folder / "spacetimeprox.csv",
        )
        expected = recorded.get_group(model).set_index("name")["std.error"].to_dict()
        assert found.component_se == pytest.approx(expected, rel=1e-6)


def test_equal_variances_give_the_textbook_errors(districts):
    found = fit(districts.assign(v=1e-3))
    x, total = np.column_stack([np.ones(36), districts["x"]]), found.sigma2 + 1e-3
    np.testing.assert_allclose(found.covariance, total * np.linalg.inv(x.T @ x))
    assert list(found.covariance) == list(found.covariance.index) == ["Intercept", "x"]
    assert found.component_se["sigma2"] == pytest.approx(total * (2 / 34) ** 0.5)
    # With a flat prior, σ² + ψ is inverse gamma with shape (m − p)/2 − 1 = 16, and next to none lies below ψ.
    bayes = fit(districts.assign(v=1e-5), method="bayes")
    assert bayes.component_se["sigma2"] == pytest.approx((bayes.sigma2 + 1e-5) / 14**0.5, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ml", "transform": "logit", "bias_correction": True},
        {"method": "fh"},
        {"method": "adjusted"},
        {"method": "bayes", "transform": "log", "bias_correction": True},
        {"method": "robust"},
        {"covariate_variance": {"x": "vx"}, "transform": "log", "bias_correction": True},
    ],
)
def test_a_prediction_is_the_row_of_an_unsampled_area(districts, options):
    districts["vx"] = np.linspace(0.01, 0.1, 36)
    new, formula = districts.loc[[30, 4]], "p ~ x + region + scale(people)"
    expected = fit(districts.assign(p=districts["p"].drop(new.index)), formula, **options).table.loc[
        new.index
    ]
    without = pickle.loads(pickle.dumps(fit(districts.drop(new.index), formula, **options)))
    found = without.predict(new.drop(columns=["p", "v"]))
    pd.testing.assert_frame_equal(found, expected[found.columns], rtol=1e-6)


def test_predict_names_what_is_wrong(districts, pairs):
    found = fit(districts, "p ~ x + region", neighbours=pairs)
    with pytest.raises(sb.InputError, match="west"):
        found.predict(pd.DataFrame({"x": [0], "region": "west"}))
    with pytest.raises(sb.InputError, match="no column 'x'"):
        found.predict(districts[["region"]])
    again = found.predict(districts)
    assert (again["mse"] > found.model_scale["effect_variance"].mean()).all()
    assert any("direct estimates for 36 areas" in note for note in again.attrs["notes"])
    with pytest.raises(sb.InputError, match="x is 9999"):
        found.predict(pd.DataFrame({"x": [9999], "region": "east"}))


def test_fitted_follows_a_filtered_frame_past_a_total(districts):
    total = districts[:1].assign(name="Total").set_axis([99])
    rows = pd.concat([districts[districts["x"] > -1][::-1], total])
    found = fit(rows)
    assert any("'Total'" in note for note in found.notes)
    rows["fh"] = found.fitted
    assert rows.set_index("name")["fh"].dropna().to_dict() == dict(found.table[["area", "estimate"]].values)
    assert found.exceedance(0.2).index.equals(rows.index[:-1])
    assert any("fit.fitted" in note for note in found.notes)
    assert not any("fit.fitted" in note for note in fit(districts).notes)


@pytest.mark.parametrize("options", [{"transform": "logit"}, {"method": "bayes", "transform": "arcsine"}])
def test_the_chance_of_exceeding_a_limit_is_its_tail(districts, options):
    found = fit(districts, level=0.9, **options)
    for limit, tail in {"lower": 0.95, "upper": 0.05}.items():
        assert found.exceedance(found.table[limit][7])["probability"][7] == pytest.approx(tail)
    with pytest.raises(sb.InputError, match="as a proportion"):
        found.exceedance(20)


def test_normality_is_scipys(districts):
    found = fit(districts)
    effects = found.model_scale.eval("estimate - synthetic")
    expected = [stats.skew(effects), stats.kurtosis(effects) + 3, *stats.shapiro(effects)]
    np.testing.assert_allclose(found.goodness().filter(like="effect_"), expected)


@pytest.mark.parametrize("direction", ["backward", "forward", "both"])
def test_stepwise_finds_the_true_terms_and_keeps_margins(direction):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(rng.normal(size=(150, 3)), columns=["a", "b", "no use"])
    rows = rows.assign(v=1.0, g=rng.integers(3, size=150))
    rows["y"] = rows["a"] * (1 + 2 * rows["b"]) + 2 * (rows["g"] == 1) + 1.4 * rng.normal(size=150)
    rows["y"] += rows["b"] * (direction == "forward")
    formula = "y ~ a * b + `no use` + factor(g, ref='1')"
    found = sb.compare_fay_herriot(formula, rows, variance="v", stepwise=direction, criterion="bic")
    assert list(found.best.coefficients["term"]) == ["Intercept", "a", "b", "g[0]", "g[2]", "a:b"]
    path = found.table.dropna(subset="step")
    assert path["bic"].is_monotonic_decreasing and path["rank"].iloc[-1] == 1


@pytest.mark.parametrize("mse", ["bootstrap-corrected", "nonparametric", "nonparametric-corrected"])
@pytest.mark.parametrize("spatial", [False, True])
def test_each_bootstrap_is_near_the_analytic_mse(districts, pairs, mse, spatial):
    districts.loc[7, "p"] = np.nan
    options = {"neighbours": pairs if spatial else None}
    found = fit(districts, mse=mse, draws=100, **options)
    ratio = found.table["mse"] / fit(districts, **options).table["mse"]
    if mse == "nonparametric":
        assert 0.85 < ratio.mean() < 1.08  # as the plain parametric one, it lacks a g3
    else:
        np.testing.assert_allclose(ratio.drop(7), 1, atol=0.06)
    shuffled = fit(districts[::-1], mse=mse, draws=100, **options)
    np.testing.assert_allclose(shuffled.table["mse"][::-1], found.table["mse"], rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--method", "robust", "--max-shift", "2", "--tuning", "1.5"], "pseudo-linear MSE"),
        (["--stepwise", "backward", "--criterion", "kic"], "lowest KIC"),
        (["--population", "n", "--benchmark", "mse", "--mse", "nonparametric"], "non-parametric bootstrap"),
    ],
)
def test_the_commands_flags(districts, tmp_path, capsys, flags, text):
    districts.to_csv(tmp_path / "d.csv", index=False)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["fh", str(tmp_path / "d.csv"), "--formula", "p ~ x + n", "--variance", "v", *flags])
    assert text in capsys.readouterr().out


def test_a_covariates_variance_is_reported_and_repeated(districts, tmp_path):
    districts.to_csv(tmp_path / "d.csv", index=False)
    first = ["fh", tmp_path / "d.csv", "--formula", "p ~ x", "--variance", "v", "--covariate-variance", "x=v"]
    for folder, command in {"a": first, "b": ["rerun", tmp_path / "a/run.json"]}.items():
        with pytest.raises(SystemExit, match=r"^0$"):
            main([*map(str, command), "--out", str(tmp_path / folder)])
    assert "Ybarra and Lohr" in (tmp_path / "b/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "a/estimates.csv").read_bytes() == (tmp_path / "b/estimates.csv").read_bytes()


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_a_target_that_is_already_met_moves_no_limit(districts, transform):
    found = fit(districts, transform=transform, bias_correction=True)
    met = np.average(found.table["estimate"], weights=districts["people"])
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(found.benchmark("people", mean=met).table[columns], found.table[columns])


def test_no_shift_keeps_the_direct_estimates_and_still_predicts(districts):
    districts.loc[7, "p"] = np.nan
    found = fit(districts, method="robust", max_shift=0)
    expected = districts["p"].fillna(found.model_scale["synthetic"])
    np.testing.assert_allclose(found.table["estimate"], expected)


def test_the_jackknife_names_an_area_that_is_alone_in_its_level(districts):
    districts["g"] = np.where(districts.index == 7, "capital", "other")
    with pytest.raises(sb.InputError, match=f"one area alone.*{districts['name'][7]}"):
        fit(districts.assign(vx=0.01), "p ~ x + g", covariate_variance={"x": "vx"})


def test_normality_is_tested_on_residuals_that_share_no_area_effect():
    """Three areas of 300 occasions: as they stand, the normal residuals lie in three separate heaps."""
    rng, area = np.random.default_rng(1), np.repeat([-1, 0, 1], 300)
    rows = pd.DataFrame({"name": area, "t": np.tile(np.arange(300), 3), "v": 1.0})
    rows["p"] = 10 * area + 1.5 * rng.normal(size=900)
    found = fit(rows.sample(frac=1, random_state=1), "p ~ 1", occasion="t", time_effect="independent")
    measures = found.goodness()
    assert measures["residual_kurtosis"] == pytest.approx(3, abs=3 * (24 / 900) ** 0.5)
    assert measures["residual_shapiro_p"] > 0.01
    assert f"p = {measures['residual_shapiro_p']:.2g}" in found.overview().facts[-1]


@pytest.mark.parametrize(
    ("transform", "back", "slope"),
    [
        ("log", np.exp, np.exp),
        ("logit", stats.logistic.cdf, stats.logistic.pdf),
        ("arcsine", lambda t: np.sin(t) ** 2, lambda t: np.sin(2 * t)),
    ],
)
def test_the_mse_transformed_back_is_the_true_squared_error(transform, back, slope):
    """Each squared error over its MSE is about χ² on 1 degree of freedom, of mean 1 and variance 2."""
    rng, count = np.random.default_rng(1), 20_000
    x, psi = rng.uniform(-1, 1, count), rng.uniform(0.0005, 0.002, count)
    truth = rng.normal(0.6 + 0.3 * x, 0.03)
    direct = rng.normal(truth, np.sqrt(psi))
    data = {"p": back(direct), "v": slope(direct) ** 2 * psi, "x": x}
    table = sb.fay_herriot("p ~ x", data, variance="v", transform=transform).table
    ratio = (table["estimate"] - back(truth)) ** 2 / table["mse"]
    for half in (x < 0, x > 0):
        assert ratio[half].mean() == pytest.approx(1, abs=4 * np.sqrt(2 / half.sum()))


@pytest.mark.parametrize("method", ["reml", "bayes"])
def test_textbook_limits_are_normal_and_change_no_estimate(districts, method):
    usual, found = (fit(districts, method=method, limits=limits) for limits in ("default", "textbook"))
    z = stats.norm.ppf(0.975)
    for table in (found.table, found.coefficients, found.predict(districts)):
        np.testing.assert_allclose(table["lower"], table["estimate"] - z * table["se"])
    slopes = found.coefficients
    np.testing.assert_allclose(slopes["p"], 2 * stats.norm.sf(abs(slopes["estimate"] / slopes["se"])))
    pd.testing.assert_frame_equal(found.table[["estimate", "mse"]], usual.table[["estimate", "mse"]])
    best = sb.compare_fay_herriot(["p ~ x"], districts, variance="v", limits="textbook").best
    assert best.options.limits == "textbook"
