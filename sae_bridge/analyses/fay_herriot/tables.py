"""From a solution in standard units to the tables, flags and notes that the user reads."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.fay_herriot import notes
from sae_bridge.analyses.fay_herriot.direct import DirectEstimates
from sae_bridge.analyses.fay_herriot.effects import AreaEffects
from sae_bridge.analyses.fay_herriot.estimates import FittedModel, standardised_residuals
from sae_bridge.analyses.fay_herriot.flags import (
    CLIPPED,
    ISLAND,
    MSE_GUARDED,
    OUTLIER,
    UNSAMPLED,
    VARIANCE_FROM_SIZE,
)
from sae_bridge.analyses.fay_herriot.models.problem import row_forms
from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.analyses.fay_herriot.results import FayHerriotFit
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.analyses.fay_herriot.transforms import back_transformed
from sae_bridge.areas.matrices import NamedMatrix
from sae_bridge.flags import flag_column
from sae_bridge.notes import noted
from sae_bridge.numeric.intervals import normal_limits
from sae_bridge.provenance import Call

_OUTLYING = 3


def tabulate(
    model: FittedModel,
    direct: DirectEstimates,
    rows: Rows,
    random: AreaEffects | None,
    options: Options,
    data: pd.DataFrame,
    call: Call,
) -> FayHerriotFit:
    problem, solution, scale = model.problem, model.solution, model.problem.scale
    eta, eta_mse = problem.offset + scale * solution.estimate, scale**2 * solution.mse
    if solution.limits is None:
        limits = normal_limits(eta, np.sqrt(eta_mse), options.level)
    else:
        limits = problem.offset + scale * solution.limits
    model_scale = {
        "direct": direct.y,
        "variance": direct.psi,
        "synthetic": problem.offset + scale * (problem.x @ solution.beta),
        "effect_variance": scale**2 * solution.effect_variance,
        "estimate": eta,
        "mse": eta_mse,
    }
    none = np.zeros(len(eta), bool)
    flags = {
        UNSAMPLED: ~problem.sampled,
        ISLAND: random.island if random else none,
        VARIANCE_FROM_SIZE: direct.from_size,
        MSE_GUARDED: solution.guarded,
        CLIPPED: (eta < 0) | (eta > np.pi / 2) if options.transform == "arcsine" else none,
        OUTLIER: np.abs(standardised_residuals(model_scale)) > _OUTLYING if options.tuning else none,
    }
    columns = rows.columns() | {"direct": direct.estimate, "direct_se": direct.se}
    columns |= back_transformed(eta, eta_mse, scale**2 * solution.g1, limits, options, rows)
    columns |= {"gamma": solution.gamma, "flag": np.array(flag_column(flags), object)}
    table = pd.DataFrame(columns, copy=False)
    components, component_se = (
        {name: value * scale**2 if name.startswith("sigma") else value for name, value in found.items()}
        for found in (solution.components, solution.component_se)
    )
    # Where the direct estimates are precise, their own errors set the intervals, whatever σ² is.
    near_zero = solution.near_zero and np.median(solution.gamma[problem.sampled]) < 0.5
    notes.on_flags(flags, rows, options)
    notes.on_components(components, bool(near_zero), options)
    notes.on_range(direct, rows, columns, options)
    notes.on_moving_variances(model_scale, options)
    notes.on_occasions(model_scale, rows, random.steps if random else None)
    notes.on_method(options)
    m, count = int(problem.sampled.sum()), len(solution.beta) + len(components)
    loglik, weights = float(solution.loglik - m * np.log(scale)), random.weights if random else None
    return FayHerriotFit(
        table=table,
        coefficients=_coefficients(model, options.level),
        model_scale=pd.DataFrame(model_scale, copy=False),
        components=components,
        component_se=component_se,
        sigma2=next(iter(components.values())),
        rho=components.get("rho", components.get("rho1")),
        loglik=loglik,
        aic=2 * count - 2 * loglik,
        bic=count * float(np.log(m)) - 2 * loglik,
        data=data,
        options=options,
        areas=random.areas if random else None,
        neighbours=NamedMatrix.of(weights, random.areas) if random and weights is not None else None,
        steps=random.steps if random else None,
        notes=noted(),
        call=call,
        _model=model,
    )


def _coefficients(model: FittedModel, level: float) -> pd.DataFrame:
    problem, solution = model.problem, model.solution
    estimate = problem.scale * (problem.first_fit + problem.rotation @ solution.beta)
    se = np.sqrt(row_forms(problem.scale * problem.rotation, solution.covariance))
    if solution.coefficient_limits is None:
        with np.errstate(divide="ignore", invalid="ignore"):  # a jackknife of an exact fit gives 0
            (lower, upper), p = normal_limits(estimate, se, level), 2 * ndtr(-np.abs(estimate) / se)
    else:
        (lower, upper), p = problem.scale * solution.coefficient_limits, solution.coefficient_p
    terms = np.array(model.matrix.coding.names, dtype=object)
    columns = {"term": terms, "estimate": estimate, "se": se, "lower": lower, "upper": upper, "p": p}
    return pd.DataFrame(columns, copy=False)
