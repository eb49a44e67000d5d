"""From the rows of a table to a fit's estimates, flags and notes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.fay_herriot import notes
from sae_bridge.analyses.fay_herriot.design import model_matrix, response_of
from sae_bridge.analyses.fay_herriot.direct import DirectEstimates, read_direct
from sae_bridge.analyses.fay_herriot.estimates import FittedModel, standardised_residuals
from sae_bridge.analyses.fay_herriot.models.bayes import solve_bayes, solve_you_chapman
from sae_bridge.analyses.fay_herriot.models.bootstrap import bootstrap
from sae_bridge.analyses.fay_herriot.models.eblup import IndependentAreas
from sae_bridge.analyses.fay_herriot.models.measurement_error import solve_ybarra_lohr
from sae_bridge.analyses.fay_herriot.models.problem import Problem, Solution, row_forms
from sae_bridge.analyses.fay_herriot.models.robust import RobustAreas
from sae_bridge.analyses.fay_herriot.models.spatial import CorrelatedAreas
from sae_bridge.analyses.fay_herriot.notes import (
    CLIPPED,
    ISLAND,
    MSE_GUARDED,
    OUTLIER,
    UNSAMPLED,
    VARIANCE_FROM_SIZE,
)
from sae_bridge.analyses.fay_herriot.options import METHODS, Options
from sae_bridge.analyses.fay_herriot.rows import AreaEffects, Rows, area_effects
from sae_bridge.analyses.fay_herriot.transforms import back_transformed
from sae_bridge.areas.matrices import NamedMatrix
from sae_bridge.errors import ConvergenceError, InputError, counted, listing
from sae_bridge.files.tables import Table
from sae_bridge.flags import flag_column
from sae_bridge.formula import Formula
from sae_bridge.notes import noted
from sae_bridge.numeric.intervals import normal_limits

_OUTLYING = 3


def fit_rows(
    formula: Formula,
    table: Table,
    rows: Rows,
    options: Options,
    neighbours: Any,
    map_names: Any = None,
    withheld: np.ndarray | None = None,
) -> dict[str, Any]:
    """The fields of a result that come from the fit. It uses no direct estimate that is `withheld`."""
    earlier = noted()
    direct = read_direct(table, response_of(formula), options, rows, withheld)
    sampled = ~np.isnan(direct.y)
    matrix = model_matrix(
        formula, table, rows, sampled, options.covariate_variance, withholding=withheld is not None
    )
    random = None
    if neighbours is not None or options.occasion is not None:
        random = area_effects(table, rows, sampled, options, neighbours, map_names)
        options = replace(options, time_effect=random.time_effect)
    _require_enough(int(sampled.sum()), matrix.terms, options, random)
    if random:
        _refuse_fixed_areas(matrix.x[sampled], random.effects[0].design.indices[sampled])
    # Random numbers go to areas in the order of their names, so that the order of the rows has no effect.
    by_name = options.area and (options.draws or options.covariate_variance)
    order = np.argsort(rows.sorted_areas()[1]) if by_name else np.arange(len(sampled))
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            problem = Problem.of(direct.y, direct.psi, matrix.x)
            solution = _solve(problem, options, random, direct.size, order, matrix.errors)
    except (np.linalg.LinAlgError, FloatingPointError):
        raise ConvergenceError(
            "The fit did not converge: the estimates or variances differ too much in size for its "
            "arithmetic. Look for extreme values, or smooth the variances."
        ) from None
    if options.limits == "textbook":
        # Without a posterior, all limits, tests and chances are normal, about the estimate and its MSE.
        solution = replace(solution, limits=None, coefficient_limits=None, coefficient_p=None, posterior=None)
    model = FittedModel(matrix, problem, solution, ())
    fields = _tabulate(model, direct, rows, random, options)
    return fields | {"_model": replace(model, notes=noted()[len(earlier) :])}


def _require_enough(sampled: int, terms: list[str], options: Options, random: AreaEffects | None) -> None:
    spare = METHODS[options.method].spare
    if random:
        spare += (
            (random.weights is not None) + (random.time_effect is not None) + (random.time_effect == "ar1")
        )
    if sampled < len(terms) + spare:
        raise InputError(
            f"A fit of {counted(len(terms), 'coefficient')} ({listing(terms, 4)}) by "
            f"{METHODS[options.method].title} needs at least {len(terms) + spare} direct estimates, "
            f"and there are {sampled}. Use fewer terms or more areas."
        )


def _refuse_fixed_areas(x: np.ndarray, area: np.ndarray) -> None:
    """Terms that give every area its own level leave no information on the area effect's variance."""
    areas = np.unique(area)
    if len(areas) > x.shape[1]:
        return
    basis, levels = np.linalg.qr(x)[0], (area[:, None] == areas).astype(float)
    if np.allclose(basis @ (basis.T @ levels), levels, atol=1e-6):
        raise InputError(
            "The formula gives every area a level of its own, as the model's area effect already does. Take "
            "out the term that names the areas, or some of those that never change within an area."
        )


