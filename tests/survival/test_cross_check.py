"""The grid against live R, through the scripts that users get; and that their check can fail."""

from dataclasses import replace

import pytest

import sae_bridge as sb
from sae_bridge.rbridge.bridge import cross_check_each

pytestmark = pytest.mark.usefixtures("live_r", "shared")
WHOLE = {"time": "k", "event": "d", "resolution": 1}


def assert_all_agree(results):
    for result, check in zip(results, cross_check_each(results), strict=True):
        assert check.agrees, f"{result.call.options}\n{check!r}"


def test_grid_on_a_part_of_the_model_survey(benchmark):
    script = benchmark("survival_agreement")
    assert_all_agree(list(script.grid("b4 + bord", *script.model_survey(every=4)[1:], half=0)))


def test_grid_on_a_part_of_skelleftea(benchmark):
    script = benchmark("survival_agreement")
    assert_all_agree(list(script.grid("sex + m.age", *script.skelleftea(every=24)[1:], half=1)))


def test_odd_designs_and_rows(small):
    data = small.assign(s=small["c"] % 12 + (small["c"] == 0) * 50, w=small["w"].mask(small.index < 9, 0))
    data = data.assign(
        x=data["x"].mask(data["c"] == 3), e=data["e"] // 1, **{"a 'b'; stop()": data["g"] == "a"}
    )
    design = WHOLE | {"weight": "w", "cluster": "c", "stratum": "s", "entry": "e", "max_age": 30}
    assert_all_agree(
        [
            sb.analyse_survival("x + g", data, models=["weibull", "piecewise"], **design),
            sb.survival_model(
                "x * `a 'b'; stop()`", data, model="weibull", metric="hazard", stratum="s", **WHOLE
            ),
            sb.survival_model("x", data, baseline_by="g", frailty="c", ties="breslow", **design),
            sb.survival_model("x", data, baseline_by="g", entry="e", missing={"g": ["c"], "e": [2]}, **WHOLE),
            sb.compare_survival("1", data, midpoints=True, **design),
            sb.describe_survival("x + g", small, time="t", event="d", entry="e", limits="textbook"),
            sb.describe_survival("g", small, time="t", event="d", weight="w"),
            sb.describe_survival("x:g", data, baseline_by="s", horizon=12, **design),
            sb.describe_survival(
                "g", data.eval("n = c % 3"), baseline_by="s", frequency="n", max_age=5, **WHOLE
            ),
            sb.describe_survival("g + I(x > 0)", data, baseline_by="g", entry="e", **WHOLE),
            sb.analyse_survival("I(c < 4) + x", small, models=["weibull"], cluster="c", **WHOLE),
        ]
    )


def test_extreme_scales_are_no_false_alarm(small):
    exact = {"time": "t", "event": "d"}
    tiny = small.assign(t=small["t"] * 1e-9, x=small["x"] * 1e9, z=small["w"] * 1e-7)
    # The last row leaves before any death, and the first to die is at risk at one time only.
    odd = small.assign(rare=(small.index == small["k"].idxmin()) * 1, k=small["k"] + 1)
    odd.loc[len(odd) - 1, ["g", "k", "d"]] = "gone", 0, 0
    # Late in life, survival from birth is too small for flexsurv.
    old = small.assign(t=small["t"] + 2000, e=small["e"] + 2000)
    assert_all_agree(
        [
            sb.survival_model("x + z", tiny, **exact),
            sb.describe_survival("g", tiny, **exact),
            sb.describe_survival("g", tiny, cluster="c", **exact),
            sb.describe_survival("g", odd, **WHOLE),
            sb.survival_model("x + rare", odd, **WHOLE),
            sb.survival_model("x", old, model="exponential", entry="e", **exact),
        ]
    )


def test_a_nudged_result_fails(small):
    analysis = sb.analyse_survival("x", small, models=["weibull"], cluster="c", limits="textbook", **WHOLE)
    cox, comparison, description = analysis.cox, analysis.comparison, analysis.description
    weibull = comparison.fits["weibull"]
    nudged = {
        "cox estimate": replace(cox, coefficients=cox.coefficients.eval("estimate = estimate + 3e-4 * se")),
        "weibull se": replace(weibull, coefficients=weibull.coefficients.eval("se = se * 1.003")),
        "aic": replace(comparison, table=comparison.table.eval("aic = aic + 0.1")),
        "curve se": replace(description, curves=description.curves.eval("se = se * 1.00001")),
        "restricted mean": replace(
            description, restricted_means=description.restricted_means.eval("mean = mean * 1.000001")
        ),
        "ph_test p": replace(analysis, ph_test=analysis.ph_test.eval("p = p + 0.003")),
    }
    for quantity, check in zip(nudged, cross_check_each(list(nudged.values())), strict=True):
        failed = check.table[check.table["difference"].abs() > check.table["tolerance"]]
        assert not check.agrees and len(failed) and failed["quantity"].str.endswith(quantity).all()
