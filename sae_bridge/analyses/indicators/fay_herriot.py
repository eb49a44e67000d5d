"""`method="fay-herriot"`: from records to an area-level model (Gutreuter et al. 2019)."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sae_bridge.analyses.fay_herriot.api import fay_herriot
from sae_bridge.analyses.fay_herriot.notes import Advice
from sae_bridge.analyses.fay_herriot.results import FayHerriotFit
from sae_bridge.analyses.indicators.options import VariableOptions
from sae_bridge.errors import InputError
from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.flags import CLIPPED
from sae_bridge.estimators.methods import Method
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.notes import doubt, is_about, reworded
from sae_bridge.numeric.arrays import Floats

# The working estimates have settled when no area moves by this many standard errors.
_SETTLED, _MOST_ROUNDS = 1e-4, 30
# Beyond this logit, the variance of a proportion would pass for a rounding error.
_LARGEST_LOGIT = 11.0
# REML is trusted where σ² is so many standard errors above 0.
_CLEARLY_POSITIVE = 3
_BY_BAYES = (
    f"REML's variance between areas is under {_CLEARLY_POSITIVE} times its standard error, so its intervals "
    "would be too short. The model was fitted by Bayes instead. fit_method='reml' overrides this."
)
_HOW_HERE = {
    Advice.BAYES: "In estimate, that is fit_method='bayes'.",
    Advice.BIAS_CORRECTION: "That is an option of fay_herriot, which can fit .fit.data again.",
}
# A census has no sampling error, but the model needs some.
_LEAST_SHARE = 1e-9


def fitted(moments: Moments, method: Method, options: VariableOptions) -> Estimates:
    occasions = moments.occasions
    fits, notes = zip(*(_chosen(occasions, options, draw) for draw in range(occasions.draws)), strict=True)
    value, se, lower, upper = (
        np.array([fit.table[name] for fit in fits]) for name in ("estimate", "se", "lower", "upper")
    )
    (value, clipped), (lower, _), (upper, _) = map(moments.scale.clipped, (value, lower, upper))
    direct = occasions.newer.area.direct
    se_design = np.where(np.isnan(direct.value), np.nan, np.sqrt(direct.variance))
    details = {"gamma": np.array([fit.table["gamma"] for fit in fits])}
    return Estimates(
        value,
        se,
        lower,
        upper,
        se_design,
        details,
        {CLIPPED: clipped},
        fit=fits[0],
        own_notes=(*notes[0], *_fit_notes(fits[0], options)),
    )


def _fit_notes(fit: FayHerriotFit, options: VariableOptions) -> list[str]:
    """The fit's notes, with advice that `estimate` can follow."""
    notes, skew = [], _skew_notes(fit, options)
    for note in fit.notes:
        if not is_about(note, Advice.SMOOTH_VARIANCE):
            how = [text for topic, text in _HOW_HERE.items() if is_about(note, topic)]
            notes.append(reworded(note, " ".join([note, *how])))
        # Under a transform, the working values' variances follow the estimates by design, with no such bias.
        elif not (options.transform or skew):
            measure = options.measures[0]
            remedy = "Compare with method='direct'" if measure.signed else "Give transform='log'"
            text = (
                "The sampling variances move with the estimates, which pulls all the Fay–Herriot estimates "
                "one way. " + ("Give transform='logit'." if measure.scale.bounded else f"{remedy}.")
            )
            notes.append(doubt(text))
    return [*notes, *skew]


def _skew_notes(fit: FayHerriotFit, options: VariableOptions) -> list[str]:
    """A skewed amount's variance grows with its mean, so high estimates are shrunk most, and all too low."""
    measure, model = options.measures[0], fit.model_scale.dropna(subset="direct")
    if options.transform or measure.scale.bounded or measure.signed:
        return []
    psi, total = model["variance"], model["variance"] + model["effect_variance"]
    shift = (model["estimate"] - model["direct"]).mean()
    # The standard error of that mean, were the variances unrelated to the estimates.
    se = np.sqrt(((psi - np.average(psi, weights=1 / total)) ** 2 / total).sum()) / len(model)
    if -shift <= max(3 * se, np.sqrt(model["mse"]).mean() / 10):
        return []
    text = (
        f"The Fay–Herriot estimates average {-shift / model['direct'].mean():.1%} less than the direct ones, "
        f"as the variance of {measure.name} grows with its mean. They are probably too low, most of all in "
        "the highest areas. Give transform='log'."
    )
    return [doubt(text)]


