"""Direct rates and their Taylor variances against live `survival` and `survey`."""

import io

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb

SCRIPT = """
suppressMessages({library(survey); library(survival)})
options(survey.lonely.psu = "adjust")
d <- read.csv(commandArgs(TRUE)[1])
d$ago <- d$v008 - d$b3
d$time <- ifelse(d$b5 == 1, d$ago, d$b7)
d$dead <- as.numeric(d$b5 == 0 & d$time < 12)
put <- function(case, estimate, se) cat(sprintf("%s,%.17g,%.17g\\n", case, estimate, se), sep = "")
design <- function(rows) svydesign(~v021, strata = ~v022, weights = ~v005, data = rows)

recent <- d[d$ago < 60, ]
for (t in c(1, 12, 60)) {
  fit <- survfit(Surv(time, b5 == 0) ~ area, recent, weights = v005)
  put(paste0("km", t), 1 - summary(fit, times = t - 0.5, extend = TRUE)$surv, NA_real_)
}
share <- function(case, des) {
  by <- svyby(~dead, ~area, subset(des, b5 == 0 | time >= 12), svymean)
  put(case, coef(by), SE(by))
}
share("ecdf", design(recent))
by_sex <- postStratify(design(recent), ~b4, data.frame(b4 = c("male", "female"), Freq = c(6e5, 4e5)))
share("post", by_sex)

# The composite needs the covariance of an area with the whole.
for (case in c("composite", "post-composite")) {
  des <- if (case == "composite") design(recent) else by_sex
  des <- update(subset(des, b5 == 0 | time >= 12), one = 1)
  for (a in sort(unique(d$area))) {
    des <- update(des, own = 1 * (area == a), own_dead = dead * (area == a))
    totals <- svytotal(~own + own_dead + one + dead, des)
    mixed <- svycontrast(totals, quote(0.4 * own_dead / own + 0.6 * dead / one))
    put(case, coef(mixed), SE(mixed))
  }
}

cuts <- c(0, 1, 3, 6, 12, 24, 36, 48, 60)
for (j in 1:8) {
  a <- cuts[j]; b <- cuts[j + 1]
  first <- d$b3 >= d$v008 - 60 - b & d$b3 < d$v008 - 60 - a
  middle <- d$b3 >= d$v008 - 60 - a & d$b3 < d$v008 - b
  last <- d$b3 >= d$v008 - b & d$b3 < d$v008 - a
  d[[paste0("e", j)]] <- (d$b5 == 1 | d$time >= a) * (first / 2 + middle + last / 2)
  d[[paste0("d", j)]] <- (d$b5 == 0 & d$time >= a & d$time < b) * (first / 2 + middle + last)
}
alive <- function(bands) paste0("(1 - d", bands, " / e", bands, ")", collapse = " * ")
rates <- c(u5mr = paste("1 -", alive(1:8)), cmr = paste("1 -", alive(5:8)),
           pnmr = paste(alive(1), "-", alive(1:4)))
whole <- design(d)
for (a in sort(unique(d$area))) {
  totals <- svytotal(reformulate(c(paste0("d", 1:8), paste0("e", 1:8))), subset(whole, area == a))
  for (case in names(rates)) {
    rate <- svycontrast(totals, str2lang(rates[[case]]))
    put(case, coef(rate), SE(rate))
  }
}
"""
POST = {"post_strata": "b4", "post_totals": {"female": 4e5, "male": 6e5}}
ECDF = {"indicator": "imr", "risk": "ecdf"}
CASES = {
    **{f"km{age}": {"indicator": age, "risk": "km"} for age in (1, 12, 60)},
    "ecdf": ECDF,
    "post": ECDF | POST,
    "composite": ECDF | {"method": "composite"},
    "post-composite": ECDF | POST | {"method": "composite"},
    **{name: {"indicator": name} for name in ("u5mr", "cmr", "pnmr")},
}


@pytest.fixture(scope="module")
def both(shared, rscript, tmp_path_factory):
    frame = sb.read_table(shared / "data/dhs_model/births.dta")
    # The first region is whole strata. Elsewhere, wealth cuts across strata and clusters.
    area = np.where(frame["v024"].cat.codes == 0, 0, 1 + (frame["v190"].cat.codes > 1))
    frame = frame.assign(area=area, b5=frame["b5"].cat.codes)
    path = tmp_path_factory.mktemp("r") / "births.csv"
    frame.to_csv(path, index=False)
    theirs = pd.read_csv(io.StringIO(rscript(SCRIPT, path)), names=["case", "estimate", "se"])
    return sb.read_births(frame, area="area", keep=["b4"]), theirs


@pytest.mark.parametrize("case", CASES)
def test_equal_to_r(both, case):
    births, theirs = both
    ours, theirs = sb.mortality(births, **CASES[case]).table, theirs[theirs["case"] == case]
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-8)
    if not case.startswith("km"):
        np.testing.assert_allclose(ours["se_design"] ** 2, theirs["se"] ** 2, rtol=1e-8)
