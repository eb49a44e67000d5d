"""The direct estimates of `estimate` in R's survey."""

import numpy as np
import pandas as pd
from scipy.linalg import qr

from sae_bridge.analyses.indicators.results import EstimateResult
from sae_bridge.rbridge.script import Calls, design_columns, survey_design
from sae_bridge.survey.records import LATER_STAGE, Survey, records_of


def design_tables(survey: Survey) -> dict[str, pd.DataFrame]:
    """What R needs for replicates, later stages and calibration. Replicates come already calibrated."""
    records, tables = records_of(survey), {}
    if (own := survey._replicates) is not None:
        weights = (1 + own.change) * records[["weight"]].to_numpy()
        return {
            "replicates": pd.DataFrame(weights).add_prefix("r"),
            "scales": pd.DataFrame({"scale": own.scale, "mse": int(not own.about_mean)}),
        }
    if later := list(filter(LATER_STAGE.match, records)):
        tables["stages"] = records[later]
    if survey._calibrated is not None:
        x, before, after = survey._calibrated
        # Categories of two columns are collinear, which R's calibrate does not take.
        triangle, order = qr((x.T @ (x * before[:, None])).toarray(), mode="r", pivoting=True)
        kept = np.sort(order[np.abs(triangle.diagonal()) > 1e-12 * np.abs(triangle[0, 0])])
        tables["auxiliaries"] = pd.DataFrame(x[:, kept].toarray()).add_prefix("x").assign(before=before)
        tables["margins"] = pd.DataFrame(
            {"total": after @ x[:, kept], "method": survey.call.options["method"]}
        )
    return tables


def _design_lines(rows: pd.DataFrame, tables: dict[str, pd.DataFrame]) -> list[str]:
    *setup, design = survey_design(rows)
    if "replicates" in tables:
        return [
            *setup,
            'design <- svrepdesign(d, replicates, d$weight, type = "other", scale = 1,',
            "                      rscales = scales$scale, mse = scales$mse[1] == 1)",
        ]
    if "stages" in tables:
        units, shares = (" + ".join(tables["stages"].filter(like=name)) for name in ("unit", "share"))
        by = "d$stratum, " if "stratum" in rows else ""
        share = f"ave(d$cluster, {by}FUN = function(x) length(unique(x))) / d$fpc"
        setup.append(f"d <- cbind(d, stages, share = {share})")
        design = design.replace("~cluster", f"~cluster + {units}").replace("~fpc", f"~share + {shares}")
    if "margins" not in tables:
        return [*setup, design]
    return [
        *setup,
        "d <- cbind(d, auxiliaries)",
        design.replace("~weight", "~before"),
        'x <- reformulate(setdiff(names(auxiliaries), "before"), intercept = FALSE)',
        "design <- calibrate(design, x, margins$total, calfun = margins$method[1], epsilon = 1e-10)",
    ]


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
    tables = design_tables(result.surveys[-1])
    lines = _design_lines(rows, tables)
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
    if (
        options.variance_method == "jackknife" and "replicates" not in tables
    ) or result.population is not None:
        remarks.append("These errors are Taylor's, without a finite population by area, so yours differ.")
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