def _chosen(occasions: Occasions, options: VariableOptions, draw: int) -> tuple[FayHerriotFit, list[str]]:
    """By default REML, but Bayes where σ² is poorly known, as REML's intervals are then short."""
    fit = _fit(occasions, options, options.fit_method or "reml", draw)
    if options.fit_method is None and occasions.geography.neighbours is None:
        information = ((fit.sigma2 + fit.model_scale["variance"]) ** -2.0).sum() / 2
        if fit.sigma2 * np.sqrt(information) < _CLEARLY_POSITIVE:
            with suppress(InputError):  # Bayes needs a few more areas.
                return _fit(occasions, options, "bayes", draw), [_BY_BAYES]
    return fit, []


def _fit(occasions: Occasions, options: VariableOptions, method: str, draw: int) -> FayHerriotFit:
    """Each round linearises the direct estimates at the last round's EBLUPs (Breslow and Clayton 1993).

    So a variance never depends on its own area's noise, and an area with no case needs no correction.
    """
    geography, scale, newer = occasions.geography, occasions.measure.scale, occasions.newer
    direct, whole = newer.area.direct.value[draw], newer.whole.direct
    largest = (scale.largest_variance(whole) / scale.variance_function(scale.centre(whole)))[draw]
    if not whole.spread[draw, 0] > 0:
        raise InputError(
            f"{occasions.measure.name} is the same in every record, so there is no model to fit."
        )
    unit = np.maximum(newer.area.model_unit[draw], _LEAST_SHARE * largest)

    # No covariate may take the name of another column.
    names = [
        f"{name} " if name in ("area", "direct", "variance", "size") else name
        for name in geography.covariate_names
    ]
    table = pd.DataFrame(geography.covariates, range(geography.areas), names).assign(area=geography.names)
    formula = "direct ~ " + (
        " + ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"
    )
    given: dict[str, Any] = {"area": "area", "method": method, "level": options.level}
    if geography.neighbours is not None:
        links = geography.neighbours.nonzero()
        given["neighbours"] = pd.DataFrame(
            np.array(geography.names, object)[np.transpose(links)], columns=["area", "neighbour"]
        )
    # The covariates were checked as they were read, and the rest is computed.
    given["missing"] = {name: [] for name in [*names, "direct"]}
    if options.transform == "arcsine":
        table = table.assign(direct=direct, size=1 / unit)
        return fay_herriot(formula, table, transform="arcsine", sample_size="size", **given)

    at = np.full(geography.areas, scale.centre(whole)[draw])
    for _ in range(_MOST_ROUNDS if scale.bounded or options.transform else 1):
        table["direct"], table["variance"] = _working(
            direct, scale.variance_function(at) * unit, at, options.transform
        )
        fit = fay_herriot(formula, table, variance="variance", transform=options.transform, **given)  # type: ignore[arg-type]
        found = fit.table
        last, at = at, found["estimate"].to_numpy()
        if scale.bounded:
            # Half a case in the whole sample is as near to 0 or 1 as the data can tell.
            at = np.clip(at, 0.5 / whole.kish[draw], 1 - 0.5 / whole.kish[draw])
        if (np.abs(at - last) < _SETTLED * found["se"]).all():
            break
    return fit


def _working(direct: Floats, variance: Floats, at: Floats, transform: str | None) -> tuple[Floats, Floats]:
    """The estimate whose transform is g(at) + g′(at)·(direct − at), and the variance that gives g′(at)²·v."""
    if transform is None:
        return direct, variance
    if transform == "log":
        ratio = np.exp(np.minimum((direct - at) / at, _LARGEST_LOGIT))
        return at * ratio, variance * ratio**2
    slope, start = at * (1 - at), logit(at)
    reach = np.minimum(start, 0) - _LARGEST_LOGIT, np.maximum(start, 0) + _LARGEST_LOGIT
    value = expit(np.clip(start + (direct - at) / slope, *reach))
    return value, variance * (value * (1 - value) / slope) ** 2
