"""Measures of how well a model fits, on the model's scale and over the sampled rows."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from sae_bridge.analyses.fay_herriot.estimates import Estimates, standardised_residuals

_MOST_FOR_SHAPIRO = 5000


def criteria(fit: Estimates) -> dict[str, float]:
    """KIC is Cavanaugh's (1999) criterion, which costs 3 for each parameter."""
    count = len(fit.coefficients) + len(fit.components)
    return {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic, "kic": fit.aic + count}


def goodness(fit: Estimates) -> pd.Series:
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


def uncorrelated_residuals(fit: Estimates) -> np.ndarray:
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
