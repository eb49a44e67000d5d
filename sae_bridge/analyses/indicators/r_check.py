"""The check of `estimate`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot import r_check as area
from sae_bridge.analyses.indicators.outcome import beside, parsed, term_of
from sae_bridge.analyses.indicators.r_calls import design_tables
from sae_bridge.analyses.indicators.results import EstimateResult
from sae_bridge.estimators.gaps import WHOLE_SAMPLE
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.files.tables import Table
from sae_bridge.notes import collecting
from sae_bridge.rbridge import smoothed
from sae_bridge.rbridge.check import (
    Check,
    Claim,
    Headline,
    area_tables,
    column_claims,
    estimates_by_area,
    expression_tables,
    key_columns,
    row_labels,
)
from sae_bridge.rbridge.tolerances import ARITHMETIC, COUNT, VARIANCE

_DIRECT = {"estimate": ARITHMETIC, "se_design": VARIANCE, "n": COUNT}


def checks(result: EstimateResult) -> list[Check]:
    """One run for all that rests on the design, then one for each model."""
    if result._each:
        return [
            replace(check, name=", ".join(filter(None, [one.options.measures[0].name, check.name])))
            for one in result._each
            for check in checks(one)
        ]
    found = [_by_design(result)]
    found += smoothed.checks(
        result._fits, area_tables(result._prepared.areas, result.covariates, result.neighbours)
    )
    for group, fit in result._models.items():
        name = "Fay–Herriot" + ("" if group is None else f", {group}")
        found += [replace(check, name=name) for check in area.checks(fit)]
    return found


def _by_design(result: EstimateResult) -> Check:
    options, prepared, table, regions = result.options, result._prepared, result.table, result.regions
    measure, groups = options.measures[0], list(prepared.groups) or [""]
    by = ["group"] if prepared.groups else []
    unchecked = [
        "se and the limits, which rest on design effects pooled across areas. No R package has those."
    ]
    claims: list[Claim] = []
    if "direct" in options.methods:
        claims += column_claims(
            table[table["method"] == "direct"], key_columns(result, "indicator", "method"), _DIRECT
        )
    if len(regions) and len(regions := regions[regions["method"] == "direct"]):
        claims += column_claims(regions, ["region", *by], _DIRECT, "region ")
    claims += column_claims(result.overall, ["occasion", *by], _DIRECT, "overall ")
    if len(gaps := result.gaps):
        whole = gaps[gaps["area"] == WHOLE_SAMPLE]
        claims += column_claims(whole, "group", {"gap": ARITHMETIC})
        claims += column_claims(whole, "group", {"se_design": VARIANCE}, "gap ")
        unchecked.append("the gaps within areas. They follow from the groups' own rows.")
    names = [name for name in options.methods if name != "direct" and not EVERY_METHOD[name].modelled]
    indirect = table[table["method"].isin(names)]
    weights = indirect.reindex(columns=["method", "alpha", "psi", "slope"]).assign(
        label=row_labels(indirect, key_columns(result, "indicator")),
        group=pd.Index(groups).get_indexer(indirect["group"].astype(str)) + 1 if by else 1,
    )
    if names:
        claims.append(Claim("indirect estimate", indirect["estimate"], ARITHMETIC, list(weights["label"])))
        unchecked.append("se_design of the methods other than direct, and their weights and slopes.")
    if result._models:
        unchecked.append("the working estimates and variances that the Fay–Herriot model is given.")
    if prepared.sample.own_stratum is not None and (options.revisited or prepared.sample.person is not None):
        # The links between the surveys change the design that these errors rest on.
        joint = ("overall se_design", "region se_design", "gap se_design")
        claims = [claim for claim in claims if claim.quantity not in joint]
        unchecked.append(
            "se_design of the whole sample and the regions, under the two surveys' joint design."
        )
    if any(survey._replicates and survey._calibrated for survey in result.surveys):
        unchecked.append("the calibration of the replicate weights. R is given them as calibrated.")

    areas = prepared.areas[["area"]].astype(object).assign(region_code=prepared.geography.region + 1)
    settings = {
        "statistic": options.statistic,
        "q": options.q,
        "bounded": measure.scale.bounded,
        "surveys": len(result.surveys),
        "groups": groups,
        "grouped": bool(by),
        "regions": list(regions["region"].astype(str).unique()) or None,
        "direct": "direct" in options.methods,
        "sized": [name for name, method in EVERY_METHOD.items() if method.uses_sizes],
        "jackknife": options.variance_method == "jackknife",
        "population": result.population is not None,
        "weighted": options.weighted,
        "delta": options.delta,
    }
    return Check(
        script="estimate.R",
        tables={"areas": areas, "weights": weights, "known": _known(result), **_records(result)},
        options=settings,
        claims=claims,
        unchecked=[*unchecked, *smoothed.unchecked(result._fits)],
        headlines=[
            estimates_by_area(table, "direct"),
            Headline("indirect estimates by area", indirect["estimate"].count(), "indirect estimate"),
            # The Fay–Herriot model has a check of its own.
            *(
                estimates_by_area(table, name, quantity="")
                for name in options.methods
                if EVERY_METHOD[name].modelled and name != "fay-herriot"
            ),
        ],
    )


def _known(result: EstimateResult) -> pd.DataFrame:
    """What is known of each area, in each group."""
    frames = []
    for group, known in enumerate(result._prepared.groups.values() or [result._prepared.geography], 1):
        columns = {
            "group": np.full(known.areas, group),
            "size": known.sizes,
            "auxiliary_mean": known.auxiliary_mean,
        }
        if known.predictor_means is not None:
            columns |= {f"predictor{place}": means for place, means in enumerate(known.predictor_means.T, 1)}
        if known.class_sizes is not None:
            columns |= {f"class{place}": sizes for place, sizes in enumerate(known.class_sizes.T, 1)}
        frames.append(pd.DataFrame({name: values for name, values in columns.items() if values is not None}))
    return pd.concat(frames)


def _records(result: EstimateResult) -> dict[str, pd.DataFrame]:
    """Each survey's design, and its variables. R works out each expression for itself."""
    sample, post_totals = result._prepared.sample, result._prepared.geography.post_totals
    tables: dict[str, pd.DataFrame] = {}
    for number, (survey, span) in enumerate(zip(result.surveys, sample.spans, strict=True), 1):
        records, variables = survey.records, Table(survey.covariates, survey.name)
        rows = records.reindex(columns=["area", "weight", "id", "auxiliary", *records.filter(["fpc"])])
        rows = rows.astype({"area": object, "id": object})
        rows["stratum"] = records["stratum"].cat.codes if "stratum" in records else 0
        rows["cluster"] = records["cluster"].cat.codes if "cluster" in records else rows.index
        rows["group"] = 1 if sample.group is None else sample.group[span] + 1
        if sample.post_stratum is not None and post_totals is not None:
            rows["post_stratum"], rows["post_total"] = (
                sample.post_stratum[span],
                post_totals[sample.post_stratum[span]],
            )
        if "class" in sample.variables:
            rows["class"] = sample.variables["class"][span] + 1
        if "predictors" in sample.variables:
            for place, values in enumerate(sample.variables["predictors"][span].T, 1):
                rows[f"predictor{place}"] = values
        texts = {keyword: getattr(result.options, keyword) for keyword in ("outcome", "per", "where")}
        trees = {keyword: parsed(text, survey) for keyword, text in texts.items() if text is not None}
        for keyword, tree in trees.items():
            with collecting():
                term = term_of(tree, variables, beside(keyword, trees))
            if result.call.options.get("unknown") == "no":
                term = term.unknown_as_no(keyword)
            if term.tree.op == "column":
                rows[keyword] = term.values()
            else:
                tables |= expression_tables(term.tree, term.frame, f"{keyword}{number}")
        tables[f"records{number}"] = rows
        tables |= {f"{name}{number}": table for name, table in design_tables(survey).items()}
    return tables
