"""The keywords of the Fay–Herriot family."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from sae_bridge.errors import InputError
from sae_bridge.options.option import (
    REQUIRED,
    Choice,
    Column,
    Kind,
    Number,
    Option,
    Role,
    Text,
    Truth,
    table_of_areas,
)
from sae_bridge.options.shared import DRAWS, LEVEL, LIMITS, MISSING, NEIGHBOURS, SEED, SELF

Method = Literal["reml", "ml", "fh", "adjusted", "bayes", "robust"]
Transform = Literal["logit", "log", "arcsine"]
TimeEffect = Literal["ar1", "independent"]
Mse = Literal["analytic", "bootstrap", "bootstrap-corrected", "nonparametric", "nonparametric-corrected"]
Benchmarking = Literal["ratio", "difference", "mse"]
Criterion = Literal["aic", "bic", "kic"]
Stepwise = Literal["backward", "forward", "both"]


class _ColumnOfEach(Kind):
    """A dict from covariates to columns, which a flag gives as x=vx,z=vz."""

    metavar = "X=COLUMN"

    def check(self, keyword: str, value: Any) -> Any:
        if not isinstance(value, Mapping) or not all(
            isinstance(s, str) for pair in value.items() for s in pair
        ):
            raise InputError(
                f"{keyword} gives each covariate the column of its variances, as in {{'x': 'vx'}}, or on the "
                "command line x=vx."
            )
        return dict(value) or None

    def parse(self, text: str) -> Any:
        pairs = [[side.strip() for side in pair.split("=")] for pair in text.split(",")]
        return dict(pairs) if all(len(pair) == 2 for pair in pairs) else text


_FIT = {
    "data": table_of_areas(
        default=REQUIRED,
        doc="A row for each area, or each area and occasion: a path, a pandas, Polars or Arrow table, or "
        "a dict of columns. A row with no direct estimate is predicted.",
    ),
    "variance": Option(
        Column(),
        None,
        "The sampling variances.",
        doc="The column of sampling variances, on the estimates' own scale whatever the `transform`.",
    ),
    "se": Option(Column(), None, "The standard errors, instead of --variance."),
    "area": Option(Column(), None, "The areas' names."),
    "method": Option(
        Choice(get_args(Method)),
        "reml",
        "Models are compared by ml.",
        doc="How the variance between areas is estimated.",
    ),
    "transform": Option(Choice(get_args(Transform)), None, "The scale of the fit."),
    "bias_correction": Option(Truth(), False, "Correct the bias of transforming back, and of robust."),
    "sample_size": Option(Column(), None, "Sample sizes, for --smooth-variance, the arcsine or bayes."),
    "smooth_variance": Option(Truth(), False, "Replace each variance by one predicted from the sample size."),
    **NEIGHBOURS,
    "neighbours_in_order": Option(Truth(), False, "The matrix has no names, and follows the table's areas."),
    "occasion": Option(Column(), None, "The time of each row, for a space-time model."),
    "time_effect": Option(Choice(get_args(TimeEffect)), None, "By default, ar1."),
    "mse": Option(Choice(get_args(Mse)), "analytic", "How the MSE is found."),
    "draws": DRAWS.but(default=None, help="Bootstrap samples (200), or Gibbs draws (4,000)."),
    "seed": SEED.but(default=None, help="The seed of those draws (1)."),
    "level": LEVEL,
    "limits": LIMITS.but(help="'textbook' gives estimate +/- z * se and z tests, whatever the method."),
    "covariate_variance": Option(
        _ColumnOfEach(),
        None,
        "Covariates measured with error, and their variances: x=vx,z=vz.",
        doc="For covariates measured with error, the column of each one's variances: {'x': 'vx'}.",
    ),
    "missing": MISSING,
    "tuning": Option(Number(0.5, 100), None, "Huber's constant, for robust (1.345)."),
    "max_shift": Option(
        Number(0), None, "For robust: the most standard errors that an estimate may lie from the direct one."
    ),
}
_BY_AREA = Option(Kind(), role=Role.AREAS)
_POPULATION = _BY_AREA.but(
    default=REQUIRED, doc="Each area's population: a column of the data, or a table or dict by area."
)

OPTIONS = {
    "fay_herriot": {
        "formula": Option(
            Text("a formula"),
            REQUIRED,
            doc="The direct estimates and their covariates, as in 'y ~ x + factor(g)'.",
        ),
        **_FIT,
    },
    "compare_fay_herriot": {
        "formulas": Option(
            Kind(),
            REQUIRED,
            doc="A list of formulas, or a dict of them by name. With `stepwise`, one formula.",
        ),
        **_FIT,
        "criterion": Option(Choice(get_args(Criterion)), "aic", "What ranks several models."),
        "stepwise": Option(Choice(get_args(Stepwise)), None, "Select among the terms of one formula."),
    },
    ".benchmark": {
        **SELF,
        "population": _POPULATION,
        "mean": _BY_AREA.but(
            doc="The weighted mean to meet: a number, a column, or a dict by group. By default, that of the "
            "direct estimates."
        ),
        "total": _BY_AREA.but(doc="The total to meet, in place of `mean`."),
        "by": Option(Column(), doc="A column of groups, such as regions, each with its own target."),
        "method": Option(
            Choice(get_args(Benchmarking)), "ratio", doc="How the gap is shared among the areas."
        ),
    },
    ".counts": {**SELF, "population": _POPULATION},
}
