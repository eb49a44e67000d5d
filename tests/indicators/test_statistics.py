"""Quantiles, the Gini coefficient and GREG: by hand, against R's survey, and against a known truth."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households

PAIR = ["estimate", "se_design"]
IN_R = """
suppressMessages(library(survey)); data(api); options(digits = 15)
d <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
pair <- function(found) cbind(coef(found), SE(found))
gini <- function(w, y) sum(outer(w, w) * abs(outer(y, y, "-"))) / (2 * sum(w) * sum(w * y))
# Each weight's derivative, by central differences.
nudged <- function(i, by) apiclus1$pw + by * (1:183 == i)
slopes <- function(f) vapply(1:183, function(i) (f(nudged(i, 1e-3)) - f(nudged(i, -1e-3))) / 2e-3, 0)
linearised <- function(f) c(f(apiclus1$pw), SE(svytotal(slopes(f), d)))
high <- apiclus1$stype == "H"
greg <- function(w) {
  fit <- lm.wfit(cbind(1, apiclus1$api99), apiclus1$api00, w)
  sum(fit$coefficients * c(1, 620)) + weighted.mean(fit$residuals, w * high)
}
r <- as.svrepdesign(svydesign(~dnum, weights = ~pw, data = apiclus1), "JK1", mse = TRUE)
columns <- apiclus1[c("dnum", "pw", "fpc", "stype", "api00", "api99", "meals", "enroll")]
write.csv(cbind(columns, r = weights(r, "analysis"))); cat("---\\n")
write.csv(rbind(
  pair(svyby(~api00, ~stype, d, svyquantile, quantiles = 0.5)), pair(svyquantile(~api00, d, 0.75)),
  linearised(function(w) gini(w, apiclus1$enroll)), linearised(greg),
  pair(svymean(~api00, calibrate(d, ~api99 + meals, 6194 * c(1, 632, 48)))),
  pair(svyby(~api00, ~stype, r, svyquantile, quantiles = 0.5)),
  pair(withReplicates(r, function(w, data) gini(w, data$enroll))),
  pair(svymean(~api00, calibrate(r, ~api99, 6194 * c(1, 632), compress = FALSE)))
), row.names = FALSE)
"""


def test_they_equal_r(rscript):
    schools, expected = (pd.read_csv(io.StringIO(text)) for text in rscript(IN_R).split("---\n"))
    design = {"cluster": "dnum", "weight": "pw", "fpc": "fpc"}
    whole, by_type = sb.read_survey(schools, **design), sb.read_survey(schools, area="stype", **design)
    means = pd.DataFrame({"stype": ["M", "H", "E"], "api99": [634, 620, 633]})
    found = [
        sb.estimate(by_type, "api00", statistic="median").table,
        sb.estimate(by_type, "api00", statistic="quantile", q=0.75).overall,
        sb.estimate(whole, "enroll", statistic="gini").table,
        sb.estimate(by_type, "api00", method="greg", predictors="api99", means=means).table[1:2],
        sb.estimate(
            whole, "api00", method="greg", predictors=["api99", "meals"], means={"meals": 48, "api99": 632}
        ).table,
    ]
    design = {"weight": "pw", "replicates": "r", "replicate_type": "jk1"}
    whole, by_type = sb.read_survey(schools, **design), sb.read_survey(schools, area="stype", **design)
    found += [
        sb.estimate(by_type, "api00", statistic="median").table,
        sb.estimate(whole, "enroll", statistic="gini").table,
        sb.estimate(whole, "api00", method="greg", predictors="api99", means={"api99": 632}).table,
    ]
    np.testing.assert_allclose(pd.concat(found)[PAIR], expected, rtol=1e-6)


def test_by_hand():
    survey = sb.read_survey(pd.DataFrame({"y": [10, 0, 40, 10], "w": [1, 2, 1, 1]}), weight="w")
    # Of the pairs among 0, 0, 10, 10 and 40, the differences add up to 180.
    assert sb.estimate(survey, "y", statistic="gini").table["estimate"].item() == pytest.approx(
        180 / (25 * 12)
    )
    for q, value in {0.4: 0, 0.41: 10, 0.8: 10, 0.81: 40}.items():
        assert sb.estimate(survey, "y", statistic="quantile", q=q).table["estimate"].item() == value


@pytest.mark.parametrize(("clusters", "size"), [(3, 1), (25, 1), (1, 12), (4, 8)])
def test_limits_cover_in_thin_areas(clusters, size):
    random, areas = np.random.default_rng(0), 600
    cluster = np.repeat(np.arange(areas * clusters), size)
    area, centre = cluster // clusters, random.normal(7, 0.3, areas)
    logs = centre[area] + random.normal(0, 0.3, len(area))[cluster] + random.normal(0, 0.6, len(area))
    frame = pd.DataFrame({"area": area, "cluster": cluster, "y": np.exp(logs)})
    survey, sd = sb.read_survey(frame, area="area", cluster="cluster"), np.hypot(0.3, 0.6)
    for options, truth, most in (
        ({"statistic": "median"}, np.exp(centre), frame["y"].max()),
        ({"statistic": "quantile", "q": 0.9}, np.exp(centre + sd * norm.ppf(0.9)), frame["y"].max()),
        ({"statistic": "gini"}, 2 * norm.cdf(sd / np.sqrt(2)) - 1, 1),
    ):
        table = sb.estimate(survey, "y", **options).table
        assert ((table["lower"] <= truth) & (truth <= table["upper"])).mean() > 0.93
        assert table.eval(f"0 <= lower <= estimate <= upper <= {most}").all()


def test_a_saved_quantile_shows_no_extreme_record():
    sizes = {"a": 4, "b": 7, "c": 60}
    frame = pd.DataFrame(
        {"area": np.repeat(list(sizes), list(sizes.values())), "y": 100.5 + 37 * np.arange(71) % 71}
    )
    result = sb.estimate(sb.read_survey(frame, area="area"), "y", statistic="median")
    saved = result.withheld().table.set_index("area")
    assert saved.loc["a", [*PAIR, "lower", "upper", "direct"]].isna().all()
    assert saved.loc["b", "estimate"] == frame["y"][4:11].median()
    assert saved.loc["b", ["se", "cv", "se_design", "lower", "upper"]].isna().all()
    assert saved.loc["c"].equals(result.table.set_index("area").loc["c"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "quantile"}, "go together"),
        ({"q": 0.9}, "go together"),
        ({"statistic": "median", "method": "smoothed"}, "only method='direct'"),
        ({"statistic": "gini", "per": "members"}, "Leave one out"),
        ({"statistic": "gini", "outcome": "income - 2"}, "0 or more"),
        ({"statistic": "median", "outcome": "owner"}, "needs an amount"),
        ({"method": "greg"}, "needs predictors"),
        ({"method": "greg", "predictors": "members", "means": {"members": 4000}}, "not totals"),
        ({"method": "greg", "predictors": "members", "means": {"rooms": 4}}, "no column members"),
        (
            {"method": "greg", "outcome": "members", "predictors": "income", "means": {"income": 3}},
            "is missing",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.estimate(sb.read_survey(households(1), weight="weight"), **{"outcome": "income"} | options)
