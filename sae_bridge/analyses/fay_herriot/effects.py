"""The random effects that neighbours and occasions give, and whether the data can carry them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.analyses.fay_herriot.rows import Rows, time_steps
from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Table
from sae_bridge.mixed.effects import AR1, IID, SAR, Effect, Product, indicators
from sae_bridge.notes import note

_MOST_NUMBERS = 50_000_000


@dataclass(frozen=True)
class AreaEffects:
    """`effects` has the areas' first. `weights` and their levels are in the order of `areas`."""

    effects: list[Effect]
    weights: sparse.csr_array | None
    time_effect: str | None
    areas: tuple[Any, ...]
    steps: dict[Any, int] | None
    island: np.ndarray


def standardised(weights: sparse.csr_array) -> sparse.csr_array:
    """Each row scaled to sum to 1. An island's stays 0."""
    sums = weights.sum(axis=1)
    shares = weights.data / np.repeat(np.where(sums > 0, sums, 1), np.diff(weights.indptr))
    return sparse.csr_array((shares, weights.indices, weights.indptr), weights.shape, copy=True)


def read_weights(neighbours: Any, areas: Any, key: str | None, names: Any) -> sparse.csr_array:
    from sae_bridge.areas.neighbours import neighbour_matrix

    weights = neighbour_matrix(neighbours, areas, key=key, corrections=names)
    return standardised(weights)


def area_effects(
    table: Table, rows: Rows, sampled: np.ndarray, options: Options, neighbours: Any, map_names: Any
) -> AreaEffects:
    areas, place = rows.sorted_areas()
    weights = None if neighbours is None else read_weights(neighbours, areas, options.map_key, map_names)
    island = np.zeros(len(place), bool) if weights is None else (weights.sum(axis=1) == 0)[place]
    if (~island & sampled).sum() < 2:
        raise InputError("Fewer than two sampled areas have a neighbour. Fit without neighbours.")
    between = Effect("area", indicators(place, len(areas)), None if weights is None else SAR(weights))
    if options.occasion is None or rows.occasion is None:
        return AreaEffects([between], weights, None, tuple(areas.tolist()), None, island)

    time_effect, most = options.time_effect or "ar1", np.bincount(place[sampled]).max()
    if most < 2:
        raise InputError(
            f"No area has direct estimates on two occasions of {options.occasion!r}, so area and time "
            "effects cannot be told apart. Check that areas are named alike on each occasion, or leave "
            "out occasion."
        )
    if len(np.unique(place[sampled])) < 3:
        raise InputError("A model with occasions needs direct estimates for at least 3 areas.")
    if time_effect == "ar1" and most < 3:
        time_effect = "independent"
        note("The area-by-time effects are independent: AR(1) needs an area with three occasions.")
    steps = time_steps(table, options.occasion, rows.occasion, ordered=time_effect == "ar1")
    if len(areas) * len(steps) ** 2 > _MOST_NUMBERS:
        raise InputError(
            f"{len(steps):,} occasions are too many for {len(areas):,} areas. Check that "
            f"{options.occasion!r} is the right column, or group it into longer periods."
        )
    if time_effect == "ar1":
        shown = listing((f"{name} = {step}" for name, step in steps.items()), 12)
        note(f"The AR(1) effect takes the occasions as these steps in time: {shown}.")
    occasion = pd.Index(list(steps)).get_indexer(pd.Index(rows.occasion))
    series = AR1(np.array(list(steps.values()))) if time_effect == "ar1" else IID(len(steps))
    cells = indicators(place * len(steps) + occasion, len(areas) * len(steps))
    within = Effect("area by occasion", cells, Product(IID(len(areas)), series))
    return AreaEffects([between, within], weights, time_effect, tuple(areas.tolist()), steps, island)
