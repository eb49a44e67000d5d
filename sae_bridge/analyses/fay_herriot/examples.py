"""The cases of the Fay–Herriot family that `validate` checks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.api import fay_herriot
from sae_bridge.analyses.fay_herriot.comparing import compare_fay_herriot
from sae_bridge.result import Result


def examples() -> Iterator[tuple[str, Result]]:
    """Every method, transform and kind of area effect."""
    panel, pairs = _lattice(side=6, occasions=3)
    data = panel[panel["year"] == 0]
    gaps = data.assign(y=data["y"].mask(data["area"].isin(["A3", "A20"])))

    def fit(rows: pd.DataFrame, **options: Any) -> Any:
        return fay_herriot("y ~ x + factor(group)", rows, variance="v", area="area", **options)

    for method in ("reml", "ml", "fh", "adjusted", "bayes"):
        yield f"Fay–Herriot, {method}", fit(gaps, method=method)
    yield "Bayes, modelled variances", fit(data, method="bayes", sample_size="clusters", draws=1000)
    yield "Logit, bias-corrected", fit(gaps, transform="logit", bias_correction=True)
    yield "Log, smoothed variances", fit(data, transform="log", sample_size="clusters", smooth_variance=True)
    yield "Arcsine, bootstrap", fit(data, transform="arcsine", mse="bootstrap", draws=20)
    yield "Spatial, REML", fit(data, neighbours=pairs)
    yield "Spatial, ML, unsampled areas", fit(gaps, neighbours=pairs, method="ml")
    # Three occasions leave ρ at its limit, where sae is no reference. Five do not.
    yield "Space and time, at a boundary", fit(panel, neighbours=pairs, occasion="year")
    yield "Space and time", fit(_lattice(side=6, occasions=5)[0], neighbours=pairs, occasion="year")
    yield "Rao–Yu, with gaps", fit(panel.drop([4, 50]), occasion="year", time_effect="independent")
    yield "Benchmarked", fit(data, transform="logit", bias_correction=True).benchmark("people", by="group")
    yield "Benchmarked by MSE", fit(data).benchmark("people", mean=0.41, method="mse")
    yield "Robust", fit(gaps, method="robust", bias_correction=True)
    yield "Counts", fit(gaps).counts("people")
    yield (
        "Models compared",
        compare_fay_herriot(["y ~ 1", "y ~ x"], data, variance="v", area="area", neighbours=pairs),
    )


def _lattice(side: int, occasions: int) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
    """Prevalences on a square grid of areas, with a spatial effect and one that drifts in time."""
    rng, count = np.random.default_rng(1), side**2
    row, column = np.divmod(np.arange(count), side)
    adjacent = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
    weights = adjacent / adjacent.sum(axis=1, keepdims=True)
    spatial = np.linalg.solve(np.eye(count) - 0.6 * weights, rng.normal(0, 0.06, count))
    drift = rng.normal(0, 0.03, (count, occasions)) @ np.triu(
        0.5 ** np.abs(np.subtract.outer(*[range(occasions)] * 2))
    )
    place, size = np.repeat(np.arange(count), occasions), count * occasions
    x, clusters = rng.normal(size=size), rng.integers(6, 30, size)
    variance = rng.uniform(0.004, 0.008, size) / clusters
    table = pd.DataFrame(
        {
            "area": [f"A{number}" for number in place],
            "year": np.tile(np.arange(occasions), count),
            "group": place % 3,
            "people": 1000 + 100 * place,
            "clusters": clusters,
            "x": x,
            "v": variance,
            "y": 0.4 + 0.04 * x + spatial[place] + drift.ravel() + rng.normal(0, np.sqrt(variance)),
        }
    )
    return table, [(f"A{i}", f"A{j}") for i, j in np.argwhere(adjacent)]
