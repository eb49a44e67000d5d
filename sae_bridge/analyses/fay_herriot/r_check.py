"""The checks of `fay_herriot`, of what is made from its fit, and of `compare_fay_herriot`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.options import MEASUREMENT_ERROR
from sae_bridge.analyses.fay_herriot.results import AreaTable, FayHerriotComparison, FayHerriotFit
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.files import tables
from sae_bridge.formula import Formula, parse_formula
from sae_bridge.rbridge.check import Check, Claim, column_claims, estimates_by_area, row_labels
from sae_bridge.rbridge.terms import formula_tables
from sae_bridge.rbridge.tolerances import COUNT, FLAT_OPTIMUM, MONTE_CARLO, OPTIMUM, Tolerance

# Refits of correlated models are dense in R: 200 samples of 270 rows take a few minutes.
_MOST_BOOTSTRAP_WORK = 200 * 280**3
_MOST_FOR_METAFOR = 1500
_ON_THE_MSE = ("mse", "se", "lower", "upper", "cv", "count_lower", "count_upper", "brown_w")


def checks(result: FayHerriotFit | AreaTable | FayHerriotComparison) -> list[Check]:
    """One run refits the model, or all the models."""
    if isinstance(result, FayHerriotComparison):
        return [_comparison(result)]
    fit = result if isinstance(result, FayHerriotFit) else result.fit
    if fit.options.method in ("robust", MEASUREMENT_ERROR):
        return [replace(_without_a_package(fit), headlines=[estimates_by_area(result.table)])]
    check = _fit(result) if isinstance(result, FayHerriotFit) else _derived(result)
    return [check if fit.options.mse == "analytic" else _with_bootstrap(check, fit)]


def _without_a_package(fit: FayHerriotFit) -> Check:
    """The robust coefficients at our σ², and the transformed inputs."""
    labels, robust = fit.table[["area"]], fit.options.method == "robust"
    claims = _numbers(fit.table[["area", "direct", "direct_se"]], OPTIMUM)
    claims += _numbers(labels.join(fit.model_scale[["direct", "variance"]]), OPTIMUM, "model-scale ")
    if robust:
        claims += _numbers(fit.coefficients[["term", "estimate", "se"]], OPTIMUM, "coefficient ")
    return Check(
        script="fay_herriot_inputs.R",
        tables=row_tables(fit) | _formula(fit, "formula"),
        options=_options(fit) | {"sigma2": fit.sigma2, "tuning": fit.options.tuning},
        claims=claims,
        unchecked=[
            f"sigma2, {'' if robust else 'the coefficients, '}the estimates, their errors, and all that is "
            "made from them, as sae and metafor have no such model. To compare by hand, use emdi::fh with "
            f"method = '{'reblup' if robust else 'me'}'."
        ],
    )


def _tolerance(fit: FayHerriotFit) -> Tolerance:
    if fit.options.models_variances:
        return MONTE_CARLO
    return OPTIMUM if fit.areas is None else FLAT_OPTIMUM


def _numbers(table: pd.DataFrame, tolerance: Tolerance, prefix: str = "") -> list[Claim]:
    """Every column of numbers, labelled by area and occasion, or by term."""
    by = [name for name in ("area", "occasion", "term") if name in table]
    names = table.drop(columns=[*by, "flag", "group"], errors="ignore")
    return column_claims(table, by, dict.fromkeys(names, tolerance), prefix)


def _fit(fit: FayHerriotFit) -> Check:
    tolerance, table, components = _tolerance(fit), fit.table, fit.components
    labels = table.filter(["area", "occasion"])
    claims = [
        *_numbers(table, tolerance),
        *_numbers(fit.coefficients, tolerance, "coefficient "),
        Claim("components", list(components.values()), tolerance, list(components)),
        *(
            Claim(name, getattr(fit, name), tolerance)
            for name in ("sigma2", "rho", "loglik", "aic", "bic")
            if name != "rho" or fit.neighbours is not None
        ),
        *_numbers(labels.join(fit.model_scale), tolerance, "model-scale "),
        *_numbers(labels.join(fit.diagnostics()["residual"]), tolerance),
    ]
    if fit.neighbours is not None:
        moran = fit.moran()
        by = list(moran.filter(["variable", "occasion"]))
        claims += column_claims(moran, by, {"moran": tolerance})
        claims += column_claims(moran, by, {"p": tolerance}, "moran ")
    options, unchecked = _options(fit), ["the measures of goodness() that are not in the table."]
    if options["by_metafor"]:
        claims.append(Claim("component se", fit.component_se["sigma2"], tolerance))
        claims.append(Claim("covariance", fit.covariance.to_numpy(), tolerance))
    else:
        unchecked.append("component_se and the coefficients' covariances, which metafor lacks for this fit.")
    if options["goodness"]:
        measures = fit.goodness()[["adjusted_r2", "brown_w", "residual_shapiro_w"]]
        claims += [Claim(f"goodness {name}", value, tolerance) for name, value in measures.items()]
    inputs = row_tables(fit) | _formula(fit, "formula")
    return Check(script="fay_herriot.R", tables=inputs, options=options, claims=claims, unchecked=unchecked)


def _derived(result: AreaTable) -> Check:
    fit, asked = result.fit, result.call.options
    data, table = _data(fit), fit.table
    by = asked.get("by")
    group = np.full(len(table), "") if by is None else np.asarray(tables.labels(data, by))

    def by_row(given: Any, keys: Any) -> Any:
        if isinstance(given, Mapping):
            return [given.get(tables.label(key)) for key in keys]
        return tables.numbers(data, given) if isinstance(given, str) else given

    totals = pd.DataFrame({"population": by_row(asked["population"], table["area"]), "group": group})
    for target in ("mean", "total"):
        if asked.get(target) is not None:
            totals[target] = by_row(asked[target], table.get("occasion", group))
    check = _fit(fit)
    return replace(
        check,
        tables={**check.tables, "totals": totals},
        options=dict(check.options) | {"derived": result.kind, "benchmark": asked.get("method")},
        claims=[*_numbers(result.table, _tolerance(fit), f"{result.kind} "), *check.claims],
    )


def _comparison(result: FayHerriotComparison) -> Check:
    fits, table = result.fits, result.table
    inputs = row_tables(fits[-1])  # the spatial fits come last
    for number, fit in enumerate(fits, start=1):
        inputs |= _formula(fit, f"formula{number}")
    spatial = [fit.neighbours is not None for fit in fits]
    options = _options(fits[-1]) | {"spatial_models": spatial, "models": table["model"]}
    options["criterion"] = result.criterion
    figures = dict.fromkeys(
        ("loglik", "aic", "bic", "kic", "delta_aic", "sigma2", "rho"), _tolerance(fits[-1])
    )
    return Check(
        script="fay_herriot_compare.R",
        tables=inputs,
        options=options,
        claims=column_claims(table, "model", figures | {"df": COUNT, "rank": COUNT}),
        unchecked=["each model's estimates by area. To check those of the best: cross_check(result.best)."]
        + ["the models that the stepwise search passed over."] * ("step" in table),
    )


def _with_bootstrap(check: Check, fit: FayHerriotFit) -> Check:
    """R gets the standard normals of the seed, and makes the same samples from them."""
    options, rows = fit.options, check.tables["rows"]
    draws = options.draws or 0
    why = None
    if options.mse != "bootstrap":
        why = "sae's version draws other random numbers, so it can agree only on average."
    elif fit.areas is not None and draws * len(rows) ** 3 > _MOST_BOOTSTRAP_WORK:
        why = (
            f"{draws:,} dense refits of {len(rows):,} rows would take R too long. A fit with fewer draws can "
            "be checked in full."
        )
    if why:
        by_mse = check.options.get("benchmark") == "mse"
        claims = [c for c in check.claims if not (by_mse and c.quantity.startswith("benchmark"))]
        return replace(
            check,
            claims=[claim for claim in claims if not _rests_on_the_mse(claim.quantity)],
            unchecked=[f"the bootstrap MSE, and the errors and limits made from it. {why}", *check.unchecked],
        )
    areas = list(rows["area"].cat.categories)
    cells = len(areas) * len(fit.steps or [None])
    each = len(areas) + cells * (1 if fit.steps is None else 2)
    normals = np.random.default_rng(options.seed).standard_normal(draws * each)
    ranks = np.argsort(np.argsort(areas) if options.area else np.arange(len(areas))) + 1
    return replace(
        check,
        tables={**check.tables, "normals": pd.DataFrame({"z": normals})},
        options={**check.options, "area_ranks": ranks},
    )


def _rests_on_the_mse(quantity: str) -> bool:
    return not quantity.startswith(("coefficient", "component")) and quantity.split()[-1] in _ON_THE_MSE


def _data(fit: FayHerriotFit) -> tables.Table:
    return tables.Table(fit.data, "the fit's data")


def formula_frame(fit: FayHerriotFit) -> tuple[Formula, pd.DataFrame]:
    """The formula, and the columns that it names."""
    data, formula = _data(fit), parse_formula(fit.options.formula)
    frame, _ = tables.covariates(data, formula.covariates, formula.categories)
    response = formula.columns[0]
    return formula, frame.reindex(data.frame.index).assign(**{response: tables.numbers(data, response)})


def _formula(fit: FayHerriotFit, name: str) -> dict[str, pd.DataFrame]:
    formula, frame = formula_frame(fit)
    return formula_tables(formula.design(frame)[1], frame, name)


def row_tables(fit: FayHerriotFit) -> dict[str, pd.DataFrame]:
    """Each input row's label, area, step in time and sampling error; and the links between areas."""
    data = _data(fit)
    given = pd.DataFrame(Rows.read(data, fit.options).columns())
    names = [tables.label(area) for area in given["area"]]
    areas = names if fit.areas is None else [tables.label(area) for area in fit.areas]
    rows = pd.DataFrame({"label": row_labels(given, list(given)), "area": pd.Categorical(names, areas)})
    for keyword in ("variance", "se", "sample_size"):
        if (column := getattr(fit.options, keyword)) is not None:
            rows[keyword] = tables.numbers(data, column)
    if fit.steps is not None:
        rows["step"] = given["occasion"].map(fit.steps)
    if fit.neighbours is None:
        return {"rows": rows}
    links = fit.neighbours.tocoo()
    return {
        "rows": rows,
        "links": pd.DataFrame({"from": links.row + 1, "to": links.col + 1, "weight": links.data}),
    }


def _options(fit: FayHerriotFit) -> dict[str, Any]:
    options = fit.options
    passed = (
        "method",
        "bias_correction",
        "smooth_variance",
        "time_effect",
        "mse",
        "draws",
        "level",
        "models_variances",
    )
    return {name: getattr(options, name) for name in passed} | {
        "transform": options.transform or "none",
        "spatial": fit.neighbours is not None,
        "by_metafor": fit.areas is None
        and options.method in ("reml", "ml")
        and len(fit.table) <= _MOST_FOR_METAFOR,
        "goodness": not options.models_variances
        and not fit.goodness()[["adjusted_r2", "residual_shapiro_w"]].hasnans,
    }
