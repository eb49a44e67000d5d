"""Estimates as labelled tables: limits, ratios and Wald tests."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from sae_bridge.formula import INTERCEPT
from sae_bridge.survival.estimate import Estimate, estimate_alone
from sae_bridge.survival.likelihood import Likelihood
from sae_bridge.survival.sandwich import chi_square_test, normal_quantile

# The first is the default.
METRICS = {
    "cox": ("hazard",),
    "exponential": ("time", "hazard"),
    "weibull": ("time", "hazard"),
    "gompertz": ("hazard",),
    "lognormal": ("time",),
    "loglogistic": ("time",),
    "piecewise": ("hazard",),
}


def wald_table(
    names: Sequence[str], values: np.ndarray, covariance: np.ndarray, level: float
) -> pd.DataFrame:
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    se[se == 0] = np.nan
    reach = normal_quantile(level) * se
    columns = {"estimate": values, "se": se, "lower": values - reach, "upper": values + reach}
    return pd.DataFrame(
        {"term": pd.Series(names, dtype=object), **columns, "p": 2 * stats.norm.sf(abs(values) / se)}
    )


def tabulate_tests(rows: Iterable[tuple[str, float, int, float]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=["term", "chisq", "df", "p"]).astype({"chisq": float, "p": float})


def parameter_table(fit: Estimate, metric: str, names: Sequence[str] | None = None) -> pd.DataFrame:
    """The intercept, the slopes and the ancillary parameters. `names` are those of the slopes."""
    names = fit.coded.coding.names if names is None else names
    if isinstance(fit.kernel, Likelihood):
        family = fit.kernel.family
        ancillary = family.ancillary if metric == family.metric else ("log(shape)",) * len(family.ancillary)
        names = [INTERCEPT, *names, *ancillary]
    return wald_table(names, *fit.reported(metric), fit.model.level)


def ratio_table(fit: Estimate, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Hazard ratios, time ratios, or both where both exist."""
    tables = []
    for metric in sorted(METRICS[fit.model.name]):
        slopes = parameter_table(fit, metric, names).iloc[fit.slopes]
        with np.errstate(over="ignore"):
            ratios = np.exp(slopes[["estimate", "lower", "upper"]]).rename(columns={"estimate": "ratio"})
        tables.append(pd.concat([slopes[["term"]].assign(metric=metric), ratios, slopes["p"]], axis=1))
    return pd.concat(tables, ignore_index=True)


def term_tests(fit: Estimate) -> pd.DataFrame:
    """Wald tests that all of a term's coefficients are 0, in the metric of the fit."""
    values, covariance = fit.reported(fit.model.metric)
    rows = []
    for term, columns in fit.coded.coding.terms.items():
        at = fit.slopes.start + np.array(columns)
        rows.append((term, *chi_square_test(values[at], covariance[np.ix_(at, at)], fit.coded.design)))
    return tabulate_tests(rows)


def alone_and_joint(fit: Estimate) -> pd.DataFrame:
    """Each covariate's ratios by itself, beside the joint model's. Interactions have none alone."""
    coding, joint = fit.coded.coding, ratio_table(fit)
    alone = [
        ratio_table(estimate_alone(fit, term), [coding.names[column] for column in columns])
        for (term, columns), variables in zip(coding.terms.items(), coding.formula.terms, strict=True)
        if len(variables) == 1
    ]
    left = pd.concat(alone or [joint.iloc[:0]]).set_index(["term", "metric"]).add_prefix("alone_")
    right = joint.set_index(["term", "metric"]).add_prefix("joint_")
    table = pd.concat([left.reindex(right.index), right], axis=1).reset_index()
    return table.rename(columns={"alone_ratio": "alone", "joint_ratio": "joint"})
