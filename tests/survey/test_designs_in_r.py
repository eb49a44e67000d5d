"""Replicate weights, stages, calibration and the jackknife against R's survey, on its own data."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb

SCRIPT = """
suppressMessages(library(survey)); options(survey.replicates.mse = TRUE, survey.lonely.psu = "adjust")
setwd(commandArgs(TRUE)); data(api); data(mu284); data(scd); data(nhanes)
keep <- function(case, design, y, by, from = design) {
  rows <- transform(from$variables, y = get(y), by = get(by))
  rows <- rows[intersect(names(rows), c("y", "by", "dnum", "snum", "stype", "sch.wide", "api99", "pw", "fpc",
                                        "ell", "fpc1", "fpc2", "id1", "id2", "n1", "n2"))]
  if (inherits(from, "svyrep.design"))
    rows <- cbind(rows, W = weights(from, "sampling"), rep = unname(weights(from, "analysis")))
  write.csv(rows[!is.na(rows$y), ], paste0(case, ".csv"), row.names = FALSE)
  saveRDS(update(design, y = design$variables[[y]], by = design$variables[[by]]), paste0(case, ".rds"))
  found <- lapply(c(mean = svymean, total = svytotal), function(f) {
    whole <- f(reformulate(y), design, na.rm = TRUE)
    each <- svyby(reformulate(y), reformulate(by), design, f, na.rm = TRUE)
    cbind(c(coef(whole), coef(each)), c(SE(whole), SE(each)))
  })
  write.csv(do.call(cbind, found), paste0(case, "-R.csv"), row.names = FALSE)
}
one <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
two <- svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2)
strata <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)
pairs <- svydesign(~ambulance, strata = ~ESA, nest = TRUE, weights = rep(1, 6), data = scd)
health <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
jk1 <- as.svrepdesign(one)
keep("jk1", jk1, "api00", "stype")
keep("jkn", as.svrepdesign(strata), "enroll", "awards")
keep("jkn without strata", as.svrepdesign(health), "HI_CHOL", "race")
keep("brr", as.svrepdesign(pairs, "BRR"), "alive", "ambulance")
keep("fay", as.svrepdesign(pairs, "Fay", fay.rho = 0.3), "alive", "ambulance")
keep("bootstrap", as.svrepdesign(one, "subbootstrap", replicates = 50), "api00", "stype")
keep("jackknife", as.svrepdesign(strata), "enroll", "cnum", strata)
keep("two stages", two, "api00", "stype")
keep("lone unit", svydesign(~id1 + id2, fpc = ~n1 + n2, data = mu284[-c(6, 11), ]), "y1", "id2")
types <- c(6194, 755, 1018)
raked <- function(d) calibrate(d, ~stype + sch.wide, c(types, 5122), calfun = "raking", epsilon = 1e-12,
                               compress = FALSE)
keep("linear", calibrate(two, ~stype + api99, c(types, 3914069)), "api00", "awards", two)
keep("raked", raked(strata), "api00", "awards", strata)
keep("raked replicates", raked(jk1), "api00", "awards", jk1)
post <- function(d) postStratify(d, ~stype, data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018)))
keep("post-stratified jackknife", post(jk1), "api00", "awards", one)
keep("post-stratified stages", post(two), "api00", "awards", two)
keep("about the mean", as.svrepdesign(strata, mse = FALSE), "enroll", "awards")
whole <- as.data.frame(weights(jk1, "analysis"))
keep("columns", svrepdesign(apiclus1, whole, apiclus1$pw, type = "JK1", scale = 14 / 15), "api00", "stype")

