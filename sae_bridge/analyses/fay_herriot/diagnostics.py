"""Checks on a fit: residuals, shrinkage, the gain in precision, and spatial pattern."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from sae_bridge.analyses.fay_herriot.effects import read_weights, standardised
from sae_bridge.analyses.fay_herriot.estimates import Estimates, standardised_residuals
from sae_bridge.analyses.fay_herriot.goodness import normality, uncorrelated_residuals
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.errors import InputError
from sae_bridge.notes import collecting, noted


def by_area(fit: Estimates) -> pd.DataFrame:
    table, model = fit.table, fit.model_scale
    ratio = table["se"] / table["direct_se"].where(table["direct_se"] > 0)
    residual = standardised_residuals(model)
    columns = {"synthetic": model["synthetic"], "residual": residual, **table[["gamma", "direct_se", "se"]]}
    return pd.DataFrame(Rows.of(table).columns() | columns | {"gain": 1 - ratio, "efficiency": ratio**-2})


def summary(fit: Estimates) -> list[str]:
    """The diagnostics in two lines."""
    checks = by_area(fit).dropna(subset="residual")
    gain, residual = checks["gain"].dropna(), checks["residual"]
    lines = [f"Median weight on the direct estimate {checks['gamma'].median():.2f}"]
    if len(gain):
        lines[0] += (
            f"; the standard error is below the direct one in {(gain > 0).sum():,} of {len(gain):,}, "
            f"with a median gain of {gain.median():.0%}"
        )
    if (p := normality(uncorrelated_residuals(fit))["shapiro_p"]) >= 0:
        lines.append(
            f"Standardised residuals from {residual.min():.2f} to {residual.max():.2f}; "
            f"normality (Shapiro–Wilk) p = {p:.2g}"
        )
    return lines


@collecting()
def moran(fit: Estimates, neighbours: Any, map_key: str | None, map_names: Any) -> pd.DataFrame:
    rows = Rows.of(fit.table)
    areas, place = rows.sorted_areas()
    if neighbours is None and fit.neighbours is None:
        raise InputError(
            "Moran's I needs neighbours, and this fit has none. Give them: fit.moran(neighbours)."
        )
    if fit.options.area is None and neighbours is not None:
        raise InputError("Neighbours are matched by name. Fit again with area= naming that column.")
    weights = fit.neighbours if neighbours is None else read_weights(neighbours, areas, map_key, map_names)
    values = {"direct": fit.model_scale["direct"].to_numpy(), "residual": by_area(fit)["residual"].to_numpy()}
    found = []
    for occasion in fit.steps or [None]:
        chosen = ~np.isnan(values["direct"]) & (occasion is None or rows.occasion == occasion)
        among = standardised(sparse.csr_array(weights)[place[chosen]][:, place[chosen]])
        for name, value in values.items():
            when = {} if occasion is None else {"occasion": occasion}
            found.append(when | {"variable": name, "n": int(chosen.sum())} | _moran(value[chosen], among))
    table = pd.DataFrame(found)
    table.attrs["notes"] = noted()
    return table


def _moran(values: np.ndarray, weights: sparse.csr_array) -> dict[str, float]:
    """With Cliff and Ord's moments under randomisation. Missing with under 4 areas, no link or no spread."""
    n, s0 = len(values), weights.sum()
    if n < 4 or not s0 or not np.ptp(values):
        return dict.fromkeys(("moran", "expected", "se", "z", "p"), np.nan)
    z = (values - values.mean()) / values.std()
    statistic, expected = z @ (weights @ z) / s0, -1 / (n - 1)
    s1 = (weights + weights.T).power(2).sum() / 2
    s2 = ((weights.sum(axis=0) + weights.sum(axis=1)) ** 2).sum()
    second = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    second -= np.mean(z**4) * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = second / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    se = np.sqrt(variance) if variance > 1e-14 else np.nan
    score = (statistic - expected) / se
    return {"moran": statistic, "expected": expected, "se": se, "z": score, "p": 2 * ndtr(-abs(score))}
