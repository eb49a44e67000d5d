"""A Survey's design and its subpopulations, against R's survey."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb
from sae_bridge.cli import main

TIMES = {"time": "t", "event": "d"}
DESIGN = {"weight": "w", "cluster": "c", "stratum": "h"}
# It leaves five clusters empty.
WHERE = "c > 4 & x > -1"


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(3), 600
    c, x = rng.integers(40, size=n), rng.normal(size=n)
    death, seen = 20 * rng.weibull(0.8, n) * np.exp(-0.2 * x), rng.uniform(5, 60, n)
    t = np.minimum(death, seen)
    data = {"x": x, "g": rng.choice(list("abc"), n), "c": c, "h": c % 4, "N": 12 + 9 * (c % 4)}
    return pd.DataFrame(data).assign(t=t, k=np.ceil(t), d=(death < seen) * 1, w=rng.uniform(0.5, 3, n))


@pytest.fixture(scope="module")
def survey(people):
    return sb.read_survey(people, fpc="N", **DESIGN)


@pytest.fixture(scope="module")
def r(in_r, people):
    return in_r(
        f"""
        suppressMessages(library(survey))
        design <- subset(svydesign(~c, strata = ~h, weights = ~w, fpc = ~N, data = p), {WHERE})
        all <- function(fit) cbind(coef(fit), SE(fit)[seq_along(coef(fit))], confint(fit))
        fits <- list(cox = svycoxph(Surv(t, d) ~ x + g, design))
        fits$weibull <- svysurvreg(Surv(t, d) ~ x + g, design)
        for (model in names(fits)) {{
          out[[model]] <- all(fits[[model]])
          out[[paste(model, "tests")]] <- sapply(c(~x, ~g), function(x) regTermTest(fits[[model]], x)$p)
        }}
        out$curve <- with(svykm(Surv(t, d) ~ 1, design), surv[!duplicated(surv)][-1])
        out$band <- unname(confint(svykm(Surv(k, d) ~ 1, design, se = TRUE), 1:10))
        curves <- list(plain = survfit(Surv(t, d) ~ 1, p))
        curves$cox <- survfit(coxph(Surv(t, d) ~ x, p), data.frame(x = 1))
        out$`plain band` <- with(summary(curves$plain), cbind(lower, upper))
        out$`cox band` <- with(summary(curves$cox, c(0.01, 5, 30)), cbind(lower, upper))
        for (name in names(curves)) out[[paste(name, "median")]] <- unlist(quantile(curves[[name]], 0.5))
        out$log_rank <- unclass(svylogrank(Surv(t, d) ~ g, design, method = "score"))[c("Chisq", "p")]
        """,
        p=people,
    )


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_a_domain_of_a_finite_population_equals_survey(r, survey, model):
    fit = sb.survival_model("x + g", survey, model=model, where=WHERE, limits="textbook", **TIMES)
    assert_allclose(fit.coefficients[["estimate", "se", "lower", "upper"]], r[model], rtol=1e-6)
    assert_allclose(fit.term_tests["p"], r[f"{model} tests"], rtol=1e-6)


def test_curves_and_log_rank_equal_survey(r, survey):
    found = sb.describe_survival("g", survey, where=WHERE, limits="textbook", **TIMES)
    curve = found.curves.query("term == 'all'")
    assert_allclose(curve["survival"], r["curve"][curve["deaths"].cumsum() - 1], rtol=1e-6)
    assert_allclose(found.tests[["chisq", "p"]].iloc[0], r["log_rank"], rtol=1e-6)
    tied = sb.describe_survival("1", survey, time="k", event="d", where=WHERE, limits="textbook").curves
    assert_allclose(tied[["lower", "upper"]].head(10), r["band"], rtol=1e-6)


def test_textbook_bands_without_a_design_are_survfits(r, people):
    options = TIMES | {"limits": "textbook"}
    found = sb.describe_survival("1", people, **options)
    assert_allclose(found.curves[["lower", "upper"]], r["plain band"], rtol=1e-6)
    assert_allclose(found.medians[["median", "lower", "upper"]].iloc[0], r["plain median"])
    fit = sb.survival_model("x", people, **options)
    predicted = fit.predict({"x": 1}, [0.01, 5, 30])
    assert_allclose(predicted[["survival_lower", "survival_upper"]], r["cox band"], rtol=1e-6)
    assert_allclose(fit.median({"x": 1})[["median", "lower", "upper"]].iloc[0], r["cox median"])


def test_a_file_and_its_survey_give_one_result(people, tmp_path):
    people.assign(w=people["w"].mask(people.index == 2)).to_csv(path := tmp_path / "p.csv", index=False)
    one = sb.survival_model("x + g", path, **TIMES, **DESIGN)
    other = sb.survival_model("x + g", sb.read_survey(path, **DESIGN), **TIMES)
    pd.testing.assert_frame_equal(one.coefficients, other.coefficients)
    pd.testing.assert_frame_equal(one.residuals(), other.residuals())


def test_rows_outside_the_domain_need_no_follow_up_and_equal_those_of_no_weight(people):
    inside = people["c"] > 4
    domain = sb.survival_model(
        "x", people.assign(t=people["t"].where(inside)), where="c > 4", **TIMES, **DESIGN
    )
    weightless = sb.survival_model("x", people.assign(w=people["w"] * inside), **TIMES, **DESIGN)
    pd.testing.assert_frame_equal(domain.coefficients, weightless.coefficients)
    assert "only where c > 4" in repr(domain)


def test_where_takes_codes_and_labels_of_births(births):
    by_code, by_label = (sb.survival_model("bord", births, where=w) for w in ("v025 == 2", "v025 == 'rural'"))
    assert by_code.n == by_label.n == sb.describe_survival("v025", births).table["n"].iloc[2]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"where": "x"}, "must be a condition"),
        ({"where": "x > 50"}, "No row"),
        ({"cluster": "g"}, "its own design"),
        ({"frequency": "k"}, "a row for each person"),
    ],
)
def test_refusals(survey, keywords, message):
    with pytest.raises(sb.InputError, match=message):
        sb.survival_model("x", survey, **TIMES, **keywords)


def test_an_unknown_part_of_a_design_is_refused(survey):
    with pytest.raises(sb.InputError, match="cannot allow for phase"):
        sb.survival_model("x", replace(survey, columns=survey.columns | {"phase": "g"}), **TIMES)


def test_the_check_in_r_follows_the_domain_and_the_correction(survey, live_r):
    options = {"time": "k", "event": "d", "where": WHERE, "limits": "textbook"}
    check = sb.cross_check(sb.analyse_survival("g", survey, models=["weibull"], **options))
    assert check.agrees, repr(check)


@pytest.fixture(scope="module")
def further(in_r, people):
    """Surveys of each further kind, and R's results for them."""
    people = people.assign(u=people.index % 5, M=9, lone=people["h"].mask(people["c"] > 37, people["c"]))
    people["L"] = people["N"].mask(people["c"] > 37, 3 * people["c"] - 113)
    found = in_r(
        f"""
        suppressMessages(library(survey)); options(survey.lonely.psu = "adjust")
        names(p)[names(p) == "g"] <- "group"  # svycoxph has a g of its own
        plain <- svydesign(~c, strata = ~h, weights = ~w, data = p)
        set.seed(1)
        designs <- list(
          stages = svydesign(~c + u, strata = ~h, weights = ~w, fpc = ~N + M, data = p, nest = TRUE),
          lone = svydesign(~c, strata = ~lone, weights = ~w, fpc = ~L, data = p),
          calibrated = calibrate(plain, ~group - 1 + x, c(400, 300, 350, 20)),
          bootstrap = as.svrepdesign(plain, "subbootstrap", replicates = 20, mse = TRUE))
        out$weights <- unname(weights(designs$bootstrap, "analysis"))
        for (name in names(designs)) {{
          # A subset of a calibrated design has weights of 0, which coxph refuses.
          design <- if (name == "calibrated") designs[[name]] else subset(designs[[name]], {WHERE})
          fit <- svycoxph(Surv(k, d) ~ x + group, design)
          out[[name]] <- cbind(coef(fit), sqrt(diag(vcov(fit))))
        }}
        out$weibull <- SE(withReplicates(subset(designs$bootstrap, {WHERE}), function(weights, data) {{
          data$own <- weights
          coef(survreg(Surv(k, d) ~ x + group, data[weights > 0, ], weights = own))
        }}))
        """,
        p=people,
    )
    people = people.join(pd.DataFrame(found["weights"]).rename(columns=lambda k: f"rep{k + 1}"))
    totals = {"g": {"a": 400, "b": 300, "c": 350}, "x": 20}
    surveys = {
        "stages": sb.read_survey(people, **DESIGN | {"cluster": ["c", "u"]}, fpc=["N", "M"]),
        "lone": sb.read_survey(people, **DESIGN | {"stratum": "lone"}, fpc="L"),
        "calibrated": sb.read_survey(people, **DESIGN).calibrate(totals),
        "bootstrap": sb.read_survey(people, weight="w", replicates="rep", replicate_type="bootstrap"),
    }
    return people, surveys, found


