"""The nested-error model in R's lme4 and sae."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level.results import NestedErrorFit
from sae_bridge.rbridge.script import Calls, covariates

_MOST_UNITS = 1_000_000


def calls(fit: NestedErrorFit) -> Calls:
    """sae's call where it has one, and otherwise the model alone."""
    work, options = fit._workings, fit.call.options
    sample, population, reml = work.sample, work.population, options["method"] == "reml"
    columns, held, right = covariates(sample.x, sample.coding.names)
    # sae wants numbers for areas.
    code = (
        np.where(population.group >= 0, population.group, len(sample.areas) + np.arange(len(fit.table))) + 1
    )
    names = {"y": sample.outcome, "dom": "the area's number", **held}
    tables = {
        "d": columns.assign(y=sample.y, dom=sample.group + 1),
        "areas": pd.DataFrame({"area": fit.table["area"].to_numpy(), "dom": code}),
    }
    suits_sae = bool(held) and not right.startswith("0") and np.isfinite(population.size).all()
    cells = pd.DataFrame(population.x[:, population.x.shape[1] - len(held) :], columns=list(held))
    if suits_sae and options["indicator"] == "mean" and fit.power is None:
        sums = cells.mul(population.count, axis=0).groupby(code[population.area]).sum()
        if population.excludes_sample:
            sums = sums.add(columns.groupby(sample.group + 1).sum(), fill_value=0)
        tables["areas"]["N"] = population.size
        tables["means"] = sums.reindex(code).div(population.size, axis=0).rename_axis("dom").reset_index()
        lines = [
            f'fit <- sae::eblupBHF(y ~ {right}, dom, areas$dom, means, areas[c("dom", "N")], '
            f'method = "{"REML" if reml else "ML"}", data = d)',
            "result <- data.frame(area = areas$area, estimate = fit$eblup$eblup)",
        ]
        return Calls(["The EBLUP of each area's mean, by sae. pbmseBHF adds its MSE."], lines, tables, names)
    simulable = (
        population.excludes_sample and fit.power is not None and 0 < population.count.sum() <= _MOST_UNITS
    )
    if suits_sae and reml and simulable and not callable(options["indicator"]):
        line = float(options["line"] or 0)
        value = {"mean": "y", "poverty-rate": f"y < {line!r}", "poverty-gap": f"pmax(1 - y / {line!r}, 0)"}
        cells.insert(0, "dom", code[population.area])
        tables["census"] = cells.loc[cells.index.repeat(population.count.astype(int))]
        lines = [
            "set.seed(1)",
            f"fit <- sae::ebBHF(y ~ {right}, dom, areas$dom, census, MC = 200, data = d, "
            f"lambda = {float(fit.power or 0)!r}, constant = {float(options['shift'])!r},",
            f"                  indicator = function(y) mean({value[options['indicator']]}))",
            "result <- data.frame(area = areas$area, estimate = fit$eb$eb)",
        ]
        remark = (
            "The empirical best predictor, by sae. It simulates, so it agrees only within Monte Carlo error."
        )
        return Calls([remark], lines, tables, names)
    remarks = [
        "The model's coefficients and two variances, by lme4. y is on the scale of the fit.",
        "No R package that sae-bridge is checked against gives these estimates by area. sae needs an "
        "intercept, a covariate and the areas' sizes. Beyond a plain mean it needs REML, a transform, an "
        "indicator written in R, and a census of modest size that leaves out the sample.",
    ]
    lines = [f"result <- lme4::lmer(y ~ {right} + (1 | dom), d, REML = {str(reml).upper()})"]
    return Calls(remarks, lines, {"d": tables["d"].assign(y=work.y)}, names)
