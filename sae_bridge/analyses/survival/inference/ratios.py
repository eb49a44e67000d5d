"""Estimates as labelled tables: limits, ratios and Wald tests."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.estimate import Estimate, estimate_alone
from sae_bridge.analyses.survival.inference.wald import tabulate_tests
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.parametric.likelihood import Likelihood
from sae_bridge.formula import INTERCEPT


def parameter_table(fit: Estimate, metric: str, names: Sequence[str] | None = None) -> pd.DataFrame:
    """The intercept, the slopes and the ancillary parameters. `names` are those of the slopes."""
    names = fit.matrix.coding.names if names is None else names
    if isinstance(fit.kernel, Likelihood):
        ancillary = fit.kernel.distribution.ancillary
        if metric != fit.kernel.distribution.metric:
            ancillary = ("log(shape)",) * len(ancillary)
        names = [INTERCEPT, *names, *ancillary]
    return fit.reported(metric).table(names, fit.model.level)


def ratio_table(fit: Estimate, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Hazard ratios, time ratios, or both where both exist."""
    tables = []
    for metric in sorted(MODELS[fit.model.name].metrics):
        slopes = parameter_table(fit, metric, names).iloc[fit.slopes]
        with np.errstate(over="ignore"):
            ratios = np.exp(slopes[["estimate", "lower", "upper"]]).rename(columns={"estimate": "ratio"})
        tables.append(
            pd.concat([slopes[["term"]].assign(metric=metric), ratios, slopes.loc[:, "p":]], axis=1)
        )
    return pd.concat(tables, ignore_index=True)


def term_tests(fit: Estimate) -> pd.DataFrame:
    """Wald tests that all of a term's coefficients are 0, in the metric of the fit."""
    wald, terms = fit.reported(fit.model.metric), fit.matrix.coding.terms
    tests = [(term, wald.take(fit.slopes.start + np.array(at)).test()) for term, at in terms.items()]
    return tabulate_tests(tests, fit.matrix.cohort.has_design)


def alone_and_joint(fit: Estimate) -> pd.DataFrame:
    """Each covariate's ratios by itself, beside the joint model's. Interactions have none alone."""
    coding, joint = fit.matrix.coding, ratio_table(fit)
    alone = [
        ratio_table(estimate_alone(fit, term), [coding.names[column] for column in columns])
        for (term, columns), variables in zip(coding.terms.items(), coding.formula.terms, strict=True)
        if len(variables) == 1
    ]
    left = pd.concat(alone or [joint.iloc[:0]]).set_index(["term", "metric"]).add_prefix("alone_")
    right = joint.set_index(["term", "metric"]).add_prefix("joint_")
    table = pd.concat([left.reindex(right.index), right], axis=1).reset_index()
    return table.rename(columns={"alone_ratio": "alone", "joint_ratio": "joint"})
