"""Against the recorded output of R's emdi 2.2, and against simulated truths."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.fay_herriot.models import measurement_error

WITH_ERROR = {"variance": "Var_Mean", "area": "Domain", "covariate_variance": {"Cash": "Var_Cash"}}


@pytest.fixture(scope="module")
def austria(shared):
    sample, census = (
        sb.read_table(shared / f"data/austria/eusilcA_{part}Agg.rda") for part in ("smp", "pop")
    )
    rows = sample.merge(census, on="Domain").astype({"Domain": str})
    return rows.merge(pd.read_csv(shared / "reference/emdi/areas.csv"), on="Domain")


def test_the_fit_its_measures_and_benchmarking_by_mse(shared, austria):
    fit = sb.fay_herriot("Mean ~ cash + self_empl", austria, variance="Var_Mean", area="Domain", method="ml")
    np.testing.assert_allclose(fit.table[["estimate", "mse"]], austria[["fh", "mse"]], rtol=1e-6)
    benchmarked = fit.benchmark("ratio_n", mean=20140.09, method="mse")
    np.testing.assert_allclose(benchmarked.table["estimate"], austria["bench_mse_adj"], rtol=1e-6)
    recorded = pd.read_csv(shared / "reference/emdi/summary.csv")["value"][:8]
    ours = ["loglik", "aic", "bic", "kic", "adjusted_r2", "fh_r2", "brown_w", "brown_p"]
    np.testing.assert_allclose(fit.goodness()[ours], recorded, rtol=1e-6)


def test_measurement_error_is_emdis_in_units_of_ten_thousand(austria):
    """These are emdi's results with both incomes divided by 10,000, in euros again."""
    fit = sb.fay_herriot("Mean ~ Cash", austria, **WITH_ERROR)
    assert fit.sigma2 == pytest.approx(42234540.1030, rel=1e-8)
    np.testing.assert_allclose(fit.coefficients["estimate"], [2976.88606608, 1.28941929103], rtol=1e-8)
    found = fit.table.set_index("area").loc[["Amstetten", "Baden", "Mistelbach", "Zwettl"]]
    np.testing.assert_allclose(found["estimate"], [14769.794111, 21970.443438, 18237.10384, 10608.977249])
    np.testing.assert_allclose(found["mse"], [948952.780119, 460998.563394, 1680600.072417, 1124655.66996])


def test_emdis_recorded_measurement_error_fit_has_lost_its_intercept(shared, austria):
    """In euros XᵀX has a condition number of 1e9, and emdi's generalised inverse drops a term."""
    through_zero = sb.fay_herriot("Mean ~ Cash - 1", austria, **WITH_ERROR)
    recorded = pd.read_csv(shared / "reference/emdi/summary.csv", index_col="name")["value"]["me_sigma2"]
    # It still counts two coefficients in the degrees of freedom.
    assert through_zero.sigma2 * 93 / 92 == pytest.approx(recorded, rel=1e-5)


def test_the_robust_fit(shared):
    rows = pd.read_csv(shared / "reference/emdi/robust.csv")

    def fit(**options):
        return sb.fay_herriot(
            "grapehect ~ area + workdays - 1", rows, variance="var", method="robust", **options
        )

    with pytest.warns(sb.AnalysisWarning, match=r"outliers: 1 area \(4\)|near 0"):
        plain = fit()
    assert plain.sigma2 == pytest.approx(rows["sigma2"][0], rel=1e-6)
    np.testing.assert_allclose(plain.table[["estimate", "mse"]], rows[["robust", "robust_mse"]], rtol=1e-6)
    np.testing.assert_allclose(fit(max_shift=2).table["estimate"], rows["corrected"], rtol=1e-6)
    corrected = fit(bias_correction=True)
    shifts = (corrected.table["estimate"] - rows["grapehect"]).abs() / rows["var"] ** 0.5
    assert shifts.max() == pytest.approx(1)
    assert not any("ignored" in note for note in corrected.notes)
    # With no residual near the cap, these are the equations of ML.
    ml = sb.fay_herriot("grapehect ~ area + workdays - 1", rows, variance="var", method="ml")
    np.testing.assert_allclose(fit(tuning=100).table["estimate"], ml.table["estimate"])
    assert fit(tuning=100).component_se == pytest.approx(ml.component_se)


def test_outliers_spoil_the_other_areas_less_and_are_covered_once_corrected():
    rng, far = np.random.default_rng(1), np.arange(1000) < 50
    x, v = rng.normal(size=1000), rng.uniform(0.5, 1.5, 1000)
    truth = x + 0.7 * rng.normal(size=1000) + 8 * far
    rows = pd.DataFrame({"x": x, "v": v, "y": truth + v**0.5 * rng.normal(size=1000)})
    reml, robust, corrected = (
        sb.fay_herriot("y ~ x", rows, variance="v", **options).table
        for options in ({}, {"method": "robust"}, {"method": "robust", "bias_correction": True})
    )
    rmse = [np.mean((table["estimate"] - truth)[~far] ** 2) ** 0.5 for table in (robust, corrected, reml)]
    assert max(rmse[:2]) < 0.9 * rmse[2]
    assert (robust["flag"][far] == "outlier").all()
    assert ((corrected["lower"] < truth) & (truth < corrected["upper"]))[far].mean() > 0.85


def test_a_noisy_covariate_keeps_its_slope(monkeypatch):
    rng = np.random.default_rng(2)
    x, c = 2 * rng.normal(size=600), rng.choice([0.05, 2], 600)
    truth = 1 + 2 * x + rng.normal(size=600)
    rows = pd.DataFrame({"x": x + c**0.5 * rng.normal(size=600), "c": c, "v": 1.0})
    rows["y"] = truth + rng.normal(size=600)
    assert sb.fay_herriot("y ~ x", rows, variance="v").coefficients["upper"][1] < 1.8
    fit = sb.fay_herriot("y ~ x", rows, variance="v", covariate_variance={"x": "c"})
    assert abs(fit.coefficients["estimate"][1] - 2) < 3 * fit.coefficients["se"][1] < 0.2
    assert fit.table["mse"].mean() == pytest.approx(np.mean((fit.table["estimate"] - truth) ** 2), rel=0.15)
    monkeypatch.setattr(measurement_error, "_MOST_SINGLY", 500)
    in_groups = sb.fay_herriot("y ~ x", rows, variance="v", covariate_variance={"x": "c"})
    # With 200 groups the jackknife has an error of 10%, and it makes up to a quarter of these MSEs.
    np.testing.assert_allclose(in_groups.table["mse"], fit.table["mse"], rtol=0.05)
