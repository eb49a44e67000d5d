"""Independent areas: against R's metafor, cases worked by hand, direct integration and known truths."""

import json
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import sae_bridge as sb

METHODS = ["reml", "ml", "fh", "adjusted", "bayes"]
simulate = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/fay_herriot_accuracy.py"))["simulate"]


def fit(y, v, **options):
    return sb.fay_herriot("y ~ 1", pd.DataFrame({"y": y, "v": v}), variance="v", **options)


def mean_only_loglik(sigma2, y, v, restricted):
    w = 1 / (np.reshape(sigma2, (-1, 1)) + v)
    mean = (w @ y / w.sum(axis=1))[:, None]
    return 0.5 * ((np.log(w) - w * (y - mean) ** 2).sum(axis=1) - restricted * np.log(w.sum(axis=1)))


@pytest.mark.parametrize(("method", "sigma2"), [("reml", 9), ("fh", 9), ("ml", 7)])
def test_equal_variances_by_hand(method, sigma2):
    # The sum of squares is 40, over 4 or 5, less the sampling variance. The last area is unsampled.
    found = fit([6, -2, 2, 4, 0, None], 1.0, method=method)
    shrink, total = 1 / (sigma2 + 1), sigma2 + 1
    bias = -total / 5 if method == "ml" else 0
    mse = sigma2 * shrink + shrink**2 * (total / 5 + 2 * 2 * total / 5 - bias)
    assert found.sigma2 == pytest.approx(sigma2)
    assert list(found.table["estimate"][[0, 5]]) == pytest.approx([6 - 4 * shrink, 2])
    assert list(found.table["mse"][[0, 5]]) == pytest.approx([mse, sigma2 + total / 5 - bias])
    assert found.table.loc[5, ["area", "gamma", "flag"]].tolist() == [6, 0, "unsampled"]


def test_adjusted_reml_by_hand():
    # With s = σ² and t = s + 1: 2/s + 40/t² − 4/t = 0, so s² − 20·s − 1 = 0.
    found, s = fit([6, -2, 2, 4, 0], 1.0, method="adjusted"), 10 + np.sqrt(101)
    assert found.sigma2 == pytest.approx(s)
    assert found.table["mse"][0] == pytest.approx(s / (s + 1) + 1 / (s + 1) - 2 / (5 * s))


def test_metafor_finds_the_same_fits(districts, rscript, tmp_path):
    districts.to_csv(tmp_path / "d.csv")
    code = """d <- read.csv(commandArgs(TRUE))
    cat(jsonlite::toJSON(digits = NA, lapply(c(reml = "REML", ml = "ML", fh = "PM"), function(method) {
      f <- metafor::rma(100 * p ~ x + region, 1e4 * v, data = d, method = method,
                        control = list(threshold = 1e-12, tol = 1e-12, tau2.max = 1e4))
      c(f$tau2 / 1e4, c(coef(f), f$se, metafor::blup(f)$pred) / 100, f$pval) })))"""
    for method, expected in json.loads(rscript(code, tmp_path / "d.csv")).items():
        found = sb.fay_herriot("p ~ x + region", districts, variance="v", method=method)
        terms = found.coefficients
        ours = [found.sigma2, *terms["estimate"], *terms["se"], *found.table["estimate"], *terms["p"]]
        np.testing.assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_highest_of_several_peaks_is_found(method):
    rng, grid, several = np.random.default_rng(1), np.append(0, np.geomspace(1e-7, 1e4, 2000)), 0
    for _ in range(100):
        v = np.repeat([1e-3, 1.0], [4, 6]) * rng.uniform(0.5, 2, 10)
        y = rng.normal(size=10) * np.repeat([0.05, rng.uniform(2, 5)], [4, 6])
        heights = mean_only_loglik(grid, y, v, method == "reml")
        several += (np.diff(np.sign(np.diff(heights, prepend=-np.inf))) < 0).sum() > 1
        assert (
            mean_only_loglik(fit(y, v, method=method).sigma2, y, v, method == "reml") >= heights.max() - 1e-9
        )
    assert several > 30


@pytest.mark.parametrize("method", METHODS)
def test_every_sample_with_no_area_variance_fits(method):
    rng = np.random.default_rng(2)
    for _ in range(200):
        v = np.exp(1.5 * rng.normal(size=15))
        found = fit(np.sqrt(v) * rng.normal(size=15), v, method=method)
        assert (found.table["mse"] > 0).all()
        assert found.sigma2 > 0 or (method in METHODS[:3] and "estimated as 0" in " ".join(found.notes))


def test_a_negative_moment_mse_loses_its_bias_term():
    v = np.array([0.001, *[1.0] * 9])
    table, w = fit(np.linspace(0, 0.01, 10), v, method="fh").table, 1 / v
    assert table["flag"][1] == "mse-guarded"
    assert table["mse"][1] == pytest.approx(1 / w.sum() + 4 * 10 / w.sum() ** 2)