@pytest.mark.parametrize("kind", ["stages", "lone", "calibrated", "bootstrap"])
def test_further_designs_equal_svycoxph(further, kind):
    _, surveys, r = further
    where = None if kind == "calibrated" else WHERE
    fit = sb.survival_model("x + g", surveys[kind], time="k", event="d", where=where)
    assert_allclose(fit.coefficients[["estimate", "se"]], r[kind], rtol=1e-6)


def test_the_command_refits_a_parametric_model_on_replicates(further, tmp_path):
    people, _, r = further
    people.to_csv(tmp_path / "p.csv", index=False)
    flags = "--time k --event d --model weibull --weight w --replicates rep --replicate-type bootstrap"
    words = [
        "survival",
        tmp_path / "p.csv",
        "--formula",
        "x + g",
        "--where",
        WHERE,
        "--out",
        tmp_path / "out",
    ]
    with pytest.raises(SystemExit, match="0"):
        main([*map(str, words), *flags.split()])
    assert_allclose(pd.read_csv(tmp_path / "out/estimates.csv")["se"], r["weibull"], rtol=1e-6)


def test_a_replicate_without_a_fit_leads_to_the_scores(further):
    _, surveys, _ = further
    fit = sb.survival_model("x + I(c < 2)", surveys["bootstrap"], **TIMES)
    assert "applied to its scores" in " ".join(fit.notes) and fit.coefficients["se"].max() < 1


def test_a_frailty_fit_says_that_it_does_without_the_replicates(further):
    fit = sb.survival_model("x", further[1]["bootstrap"], frailty="h", **TIMES)
    assert "ignored: weight, replicate weights" in " ".join(fit.notes)
