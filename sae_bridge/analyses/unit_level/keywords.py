"""The keywords of the nested-error model."""

from typing import Any, Literal, get_args

from sae_bridge.options.option import (
    REQUIRED,
    Choice,
    Column,
    Number,
    Option,
    Text,
    Truth,
    microdata,
    table_of_areas,
)
from sae_bridge.options.shared import DRAWS, LEVEL, MISSING, MOST_DRAWS, SEED

Method = Literal["reml", "ml"]
Transform = Literal["log", "box-cox"]
Indicator = Literal["mean", "poverty-rate", "poverty-gap"]


class _ChoiceOrFunction(Choice):
    def check(self, keyword: str, value: Any) -> Any:
        return value if callable(value) else super().check(keyword, value)


OPTIONS = {
    "nested_error": {
        "formula": Option(Text("a formula"), REQUIRED, "Such as 'income ~ age + factor(education)'."),
        "data": microdata(
            doc="A row for each sampled unit: a `Survey`, a path, a pandas, Polars or Arrow table, or a dict "
            "of columns."
        ),
        "area": Option(Column(), None, "The areas' names, in the survey and in --means or --census."),
        "means": table_of_areas("A row for each area, with the population's means of the covariates."),
        "size": Option(Column(), None, "The number of units in each area, in --means."),
        "census": microdata("A row for each unit of the population, with its area and covariates.", None),
        "census_excludes_sample": Option(Truth(), False, "The census lists only the units not sampled."),
        "indicator": Option(
            _ChoiceOrFunction(get_args(Indicator)),
            "mean",
            "What to estimate.",
            doc="What to estimate: a function of an area's outcomes, or a name.",
        ),
        "line": Option(Number(), None, "The poverty line, in the outcome's own unit."),
        "transform": Option(Choice(get_args(Transform)), None, "The scale of the fit. It needs --census."),
        "shift": Option(Number(), 0, "Added to the outcome before the transform."),
        "power": Option(Number(-1, 2), None, "The Box-Cox power. By default it is estimated."),
        "method": Option(Choice(get_args(Method)), "reml", "How the variances are estimated."),
        "draws": DRAWS.but(
            kind=Number(0, MOST_DRAWS, whole=True), default=200, help="Bootstrap samples; 0 gives no MSE."
        ),
        "simulations": Option(
            Number(10, MOST_DRAWS, whole=True),
            200,
            doc="The simulated censuses over which an indicator of your own is averaged.",
        ),
        "seed": SEED,
        "level": LEVEL,
        "missing": MISSING,
    }
}
