"""The options of a fit: which go together, and which the chosen method leaves unused."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from sae_bridge.errors import InputError, check_choice, check_level

METHODS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "fh": "the moment method",
    "adjusted": "adjusted REML",
    "bayes": "hierarchical Bayes",
}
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
    map_key: str | None
    occasion: str | None
    time_effect: str | None
    mse: str
    draws: int | None
    seed: int | None
    level: float

    @property
    def models_variances(self) -> bool:
        """Whether this is You and Chapman's model."""
        given = self.variance is not None or self.se is not None
        return self.method == "bayes" and self.sample_size is not None and given and not self.smooth_variance


def settle(options: Options, spatial: bool) -> tuple[Options, list[str]]:
    """The options in force, and a note on each one that is ignored."""
    _refuse_clashes(options, spatial)
    notes = []

    def ignore(keyword: str, reason: str, instead: object = None) -> Options:
        notes.append(f"{keyword}={getattr(options, keyword)!r} was ignored: {reason}.")
        return replace(options, **{keyword: instead})  # type: ignore[arg-type]

    if options.method == "bayes" and options.mse == "bootstrap":
        options = ignore("mse", "Bayes gives the posterior variance", "analytic")
    if options.bias_correction and options.transform is None:
        options = ignore("bias_correction", "there is no transform", False)
    if options.time_effect is not None and options.occasion is None:
        options = ignore("time_effect", "there is no occasion column")
    if options.map_key is not None and not spatial:
        options = ignore("map_key", "there are no neighbours")
    sized = options.smooth_variance or options.transform == "arcsine" or options.method == "bayes"
    if options.sample_size is not None and not sized:
        options = ignore("sample_size", "only Bayes, the arcsine and smooth_variance use it")
    if options.mse != "bootstrap" and not options.models_variances:
        for keyword in ("draws", "seed"):
            if getattr(options, keyword) is not None:
                options = ignore(keyword, "this fit draws no random numbers")
        return options, notes
    default, least = (_GIBBS_DRAWS, 1000) if options.models_variances else (_BOOTSTRAP_DRAWS, 2)
    draws = _whole("draws", default if options.draws is None else options.draws, least)
    seed = _whole("seed", 1 if options.seed is None else options.seed, 0)
    return replace(options, draws=draws, seed=seed), notes


def _whole(keyword: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{keyword}={value!r} must be a whole number, at least {least:,}.")
    return int(value)


def _refuse_clashes(options: Options, spatial: bool) -> None:
    check_choice("method", options.method, METHODS)
    check_choice("mse", options.mse, ("analytic", "bootstrap"))
    check_level(options.level)
    if options.transform is not None:
        check_choice("transform", options.transform, ("logit", "log", "arcsine"))
    if options.time_effect is not None:
        check_choice("time_effect", options.time_effect, ("ar1", "independent"))
    for keyword in ("variance", "se", "area", "sample_size", "map_key", "occasion"):
        if not isinstance(value := getattr(options, keyword), str | None):
            raise InputError(f"{keyword}= takes the name of a column, not a {type(value).__name__}.")
    for keyword in ("bias_correction", "smooth_variance"):
        if not isinstance(value := getattr(options, keyword), bool | np.bool_):
            raise InputError(f"{keyword}={value!r} must be True or False.")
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
    if spatial or options.occasion is not None:
        link = "neighbours" if spatial else "occasion"
        if options.area is None:
            raise InputError(
                f"With {link}, rows are matched by the area's name. Name that column with area=."
            )
        if options.method not in ("reml", "ml"):
            raise InputError(
                f"method={options.method!r} is for independent areas. With {link}, use 'reml' or 'ml'."
            )
