"""Where lifelines by itself would be wrong or fail, and what becomes of its warnings.

Ties, the sandwich, the test of proportional hazards and BIC are compared with R in test_direct_r.py.
"""

import warnings

import lifelines
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb
from sae_bridge.analyses.survival import estimate
from sae_bridge.analyses.survival import lifelines_fitters as fitters
from sae_bridge.analyses.survival.models import MODELS

MONTHS = {"time": "months", "event": "died", "resolution": 1}
EXACT = {"time": "t", "event": "d"}


@pytest.mark.parametrize("model", list(MODELS)[1:])
def test_the_fitter_has_our_estimates_errors_and_curves(recent, model):
    """This covers intervals from 0, the log-logistic's early stop, and the order of custom parameters."""
    fit = sb.survival_model("bord + b4", recent, model=model, **MONTHS)
    summary, ours = fit.fitter.summary, fit.coefficients.set_index("term")
    primary = summary.index[0][0]
    assert_allclose(
        summary.loc[primary].loc[ours.index, ["coef", "se(coef)"]], ours[["estimate", "se"]], rtol=1e-5
    )
    assert_allclose(summary.drop(primary, level=0)["se(coef)"], fit.ancillary["se"], rtol=1e-5)
    profile = recent.head(1).assign(**{"b4[female]": 1, "b4": "female"})
    theirs = fit.fitter.predict_survival_function(profile[["bord", "b4[female]"]], times=[1, 12, 60])
    assert_allclose(theirs.iloc[:, 0], fit.predict(profile, [1, 12, 60])["survival"], rtol=1e-6)
    assert fit.fitter.log_likelihood_ratio_test().test_statistic == pytest.approx(
        2 * (fit.loglik - fit.loglik_null)
    )


def test_lifelines_finds_the_maximum_from_a_poor_start(recent):
    fit = sb.survival_model("bord + b4", recent, model="loglogistic", **MONTHS)._estimate
    best = fit.point.parameters
    _, found, _ = fitters.run_lifelines("loglogistic", fit.matrix.spells, ["a", "b"], best * 0.7, (), 0.95)
    assert_allclose(found, best, atol=1e-4)


def test_the_fitters_are_lifelines_own(recent):
    for model, kind in {"cox": lifelines.CoxPHFitter, "weibull": lifelines.WeibullAFTFitter}.items():
        assert isinstance(sb.survival_model("b4", recent, model=model, **MONTHS).fitter, kind)


def test_gompertz_at_a_shape_of_0_is_exponential(recent):
    exponential, gompertz = (
        sb.survival_model("b4", recent, model=m, **MONTHS) for m in ("exponential", "gompertz")
    )
    for shape in (0, 1e-13, -1e-13):
        point = gompertz._estimate.kernel.evaluate(np.r_[-exponential._estimate.point.parameters, shape])
        assert point.finite and point.loglik == pytest.approx(exponential.loglik, abs=1e-6)


def test_equal_rows_are_merged_but_not_efrons_deaths(recent):
    assert len(sb.survival_model("b4", recent, model="weibull", **MONTHS).fitter.weights) < 250
    cox = sb.survival_model("b4", recent, **MONTHS).fitter
    assert cox.event_observed.sum() == 633 and len(cox.weights) < 633 + 125


def test_a_large_fit_gets_its_fitter_on_request(small, monkeypatch):
    monkeypatch.setattr(estimate, "_MOST_ROWS", 10)
    fit = sb.survival_model("x", small, model="weibull", weight="w", **EXACT)
    assert fit._fitter is None
    with pytest.warns(UserWarning, match="ignore the weights' design"):
        assert fit.fitter.log_likelihood_ == pytest.approx(fit.loglik)


def test_a_warning_becomes_a_note(small):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = sb.survival_model("x", small.eval("x = x / 1e4"), **EXACT)
    assert any("lifelines remarked" in note and "low variance" in note for note in fit.notes)


def test_a_failure_becomes_a_note(small, monkeypatch):
    def fail(*_, **__):
        raise lifelines.exceptions.ConvergenceError("Convergence halted. See the tips.")

    expected = sb.survival_model("x", small, **EXACT).coefficients
    monkeypatch.setattr(lifelines.CoxPHFitter, "fit", fail)
    fit = sb.survival_model("x", small, **EXACT)
    assert_allclose(fit.coefficients["estimate"], expected["estimate"], rtol=1e-6)
    assert any("Convergence halted" in note for note in fit.notes)
