"""Direct estimates and their sampling variances: checked, smoothed, and taken to the model's scale."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.analyses.fay_herriot.transforms import TRANSFORMS
from sae_bridge.errors import InputError
from sae_bridge.files.tables import Table, numbers
from sae_bridge.notes import note

_NO_VARIANCE = 1e-12
_GIVE_OR_EMPTY = "Give it; or empty the estimate too, so that the area is predicted as unsampled."
# Words of a column's name, and what they say that it holds.
_HOLDS = {
    "standard errors": r"se|sd|std ?err(or)?|(standard|std) (errors?|dev(iation)?)",
    "variances": r"var|variances?|vardir|mse",
    "coefficients of variation": r"cv|rse",
}
_STEEPEST, _FLATTEST = -2.0, 0.0
# How many standard errors from −1 the fitted power must lie before it is used at all.
_EVIDENCE = 3


@dataclass(frozen=True)
class DirectEstimates:
    """`estimate` and `se` are on the original scale, `y` and `psi` on the model's; NaN if unsampled."""

    estimate: np.ndarray
    se: np.ndarray
    y: np.ndarray
    psi: np.ndarray
    size: np.ndarray
    from_size: np.ndarray


def read_direct(
    table: Table, response: str, options: Options, rows: Rows, withheld: np.ndarray | None
) -> DirectEstimates:
    """The `withheld` rows are read as unsampled."""
    estimate = numbers(table, response, checked=True)
    if withheld is not None:
        estimate[withheld] = np.nan
    sampled = ~np.isnan(estimate)
    if not sampled.any():
        raise InputError(
            f"Column {response!r} holds no direct estimate. Name the column of estimates left of ~."
        )
    _check_range(estimate, options.transform, rows)
    size = _sizes(table, options, rows, sampled)
    variance = _variances(table, options, rows, estimate)
    _refuse_misnamed(options)
    transform = TRANSFORMS[options.transform]
    with np.errstate(all="ignore"):
        psi = transform.variance(estimate, variance)
    from_size = sampled & ~((psi > 0) & (psi < np.inf))
    if options.smooth_variance and (options.variance or options.se):
        # Among proportions, an area with no cases has truly seen a variance of 0. Other zeros are gaps.
        bounded = options.transform is None and not ((estimate < 0) | (estimate > 1)).any()
        uniform = bounded & ((estimate == 0) | (estimate == 1))
        psi, formula = smoothed_variances(np.where(from_size & ~uniform, np.nan, psi), size)
        note(f"The sampling variances were smoothed, on the model's scale, to {formula}.")
    elif options.transform == "arcsine" and options.sample_size is not None:
        psi = np.where(from_size, 1 / (4 * size), psi)
    else:
        rows.refuse(
            from_size,
            "The sampling variance is 0"
            + (", or the estimate is 0 or 1," if options.transform == "arcsine" else ""),
            "Such an estimate would count as exact, when it mostly means one cluster or no cases. Give "
            "sample_size with smooth_variance=True or with transform='arcsine'; or empty the estimate, so "
            "that the area is predicted as unsampled.",
        )
    if options.variance is None and options.se is None:
        note("With no variance column, each variance on the arcsine scale is 1/(4·sample size).")
        variance, from_size = estimate * (1 - estimate) / size, np.zeros_like(from_size)
    elif from_size.any():
        note(f"With no usable variance, one was made from the sample size for {rows.named(from_size)}.")
    return DirectEstimates(estimate, np.sqrt(variance), transform.forward(estimate), psi, size, from_size)


def _refuse_misnamed(options: Options) -> None:
    """Refuse a column whose name says that it holds another measure of error, and only that."""
    name, taken = (options.se, "standard errors") if options.se else (options.variance, "variances")
    words = re.sub(r"[_.\s]+", " ", str(name).casefold())
    said = [held for held, pattern in _HOLDS.items() if re.search(rf"\b({pattern})\b", words)]
    squared = options.variance and re.search(r"(?<!\d)2(?!\d)|²|sq", words)
    if len(said) == 1 and said != [taken] and not squared and not re.search("root|sqrt", words):
        raise InputError(
            f"Column {name!r} is given as {taken}, but is named like {said[0]}. Give standard errors as se=, "
            "and their squares as variance=. A coefficient of variation times the estimate is the standard "
            f"error. If the column does hold {taken}, rename it."
        )


