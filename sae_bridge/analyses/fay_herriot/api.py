"""`fay_herriot`: from a table of direct estimates to a fit."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from sae_bridge.analyses.fay_herriot.design import response_of
from sae_bridge.analyses.fay_herriot.fitting import fit_rows
from sae_bridge.analyses.fay_herriot.keywords import Method, Mse, TimeEffect, Transform
from sae_bridge.analyses.fay_herriot.options import METHODS, Options, settle
from sae_bridge.analyses.fay_herriot.results import FayHerriotFit
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.areas.boundaries import is_map
from sae_bridge.areas.matrices import by_name
from sae_bridge.errors import InputError
from sae_bridge.files.tables import Source, area_rows, as_table, numbers
from sae_bridge.formula import parse_formula
from sae_bridge.notes import note, noted
from sae_bridge.options.shared import Limits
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
    limits: Limits = "default",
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
    response_of(parsed)
    needs = [*parsed.columns, variance, se, area, sample_size, occasion, *(covariate_variance or {}).values()]
    whole = as_table(data, needs=needs, text=[area], missing=missing)
    table = area_rows(whole, area)
    index, kept = (
        (data if isinstance(data, pd.DataFrame) else whole.frame).index,
        table.frame.index.to_numpy(),
    )
    if len(kept) < len(whole.frame):
        table = table._replace(frame=table.frame.reset_index(drop=True))
    rows = Rows.read(table, options)
    if isinstance(data, pd.DataFrame) and not index[kept].equals(table.frame.index):
        note(
            "The rows of fit.table are numbered from 0, and the data's are not. To add the estimates to the "
            "data, assign fit.fitted, which has the data's own index."
        )
    neighbours = list(neighbours) if hasattr(neighbours, "__next__") else neighbours
    named = by_name(neighbours, rows.area if options.neighbours_in_order else None) if correlated else None
    records = None if sample_size is None else numbers(table, sample_size, "sample_size", checked=True)
    fields = fit_rows(parsed, table, rows, options, named, map_names)
    if options.seed is not None:
        given |= {"draws": options.draws, "seed": options.seed}
    inputs = data, neighbours if isinstance(neighbours, str | os.PathLike) else named, map_names
    call = Call.of("fay_herriot", dict(zip(_INPUTS, inputs, strict=True)), given)
    return FayHerriotFit(
        **fields,
        data=table.frame.copy(),
        notes=noted(),
        call=call,
        _index=index,
        _kept=kept,
        _records=records,
    )
