"""A result of every kind, on small simulated data: what `validate` checks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.area import compare_fay_herriot, fay_herriot
from sae_bridge.data.country import simulate_country
from sae_bridge.rates import mortality, mortality_curve
from sae_bridge.rates.estimators import METHODS
from sae_bridge.result import Result
from sae_bridge.sampling import study, study_grid

Examples = Iterator[tuple[str, Result]]


def rates() -> Examples:
    """Every measure of risk, variance method and estimator."""
    country = simulate_country(seed=1, districts=12, regions=3, births=900, clusters=48, revisited=True)
    both, newer = country.births, country.births[1]
    two: dict[str, Any] = {
        "method": list(METHODS),
        "auxiliary_means": country.auxiliary_means,
        "revisited": True,
    }
    sexes: dict[str, Any] = {"post_strata": "b4", "post_totals": {"male": 51_000, "female": 49_000}}
    yield "Life table, Taylor", mortality(newer, ["nmr", "pnmr", "imr", "cmr", "u5mr"])
    yield "Life table, jackknife", mortality(newer, "u5mr", variance_method="jackknife", level=0.9)
    yield "Kaplan–Meier curve", mortality_curve(newer, [1, 9, 24], risk="km")
    yield "Share dead", mortality(newer, "imr", risk="ecdf")
    yield "Post-stratified, finite population", mortality(newer, "imr", population=5000, **sexes)
    yield "Nineteen estimators", mortality(both, "imr", **two)
    yield (
        "Nineteen estimators, weights chosen",
        mortality(both, "imr", risk="km", alpha="auto", psi="auto", slope="area", **two),
    )
    yield (
        "Smoothed",
        mortality(
            both,
            "u5mr",
            method="smoothed",
            areas=country.areas,
            covariates=country.covariates,
            neighbours=country.neighbours,
        ),
    )


def area() -> Examples:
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
    yield "Benchmarked", fit(data, transform="logit").benchmark("people", by="group")
    yield "Counts", fit(gaps).counts("people")
    yield (
        "Models compared",
        compare_fay_herriot(["y ~ 1", "y ~ x"], data, variance="v", area="area", neighbours=pairs),
    )


def sampling() -> Examples:
    """Draws from two surveys, and from the simulated country."""
    country = simulate_country(seed=2, districts=8, regions=2, births=900, clusters=32)
    quiet: dict[str, Any] = {"draws": 30, "jobs": 1, "progress": False}
    yield "Study of two surveys", study(country.births, "imr", n=(300, 300), **quiet)
    yield "Study grid", study_grid(country, "imr", n=[400, 800], methods=["direct", "s2-composite"], **quiet)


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