def _check_range(estimate: np.ndarray, transform: str | None, rows: Rows) -> None:
    rows.refuse(
        np.abs(estimate) > 1e100, "The direct estimate is beyond 1e100", "Correct it, or change the unit."
    )
    if transform is None:
        return
    rows.refuse(
        estimate < 0, "The direct estimate is negative", f"It has no {transform}: fit without a transform."
    )
    if transform != "log":
        rows.refuse(
            estimate > 1,
            f"The {transform} needs proportions, but the direct estimate is above 1",
            "If these are percentages, divide them and their standard errors by 100 (variances by 10,000).",
        )
    if transform != "arcsine":
        rows.refuse(
            (estimate == 0) | ((estimate == 1) & (transform == "logit")),
            f"The direct estimate is {'0 or 1' if transform == 'logit' else '0'}, which has no {transform},",
            "Use transform='arcsine' with sample_size, or no transform with smooth_variance=True. Leaving "
            "such areas out would bias the rest.",
        )


def _sizes(table: Table, options: Options, rows: Rows, sampled: np.ndarray) -> np.ndarray:
    if options.sample_size is None:
        return np.full(len(sampled), np.nan)
    size = numbers(table, options.sample_size, "sample_size", checked=True)
    rows.refuse(sampled & ~(size > 0), "The sample size is missing or not positive", _GIVE_OR_EMPTY)
    if options.models_variances:
        rows.refuse(
            sampled & (size < 2),
            "The sample size is under 2",
            "A variance cannot be estimated from that. Use smooth_variance=True, or leave out sample_size.",
        )
    return np.where(sampled, size, np.nan)


def _variances(table: Table, options: Options, rows: Rows, estimate: np.ndarray) -> np.ndarray:
    """On the original scale. Rounding error, as a survey package leaves with one cluster, becomes 0."""
    sampled = ~np.isnan(estimate)
    keyword, name = ("variance", options.variance) if options.se is None else ("se", options.se)
    if name is None:
        return np.where(sampled, 0, np.nan)
    word = "sampling variance" if options.se is None else "standard error"
    given = numbers(table, name, keyword, checked=True)
    rows.refuse(given < 0, f"The {word} {name!r} is negative", "Correct it.")
    given[~sampled] = np.nan
    rows.refuse(
        sampled & np.isnan(given),
        f"There is a direct estimate but no {word} in {name!r}",
        _GIVE_OR_EMPTY,
    )
    rows.refuse(given > 1e150, f"The {word} is beyond 1e150", "Correct it, or change the unit.")
    variance = given if options.se is None else given**2
    variance[variance <= (_NO_VARIANCE * estimate) ** 2] = 0
    if (variance > 0).any():
        variance[variance < _NO_VARIANCE * np.median(variance[variance > 0])] = 0
    return variance


def smoothed_variances(psi: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's ψ from its sample size, by the generalised variance function ψ = c·n^b; and that formula.

    A variance from n units is about ψ·χ²/(n − 1), so this is a gamma regression with weights n − 1. With
    b = −1, c is the pooled variance of a unit. Rows whose `psi` is missing are not fitted.
    """
    known = ~np.isnan(psi)
    if (psi > 0).sum() < 3:
        raise InputError("smooth_variance needs at least 3 areas with a positive variance to learn from.")
    freedom = np.maximum(size - 1, size / 10)[known]
    weight = freedom / freedom.sum()
    centre = weight @ np.log(size[known])
    logs = np.log(size) - centre
    power = _power(psi[known], logs[known], weight)
    factor = weight @ (psi[known] * np.exp(-power * logs[known]))
    return factor * np.exp(power * logs), f"{factor:.4g}·(n/{np.exp(centre):.4g})^{power:.3f}"


def _power(psi: np.ndarray, logs: np.ndarray, weight: np.ndarray) -> float:
    """b, shrunk towards −1 by its own standard error. `logs` are the centred logarithms of n."""
    if np.ptp(logs) < 1e-9:
        return -1.0

    def residuals(power: float) -> np.ndarray:
        ratio = psi * np.exp(-power * logs)
        return ratio / (weight @ ratio) - 1

    def score(power: float) -> float:
        return float((weight * logs) @ residuals(power))

    if score(_STEEPEST) <= 0 or score(_FLATTEST) >= 0:
        power = _STEEPEST if score(_STEEPEST) <= 0 else _FLATTEST
    else:
        power = brentq(score, _STEEPEST, _FLATTEST, xtol=1e-14)
    # The sandwich variance HC3 (MacKinnon and White 1985), as a few large areas hold most of the weight.
    information = weight @ logs**2
    leverage = weight * (1 + logs**2 / information)
    terms = weight * logs * residuals(power) / np.maximum(1 - leverage, 1e-6)
    noise, gap = _EVIDENCE**2 * (terms @ terms) / information**2, power + 1
    return -1.0 if gap**2 <= noise else float(power - noise / gap)
