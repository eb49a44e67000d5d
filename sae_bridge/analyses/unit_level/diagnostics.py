"""Residuals, and what they say of the model's assumptions. Only summaries of many records are ever saved."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from sae_bridge.analyses.unit_level.model import Fits, NestedErrorModel
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.notes import doubt, note
from sae_bridge.numeric.arrays import Floats

_FEWEST_FOR_SPREAD = 5
_MOST_GROUPS = 40
_STRONG_EVIDENCE = 0.001


def standardised(model: NestedErrorModel, y: Floats, fit: Fits) -> tuple[Floats, Floats]:
    """Residuals of the records and of the areas, each nearly independent and standard normal under the model.

    Those of the records are Fuller and Battese's (1973).
    """
    residual = y - model.x @ fit.beta[0]
    mean, keep = model.area_means(residual), 1 / np.sqrt(1 + model.n * fit.ratio[0])
    sd = np.sqrt(fit.sigma2_e[0])
    return (residual - ((1 - keep) * mean)[model.group]) / sd, mean * keep * np.sqrt(model.n) / sd


def normality(units: Floats, areas: Floats) -> pd.DataFrame:
    """Skewness, excess kurtosis, and the test of Jarque and Bera."""
    rows = []
    for level, values in (("records", units), ("areas", areas)):
        z = (values - values.mean()) / (values.std() or np.nan)
        squares = z * z
        skewness, kurtosis = (squares * z).mean(), (squares * squares).mean() - 3
        p = chdtrc(2, len(z) * (skewness**2 / 6 + kurtosis**2 / 24))
        rows.append((level, len(z), skewness, kurtosis, p))
    return pd.DataFrame(rows, columns=["residuals", "n", "skewness", "excess_kurtosis", "p"])


def in_groups(fitted: Floats, residual: Floats, fewest: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Residuals in groups of five or `fewest`, or more: by their fitted values, and by their own size."""
    count = len(residual)
    group = np.arange(count) * np.clip(count // max(5, fewest), 1, _MOST_GROUPS) // count
    order = np.argsort(fitted, kind="stable")
    # Equal fitted values stay together, as the records' own order follows their outcomes.
    tied = group[np.searchsorted(fitted[order], fitted[order])]
    by_fit = pd.DataFrame({"fitted": fitted[order], "residual": residual[order]}).groupby(tied)
    trend = by_fit.mean().assign(sd=by_fit["residual"].std(), n=by_fit.size())
    normal = ndtri((np.arange(count) + 0.5) / count)
    quantiles = pd.DataFrame({"normal": normal, "residual": np.sort(residual)}).groupby(group).mean()
    return trend[trend["n"] >= fewest], quantiles


def assumptions(sample: Sample, model: NestedErrorModel, y: Floats, fit: Fits, needs_normality: bool) -> None:
    """Notes on what the model leaves out, doubtful where the residuals show that it matters."""
    units, areas = standardised(model, y, fit)
    note(_weights(sample.weight, model, units))
    if sample.clustered:
        note(
            "The model ignores the survey's clusters. Where a cluster's records are alike, the intervals are "
            "too narrow. estimate() allows for that."
        )
    if fit.ratio[0] == 0:
        note(
            doubt(
                "The variance between areas is estimated as 0, so the covariates alone predict every area, "
                "and the bootstrap MSE is likely to be too small."
            )
        )
    if len(np.unique(sample.y)) == 2:
        note(
            "The outcome has only two values, and this model is linear, so estimates and limits can fall "
            "outside them. estimate(method='smoothed') has a model for proportions."
        )
    shape = normality(units, areas).iloc[0]
    far = abs(shape["skewness"]) > 0.5 or abs(shape["excess_kurtosis"]) > 2
    if needs_normality and far and shape["p"] < _STRONG_EVIDENCE:
        note(
            doubt(
                f"The residuals are far from normal (skewness {shape['skewness']:.2f}, excess kurtosis "
                f"{shape['excess_kurtosis']:.2f}). This indicator is then biased, by more than its MSE "
                "shows. Try transform='box-cox', or another shift."
            )
        )
    if needs_normality and (unlike := _unlike(model, model.x @ fit.beta[0] / fit.sigma2_e**0.5, units)):
        note(
            doubt(
                f"The areas differ in {unlike}, which the model takes to be the same in all. The intervals "
                "of this indicator are then too narrow. Add covariates, or fit groups of like areas apart."
            )
        )


def _unlike(model: NestedErrorModel, fitted: Floats, residual: Floats) -> str:
    """What differs between areas: by Levene's test, and by a score test of a slope for each area."""
    group, n = model.group, model.n
    residual, fitted = (values - model.area_means(values)[group] for values in (residual, fitted))
    if (enough := n >= _FEWEST_FOR_SPREAD).sum() < 2:
        return ""
    size = np.abs(residual) * np.sqrt(n / np.maximum(n - 1, 1))[group]
    kept, squares = size[enough[group]], model.area_means(fitted**2)
    varies = enough & (squares > 1e-12)
    terms = {
        "their spread": (n * (model.area_means(size) - kept.mean()) ** 2)[enough] / (kept.var() or np.inf),
        "the effect of the covariates": (n * model.area_means(fitted * residual) ** 2)[varies]
        / squares[varies],
    }
    # Each term is about 1 under the model. A slight excess does no harm, however sure it is.
    return " and ".join(
        what
        for what, each in terms.items()
        if len(each) > 1 and each.mean() > 1.5 and chdtrc(len(each) - 1, each.sum()) < _STRONG_EVIDENCE
    )


def _weights(weight: Floats | None, model: NestedErrorModel, residual: Floats) -> str:
    said = "The model ignores survey weights"
    if weight is not None:
        # Within areas, as weights that differ only between areas bias no area's own mean.
        centred = weight - model.area_means(weight)[model.group]
        terms = centred * (residual - model.area_means(residual)[model.group])
        varies = np.abs(centred).max() > 1e-9 * weight.max()
        if varies and 2 * ndtr(-abs(terms.sum()) / np.sqrt(terms @ terms)) < _STRONG_EVIDENCE:
            return doubt(
                f"{said}, but here they are related to the residuals, so the estimates are biased. Add what "
                "the weights depend on to the formula, or use estimate()."
            )
    return f"{said}. It assumes that, given the covariates, selection is unrelated to the outcome."
