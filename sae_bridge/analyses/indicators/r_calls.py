"""The direct estimates of `estimate` in R's survey."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.indicators.results import EstimateResult
from sae_bridge.rbridge.script import Calls, design_columns, survey_design
from sae_bridge.survey.records import beyond_first_stage


def calls(result: EstimateResult) -> Calls:
    if result._each:
        return calls(result._each[0]).remarking("This is the first indicator. check.R has them all.")
    if result.options.statistic == "gini":
        return Calls(["survey has no Gini coefficient. convey has svygini, and check.R has its own."])
    options, prepared, records = result.options, result._prepared, result.surveys[-1].records
    sample, span = prepared.sample, prepared.sample.spans[-1]
    given = records.rename(columns={"outcome": "y", "per": "x"}).filter(["area", "y", "x", "fpc"])
    rows = design_columns(records).join(given.reset_index(drop=True))
    names = {"y": f"{options.outcome}, in the rows that count"}
    by, remarks = "area", ["The direct estimates and their se_design, by survey."]
    if prepared.groups and sample.group is not None:
        by = "area + group"
        rows["group"] = pd.Categorical.from_codes(sample.group[span], list(prepared.groups))
    lines, tables = survey_design(rows), {}
    if sample.post_stratum is not None and (totals := prepared.geography.post_totals) is not None:
        rows["post_stratum"] = sample.post_stratum[span] + 1
        used = np.unique(sample.post_stratum[span])
        tables["totals"] = pd.DataFrame({"post_stratum": used + 1, "Freq": totals[used]})
        lines.append("design <- postStratify(design, ~post_stratum, totals)")
    statistic = "svytotal" if options.measures[0].as_total else "svymean"
    if options.q is not None:
        statistic = f"svyquantile, quantiles = {options.q!r}"
    if options.per is not None:
        statistic, names["x"] = "svyratio, denominator = ~x", options.per
    lines.append(f"result <- svyby(~y, ~{by}, subset(design, !is.na(y)), {statistic}, na.rm = TRUE)")
    if options.variance_method == "jackknife" or result.population is not None:
        remarks.append("These errors are Taylor's, without a finite population by area, so yours differ.")
    if beyond := beyond_first_stage(result.surveys[-1]):
        remarks.append(f"These errors do without the survey's {beyond}, so yours differ.")
    if statistic == "svytotal" and prepared.geography.sizes is not None:
        remarks.append("These totals rest on the weights, and yours on the areas' known sizes.")
    if "greg" in options.methods:
        remarks.append("check.R finds the GREG estimates from svyglm.")
    if set(options.methods) - {"direct", "greg"}:
        remarks.append(
            "survey has none of the other methods. sae has direct, pssynt and ssd for known sizes, and mseFH "
            "for Fay-Herriot; check.R calls them. No R package that sae-bridge is checked against has the "
            "rest."
        )
    return Calls(remarks, lines, {"d": rows, **tables}, names)
