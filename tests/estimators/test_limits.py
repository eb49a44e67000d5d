"""`se` and the limits of direct estimates: against the design's own, R's, and small runs of the scenarios."""

from pathlib import Path
from runpy import run_path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.numeric.intervals import gamma_limits

scenarios = run_path(Path(__file__).parents[2] / "benchmarks" / "scenarios.py")
DESIGN = {"area": "area", "weight": "weight", "stratum": "stratum", "cluster": "cluster"}
pytestmark = pytest.mark.filterwarnings("ignore::sae_bridge.AnalysisWarning")


@pytest.mark.parametrize("name", [name for name in scenarios["WHOLE_SAMPLES"] if "4 clusters" not in name])
def test_a_whole_samples_error_is_the_designs(name):
    row = scenarios["SCENARIOS"][name](np.random.default_rng(1)).iloc[0]
    assert row["se"] == pytest.approx(row["se_design"], rel=1e-9)
    assert row["upper"] - row["lower"] == pytest.approx(4.2 * row["se"], rel=0.15)


def test_a_large_areas_error_is_the_designs():
    rows = scenarios["by_size"](np.random.default_rng(1), n=100, areas=3)
    np.testing.assert_allclose(rows["se"], rows["se_design"])


@pytest.mark.parametrize(
    ("name", "samples"),
    [
        ("totals, 8 drawn by size", 20),
        ("means, 3 from each size stratum", 40),
        ("means, cutting the size strata", 20),
        ("unlike spreads", 20),
        ("unequal clusters", 40),
        ("spending by one in ten", 30),
        ("oversampled towns", 20),
    ],
)
def test_thin_areas_are_covered_without_being_far_too_wide(name, samples):
    """A normal interval that knew the real error would have a width of 3.9."""
    (found,) = scenarios["score"](scenarios["SCENARIOS"][f"Areas: {name}"], samples).to_dict("records")
    assert found["covered"] >= 93
    assert not found["hard"] < 91
    assert found["width"] < 6.5


def test_four_clusters_take_students_t_in_wilsons_interval():
    """Shares of 0.2, 0.3, 0.7 and 0.8 give their mean the variance 0.26/12."""
    y = np.concatenate([np.arange(50) < cases for cases in (10, 15, 35, 40)])
    survey = sb.read_survey(pd.DataFrame({"y": y, "cluster": np.arange(200) // 50}), cluster="cluster")
    k = stats.t.ppf(0.975, 3) ** 2 * 0.26 / 12 / 0.25
    upper = sb.estimate(survey, "y").overall["upper"].item()
    assert upper == pytest.approx(0.5 + np.sqrt(k / (1 + k)) / 2, abs=0.001)


def test_gamma_limits_of_a_count_are_the_exact_poisson_ones():
    count = np.array([5.0, 20.0])
    exact = stats.gamma.ppf([[0.025], [0.975]], [count, count + 1])
    np.testing.assert_allclose(gamma_limits(count, np.sqrt(count), np.ones(2), 1.96), exact, rtol=0.01)


def test_an_amount_has_no_negative_limit_and_no_spending_is_not_certain():
    rows = scenarios["spending"](np.random.default_rng(1), clusters=1)
    assert (rows["estimate"] == 0).any()
    assert rows.eval("0 <= lower <= estimate < upper").all()


def test_textbook_limits_and_gaps_equal_those_of_survey(rscript, tmp_path):
    frame = households(1).dropna()
    frame.to_csv(tmp_path / "d.csv", index=False)
    code = """library(survey); options(survey.lonely.psu = 'adjust')
    s <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = read.csv(commandArgs(TRUE)))
    show <- function(r) cat(sprintf('%.15g', c(SE(r), confint(r))), '\\n')
    show(svyby(~income, ~area, s, svymean)); show(svyby(~as.numeric(income < 2), ~area, s, svymean))
    show(svytotal(~income, s))
    show(svycontrast(svyby(~income, ~owner, s, svymean, covmat = TRUE), c(-1, 1)))"""
    survey, how = sb.read_survey(frame, **DESIGN), {"limits": "textbook"}
    ours = [
        sb.estimate(survey, "income", **how).table,
        sb.estimate(survey, "income < 2", **how).table,
        sb.estimate(survey, "income", statistic="total", **how).overall,
        sb.estimate(survey, "income", by="owner", **how).gaps[:1],
    ]
    for table, line in zip(ours, rscript(code, tmp_path / "d.csv").splitlines(), strict=True):
        found = table[["se", "lower", "upper"]].to_numpy().T.ravel()
        np.testing.assert_allclose(found, np.array(line.split(), float), rtol=1e-6, atol=1e-9)


def test_textbook_mortality_tests_a_change_on_the_designs_errors():
    births = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60).births
    result = sb.mortality(births, "imr", method="s2-direct", limits="textbook")
    rates, errors = result.overall["estimate"], result.overall["se_design"]
    z = np.ptp(rates) / np.hypot(*errors)
    assert result.overall["p_change"].iloc[1] == pytest.approx(2 * stats.norm.sf(z))
    for table in (result.table, result.regions):
        np.testing.assert_allclose(table["upper"], table.eval("estimate + 1.959964 * se_design"), rtol=1e-6)


@pytest.mark.parametrize("options", [{"method": "smoothed"}, {"method": "composite", "by": "owner"}])
def test_textbook_limits_are_refused_without_a_design_error(options):
    with pytest.raises(sb.InputError, match="Leave out limits"):
        sb.estimate(sb.read_survey(households(1), **DESIGN), "income", limits="textbook", **options)
