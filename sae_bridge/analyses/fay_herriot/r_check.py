"""The checks of `fay_herriot`, of what is made from its fit, and of `compare_fay_herriot`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.notes import MSE_GUARDED
from sae_bridge.analyses.fay_herriot.options import MEASUREMENT_ERROR
from sae_bridge.analyses.fay_herriot.results import AreaTable, FayHerriotComparison, FayHerriotFit
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.files import tables
from sae_bridge.formula import Formula, parse_formula
from sae_bridge.notes import collecting
from sae_bridge.rbridge.check import (
    Check,
    Claim,
    Headline,
    column_claims,
    estimates_by_area,
    formula_tables,
    key_columns,
    row_labels,
)
from sae_bridge.rbridge.tolerances import COUNT, FLAT_OPTIMUM, OPTIMUM, Tolerance
from sae_bridge.survey.named_codes import formula_columns

# sae and metafor hold a full matrix of rows by rows.
_MOST_ROWS = 1500
_NO_PACKAGE = "No R package has this, of those that the check calls."
_BY_HAND = {
    "bayes": "hbsae::fSAE.Area",
    "robust": "emdi::fh with method = 'reblup'",
    MEASUREMENT_ERROR: "emdi::fh with method = 'me'",
}


def checks(result: FayHerriotFit | AreaTable | FayHerriotComparison) -> list[Check]:
    """One run refits the model, or all the models."""
    if isinstance(result, FayHerriotComparison):
        return [_comparison(result)]
    if isinstance(result, FayHerriotFit):
        return [_fit(result)]
    check = _fit(result.fit)
    what = "counts by area" if result.kind == "counts" else "benchmarked estimates"
    return [
        replace(
            check,
            unchecked=[f"the {what}. {_NO_PACKAGE} R is given only the fit behind them.", *check.unchecked],
            headlines=[Headline(what, len(result.table)), *check.headlines],
        )
    ]


def _fit(fit: FayHerriotFit) -> Check:
    options, table, components, tolerance = fit.options, fit.table, fit.components, _tolerance(fit)
    headlines = [estimates_by_area(table), Headline("variance parameters", len(components), "components")]
    coefficients = column_claims(
        fit.coefficients, "term", dict.fromkeys(("estimate", "se"), tolerance), "coefficient "
    )
    if options.method == "robust":
        return Check(
            script="fay_herriot_robust.R",
            tables=_inputs(fit),
            options=_options(fit),
            claims=coefficients,
            unchecked=[f"all but the coefficients, which R finds at Python's sigma2. {_why_not(fit)}"],
            headlines=headlines,
        )
    if why := _why_not(fit):
        return Check(unchecked=[f"the whole fit. {why}"], headlines=headlines)

    by = key_columns(fit)
    on_model_scale = table[by].join(fit.model_scale)
    published, modelled = ["estimate"], ["estimate"]
    unchecked = [f"cv, gamma, the coefficients' limits, and most diagnostics. {_NO_PACKAGE}"]
    if options.mse == "analytic" and options.method != "adjusted" and fit.steps is None:
        published += ["lower", "upper"] if options.transform else ["mse", "se", "lower", "upper"]
        modelled.append("mse")
    elif options.mse != "analytic":
        unchecked.append("the resampled MSE, and the errors and limits made from it. R draws other samples.")
    else:
        unchecked.append(f"the MSE, and the errors and limits made from it. {_NO_PACKAGE}")
    claims = [
        *column_claims(table, by, dict.fromkeys(published, tolerance)),
        *coefficients,
        Claim("components", list(components.values()), tolerance, list(components)),
        *(Claim(name, getattr(fit, name), tolerance) for name in ("loglik", "aic", "bic")),
    ]
    if options.transform:
        claims += column_claims(on_model_scale, by, dict.fromkeys(modelled, tolerance), "model-scale ")
        unchecked.append(f"mse and se on the original scale. {_NO_PACKAGE}")
    if _smooths_variances(fit):
        unchecked.append(f"the smoothed sampling variances, which R takes as given. {_NO_PACKAGE}")
    by_metafor = fit.areas is None and options.method in ("reml", "ml") and len(table) <= _MOST_ROWS
    if by_metafor:
        claims.append(Claim("component se", fit.component_se["sigma2"], tolerance))
        claims.append(Claim("covariance", fit.covariance.to_numpy(), tolerance))
    else:
        unchecked.append("component_se and the coefficients' covariances, which metafor lacks for this fit.")
    shapiro = fit.goodness()["residual_shapiro_w"]
    if tested := pd.notna(shapiro):
        claims.append(Claim("residual_shapiro_w", shapiro, tolerance))
    errors = {
        "se": table["se"].to_numpy(),
        "model_se": np.sqrt(fit.model_scale["mse"].to_numpy()),
        "guarded": table["flag"].str.contains(MSE_GUARDED).to_numpy(),
    }
    return Check(
        script="fay_herriot.R",
        tables=_inputs(fit) | {"errors": pd.DataFrame(errors)},
        options=_options(fit) | {"by_metafor": by_metafor, "shapiro": tested},
        claims=claims,
        unchecked=unchecked,
        headlines=headlines,
    )


def _comparison(result: FayHerriotComparison) -> Check:
    fits, table = result.fits, result.table
    last = fits[-1]  # the spatial fits come last
    headlines = [Headline("models' criteria", len(table), result.criterion)]
    if why := _why_not(last):
        return Check(unchecked=[f"the whole comparison. {why}"], headlines=headlines)
    figures = dict.fromkeys(("loglik", "aic", "bic", "kic", "sigma2", "rho"), _tolerance(last))
    unchecked = ["each model's estimates by area. To check those of the best: cross_check(result.best)."]
    if "step" in table:
        unchecked.append("the models that the stepwise search passed over.")
    options = {
        "spatial_models": [fit.neighbours is not None for fit in fits],
        "models": table["model"],
        "criterion": result.criterion,
    }
    return Check(
        script="fay_herriot_compare.R",
        tables=_inputs(*fits),
        options=_options(last) | options,
        claims=column_claims(table, "model", figures | {"rank": COUNT}),
        unchecked=unchecked,
        headlines=[*headlines, Headline("models' variance parameters", len(table), "sigma2")],
    )


def _why_not(fit: FayHerriotFit) -> str:
    """Why R cannot refit the model. Empty if it can."""
    if by_hand := _BY_HAND.get(fit.options.method):
        return f"{_NO_PACKAGE} The nearest is {by_hand}."
    if fit.areas is not None and len(fit.table) > _MOST_ROWS:
        return f"With over {_MOST_ROWS:,} rows, R's packages would take too long over this model."
    return ""


def _tolerance(fit: FayHerriotFit) -> Tolerance:
    return OPTIMUM if fit.areas is None else FLAT_OPTIMUM


def _smooths_variances(fit: FayHerriotFit) -> bool:
    return bool(fit.options.smooth_variance and (fit.options.se or fit.options.variance))


def _inputs(*fits: FayHerriotFit) -> dict[str, pd.DataFrame]:
    """The rows that the fits share, and the formula and variance parameters of each."""
    inputs = row_tables(fits[-1])
    if _smooths_variances(fits[-1]):
        inputs["rows"]["smoothed"] = fits[-1].model_scale["variance"].to_numpy()
    for number, fit in enumerate(fits, start=1):
        formula, frame = formula_frame(fit)
        inputs |= formula_tables(formula.design(frame)[1], frame, f"formula{number}")
        inputs[f"components{number}"] = pd.DataFrame([dict(fit.components)])
    return inputs


def _data(fit: FayHerriotFit) -> tables.Table:
    return tables.with_missing(tables.Table(fit.data, "the fit's data"), fit.options.missing)


def formula_frame(fit: FayHerriotFit) -> tuple[Formula, pd.DataFrame]:
    """The formula, and the columns that it names."""
    data, formula = _data(fit), parse_formula(fit.options.formula)
    with collecting():
        frame = formula_columns(formula, data, checked=False)
    response = formula.columns[0]
    return formula.fitted(frame), frame.reindex(data.frame.index).assign(
        **{response: tables.numbers(data, response)}
    )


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
    passed = {name: getattr(fit.options, name) for name in ("method", "bias_correction", "level", "tuning")}
    return passed | {"transform": fit.options.transform or "none"}
