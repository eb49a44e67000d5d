"""Terms that rest on few clusters or deaths, and the number of terms that are tested."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sae_bridge as sb
from sae_bridge.analyses.survival.ph_tests import changing_terms

OPTIONS = {"time": "t", "event": "d", "cluster": "c", "ties": "breslow"}


def copies(clusters, size, deaths):
    """Identical clusters, which leave the sandwich nothing."""
    one = pd.DataFrame({"t": np.minimum(np.arange(size), deaths) + 1, "d": np.arange(size) < deaths})
    return pd.concat([one.assign(c=c) for c in range(clusters)], ignore_index=True)


def test_degrees_of_freedom_by_hand():
    # With a share s = 0.1 of 40 equal clusters, z is 1/s or −1/(1 − s), so that
    # (Σz²)²/Σz⁴ = 40·s(1 − s)/(s³ + (1 − s)³) clusters, each with 5 deaths.
    fit = sb.survival_model("I(c < 4)", copies(40, 20, 5), **OPTIONS)
    clusters, row = 40 * 0.09 / 0.73, fit.coefficients.iloc[0]
    degrees = 1 / (1 / clusters + 1 / (10 * clusters)) - 1
    assert row["ddf"] == pytest.approx(degrees)
    assert row["upper"] == pytest.approx(stats.t.ppf(0.975, degrees) * np.sqrt(1 / 20 + 1 / 180))
    assert "Few clusters or deaths bear on the coefficient of I(c < 4)" in " ".join(fit.notes)


def test_two_deaths_at_one_time_give_no_tiny_p(small):
    pair = small.index.isin(small.query("d == 1 and k == 1").index[:2])
    data = small.assign(rare=(pair | small.index.isin(small.query("d == 0").index[:10])) * 1)
    result = sb.analyse_survival(
        "x + rare", data, models=["cox"], time="k", event="d", resolution=1, cluster="c"
    )
    row = result.time_interactions.iloc[1]
    assert abs(row["estimate"] / row["se"]) > 4 and not row["p"] < 0.05
    assert "bear on the coefficient of rare:log(t)" in " ".join(result.notes)


def test_a_group_with_far_fewer_deaths_than_expected_has_no_tiny_log_rank_p():
    # Two deaths where ten are expected: the two-sided Poisson p is 0.0055.
    row = np.arange(4000)
    data = pd.DataFrame({"g": row < 100, "d": (row % 10 == 0) & (row >= 80), "t": 1, "c": row % 397})
    test = sb.describe_survival("g", data, time="t", event="d", cluster="c").tests.iloc[0]
    assert stats.chi2.sf(test["chisq"], 1) < 1e-5 and 0.0055 < test["p"] < 0.1


def test_one_cluster_has_no_test_and_leaves_the_other_terms_theirs(small):
    fit = sb.survival_model("x + I(c == 0)", small, **OPTIONS)
    for table in (fit.coefficients, fit.ratios, fit.term_tests):
        assert table["p"].isna().tolist() == [False, True]
    assert fit.ph_test()["p"].isna().tolist() == [False, True, False]
    assert fit.anova("x")["p"].isna().all() and "(no limits)" in repr(fit)
    profiles = {"x": 0, "c": [0, 1]}
    for table in (fit.predict(profiles, 5), fit.median(profiles)):
        assert table["flag"].str.contains("few clusters").tolist() == [True, False]


def test_ordinary_terms_use_their_degrees_of_freedom_once(births):
    fit = sb.survival_model("v190 + b4 + bord", births, ties="breslow")
    table = fit.coefficients
    ddf, se = table["ddf"], table["se"]
    assert ddf.min() > 10
    assert_allclose(table["upper"], table["estimate"] + stats.t.ppf(0.975, ddf) * se)
    assert_allclose(fit.term_tests["p"][1:], table["p"][-2:])


def test_textbook_limits_are_normal_however_few_the_clusters(small):
    fit = sb.survival_model("x + I(c == 0)", small, limits="textbook", **OPTIONS)
    table = fit.coefficients
    assert_allclose(table["p"], 2 * stats.norm.sf(abs(table["estimate"] / table["se"])))
    assert "ddf" not in table and "ddf" not in fit.ph_test() and fit.anova("x")["p"].notna().all()


def test_size_and_power_in_simulation(benchmark):
    script = benchmark("survival_small_samples")
    table = script.rejections(script.p_values(np.random.default_rng(1), 80, every=False, clusters=100))
    few = table.loc[(["Wald", "log time"], ["rare", "four"]), :]
    assert few["at 5%"].max() <= 8 < few["plain at 5%"].mean()
    assert few["at 0.1%"].max() <= 1 < few["plain at 0.1%"].mean()
    half = table.loc["Wald", "half"]
    # With about 33 degrees of freedom, t's quantile is 4% larger. At most φ(0)·0.08 of the power goes, or 3
    # points, and 80 samples give that an error of 2.
    assert half["at 5%"] >= half["plain at 5%"] - 7 > 20


def test_holms_rule():
    def named(*p):
        return changing_terms(pd.DataFrame({"term": [*"abcd", "GLOBAL"], "p": [*p, 0.001]}), 0.05)

    assert named(0.04, 0.5, 0.02, 0.3) == []
    assert named(0.016, 0.5, 0.012, 0.03) == ["a", "c"]
    assert named(0.024, np.nan, np.nan, 0.049) == ["a", "d"]
