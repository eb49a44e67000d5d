"""Formulas from end to end: in fits, in predictions and in the cross-check."""

import json

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb


def test_first_births_have_no_short_interval(shared):
    births = sb.read_births(shared / "data" / "dhs_model" / "births.dta", keep=["bord", "b11", "v190"])
    fit = sb.survival_model("I(bord > 1 & b11 < 24) + v190", births)
    assert fit.ratios["ratio"].iloc[0] == pytest.approx(1.44, abs=0.005)  # R's svycoxph; 1.55 without them


def test_knots_and_centres_are_fixed_before_rows_are_dropped(rscript, live_r, tmp_path):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({name: rng.uniform(1, 9, 200) for name in ("t", "x", "z", "w")})
    data = data.assign(died=rng.integers(0, 2, 200), w=data["w"].mask(data["x"] > 7))
    data.to_csv(tmp_path / "rows.csv", index=False)
    formula = "ns(x, 3) + poly(z, 2) + scale(w) + cut(z, c(2, 5, 9))"
    code = f"""library(survival); library(splines)
    fit <- survreg(Surv(t, died) ~ {formula}, read.csv(commandArgs(TRUE)))
    median <- predict(fit, data.frame(x = c(0, 5), z = c(3, 8), w = c(20, 2)), type = "quantile", p = 0.5)
    cat(jsonlite::toJSON(list(coef(fit), median), digits = NA))"""
    coefficients, medians = json.loads(rscript(code, tmp_path / "rows.csv"))
    fit = sb.survival_model(formula, data, time="t", event="died", model="weibull")
    np.testing.assert_allclose(fit.coefficients["estimate"][:8], coefficients, rtol=1e-5)
    np.testing.assert_allclose(fit.median({"x": [0, 5], "z": [3, 8], "w": [20, 2]})["median"], medians, 1e-5)
    assert any("no value of w, cut(z, c(2, 5, 9))" in note for note in fit.notes)
    assert sb.cross_check(fit).agrees


def test_a_slip_in_a_set_is_refused():
    data = pd.DataFrame({"t": range(1, 10), "e": 1, "g": list("abcbcacab")})
    with pytest.raises(sb.InputError, match="g is never 'bb'"):
        sb.survival_model('I(g %in% c("a", "bb"))', data, time="t", event="e")


def test_births_from_a_file_need_not_keep_their_covariates(tmp_path):
    path = sb.simulate_country(districts=4, regions=2, births=400, clusters=20).save(tmp_path)["newer"]
    kept, later = (sb.read_births(path, keep=keep) for keep in (["b4", "v025"], ["b4"]))
    fits = [sb.survival_model("b4 + v025", births) for births in (kept, later)]
    pd.testing.assert_frame_equal(fits[0].coefficients, fits[1].coefficients)
