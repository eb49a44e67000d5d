"""The nested-error model, shown. Residuals appear only as means of groups, so that no record does."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from sae_bridge.analyses.unit_level.diagnostics import in_groups
from sae_bridge.analyses.unit_level.results import NestedErrorFit
from sae_bridge.errors import counted
from sae_bridge.report import style
from sae_bridge.report.figures import scatter
from sae_bridge.report.layers import Layer
from sae_bridge.report.layers import layers as area_layers
from sae_bridge.report.story import CV_RULE, Picture, Story, Table, findings
from sae_bridge.withholding import WITHHELD


def layers(fit: NestedErrorFit) -> list[Layer]:
    return area_layers(fit) if fit._has_fit else []


def plots(fit: NestedErrorFit) -> dict[str, Callable[..., Figure]]:
    return {"residuals": partial(_residuals, fit)}


def _residuals(fit: NestedErrorFit) -> Figure:
    work = fit._workings
    units, areas = work.standardised()
    trend, quantiles = in_groups(work.sample.x @ work.fit.beta[0], units, work.fewest)
    figure, (left, middle, right) = style.grid(3, height=2.9)
    left.vlines(trend["fitted"], *(trend["residual"] + k * trend["sd"] for k in (-1, 1)), color=style.PALE)
    scatter(left, trend["fitted"], trend["residual"])
    left.axhline(0, color=style.GREY, lw=0.8)
    left.set(
        title="Groups of records", xlabel="Prediction from the covariates", ylabel="Standardised residual"
    )
    hidden = work.population.group[WITHHELD.on(fit.table["flag"])]
    areas = np.sort(areas[np.setdiff1d(np.flatnonzero(work.model.n >= work.fewest), hidden)])
    normal = ndtri((np.arange(len(areas)) + 0.5) / max(len(areas), 1))
    scatter(middle, quantiles["normal"], quantiles["residual"])
    scatter(right, pd.Series(normal), pd.Series(areas))
    for axes, title in ((middle, "Groups of records"), (right, "Areas")):
        axes.axline((0, 0), slope=1, color=style.GREY, lw=0.8)
        axes.set(title=title, xlabel="Normal quantile")
    return figure


def story(fit: NestedErrorFit) -> Story:
    if not fit._has_fit:
        return Story(
            findings=["No estimate is saved: too little is left for a fit once small cells are withheld."],
            methods="No model is saved.",
            about_areas=False,
        )
    lead, line = layers(fit)[0], fit.call.options["line"]
    said = findings(lead, f"estimates of the {fit._topic}")
    if line is not None:
        said.append(f"A unit is poor if its {fit._workings.sample.outcome} is below {line:,.10g}.")
    if fit.call.options["indicator"] == "poverty-gap":
        said.append("The gap is the mean shortfall from that line, as a percentage of it.")
    share = fit.sigma2 / (fit.sigma2 + fit.sigma2_e)
    said.append(f"Of the variance that the covariates leave unexplained, {share:.0%} lies between areas.")
    residuals = Picture(
        "Residuals",
        "If the model suits the data, the first panel's dots lie near 0 with bars of one length (a standard "
        "deviation each way), and the others follow their lines. No dot is a single record.",
        partial(_residuals, fit),
    )
    return Story(
        title=f"{lead.topic} by area",
        findings=said,
        results=[Table("Coefficients", fit.coefficients, f"For {fit._scale}." if fit._scale else "")],
        diagnostics=[
            residuals,
            Table("Normality", fit.normality(), "Normal residuals have no skewness or excess kurtosis."),
        ],
        methods=_methods(fit),
    )


def _methods(fit: NestedErrorFit) -> str:
    options, work = fit.call.options, fit._workings
    said = [
        f"We fitted the nested-error model of Battese, Harter and Fuller (1988), {options['formula']}, to "
        f"{counted(len(work.y), 'record')} in {counted(len(work.model.n), 'area')} by "
        f"{options['method'].upper()}, without survey weights."
    ]
    if fit._scale:
        said.append(f"The outcome was modelled as {fit._scale}.")
    if options["indicator"] == "mean" and not fit._scale:
        said.append("Each area's mean is its empirical best linear unbiased predictor (EBLUP).")
    else:
        how = (
            f", over {options['simulations']:,} simulated censuses" if callable(options["indicator"]) else ""
        )
        said.append(
            f"The {fit._topic} is the empirical best predictor of Molina and Rao (2010) for a population of "
            f"{work.population.size.sum():,.0f}{how}."
        )
    if options["draws"]:
        said.append(
            f"Mean squared errors came from {counted(options['draws'], 'parametric bootstrap sample')} "
            "(González-Manteiga et al. 2008)."
        )
    if not callable(options["indicator"]):
        said.append("The limits average over the uncertain variance between areas.")
    return " ".join([*said, CV_RULE])
