"""The keywords of the estimators by area, which `mortality` and `estimate` share."""

from typing import Any, Literal, get_args

from sae_bridge.options.option import (
    Choice,
    Column,
    Data,
    Number,
    NumberOrText,
    Option,
    Role,
    Text,
    Truth,
    table_of_areas,
)
from sae_bridge.options.shared import AREAS, COVARIATES, LEVEL, LIMITS, NEIGHBOURS

# The names of estimators/methods.py, for type checkers.
MortalityMethod = Literal[
    "direct",
    "synthetic",
    "composite",
    "s1-direct",
    "s2-direct",
    "s2-synthetic",
    "s2-composite",
    "s2-regression",
    "s2-ratio",
    "s2-composite-regression",
    "s2-composite-ratio",
    "s3-regression",
    "s3-ratio",
    "s3-composite-regression",
    "s3-composite-ratio",
    "s4-regression",
    "s4-ratio",
    "s4-composite-regression",
    "s4-composite-ratio",
    "smoothed",
]
EstimateMethod = (
    MortalityMethod
    | Literal["fay-herriot", "greg", "horvitz-thompson", "post-stratified-synthetic", "sample-size-dependent"]
)
VarianceMethod = Literal["taylor", "jackknife"]
Slope = Literal["overall", "area"]
Weight = float | Literal["auto"]
BENCHMARKS = ("nation", "region", "none")

_WEIGHT = Number(0, 1, rule="be a number from 0 to 1, or 'auto'")
_AUTO = {"auto": "auto"}


class _NumberOrFile(Data):
    def parse(self, text: str) -> Any:
        return NumberOrText().parse(text)


BY_AREA = {
    "method": Option(
        Text("a method's name"),
        None,
        "direct (the default for one file), synthetic, composite, smoothed, or a two-survey method such as "
        "s1-direct or s2-composite-regression.",
        several=True,
        metavar="NAME",
        doc="'direct' (the default for one survey), 'synthetic', 'composite', 'smoothed', one of the "
        "sixteen from 's1-direct' to 's4-composite-ratio', or several.",
    ),
    "by": Option(Column(), None, "Give a row for each area and each group of this column, and the gaps."),
    "variance_method": Option(Choice(get_args(VarianceMethod)), "taylor", "DHS reports use the jackknife."),
    "level": LEVEL,
    "limits": LIMITS,
    "areas": AREAS,
    "alpha": Option(_WEIGHT, 0.3, "The weight of the older survey, or 'auto'.", words=_AUTO),
    "psi": Option(_WEIGHT, 0.4, "The weight of a composite's direct part, or 'auto'.", words=_AUTO),
    "auxiliary_means": table_of_areas("The auxiliary's known mean in each area."),
    "slope": Option(Choice(get_args(Slope)), "overall", "Where the regression is fitted."),
    "revisited": Option(Truth(), False, "Both surveys visited the same clusters."),
    "population": Option(
        _NumberOrFile(),
        None,
        "The population in all, or by area, for a finite-population correction.",
        role=Role.AREAS,
        several=True,
        metavar="N|FILE",
    ),
    "post_strata": Option(Column(), None, "Post-stratify by this column."),
    "post_totals": table_of_areas(
        "Two columns: each post-stratum, and its total.",
        several=True,
        doc="The known total of each post-stratum: a dict or a table, or one for each survey.",
    ),
    "covariates": COVARIATES,
    **NEIGHBOURS,
    "threshold": Option(Number(), None, "For smoothed: give the chance of exceeding this value."),
    "benchmark": Option(
        _NumberOrFile(),
        "nation",
        "What smoothed estimates add up to: the direct estimate of the nation or of each region, an outside "
        "value, a file of those by region, or none.",
        role=Role.AREAS,
        metavar="nation|region|none|NUMBER|FILE",
        doc="What smoothed estimates add up to: the direct estimate of the 'nation' or of each 'region', "
        "an outside value, a table of those by region, or 'none'.",
    ),
    "sizes": table_of_areas("Each area's size, for adding areas up. By default, from the weights."),
}