cox <- function(design) {
  fit <- svycoxph(survival::Surv(api00, sch.wide == "Yes") ~ ell, design)
  c(coef(fit), SE(fit))
}
found <- rbind(cox(two), cox(raked(two)), cox(jk1))
write.csv(found, "cox.csv", row.names = FALSE)
"""
TYPES = {"E": 4421, "H": 755, "M": 1018}
ONE, STRATA = {"cluster": "dnum", "fpc": "fpc"}, {"stratum": "stype", "fpc": "fpc"}
TWO = {"cluster": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]}
RAKED = {"totals": {"stype": TYPES, "sch.wide": {"No": 1072, "Yes": 5122}}, "method": "raking"}
JACKKNIFE, POST = {"variance_method": "jackknife"}, {"post_strata": "stype", "post_totals": TYPES}


def replicated(kind, **more):
    return {"weight": "W", "replicates": "rep", "replicate_type": kind, **more}


# The keywords of read_survey, calibrate and estimate.
CASES = {
    "jk1": (replicated("jk1", **ONE), {}, {}),
    "jkn": (replicated("jkn", **STRATA), {}, {}),
    "jkn without strata": (replicated("jkn"), {}, {}),
    "brr": (replicated("brr"), {}, {}),
    "fay": (replicated("fay", fay_rho=0.3), {}, {}),
    "bootstrap": (replicated("bootstrap"), {}, {}),
    "jackknife": (STRATA | {"weight": "pw"}, {}, JACKKNIFE),
    "two stages": (TWO, {}, {}),
    "lone unit": ({"cluster": ["id1", "id2"], "fpc": ["n1", "n2"]}, {}, {}),
    "linear": (TWO, {"totals": {"stype": TYPES, "api99": 3914069}}, {}),
    "raked": (STRATA | {"weight": "pw"}, RAKED, {}),
    "raked replicates": (replicated("jk1", **ONE), RAKED, {}),
    "post-stratified jackknife": (ONE | {"weight": "pw"}, {}, JACKKNIFE | POST),
    "post-stratified stages": (TWO, {}, POST),
}


@pytest.fixture(scope="module")
def folder(rscript, tmp_path_factory):
    folder = tmp_path_factory.mktemp("designs")
    rscript(SCRIPT, folder)
    return folder


@pytest.mark.parametrize("case", CASES)
def test_means_and_totals_equal_surveys(folder, case):
    design, calibration, options = CASES[case]
    survey = sb.read_survey(folder / f"{case}.csv", area="by", **design)
    survey = survey.calibrate(**calibration) if calibration else survey
    assert_equals_r(survey, folder / f"{case}-R.csv", **options)


@pytest.mark.parametrize("case", ["fay", "about the mean", "columns", "raked replicates", "two stages"])
def test_a_saved_design_brings_its_replicates_or_stages(folder, case):
    assert_equals_r(sb.read_survey(folder / f"{case}.rds", area="by"), folder / f"{case}-R.csv")


def test_coxs_model_follows_the_design(folder):
    stages = sb.read_survey(folder / "two stages.csv", **TWO)
    surveys = stages, stages.calibrate(**RAKED), sb.read_survey(folder / "jk1.csv", **CASES["jk1"][0])
    times = {"time": "y", "event": "sch.wide", "event_value": "Yes", "model": "cox"}
    found = [sb.survival_model("ell", survey, **times).coefficients.iloc[0] for survey in surveys]
    assert_allclose(pd.DataFrame(found)[["estimate", "se"]], pd.read_csv(folder / "cox.csv"), rtol=1e-6)


@pytest.mark.parametrize("case", ["bootstrap", "linear"])
def test_the_check_in_r_rebuilds_the_design(folder, case, live_r):
    design, calibration, _ = CASES[case]
    survey = sb.read_survey(folder / f"{case}.csv", area="by", **design)
    check = sb.cross_check(sb.estimate(survey.calibrate(**calibration) if calibration else survey, "y"))
    assert check.agrees, check.verdict()
    assert "se_design" in set(check.table["quantity"])


def assert_equals_r(survey, file, **options):
    results = [sb.estimate(survey, "y", statistic=name, **options) for name in ("mean", "total")]
    found = [pd.concat([r.overall, r.table])[["estimate", "se_design"]] for r in results]
    assert_allclose(pd.concat(found, axis=1), pd.read_csv(file), rtol=1e-8, atol=1e-8)
