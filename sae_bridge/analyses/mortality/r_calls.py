"""Direct mortality rates in R's DHS.rates, survival and survey."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import INDICATORS
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates.options import month_code
from sae_bridge.analyses.mortality.rates.results import MortalityResult
from sae_bridge.analyses.mortality.rates.risk import DHS_PERIOD
from sae_bridge.analyses.mortality.trend.results import MortalityTrend
from sae_bridge.rbridge.script import Calls, design_columns, survey_design

_ALL_BIRTHS = 1200  # months
_DHS_NAMES = {
    "v005": "the weight, in millionths",
    "v008": "the month of interview, as a century month code",
    "v021": "the cluster",
    "v022": "the stratum",
    "b3": "the month of birth, as a century month code",
    "b7": "the age at death in months, or nothing for a living child",
}


def calls(result: MortalityResult | MortalityTrend) -> Calls:
    if isinstance(result, MortalityTrend):
        newest = max(result._inputs.surveys, key=lambda survey: survey.records["interview"].max())
        return _life_table(newest, None, "Period = 60", jackknife=False).remarking(
            "These are the newest survey's own last five years, as in by_survey. No R package that "
            "sae-bridge is checked against pools surveys by calendar year, or has the smoothed trend's model."
        )
    options, survey, sample = result.options, result.surveys[-1], result._prepared.sample
    area = survey.records["area"].astype(object).to_numpy()
    if result._prepared.groups and sample.group is not None:
        groups, codes = list(result._prepared.groups), sample.group[sample.spans[-1]]
        area = np.array(
            [None if pd.isna(a) or g < 0 else f"{a} | {groups[g]}" for a, g in zip(area, codes, strict=True)]
        )
    if options.risk != "life-table":
        found = _from_birth(result, area)
    elif options.before:
        return Calls(
            ["No R package has this life table: DHS.rates has no period that ends before each interview."]
        )
    else:
        period = f"Period = {options.period or _ALL_BIRTHS:d}"
        if options.period_end:
            period += f', PeriodEnd = "{options.period_end}"'
        found = _life_table(survey, area, period, jackknife=options.variance_method == "jackknife")
        if options.period_end:
            found = found.remarking(
                "chmort differs where PeriodEnd is within a year of an interview, or later."
            )
        elif options.period and options.period < DHS_PERIOD:
            found = found.remarking(f"chmort is a little higher than sae-bridge under {DHS_PERIOD} months.")
        if not set(options.indicators) <= set(INDICATORS.values()):
            found = found.remarking("chmort gives only the five standard rates.")
    if set(options.methods) != {"direct"}:
        found = found.remarking(
            "These are the newest survey's direct rates. No R package that sae-bridge is checked against has "
            "the other methods for mortality."
        )
    if result.post_totals or result.population is not None:
        found = found.remarking(
            "These calls take neither post-strata nor a finite population, so they differ."
        )
    return found


def _life_table(survey: Births, area: np.ndarray | None, period: str, *, jackknife: bool) -> Calls:
    records, design = survey.records, design_columns(survey.records)
    rows = pd.DataFrame(
        {
            "v005": design["weight"] / design["weight"].mean() * 1e6,
            "v008": records["interview"].to_numpy(),
            "v021": design.get("cluster", design.index + 1),
            "v022": design.get("stratum", 1),
            "b3": records["birth"].to_numpy(),
            "b7": records["time"].where(records["event"].astype(bool)).to_numpy(),
        }
    )
    remarks = [
        "The DHS life table, by DHS.rates. Its column R is our direct estimate, per 1,000 and rounded."
    ]
    if area is None:
        return Calls(remarks, [f"result <- DHS.rates::chmort(d, {period})"], {"d": rows}, _DHS_NAMES)
    lines = [f'result <- DHS.rates::chmort(d, Class = "area", {period})']
    if jackknife:
        remarks.append("SE is se_design. chmort's jackknife is right only if clusters are numbered from 1.")
        lines = [
            "renumbered <- function(rows) transform(rows, v021 = match(v021, unique(v021)))",
            "result <- lapply(split(d, d$area), function(rows) "
            f'DHS.rates::chmort(renumbered(rows), JK = "Yes", {period}))',
        ]
    else:
        remarks.append("chmort has no Taylor errors. check.R finds those with survey.")
    return Calls(remarks, lines, {"d": rows.assign(area=area).dropna(subset="area")}, _DHS_NAMES)


def _from_birth(result: MortalityResult, area: np.ndarray) -> Calls:
    """Kaplan–Meier, or the share dead, at each age at which an indicator ends."""
    options, records = result.options, result.surveys[-1].records.reset_index(drop=True)
    rows = design_columns(records).assign(area=area, time=records["time"], died=records["event"].astype(int))
    rows["in_period"] = 1
    if result.surveys[-1].dated:
        end = records["interview"] - options.before
        if options.period_end:
            end = month_code(options.period_end)
        born = records["birth"]
        rows["in_period"] = ((born > end - (options.period or np.inf)) & (born <= end)).astype(int)
    names = {"time": "the age at death or at the interview", "in_period": "1 if born in the period"}
    ends = sorted({float(indicator.end) for indicator in options.indicators})
    lines = [f"ages <- c({', '.join(f'{age:.15g}' for age in ends)})"]
    if options.risk == "km":
        remarks = [
            "The Kaplan-Meier risk of dying before each age, by survival: our direct estimate. survfit knows "
            "no design, and check.R finds se_design with survey."
        ]
        lines += [
            "library(survival)",
            "risk <- function(rows) {",
            "  km <- survfit(Surv(time, died) ~ 1, rows, weights = weight)",
            "  sapply(setNames(ages, ages), function(age) 1 - min(1, km$surv[km$time < age]))",
            "}",
            "d <- subset(d, in_period == 1 & weight > 0)",
            "result <- do.call(rbind, lapply(split(d, d$area), risk))",
        ]
    else:
        remarks = ["The share dead before each age, by survey: our direct estimate, and Taylor's se_design."]
        lines += [
            *survey_design(rows),
            "result <- lapply(setNames(ages, ages), function(age) {",
            "  known <- subset(design, in_period == 1 & (died == 1 | time >= age))",
            "  svyby(~dead, ~area, update(known, dead = died * (time < age)), svymean)",
            "})",
        ]
    if any(indicator.start for indicator in options.indicators):
        remarks.append("These risks are from birth. Those that start at a later age follow from two of them.")
    return Calls(remarks, lines, {"d": rows}, names)
