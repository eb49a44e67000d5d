"""Medians, restricted means, log-rank tests, concordance, nested tests and frequencies, against R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb

WHOLE, DESIGN = {"time": "k", "event": "d"}, {"weight": "w", "cluster": "c", "stratum": "s"}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(3), 900
    table = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "c": np.arange(n) % 90})
    death, seen = 25 * rng.weibull(0.9, n) * np.exp(-0.3 * table["x"]), rng.uniform(5, 60, n)
    t = np.minimum(death, seen)
    return table.assign(
        t=t,
        k=np.ceil(t),
        d=(death < seen) * 1,
        e=np.floor(t * rng.random(n)) * (rng.random(n) < 0.3),
        w=rng.uniform(0.5, 2, n),
        s=table["c"] % 6,
        n=rng.integers(4, size=n),
    )


@pytest.fixture(scope="module")
def r(in_r, data):
    return in_r(
        """
        suppressMessages(library(survey))
        d$w <- d$w / mean(d$w)
        design <- svydesign(~c, strata = ~s, weights = ~w, data = d)
        km <- survfit(Surv(k, d) ~ g, d, conf.type = "log-log")
        out$medians <- do.call(cbind, quantile(km, 0.5))
        out$means <- summary(km, rmean = 30)$table[, 5:6]
        out$common <- summary(km)$table[, 5]
        km <- survfit(Surv(t, d) ~ 1, d, weights = w)
        area <- drop(residuals(km, times = 30, type = "rmst", weighted = FALSE))
        out$svy_mean <- c(summary(km, rmean = 30)$table[5], SE(svytotal(area, design)))
        times <- km$time[km$n.event > 0]
        se <- SE(svytotal(residuals(km, times = times, weighted = FALSE), design))
        surv <- km$surv[km$n.event > 0]
        power <- exp(-qnorm(0.975) * se / (surv * log(surv)))
        out$svy_median <- times[sapply(list(1, power, 1 / power), function(p) match(TRUE, surv^p <= 0.5))]
        out$stratified <- survdiff(Surv(k, d) ~ g + strata(s), d)$chisq
        null <- coxph(Surv(k, d) ~ g + strata(n), d, w, iter.max = 0, robust = FALSE)
        score <- svytotal(residuals(null, "score", weighted = FALSE), design)
        out$svy_stratified <- sum(coef(score) * solve(vcov(score), coef(score)))
        out$lung <- as.matrix(na.omit(lung[c("time", "status", "sex", "ph.ecog")]))
        out$crossed <- survdiff(Surv(time, status) ~ sex + ph.ecog, lung)$chisq

        harrell <- function(fit) with(concordance(fit), c(concordance, sqrt(var)))
        large <- coxph(Surv(k, d) ~ x + g, d)
        weibull <- survreg(Surv(k, d) ~ x + g, d)
        out$concordance <- rbind(harrell(large), harrell(weibull), harrell(coxph(Surv(k, d) ~ g, d)),
                                 harrell(coxph(Surv(e, k, d) ~ x + strata(g), d)))
        weighted <- svycoxph(Surv(k, d) ~ x + g, design)
        risk <- weighted$linear.predictors
        pairs <- concordance(Surv(k, d) ~ risk, d, weights = w, reverse = TRUE, influence = 1)
        out$svy_concordance <- c(pairs$concordance, SE(svytotal(pairs$dfbeta / d$w, design)))

        line <- coxph(Surv(k, d) ~ x, d)
        of_cox <- function(a, b) unlist(anova(a, b)[2, 2:4])
        constant <- survreg(Surv(k, d) ~ x, d, dist = "exponential")
        out$anova <- rbind(of_cox(line, large), of_cox(line, coxph(Surv(k, d) ~ splines::ns(x, 3), d)),
                           unlist(anova(constant, weibull)[2, c(6, 5, 7)]))
        out$svy_wald <- coef(weighted)[2:3] %*% solve(vcov(weighted)[2:3, 2:3], coef(weighted)[2:3])
        smaller <- svycoxph(Surv(k, d) ~ x, design)
        out$svy_anova <- c(2 * (weighted$ll[2] - smaller$ll[2]), 2)
        out$rao_scott <- {if (packageVersion("survey") < "4.2") NA
          else regTermTest(weighted, ~g, method = "LRT")$p}

        counted <- coxph(Surv(k, d) ~ x + g, d, n, n > 0, ties = "breslow")
        out$frequency <- cbind(coef(counted), sqrt(diag(vcov(counted))))
        """,
        d=data,
    )


def numbers(table, columns):
    return table[columns].to_numpy(float)


def test_medians_and_restricted_means(r, data):
    result = sb.describe_survival("g", data, horizon=30, **WHOLE)
    assert_allclose(numbers(result.medians, ["median", "lower", "upper"])[1:], r["medians"])
    assert_allclose(numbers(result.restricted_means, ["mean", "se"])[1:], r["means"], rtol=1e-9)
    assert_allclose(sb.describe_survival("g", data, **WHOLE).restricted_means["mean"][1:], r["common"])


def test_under_a_design_the_median_has_limits_between_the_times_listed(r, data):
    result = sb.describe_survival("1", data, time="t", event="d", horizon=30, **DESIGN)
    assert len(result.curves) < data["d"].sum()
    assert_allclose(numbers(result.medians, ["median", "lower", "upper"])[0], r["svy_median"])
    assert_allclose(numbers(result.restricted_means, ["mean", "se"])[0], r["svy_mean"], rtol=1e-7)


def test_a_curve_that_rests_at_one_half_and_one_that_stops_short():
    table = pd.DataFrame({"k": [1, 2, 6, 8, 1, 3, 3], "d": [1, 1, 1, 0, 1, 0, 0], "g": list("aaaabbb")})
    result = sb.describe_survival("g", table, **WHOLE)
    assert_allclose(result.medians["median"][1:], [(2 + 6) / 2, np.nan])
    assert_allclose(result.restricted_means["mean"][1:], [(1 + 2 + 6 + 8) / 4, 1 + 7 * 2 / 3])
    assert result.restricted_means["flag"].astype(bool).tolist() == [False, False, True]


def test_stratified_log_rank(r, data):
    plain = sb.describe_survival("g + s", data, baseline_by="s", **WHOLE)
    assert_allclose(plain.tests["chisq"], [r["stratified"][0], np.nan], rtol=1e-9)
    assert "no log-rank test of s" in " ".join(plain.notes) and "stratified by s" in repr(plain)
    designed = sb.describe_survival("g", data, baseline_by="n", **WHOLE, **DESIGN)
    assert_allclose(designed.tests["chisq"], r["svy_stratified"], rtol=1e-9)


def test_crossed_groups_of_rs_lung_data(r):
    lung = pd.DataFrame(r["lung"], columns=["time", "status", "sex", "ph.ecog"])
    result = sb.describe_survival("sex:ph.ecog", lung, time="time", event="status", event_value=2)
    assert result.tests[["term", "df"]].to_numpy().tolist() == [["sex:ph.ecog", 6]]
    assert result.tests["chisq"][0] == pytest.approx(r["crossed"][0]) == pytest.approx(32.917, abs=5e-4)
    assert result.table["group"].tolist() == ["all", "1:0", "1:1", "1:2", "1:3", "2:0", "2:1", "2:2"]


def test_concordance(r, data):
    fits = [
        sb.survival_model("x + g", data, **WHOLE),
        sb.survival_model("x + g", data, model="weibull", metric="hazard", **WHOLE),
        sb.survival_model("g", data, **WHOLE),
        sb.survival_model("x", data, entry="e", baseline_by="g", **WHOLE),
        sb.survival_model("x + g", data, **WHOLE, **DESIGN),
    ]
    ours = numbers(pd.concat(fit.concordance() for fit in fits), ["concordance", "se"])
    assert_allclose(ours, [*r["concordance"], r["svy_concordance"]], rtol=1e-7)


def test_nested_models(r, data):
    def fit(formula, **options):
        return sb.survival_model(formula, data, **WHOLE, **options)

    tests = [
        fit("x + g").anova("x"),
        fit("ns(x, 3)").anova(fit("x")),
        fit("x + g", model="weibull").anova(fit("x", model="exponential")),
    ]
    assert_allclose([numbers(test, ["chisq", "df", "p"])[0] for test in tests], r["anova"], rtol=1e-6)
    designed = fit("x + g", **DESIGN).anova("x")
    assert designed["chisq"][1] == pytest.approx(r["svy_wald"].item(), rel=1e-6)
    assert_allclose(numbers(designed, ["chisq", "df"])[0], r["svy_anova"], rtol=1e-6)


def test_the_rao_scott_test_is_regtermtests(r, data):
    if np.isnan(r["rao_scott"][0]):
        pytest.skip("regTermTest of survey 4.1 stops with an error on this Cox model")
    p = sb.survival_model("x + g", data, limits="textbook", **WHOLE, **DESIGN).anova("x")["p"][0]
    assert p == pytest.approx(r["rao_scott"][0], rel=1e-6)


def test_models_that_are_not_nested_are_refused(data):
    def fit(formula, rows=data, **options):
        return sb.survival_model(formula, rows, **{"ties": "breslow"} | WHOLE | options)

    large = fit("I(x > 0) + g")
    for smaller, message in [
        ("x", "cannot make up x"),
        ("w", "lacks w"),
        ("g + I(x > 0)", "the same"),
        (fit("g", data.head(800)), "differ in their rows"),
        (fit("g", weight="w"), "differ in their rows or options"),
        (fit("g", model="weibull"), "no special case"),
        (3, "a formula or a fit"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            large.anova(smaller)


def test_frequencies_are_the_table_written_out(r, data):
    fit = sb.survival_model("x + g", data, frequency="n", ties="breslow", **WHOLE)
    assert_allclose(numbers(fit.coefficients, ["estimate", "se"]), r["frequency"], rtol=1e-6)
    assert (fit.n, fit.deaths) == (data["n"].sum(), data["n"] @ data["d"])
    assert fit.residuals()["row"].tolist() == (data.index[data["n"] > 0] + 1).tolist()
    assert "Left out for a frequency of 0" in " ".join(fit.notes)
    gap = data.assign(x=data["x"].mask(data.index == 500), n=3)
    assert "1 row (501)" in " ".join(sb.describe_survival("x", gap, frequency="n", **WHOLE).notes)
    for counts, message in [
        (0.5, "not a whole number"),
        (-1, "negative"),
        (1e9, "10,000,000"),
        (0, "add up to 0"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            sb.survival_model("x", data.assign(n=counts), frequency="n", **WHOLE)
