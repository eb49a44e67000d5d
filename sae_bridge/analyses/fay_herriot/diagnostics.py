"""Checks on a fit: residuals, the gain in precision, goodness of fit, and spatial pattern."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, expit, ndtr

from sae_bridge.analyses.fay_herriot.estimates import AreaLevelFit, standardised_residuals
from sae_bridge.analyses.fay_herriot.rows import Rows, read_weights, standardised
from sae_bridge.errors import InputError
from sae_bridge.notes import collecting, noted

_MOST_FOR_SHAPIRO = 5000


def by_area(fit: AreaLevelFit) -> pd.DataFrame:
    table, model = fit.table, fit.model_scale
    ratio = table["se"] / table["direct_se"].where(table["direct_se"] > 0)
    residual = standardised_residuals(model)
    columns = {"synthetic": model["synthetic"], "residual": residual, **table[["gamma", "direct_se", "se"]]}
    return pd.DataFrame(Rows.of(table).columns() | columns | {"gain": 1 - ratio, "efficiency": ratio**-2})


def summary(fit: AreaLevelFit) -> list[str]:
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
def moran(fit: AreaLevelFit, neighbours: Any, map_key: str | None, map_names: Any) -> pd.DataFrame:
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


def criteria(fit: AreaLevelFit) -> dict[str, float]:
    """KIC is Cavanaugh's (1999) criterion, which costs 3 for each parameter."""
    return {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic, "kic": fit.aic + fit._parameters}


def goodness(fit: AreaLevelFit) -> pd.Series:
    problem = fit._model.problem
    model = {name: column.to_numpy()[problem.sampled] for name, column in fit.model_scale.items()}
    y, psi, estimate = model["direct"], model["variance"], model["estimate"]
    # Brown, Chambers, Heady and Heasman (2001)
    wald = np.sum((y - estimate) ** 2 / (psi + model["mse"]))
    varies = min(np.ptp(y), np.ptp(model["synthetic"])) > 1e-9 * problem.scale
    found = criteria(fit) | _r_squared(y, psi, problem.x[problem.sampled])
    found |= {"brown_w": wald, "brown_df": len(y), "brown_p": chdtrc(len(y), wald)}
    found["correlation"] = np.corrcoef(y, model["synthetic"])[0, 1] if varies else np.nan
    for name, values in {
        "residual": uncorrelated_residuals(fit),
        "error": (y - estimate) / np.sqrt(psi),
        "effect": (estimate - model["synthetic"]) / problem.scale,
    }.items():
        found |= {f"{name}_{figure}": value for figure, value in normality(values).items()}
    return pd.Series(found, dtype=float, name="value").rename_axis("measure")


def uncorrelated_residuals(fit: AreaLevelFit) -> np.ndarray:
    """The sampled rows' standardised residuals, each given its area's earlier occasions.

    An area's occasions share its effect. A test that took them as independent would reject too often.
    """
    model = fit.model_scale[fit._model.problem.sampled]
    if fit.steps is None:
        return standardised_residuals(model).to_numpy()
    table, rho = fit.table.loc[model.index], fit.components.get("rho2", 0.0)
    step, changing = table["occasion"].map(fit.steps).to_numpy(int), fit.components["sigma22"] / (1 - rho**2)
    found = (model["direct"] - model["synthetic"]).to_numpy(copy=True)
    lasting, psi = model["effect_variance"].to_numpy() - changing, model["variance"].to_numpy()
    order = np.argsort(step)
    for places in table.iloc[order].groupby("area").indices.values():
        rows = order[places]
        lag = np.abs(step[rows, None] - step[rows])
        covariance = max(lasting[rows[0]], 0) + changing * rho**lag + np.diag(psi[rows])
        found[rows] = np.linalg.solve(np.linalg.cholesky(covariance), found[rows])
    return found


def _r_squared(y: np.ndarray, psi: np.ndarray, x: np.ndarray) -> dict[str, float]:
    """The adjusted R² of least squares, and the one of Lahiri and Suntornchost (2015), which discounts ψ."""
    basis, freedom = np.linalg.qr(x)[0], len(y) - x.shape[1]
    left, whole = np.sum((y - basis @ (basis.T @ y)) ** 2) / freedom, y.var(ddof=1)
    if not whole:
        return {"adjusted_r2": np.nan, "fh_r2": np.nan}
    noise = (1 - np.vecdot(basis, basis)) @ psi / freedom
    # Each mean square s less its sampling noise d, kept positive: 2s/(1 + exp(2d/s)).
    signal = left * expit(-2 * noise / left) if left else 0, whole * expit(-2 * psi.mean() / whole)
    return {"adjusted_r2": 1 - left / whole, "fh_r2": 1 - signal[0] / signal[1] if signal[1] else np.nan}


def normality(values: np.ndarray) -> dict[str, float]:
    """Of values of about unit size. A normal law has skewness 0 and kurtosis 3."""
    from scipy.stats import shapiro

    found = dict.fromkeys(("skewness", "kurtosis", "shapiro_w", "shapiro_p"), np.nan)
    if len(values) >= 3 and np.ptp(values) > 1e-8:
        z = (values - values.mean()) / values.std()
        found |= {"skewness": np.mean(z**3), "kurtosis": np.mean(z**4)}
        if len(values) <= _MOST_FOR_SHAPIRO:
            found["shapiro_w"], found["shapiro_p"] = shapiro(values)
    return found