def _solve(
    problem: Problem,
    options: Options,
    random: AreaEffects | None,
    sample_size: np.ndarray,
    order: np.ndarray,
    errors: np.ndarray | None,
) -> Solution:
    draws, seed = options.draws or 0, options.seed or 0
    if errors is not None:
        return solve_ybarra_lohr(problem, errors, order)
    if options.models_variances:
        return solve_you_chapman(problem, sample_size - 1, order, draws, seed, options.level)
    if options.method == "bayes":
        return solve_bayes(problem, options.level)
    model: IndependentAreas | CorrelatedAreas
    if random:
        model = CorrelatedAreas(problem, random.effects, options.method)
    elif options.tuning:
        model = RobustAreas(problem, "ml", order, options.tuning, options.max_shift)
    else:
        model = IndependentAreas(problem, options.method, order)
    if not draws:
        return model.solve()
    return bootstrap(
        model, model.solve(), draws, seed, resampled=options.resamples, corrected=options.corrects_mse
    )


def _tabulate(
    model: FittedModel, direct: DirectEstimates, rows: Rows, random: AreaEffects | None, options: Options
) -> dict[str, Any]:
    """From a solution in standard units to the tables, flags and notes that the user reads."""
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
        UNSAMPLED: ~problem.sampled & ~model.matrix.blank,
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
    return {
        "table": table,
        "coefficients": _coefficients(model, options.level),
        "model_scale": pd.DataFrame(model_scale, copy=False),
        "components": components,
        "component_se": component_se,
        "sigma2": next(iter(components.values())),
        "rho": components.get("rho", components.get("rho1")),
        "loglik": loglik,
        "aic": 2 * count - 2 * loglik,
        "bic": count * float(np.log(m)) - 2 * loglik,
        "options": options,
        "areas": random.areas if random else None,
        "neighbours": NamedMatrix.of(weights, random.areas) if random and weights is not None else None,
        "steps": random.steps if random else None,
    }


def _coefficients(model: FittedModel, level: float) -> pd.DataFrame:
    problem, solution = model.problem, model.solution
    estimate = problem.coefficients(solution.beta)
    se = np.sqrt(row_forms(problem.scale * problem.rotation, solution.covariance))
    if solution.coefficient_limits is None:
        with np.errstate(divide="ignore", invalid="ignore"):  # a jackknife of an exact fit gives 0
            (lower, upper), p = normal_limits(estimate, se, level), 2 * ndtr(-np.abs(estimate) / se)
    else:
        (lower, upper), p = problem.scale * solution.coefficient_limits, solution.coefficient_p
    terms = np.array(model.matrix.terms, dtype=object)
    columns = {"term": terms, "estimate": estimate, "se": se, "lower": lower, "upper": upper, "p": p}
    table, span = pd.DataFrame(columns, copy=False), model.matrix.span
    return table if span is None else span.in_full(table, model.matrix.coding.names)
