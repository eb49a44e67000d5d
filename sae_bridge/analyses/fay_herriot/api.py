"""`fay_herriot`: from a table of direct estimates to a fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.design import model_matrix, response_of
from sae_bridge.analyses.fay_herriot.direct import read_direct
from sae_bridge.analyses.fay_herriot.effects import AreaEffects, area_effects
from sae_bridge.analyses.fay_herriot.estimates import FittedModel
from sae_bridge.analyses.fay_herriot.keywords import Method, Mse, TimeEffect, Transform
from sae_bridge.analyses.fay_herriot.methods import METHODS, Task
from sae_bridge.analyses.fay_herriot.models.problem import Problem
from sae_bridge.analyses.fay_herriot.options import Options, settle
from sae_bridge.analyses.fay_herriot.results import FayHerriotFit
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.analyses.fay_herriot.tables import tabulate
from sae_bridge.areas.boundaries import is_map
from sae_bridge.areas.matrices import by_name
from sae_bridge.errors import ConvergenceError, InputError, counted, listing
from sae_bridge.files.tables import Source, area_rows, as_table
from sae_bridge.formula import parse_formula
from sae_bridge.notes import note
from sae_bridge.options.table import public
from sae_bridge.provenance import Call

_INPUTS = ("data", "neighbours", "map_names")


@public
def fay_herriot(
    formula: str,
    data: Source,
    *,
    variance: str | None = None,
    se: str | None = None,
    area: str | None = None,
    method: Method = "reml",
    transform: Transform | None = None,
    bias_correction: bool = False,
    sample_size: str | None = None,
    smooth_variance: bool = False,
    neighbours: Any = None,
    neighbours_in_order: bool = False,
    map_key: str | None = None,
    map_names: Any = None,
    occasion: str | None = None,
    time_effect: TimeEffect | None = None,
    mse: Mse = "analytic",
    draws: int | None = None,
    seed: int | None = None,
    level: float = 0.95,
    covariate_variance: Mapping[str, str] | None = None,
    tuning: float | None = None,
    max_shift: float | None = None,
    missing: Mapping[str, Any] | None = None,
) -> FayHerriotFit:
    """Improve direct estimates by area with a Fay–Herriot model.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> areas = {"y": [9, 14, 11, 19, 16, 23], "x": [1, 2, 3, 4, 5, 6], "v": [2, 3, 2, 4, 2, 3]}
    >>> fit = sb.fay_herriot("y ~ x", areas, variance="v")
    >>> table = fit.table[["estimate", "mse"]]
    """
    given = {name: value for name, value in locals().items() if name not in _INPUTS}
    parsed = parse_formula(formula)
    options = settle(Options(**given), neighbours is not None)
    correlated = neighbours is not None or occasion is not None
    if correlated and not METHODS[method].correlated:
        link = "occasion" if neighbours is None else "neighbours"
        raise InputError(f"method={method!r} is for independent areas. With {link}, use 'reml' or 'ml'.")
    if map_names is not None and (neighbours is None or not is_map(neighbours)):
        note("map_names was ignored: the neighbours do not come from a map.")
    response = response_of(parsed)
    needs = [*parsed.columns, variance, se, area, options.sample_size, occasion]
    needs += (covariate_variance or {}).values()
    whole = as_table(data, needs=needs, text=[area], missing=missing)
    table = area_rows(whole, area)
    index, kept = (
        (data if isinstance(data, pd.DataFrame) else whole.frame).index,
        table.frame.index.to_numpy(),
    )
    if len(kept) < len(whole.frame):
        table = table._replace(frame=table.frame.reset_index(drop=True))
    rows = Rows.read(table, options)
    direct = read_direct(table, response, options, rows)
    sampled = ~np.isnan(direct.y)
    matrix = model_matrix(parsed, table, rows, sampled, covariate_variance)
    x = matrix.x
    if not index[kept].equals(table.frame.index) and isinstance(data, pd.DataFrame):
        note(
            "The rows of fit.table are numbered from 0, and the data's are not. To add the estimates to the "
            "data, assign fit.fitted, which has the data's own index."
        )

    random = None
    if correlated:
        neighbours = list(neighbours) if hasattr(neighbours, "__next__") else neighbours
        named = by_name(neighbours, rows.area if options.neighbours_in_order else None)
        neighbours = neighbours if isinstance(neighbours, str | os.PathLike) else named
        random = area_effects(table, rows, sampled, options, named, map_names)
        options = replace(options, time_effect=random.time_effect)
    _require_enough(int(sampled.sum()), matrix.coding.names, options, random)
    if random:
        _refuse_fixed_areas(x[sampled], random.effects[0].design.indices[sampled])
    # Random numbers go to areas in the order of their names, so that the order of the rows has no effect.
    order = (
        np.argsort(rows.sorted_areas()[1])
        if area and (options.draws or covariate_variance)
        else np.arange(len(x))
    )
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            problem = Problem.of(direct.y, direct.psi, x)
            effects = random.effects if random else None
            task = Task(problem, options, effects, direct.size, order, matrix.errors)
            model = FittedModel(matrix, problem, METHODS[options.method].solve(task), index, kept)
    except (np.linalg.LinAlgError, FloatingPointError):
        raise ConvergenceError(
            "The fit did not converge: the estimates or variances differ too much in size for its "
            "arithmetic. Look for extreme values, or smooth the variances."
        ) from None
    if options.seed is not None:
        given |= {"draws": options.draws, "seed": options.seed}
    call = Call.of("fay_herriot", dict(zip(_INPUTS, (data, neighbours, map_names), strict=True)), given)
    return tabulate(model, direct, rows, random, options, table.frame.copy(), call)


def _require_enough(
    sampled: int, terms: tuple[str, ...], options: Options, random: AreaEffects | None
) -> None:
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
