"""The flags of a fit's rows, and its notes. The doubtful notes are also warnings."""

from enum import Enum, auto

import numpy as np
import pandas as pd
from scipy.special import chdtr

from sae_bridge.analyses.fay_herriot.direct import DirectEstimates
from sae_bridge.analyses.fay_herriot.estimates import standardised_residuals
from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.flags import Flag
from sae_bridge.notes import doubt, note
from sae_bridge.numeric.variance_search import RHO_LIMIT

UNSAMPLED = Flag("unsampled")
ISLAND = Flag("island")
VARIANCE_FROM_SIZE = Flag("variance-from-size")
MSE_GUARDED = Flag("mse-guarded")
CLIPPED = Flag("clipped")
OUTLIER = Flag("outlier")


class Advice(Enum):
    """The notes that advise an option of `fay_herriot`, which a function that calls it may lack."""

    BAYES = auto()
    BIAS_CORRECTION = auto()
    SMOOTH_VARIANCE = auto()


_FLAG_NOTES = {
    UNSAMPLED: "With no direct estimate, the model alone predicts {}.",
    MSE_GUARDED: "The second-order MSE is unreliable near a boundary, so a simpler one is given for {}.",
    CLIPPED: "The estimate fell outside 0 to 1, and was cut, for {}.",
}


def on_flags(flags: dict[Flag, np.ndarray], rows: Rows, options: Options) -> None:
    for flag, text in _FLAG_NOTES.items():
        if flags[flag].any():
            note(text.format(rows.named(flags[flag])))
    if flags[OUTLIER].any():
        remark = f"The robust fit finds outliers: {rows.named(flags[OUTLIER])}."
        if options.max_shift is None:
            remark = doubt(
                f"{remark} If they truly differ, their own estimates may be far off and their errors too "
                "small. bias_correction=True keeps them near their direct estimates.",
                Advice.BIAS_CORRECTION,
            )
        note(remark)


def on_components(components: dict[str, float], near_zero: bool, options: Options) -> None:
    independent = ", without neighbours," if "rho" in components else ""
    remedy = f"method='bayes'{independent} allows for that uncertainty."
    if options.occasion:
        remedy = "Compare with method='bayes' on each occasion."
    elif options.covariate_variance:
        remedy = "Compare with method='bayes', which takes the covariates as exact."
    for variance, rho in (("sigma2", "rho"), ("sigma21", "rho1"), ("sigma22", "rho2")):
        if components.get(variance) == 0:
            remark = f"{variance} is estimated as 0, its boundary"
            remark += f", so {rho} has no effect and is given as 0." if rho in components else "."
            if variance == "sigma2" and not options.covariate_variance:
                near_zero = False
                bootstrap = "" if options.mse == "analytic" else ", the more so by bootstrap"
                remark = doubt(
                    f"{remark} Every estimate is then the regression's alone, and its interval may be too "
                    f"narrow{bootstrap}. {remedy}",
                    Advice.BAYES,
                )
            note(remark)
        elif abs(components.get(rho, 0)) == RHO_LIMIT:
            note(
                doubt(
                    f"{rho} is at its limit, {components[rho]}: the likelihood has no peak inside the range. "
                    "Don't interpret it, and compare the model without it."
                )
            )
    if near_zero:
        note(
            doubt(
                "The variance between areas is near 0: these data cannot tell it from 0. The estimates are "
                f"then mostly the regression's, and the intervals may be too narrow. {remedy}",
                Advice.BAYES,
            )
        )


def on_range(direct: DirectEstimates, rows: Rows, table: dict[str, np.ndarray], options: Options) -> None:
    if options.transform is not None or np.nanmin(direct.estimate) < 0:
        return
    proportions = np.nanmax(direct.estimate) <= 1
    outside = (table["lower"] < 0) | ((table["upper"] > 1) & proportions)
    if not outside.any():
        return
    bounds, remedy = ("outside 0 to 1", "logit") if proportions else ("below 0", "log")
    note(f"The limits go {bounds} for {rows.named(outside)}. If that cannot be, use transform='{remedy}'.")


def on_moving_variances(model: dict[str, np.ndarray], options: Options) -> None:
    """Variances that follow the residuals give one side more weight, and so pull all estimates that way."""
    sampled = ~np.isnan(model["direct"])
    if options.smooth_variance or not (options.variance or options.se) or sampled.sum() < 8:
        return
    shift = np.mean((model["estimate"] - model["direct"])[sampled])
    if abs(shift) < np.mean(np.sqrt(model["mse"][sampled])) / 3:
        return
    residual, logs = standardised_residuals(model)[sampled], np.log(model["variance"][sampled])
    if min(residual.std(), logs.std()) < 1e-8:
        return
    r = np.corrcoef(residual, logs)[0, 1]
    if r * shift > 0 or abs(r) < 0.3 or r**2 * (len(logs) - 2) < 3**2 * (1 - r**2):
        return
    side = "low" if shift < 0 else "high"
    note(
        doubt(
            f"The sampling variances move with the estimates (a correlation of {r:.2f} between their logs "
            f"and the residuals), as those of rare proportions and skewed amounts do. So {side} direct "
            f"estimates get the most weight, and the results may be too {side}: on average they differ from "
            f"the direct ones by {shift:+.4g}{', transformed' if options.transform else ''}. Use "
            f"smooth_variance=True with sample_size{', and no transform' if options.transform else ''}.",
            Advice.SMOOTH_VARIANCE,
        )
    )


def on_occasions(model: dict[str, np.ndarray], rows: Rows, steps: dict[object, int] | None) -> None:
    """Shared errors cancel between occasions, so that estimates change less than their variances allow."""
    if steps is None or rows.occasion is None:
        return
    area, when = pd.factorize(rows.area)[0], pd.Index(list(steps)).get_indexer(pd.Index(rows.occasion))
    order = np.lexsort((when, area))
    order = order[~np.isnan(model["direct"][order])]
    residual, psi = (model["direct"] - model["synthetic"])[order], model["variance"][order]
    changes = (np.diff(residual) ** 2 / (psi[1:] + psi[:-1]))[np.diff(area[order]) == 0]
    # Successive changes share an occasion, which leaves about two thirds of the degrees of freedom.
    freedom = 2 * len(changes) / 3
    advice = (
        "The model takes the sampling errors of different occasions as independent. With a panel, revisited "
        "clusters or overlapping periods they are not, and the intervals are too narrow: then fit each "
        "occasion alone."
    )
    if chdtr(freedom, freedom * changes.mean()) > 0.01:
        note(advice)
        return
    note(
        doubt(
            f"The direct estimates change between occasions by only {changes.mean():.0%} of what their "
            f"variances imply, so the occasions seem to share sampling errors. {advice}"
        )
    )


def on_method(options: Options) -> None:
    if options.models_variances:
        note(
            "The sampling variances are modelled as estimates on sample size − 1 degrees of freedom (You and "
            f"Chapman), by {options.draws:,} Gibbs draws with seed {options.seed}."
        )
        return
    if not options.draws:
        return
    remark = f"The MSEs are from {options.draws:,} bootstrap samples with seed {options.seed}."
    error = f" Each has a Monte Carlo error of about {(2 / options.draws) ** 0.5:.0%}."
    note(remark if options.corrects_mse else remark + error)
