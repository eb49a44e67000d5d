"""The keywords of `estimate`."""

from typing import Literal, get_args

from sae_bridge.analyses.fay_herriot.keywords import Method
from sae_bridge.options.estimators import BY_AREA
from sae_bridge.options.option import (
    REQUIRED,
    Choice,
    Column,
    ExpressionText,
    Number,
    Option,
    microdata,
    table_of_areas,
)
from sae_bridge.options.shared import COVARIATES

Statistic = Literal["mean", "proportion", "ratio", "total"]
OfDistribution = Literal["median", "quantile", "gini"]
Unknown = Literal["no", "drop"]
Transform = Literal["logit", "log", "arcsine", "none"]

_EXPRESSION = ExpressionText()

ESTIMATE = {
    "survey": microdata(doc="What `read_survey` gave, or two of them with the older first."),
    "outcome": Option(_EXPRESSION, REQUIRED, "A column, or an expression such as 'hw70 < -200'."),
    "statistic": Option(Choice(get_args(Statistic)), "mean", "The mean of a 0/1 outcome is a proportion."),
    "per": Option(_EXPRESSION, None, "The denominator of a ratio."),
    "where": Option(_EXPRESSION, None, "A condition that marks the subpopulation."),
    "unknown": Option(
        Choice(get_args(Unknown)), None, "Whether a missing answer counts as no (or 0), or is left out."
    ),
    **BY_AREA,
    "method": BY_AREA["method"].but(
        help="direct (the default for one file), synthetic, composite, smoothed, fay-herriot, greg, "
        "horvitz-thompson, post-stratified-synthetic, sample-size-dependent, or a two-survey method.",
        doc="Any of `mortality`'s, such as 'direct' (the default for one survey) or 'smoothed'; 'fay-"
        "herriot'; 'greg'; or, with `sizes`, 'horvitz-thompson', 'post-stratified-synthetic' and 'sample-"
        "size-dependent'.",
    ),
    "variance_method": BY_AREA["variance_method"].but(help="How se_design is found."),
    "covariates": COVARIATES.but(help="For a model: a row to each area. Every column is used."),
    "sizes": BY_AREA["sizes"].but(
        help="Each area's population, in all or with a column for each post-stratum."
    ),
    "transform": Option(
        Choice(get_args(Transform)), None, "For fay-herriot. By default, logit for a proportion, else none."
    ),
    "fit_method": Option(
        Choice(get_args(Method)), None, "For fay-herriot. By default, reml, or bayes where that is safer."
    ),
    "delta": Option(
        Number(0, strict=True),
        1,
        "For sample-size-dependent: a larger value leans more on the synthetic part.",
    ),
}

# A study takes the rows above, and none of these.
_FURTHER = {
    "outcome": ESTIMATE["outcome"].but(
        several=True,
        help="A column, or an expression such as 'hw70 < -200'. Repeat the flag for several.",
        doc="A column, an expression such as 'hw70 < -200', or a list of them. A column of categories gives "
        "the share of each.",
    ),
    "statistic": ESTIMATE["statistic"].but(kind=Choice((*get_args(Statistic), *get_args(OfDistribution)))),
    "q": Option(Number(0, 1, strict=True), None, "For a quantile: the share below it, such as 0.9."),
    "predictors": Option(Column(), None, "For greg: columns of numbers, or of yes and no.", several=True),
    "means": table_of_areas("For greg: a row for each area, with the true mean of each predictor."),
    "by": ESTIMATE["by"].but(
        several=True,
        help="Give a row for each area and each group of this column, or of several crossed, and the gaps.",
    ),
}

OPTIONS = {"estimate": ESTIMATE | _FURTHER}
