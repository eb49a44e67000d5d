"""The methods of fitting, and the options: which go together, and which a method leaves unused."""

from dataclasses import dataclass, replace
from typing import Any

from sae_bridge.errors import InputError
from sae_bridge.notes import note

#: The method in force once a covariate has a variance.
MEASUREMENT_ERROR = "measurement-error"
_TUNING, _MAX_SHIFT = 1.345, 1.0
_BOOTSTRAP_DRAWS = 200
_GIBBS_DRAWS = 4000


@dataclass(frozen=True)
class Options:
    """The keywords of `fay_herriot`. On a fit, those that were not used are None or False."""

    formula: str
    variance: str | None
    se: str | None
    area: str | None
    method: str
    transform: str | None
    bias_correction: bool
    sample_size: str | None
    smooth_variance: bool
    neighbours_in_order: bool
    map_key: str | None
    occasion: str | None
    time_effect: str | None
    mse: str
    draws: int | None
    seed: int | None
    level: float
    limits: str
    covariate_variance: dict[str, str] | None
    tuning: float | None
    max_shift: float | None
    missing: dict[str, list[Any]] | None

    @property
    def resamples(self) -> bool:
        return self.mse in ("nonparametric", "nonparametric-corrected")

    @property
    def corrects_mse(self) -> bool:
        return self.mse in ("bootstrap-corrected", "nonparametric-corrected")

    @property
    def models_variances(self) -> bool:
        """Whether this is You and Chapman's model."""
        given = self.variance is not None or self.se is not None
        return self.method == "bayes" and self.sample_size is not None and given and not self.smooth_variance


def settle(options: Options, spatial: bool) -> Options:
    """The options in force, and a note on each one that is ignored."""
    _refuse_clashes(options, spatial)

    def ignore(keyword: str, reason: str, instead: object = None) -> Options:
        note(f"{keyword}={getattr(options, keyword)!r} was ignored: {reason}.")
        return replace(options, **{keyword: instead})  # type: ignore[arg-type]

    if options.method == "bayes" and options.mse != "analytic":
        options = ignore("mse", "Bayes gives the posterior variance", "analytic")
    if options.covariate_variance:
        options = replace(options, method=MEASUREMENT_ERROR)
        if options.mse != "analytic":
            options = ignore("mse", "with covariate_variance, the MSE is a jackknife", "analytic")
    if options.method == "robust":
        shift = _MAX_SHIFT if options.bias_correction and options.max_shift is None else options.max_shift
        options = replace(options, tuning=options.tuning or _TUNING, max_shift=shift)
        options = replace(options, bias_correction=options.bias_correction and options.transform is not None)
    for keyword in ("tuning", "max_shift"):
        if options.method != "robust" and getattr(options, keyword) is not None:
            options = ignore(keyword, "only method='robust' uses it")
    if options.bias_correction and options.transform is None:
        options = ignore("bias_correction", "there is no transform", False)
    if options.time_effect is not None and options.occasion is None:
        options = ignore("time_effect", "there is no occasion column")
    if options.map_key is not None and not spatial:
        options = ignore("map_key", "there are no neighbours")
    if options.neighbours_in_order and not spatial:
        options = ignore("neighbours_in_order", "there are no neighbours", False)
    sized = options.smooth_variance or options.transform == "arcsine" or options.method == "bayes"
    if options.sample_size is not None and not sized:
        note("sample_size does not enter this fit. It shows which areas are too small to be saved.")
        options = replace(options, sample_size=None)
    if options.mse == "analytic" and not options.models_variances:
        for keyword in ("draws", "seed"):
            if getattr(options, keyword) is not None:
                options = ignore(keyword, "this fit draws no random numbers")
        return options
    default, least = (_GIBBS_DRAWS, 1000) if options.models_variances else (_BOOTSTRAP_DRAWS, 2)
    draws, seed = options.draws or default, 1 if options.seed is None else options.seed
    if draws < least:
        raise InputError(f"draws={draws!r} must be a whole number, at least {least:,}.")
    return replace(options, draws=draws, seed=seed)


def _refuse_clashes(options: Options, spatial: bool) -> None:
    if options.variance is not None and options.se is not None:
        raise InputError("Give variance or se, not both.")
    from_size = options.transform == "arcsine" and options.sample_size is not None
    if options.variance is None and options.se is None and not from_size:
        raise InputError(
            "Name the column of sampling variances with variance=, or of standard errors with se=."
        )
    if options.smooth_variance and options.sample_size is None:
        raise InputError(
            "smooth_variance predicts each variance from the area's sample size. Give sample_size."
        )
    if options.covariate_variance and (spatial or options.occasion or options.method not in ("reml", "fh")):
        raise InputError(
            "covariate_variance has its own method of fitting, for independent areas. Leave out method, "
            "neighbours and occasion."
        )
    if options.method == "robust" and (options.resamples or options.corrects_mse):
        raise InputError(f"mse={options.mse!r} is not for the robust fit. Use 'analytic' or 'bootstrap'.")
    if options.occasion and options.resamples:
        raise InputError(
            f"mse={options.mse!r} is for one occasion. Use 'bootstrap' or 'bootstrap-corrected'."
        )
    if options.area is None and (options.occasion or (spatial and not options.neighbours_in_order)):
        link = "occasion" if options.occasion else "neighbours"
        raise InputError(f"With {link}, rows are matched by the area's name. Name that column with area=.")


@dataclass(frozen=True)
class FittingMethod:
    """It needs `spare` more estimates than coefficients. A `correlated` one takes neighbours or occasions."""

    title: str
    mse_source: str
    spare: int = 1
    correlated: bool = False
    mse: str = "analytic MSE"


METHODS = {
    "reml": FittingMethod("REML", "Prasad and Rao 1990; Datta and Lahiri 2000", correlated=True),
    "ml": FittingMethod("maximum likelihood", "Datta and Lahiri 2000", correlated=True),
    "fh": FittingMethod("the moment method", "Datta, Rao and Smith 2005"),
    "adjusted": FittingMethod("adjusted REML", "see Rao and Molina 2015", spare=3),
    "bayes": FittingMethod("hierarchical Bayes", "Rao and Molina 2015", spare=5, mse="posterior variance"),
    "robust": FittingMethod(
        "robust ML", "Chambers, Chandra and Tzavidis 2011", spare=2, mse="pseudo-linear MSE"
    ),
    MEASUREMENT_ERROR: FittingMethod(
        "modified least squares", "Jiang, Lahiri and Wan 2002", spare=3, mse="jackknife MSE"
    ),
}
BOOTSTRAPS = {
    "bootstrap": "bootstrap MSE",
    "bootstrap-corrected": "bias-corrected bootstrap MSE",
    "nonparametric": "non-parametric bootstrap MSE",
    "nonparametric-corrected": "bias-corrected non-parametric bootstrap MSE",
}
