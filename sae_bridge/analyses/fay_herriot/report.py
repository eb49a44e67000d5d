"""The Fay–Herriot family, shown."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from sae_bridge.analyses.fay_herriot.options import BOOTSTRAPS, METHODS
from sae_bridge.analyses.fay_herriot.results import AreaTable, FayHerriotComparison, FayHerriotFit
from sae_bridge.errors import counted
from sae_bridge.report import style
from sae_bridge.report.figures import name_points, scatter
from sae_bridge.report.layers import Layer
from sae_bridge.report.layers import layers as area_layers
from sae_bridge.report.story import CV_RULE, Block, Picture, Story, Table, findings

Fitted = FayHerriotFit | AreaTable | FayHerriotComparison

_MEASURES = {
    "fh_r2": (
        "R² of the model",
        "The share of the true variation between areas that the covariates explain.",
    ),
    "adjusted_r2": ("Adjusted R²", "The same share for the direct estimates, with their noise."),
    "brown_p": (
        "Brown's test, p",
        "A small value says that the model strays too far from the direct estimates.",
    ),
    "residual_shapiro_p": ("Shapiro–Wilk test, p", "A small value says that the residuals are not normal."),
}

LEADING_PLOT = "aic"


def _fit(result: Fitted) -> FayHerriotFit:
    if isinstance(result, FayHerriotComparison):
        return result.best
    return result.fit if isinstance(result, AreaTable) else result


def layers(result: Fitted) -> list[Layer]:
    """A comparison shows its best model."""
    if not _fit(result)._has_fit:
        return []
    return area_layers(result.best if isinstance(result, FayHerriotComparison) else result)


def plots(result: Fitted) -> dict[str, Callable[..., Figure]]:
    fit = _fit(result)
    of_fit: dict[str, Callable[..., Figure]] = {
        "residuals": partial(_residuals, fit),
        "gain": partial(_gain, fit),
    }
    return {"aic": partial(_aic, result), **of_fit} if isinstance(result, FayHerriotComparison) else of_fit


def _sampled(fit: FayHerriotFit) -> pd.DataFrame:
    return fit.diagnostics().dropna(subset="residual").set_index("area")


def _residuals(fit: FayHerriotFit) -> Figure:
    rows = _sampled(fit).sort_values("residual")
    figure, (left, right) = style.grid(2, height=3.1, sharey=True)
    scatter(left, rows["synthetic"], rows["residual"])
    left.axhline(0, color=style.GREY, lw=0.8)
    name_points(left, rows["synthetic"], rows["residual"], (rows["residual"].abs() - 2).clip(lower=0))
    left.set(xlabel="Prediction from the covariates", ylabel="Standardised residual")
    scatter(right, pd.Series(ndtri((np.arange(len(rows)) + 0.5) / len(rows))), rows["residual"])
    right.axline((0, 0), slope=1, color=style.GREY, lw=0.8)
    right.set(xlabel="Quantile of the normal distribution")
    return figure


def _gain(fit: FayHerriotFit) -> Figure:
    rows = _sampled(fit)
    figure, axes = style.single(3.8)
    scatter(axes, rows["direct_se"], rows["se"])
    axes.axline((0, 0), slope=1, color=style.PALE, label="No gain", zorder=0)
    axes.legend(loc="upper left")
    axes.set(xlabel="Standard error of the direct estimate", ylabel="Standard error under the model")
    axes.set(xlim=(0, None), ylim=(0, None))
    return figure


def _gaps(comparison: FayHerriotComparison) -> pd.Series:
    scores = comparison.table[comparison.criterion]
    return scores - scores.min()


def _aic(comparison: FayHerriotComparison) -> Figure:
    table = comparison.table.dropna(subset=comparison.criterion).sort_values(comparison.criterion)
    names = table["formula"].str.partition("~")[2].str.strip() + np.where(table["spatial"], ", spatial", "")
    figure = style.behind_the_best(names, _gaps(comparison)[table.index])
    figure.axes[0].set_xlabel(
        f"{comparison.criterion.upper()} above the lowest. Under 2 is a slight difference"
    )
    return figure


def _goodness(fit: FayHerriotFit) -> pd.DataFrame:
    measures = fit.goodness()[list(_MEASURES)].dropna()
    return pd.DataFrame(
        [
            (*_MEASURES[str(name)][:1], f"{value:.3g}", _MEASURES[str(name)][1])
            for name, value in measures.items()
        ],
        columns=["measure", "value", "reading"],
    )


def story(result: Fitted) -> Story:
    fit = _fit(result)
    if not fit._has_fit:
        return Story(
            findings=["No estimate is saved: too little is left for a fit once small cells are withheld."],
            methods="No model is saved.",
            about_areas=False,
        )
    lead = layers(result)[0]
    counts = isinstance(result, AreaTable) and result.kind == "counts"
    subject = "numbers of people" if counts else f"estimates of {lead.topic}"
    said = findings(lead, f"{subject} for {lead.variant}" if fit.steps else subject)
    if lead.modelled:
        ratio = _sampled(fit).pipe(lambda rows: rows["se"] / rows["direct_se"]).median()
        change = f"{1 - ratio:.0%} smaller" if ratio <= 1 else f"{ratio - 1:.0%} larger"
        said.append(f"In the typical area, the model's standard error is {change} than the direct one.")
    steps = list(fit.steps or ())
    results: list[Block] = []
    if isinstance(result, FayHerriotComparison):
        close, name = int((_gaps(result) < 2).sum()) - 1, result.criterion.upper()
        rivals = (
            f"{counted(close, 'other')} within 2 points, so the lead is slight" if close else "no close rival"
        )
        spatial = "" if fit.neighbours is None else " with neighbours"
        said.insert(
            0, f"The model with the lowest {name} is {fit.options.formula}{spatial}. It has {rivals}."
        )
        results = [Picture("The models compared", f"A lower {name} is better.", partial(_aic, result))]
        results += [Table(title, rows) for title, rows in result.overview().tables.items()]
    scale = f"On the {fit.options.transform} scale." if fit.options.transform else ""
    diagnostics: list[Block] = [
        Picture("Gain in precision", "Areas below the line gained from the model.", partial(_gain, fit)),
        Picture(
            "Residuals",
            "If the model suits the data, the first panel shows no pattern and the second follows the line.",
            partial(_residuals, fit),
        ),
    ]
    diagnostics.append(Table("Goodness of fit", _goodness(fit)))
    if fit.neighbours is not None:
        diagnostics.append(Table("Moran's I", fit.moran(), "Above its expected value, neighbours are alike."))
    return Story(
        title=None
        if isinstance(result, FayHerriotComparison)
        else f"{subject[0].upper()}{subject[1:]} by area",
        when=f"{steps[0]} to {steps[-1]}" if steps else "",
        findings=said,
        opening=results,
        results=[
            Table("Coefficients", fit.coefficients, scale),
            Table("Variance components", fit._components(), scale),
        ],
        diagnostics=diagnostics,
        methods=_methods(result),
    )


def _methods(result: Fitted) -> str:
    fit = _fit(result)
    options, spatial = fit.options, fit.neighbours is not None
    scale = f", on the {options.transform} scale," if options.transform else ""
    said = [
        f"We fitted the area-level model of Fay and Herriot (1979), {options.formula}{scale} to "
        f"{counted(int(fit.table['direct'].count()), 'direct estimate')} by {METHODS[options.method].title}."
    ]
    if spatial:
        said.append("Area effects followed a simultaneous autoregression on the row-standardised neighbours.")
    if fit.steps is not None:
        kind = "autoregressive" if "rho2" in fit.components else "independent"
        said.append(f"Each area also had {kind} effects over time (Marhuenda, Molina and Morales 2013).")
    if options.smooth_variance:
        said.append("The sampling variances were first smoothed by a function of the sample size.")
    if options.covariate_variance:
        names = " and ".join(options.covariate_variance)
        said.append(f"The fit allowed for errors of measurement in {names} (Ybarra and Lohr 2008).")
    if options.tuning:
        said.append(
            f"Huber's function with k = {options.tuning:g} bounded the influence of outliers (Warnholz 2016)."
        )
    if options.max_shift is not None:
        said.append(
            f"Each estimate was kept within {options.max_shift:g} × the standard error of its direct one."
        )
    if options.models_variances:
        said.append("The sampling variances were modelled too, by Gibbs sampling (You and Chapman 2006).")
    if options.method == "bayes":
        said.append("The variance between areas was integrated out (Rao and Molina 2015).")
    elif options.mse == "bootstrap":
        said.append(f"Mean squared errors came from {options.draws:,} parametric bootstrap samples.")
    elif options.draws:
        kind = BOOTSTRAPS[options.mse]
        said.append(
            f"Errors are the {kind} of Molina, Salvati and Pratesi (2009), from {options.draws:,} samples."
        )
    elif options.tuning or options.covariate_variance:
        method = METHODS[options.method]
        said.append(f"Errors are the {method.mse} ({method.mse_source}).")
    else:
        source = "Singh, Shukla and Kundu 2005" if spatial else METHODS[options.method].mse_source
        source = "see Rao and Molina 2015" if fit.steps is not None else source
        said.append(f"Mean squared errors are second-order approximations ({source}).")
    if options.limits == "textbook":
        said.append("Limits and tests used the normal distribution.")
    if options.transform:
        corrected = ", the estimates with a correction for bias" if options.bias_correction else ""
        said.append(f"Estimates and {options.level * 100:g}% limits were transformed back{corrected}.")
    if isinstance(result, FayHerriotComparison):
        among = "in a stepwise search" if "step" in result.table else f"of {len(result.fits)}"
        said.append(
            f"This model had the lowest {result.criterion.upper()} {among}; its errors ignore that choice."
        )
    elif isinstance(result, AreaTable) and result.kind == "counts":
        said.append("Numbers of people are the estimates times the populations, which were taken as exact.")
    elif isinstance(result, AreaTable):
        said.append(
            "The estimates were then benchmarked to a target, and the squared change added to each MSE."
        )
    return " ".join([*said, CV_RULE])