@pytest.mark.parametrize(("sigma2", "low", "high"), [(0, 2, 4), (0.5, 0.9, 1.1), (2, 0.9, 1.1)])
def test_the_analytic_mse_against_the_simulated_one(sigma2, low, high):
    assert low < simulate(sigma2, 300)["ratio"] < high


def test_the_bootstrap_is_seeded_and_near_the_analytic_mse(districts):
    districts.loc[3, "p"] = np.nan
    options = {"variance": "v", "area": "name", "mse": "bootstrap"}
    analytic = sb.fay_herriot("p ~ x", districts, variance="v").table
    table = sb.fay_herriot("p ~ x", districts, draws=1500, **options).table
    np.testing.assert_allclose(table["mse"], analytic["mse"], rtol=0.17)  # 4 Monte Carlo errors, and g3
    one, two = (sb.fay_herriot("p ~ x", districts, draws=5, seed=s, **options).table["mse"] for s in (1, 2))
    assert (one != two).all()


def test_bayes_against_direct_integration():
    y, v = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18]) ** 2

    def expectation(function):
        def integrand(log_sigma2):
            sigma2 = np.exp(log_sigma2)
            w = 1 / (sigma2 + v)
            mean, shrink = w @ y / w.sum(), v[0] * w[0]
            area = (y[0] - shrink * (y[0] - mean), np.sqrt(sigma2 * shrink + shrink**2 / w.sum()))
            density = sigma2 * np.exp(mean_only_loglik(sigma2, y, v, True)[0] + 20)
            return density * np.array([1, *function(sigma2, area, (mean, w.sum() ** -0.5))])

        found = integrate.quad_vec(integrand, -25, 35, epsrel=1e-10)[0]
        return found[1:] / found[0]

    found = fit(y, v, method="bayes", level=0.9)
    first, term = found.table.iloc[0], found.coefficients.iloc[0]
    moments = expectation(lambda s, a, b: (s, a[0], a[0] ** 2 + a[1] ** 2, b[0], b[0] ** 2 + b[1] ** 2))
    ours = [
        found.sigma2,
        first.estimate,
        first.estimate**2 + first.mse,
        term.estimate,
        term.estimate**2 + term.se**2,
    ]
    np.testing.assert_allclose(ours, moments, rtol=1e-6)
    tails = expectation(
        lambda _, a, b: (
            *stats.norm.cdf([first.lower, first.upper], *a),
            *stats.norm.cdf([term.upper, 0], *b),
        )
    )
    np.testing.assert_allclose(tails, [0.05, 0.95, 0.95, term.p / 2], rtol=1e-6)


def test_you_chapman_against_direct_integration():
    # With ψ integrated out, a direct estimate is Student's t about its area's value.
    y = np.array([-2.5, -1, -0.6, 0, 0.2, 0.5, 0.9, 1.4, 2, 2.4, 3, 7])
    s, n = np.tile([0.6, 1, 1.5], 4), np.tile([12, 5, 3], 4)
    theta, means, sds = np.linspace(-25, 25, 1001), np.linspace(-6, 8, 71), np.geomspace(0.1, 20, 70)
    data = stats.t.pdf((y[:, None] - theta) / s[:, None], n[:, None] - 1)
    prior = stats.norm.pdf(theta, means[:, None, None], sds[:, None])
    marginal, first, second = (prior @ (data * theta**k).T for k in range(3))
    weight = marginal.prod(axis=2) * sds**2
    mean, square = (np.tensordot(weight, moment / marginal, 2) / weight.sum() for moment in (first, second))
    rows = pd.DataFrame({"y": y, "s": s, "n": n})
    table = sb.fay_herriot("y ~ 1", rows, se="s", sample_size="n", method="bayes", draws=40_000).table
    sd = np.sqrt(square - mean**2)
    np.testing.assert_allclose((table["estimate"] - mean) / sd, 0, atol=0.025)
    np.testing.assert_allclose(table["se"], sd, rtol=0.025)
    assert sd[-1] > 1.3 * sb.fay_herriot("y ~ 1", rows, se="s", method="bayes").table["se"].iloc[-1]


def test_100_000_areas_need_little_memory():
    rng = np.random.default_rng(1)
    x, v = rng.normal(size=100_000), rng.uniform(0.5, 2, 100_000)
    rows = pd.DataFrame({"y": x + np.sqrt(1 + v) * rng.normal(size=len(x)), "x": x, "v": v})
    tracemalloc.start()
    found = sb.fay_herriot("y ~ x", rows, variance="v")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.sigma2 == pytest.approx(1, abs=0.04)
    assert peak < 100e6
