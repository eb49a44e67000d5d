"""Against R's own calls, as a user would write them. None of the scripts in r/ takes part."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb

FORMULA = "v190 + b4 + bord"
MONTHS = {"time": "months", "event": "died"}
DESIGN = {"weight": "sampling", "cluster": "psu", "stratum": "layer"}
SURVREG = ["exponential", "weibull", "lognormal", "loglogistic"]
TRANSFORMS = ["km", "rank", "identity"]


@pytest.fixture(scope="module")
def r(in_r, recent):
    return in_r(
        """
        suppressMessages(library(survey)); options(survey.lonely.psu = "adjust")
        d$w <- d$sampling / mean(d$sampling)
        design <- svydesign(~psu, strata = ~layer, weights = ~w, data = d)
        both <- function(fit) cbind(coef(fit), sqrt(diag(vcov(fit)))[seq_along(coef(fit))])
        cox <- Surv(months, died) ~ v190 + b4 + bord
        d <- transform(d, lower = ifelse(months > 0, months, NA), upper = ifelse(died, months + 1, NA))
        within <- Surv(lower, upper, type = "interval2") ~ v190 + b4 + bord
        child <- data.frame(v190 = "L4", b4 = "L0", bord = 3)
        alive <- subset(d, mid > 0)
        for (ties in c("efron", "breslow")) {
          out[[paste("svy", ties)]] <- both(svycoxph(cox, design, method = ties))
          fit <- coxph(cox, d, ties = ties, eps = 1e-11)
          out[[ties]] <- both(fit)
          out[[paste("criteria", ties)]] <- c(AIC(fit), BIC(fit))
          for (g in c("km", "rank", "identity")) out[[paste("zph", ties, g)]] <- cox.zph(fit, g)$table
          out[[paste("zph columns", ties)]] <- cox.zph(fit, terms = FALSE)$table
          out[[paste("residuals", ties)]] <- cbind(resid(fit), resid(fit, "deviance"))
          out[[paste("schoenfeld", ties)]] <- resid(fit, "scaledsch")
          curve <- summary(survfit(fit, child, conf.type = "log-log"), c(0, 11))
          out[[paste("curve", ties)]] <- with(curve, cbind(surv, lower, upper))
        }
        out$baselines <- both(svycoxph(Surv(months, died) ~ v190 + bord + strata(b4), design))
        out$robust <- both(coxph(cox, d, cluster = psu))
        by_log_time <- function(x, t, ...) x * log(t + 0.5)
        out$log_time <- both(coxph(Surv(months, died) ~ bord + tt(bord), d, tt = by_log_time))
        for (dist in c("exponential", "weibull", "lognormal", "loglogistic")) {
          seen <- subset(design, mid > 0)
          call <- bquote(svysurvreg(Surv(mid, died) ~ v190 + b4 + bord, seen, dist = .(dist)))
          out[[paste("svy", dist)]] <- both(eval(call))
          fit <- survreg(within, alive, dist = dist)
          out[[dist]] <- both(fit)
          out[[paste("criteria", dist)]] <- c(AIC(fit), BIC(fit), fit$loglik[1])
          median <- predict(fit, child, "uquantile", p = 0.5, se.fit = TRUE)
          out[[paste("median", dist)]] <- exp(median$fit + c(0, -1, 1) * qnorm(0.975) * median$se.fit)
        }
        # Stratum 25 has one cluster, which survey 4.1 centres on 0, and later versions on the grand mean.
        merged <- svydesign(~psu, strata = ~ifelse(layer == 25, 24, layer), weights = ~w, data = d)
        log_rank <- function(on) unclass(svylogrank(Surv(months, died) ~ v190, on, method = "score"))
        out$log_rank <- rbind(log_rank(merged), log_rank(design))[, c("Chisq", "p")]
        level <- svydesign(~1, strata = ~h, weights = ~y, data = data.frame(h = c(1, 1, 2), y = 1))
        out$centres_on_mean <- vcov(svytotal(~y, level))[1] == 0
        alive$part <- alive$psu %% 40
        whole <- survreg(update(within, ~ b4), alive, weights = w)
        drop_one <- function(k) {
          start <- c(coef(whole), log(whole$scale))
          coef(survreg(update(within, ~ b4), alive[alive$part != k, ], weights = w, init = start))[1]
        }
        out$jackknife <- sqrt(39 * var(sapply(0:39, drop_one)) * 39 / 40)
        """,
        d=recent,
    )


def assert_agrees(fit, theirs):
    ours = fit.coefficients
    assert (abs(ours["estimate"] - theirs[:, 0]) < 1e-4 * theirs[:, 1]).all()
    assert_allclose(ours["se"], theirs[:, 1], rtol=1e-3)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox(r, recent, births, ties):
    assert_agrees(sb.survival_model(FORMULA, births, ties=ties), r[f"svy {ties}"])
    fit = sb.survival_model(FORMULA, recent, ties=ties, **MONTHS)
    assert_agrees(fit, r[ties])
    assert (fit.fitter is None) == (ties == "breslow")
    assert_allclose([fit.aic, fit.bic], r[f"criteria {ties}"], rtol=1e-10)
    assert_allclose(fit.residuals()[["martingale", "deviance"]], r[f"residuals {ties}"], atol=1e-6)
    ours = fit.schoenfeld().groupby("term", sort=False)["residual"].apply(np.sort)
    assert_allclose(np.transpose(ours.tolist()), np.sort(r[f"schoenfeld {ties}"], axis=0), atol=1e-5)
    # Survival to the start of month t is R's at the end of month t − 1.
    predicted = fit.predict({"v190": "richest", "b4": "male", "bord": 3}, [1, 12])
    assert_allclose(
        predicted[["survival", "survival_lower", "survival_upper"]], r[f"curve {ties}"], rtol=1e-6
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("order", ["as given", "shuffled", "by wealth"])
def test_ph_test_is_cox_zph_in_any_row_order(r, recent, ties, order):
    rows = {
        "as given": recent,
        "shuffled": recent.sample(frac=1, random_state=1),
        "by wealth": recent.sort_values("v190"),
    }
    fit = sb.survival_model(FORMULA, rows[order], ties=ties, **MONTHS)
    for transform in TRANSFORMS:
        assert_allclose(fit.ph_test(transform=transform).iloc[:, 1:], r[f"zph {ties} {transform}"], rtol=1e-5)
    assert_allclose(fit.ph_test(terms=False).iloc[:, 1:], r[f"zph columns {ties}"], rtol=1e-5)
    assert fit.ph_test()["term"].tolist() == ["v190", "b4", "bord", "GLOBAL"]


def test_separate_baselines(r, births):
    assert_agrees(sb.survival_model("v190 + bord", births, baseline_by="b4"), r["baselines"])


def test_coxphs_robust_variance_lacks_only_the_factor(r, recent):
    fit = sb.survival_model(FORMULA, recent, cluster="psu", **MONTHS)
    assert_allclose(fit.coefficients["se"], r["robust"][:, 1] * np.sqrt(217 / 216), rtol=1e-5)


def test_covariate_by_log_time(r, recent):
    ours = sb.survival_model("bord", recent, resolution=1, **MONTHS).time_interactions()
    assert_allclose(ours[["estimate", "se"]], r["log_time"][1:], rtol=1e-5)


@pytest.mark.parametrize("model", SURVREG)
def test_survreg(r, recent, model):
    midpoints = sb.survival_model(
        FORMULA, recent, model=model, resolution=1, midpoints=True, **MONTHS, **DESIGN
    )
    assert_agrees(midpoints, r[f"svy {model}"])
    fit = sb.survival_model(FORMULA, recent.query("mid > 0"), model=model, resolution=1, **MONTHS)
    assert_agrees(fit, r[model])
    assert_allclose([fit.aic, fit.bic, fit.loglik_null], r[f"criteria {model}"], rtol=1e-9)
    median = fit.median({"v190": "richest", "b4": "male", "bord": 3})
    assert_allclose(
        median.loc[0, ["median", "lower", "upper"]].astype(float), r[f"median {model}"], rtol=1e-4
    )


def test_clustered_errors_on_intervals_are_the_jackknifes_not_survregs(r, recent):
    data = recent.eval("part = psu % 40")
    fit = sb.survival_model(
        "b4", data, model="weibull", resolution=1, weight="sampling", cluster="part", **MONTHS
    )
    assert fit.coefficients["se"][0] == pytest.approx(r["jackknife"][0], rel=0.05)


def test_log_rank_is_svylogranks(r, recent):
    data = recent.assign(layer=recent["layer"].replace(25, 24))
    tests = sb.describe_survival("v190", data, limits="textbook", **MONTHS, **DESIGN).tests
    assert_allclose(tests.loc[0, ["chisq", "p"]].astype(float), r["log_rank"][0], rtol=1e-6)


def test_log_rank_with_a_lonely_cluster(r, births):
    if not r["centres_on_mean"][0]:
        pytest.skip("this version of survey centres a stratum's only cluster on 0; 4.5 does not")
    assert sb.describe_survival("v190", births).tests["chisq"][0] == pytest.approx(
        r["log_rank"][1, 0], rel=1e-6
    )


def test_real_late_entry_frailty_and_gompertz(in_r, shared):
    infants, child = (
        sb.read_table(shared / "data" / "skelleftea" / f"{name}.rda") for name in ("infants", "child")
    )
    child = child[child["m.id"] % 4 == 0]
    r = in_r(
        """
        both <- function(fit) cbind(coef(fit), sqrt(diag(vcov(fit))))
        fit <- coxph(Surv(enter, exit, event) ~ mother + strata(stratum), infants)
        out$matched <- both(fit)
        fit <- coxph(Surv(enter, exit, event) ~ mother + age, infants)
        out$zph <- cox.zph(fit)$table
        fit <- coxph(Surv(exit, event) ~ sex + m.age + frailty(m.id, eps = 1e-9), child, outer.max = 50)
        out$frailty <- c(fit$history[[1]]$theta, fit$history[[1]]$c.loglik)
        out$with_frailty <- both(fit)
        fit <- flexsurv::flexsurvreg(Surv(exit, event) ~ sex, data = child, dist = "gompertz",
                                     control = list(reltol = 1e-14))
        out$gompertz <- both(fit)[-1, ]
        out$criteria <- c(AIC(fit), BIC(fit))
        predicted <- function(type) {
          summary(fit, data.frame(sex = "L1"), type = type, t = c(1, 5), ci = FALSE)[[1]]$est
        }
        out$predicted <- cbind(predicted("survival"), predicted("hazard"))
        pieces <- survSplit(Surv(exit, event) ~ sex, child, cut = c(1.0005, 5.0005), episode = "band")
        fit <- glm(event ~ sex + factor(band) + offset(log(exit - tstart)), poisson, pieces, epsilon = 1e-13)
        out$piecewise <- both(fit)[1:2, ]
        """,
        infants=infants,
        child=child,
    )
    times = {"time": "exit", "event": "event"}
    assert_agrees(
        sb.survival_model("mother", infants, entry="enter", baseline_by="stratum", **times), r["matched"]
    )
    zph = sb.survival_model("mother + age", infants, entry="enter", **times).ph_test()
    assert_allclose(zph.iloc[:, 1:], r["zph"], rtol=1e-4)
    frail = sb.survival_model("sex + m.age", child, frailty="m.id", **times)
    assert frail.fitter is None and frail.frailty_variance == pytest.approx(r["frailty"][0], rel=1e-2)
    assert frail.loglik == pytest.approx(r["frailty"][1], abs=1e-3)
    assert_allclose(frail.coefficients[["estimate", "se"]], r["with_frailty"], rtol=1e-3)
    gompertz = sb.survival_model("sex", child, model="gompertz", **times)
    assert_agrees(gompertz, r["gompertz"])
    assert_allclose([gompertz.aic, gompertz.bic], r["criteria"], rtol=1e-9)
    predicted = gompertz.predict({"sex": child["sex"].cat.categories[1]}, [1, 5])
    assert_allclose(predicted[["survival", "hazard"]], r["predicted"], rtol=1e-4)
    assert_agrees(
        sb.survival_model("sex", child, model="piecewise", cuts=[1.0005, 5.0005], **times), r["piecewise"]
    )
