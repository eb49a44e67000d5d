"""The keywords of survival regression."""

from typing import Literal, get_args

from sae_bridge.analyses.mortality.births.keywords import EVENT_VALUE
from sae_bridge.options.option import (
    REQUIRED,
    Choice,
    Column,
    Number,
    NumberOrText,
    Option,
    Text,
    Truth,
    microdata,
)
from sae_bridge.options.shared import LEVEL, LIMITS, MISSING
from sae_bridge.survey.keywords import DESIGN_OF_RECORDS

Model = Literal["cox", "exponential", "weibull", "gompertz", "lognormal", "loglogistic", "piecewise"]
Ties = Literal["efron", "breslow"]
Metric = Literal["time", "hazard"]

# The models that Thawani (2012) compares.
THAWANI: tuple[Model, ...] = get_args(Model)[:-1]

_POSITIVE = Number(0, strict=True)
_COHORT = {
    "formula": Option(Text("a formula"), REQUIRED, "The covariates, as in 'v106 + v190'."),
    "data": microdata(
        doc="`Births`, which bring their times, events and design; a `Survey`, which brings its design; or a "
        "path, a pandas, Polars or Arrow table, or a dict of columns."
    ),
    "time": Option(Column(), doc="The column of times to the event or to censoring."),
    "event": Option(Column(), doc="The column that says whether the event happened."),
    "event_value": EVENT_VALUE.without_flag(),
    "missing": MISSING.without_flag(),
    "where": Option(Text("a condition"), None, "A condition that marks the subpopulation."),
    "entry": Option(Column(), None, "The age at which follow-up began."),
    **{name: option.without_flag() for name, option in DESIGN_OF_RECORDS.items()},
    "frequency": Option(Column(), None, "How many people each row stands for."),
    "resolution": Option(
        _POSITIVE, None, "Give 1 if --time is in completed units: a death at k is in [k, k + 1)."
    ),
    "period": Option(
        _POSITIVE,
        60,
        "Keep the births of this many months before interview, or 'none' for all.",
        words={"none": None, "all": None},
        doc="Keep the births of this many months before the interview, or None for all.",
    ),
    "max_age": Option(
        _POSITIVE,
        "auto",
        "Censor at this age (60 months for births), or 'none' for no limit.",
        words={"auto": "auto", "none": None},
        doc="Censor at this age, or None for no limit. By default 60 months for births, and none for a "
        "table.",
    ),
    "level": LEVEL,
    "limits": LIMITS,
}
_FIT = _COHORT | {
    "ties": Option(Choice(get_args(Ties)), "efron", "For Cox's model."),
    "midpoints": Option(Truth(), False, "Put each death in the middle of its interval."),
    "cuts": Option(NumberOrText(), None, "For the piecewise model, as in 1,12,24.", several=True),
}
_FRAILTY = {"frailty": Option(Column(), None, "The mothers or clusters that share a frailty.")}
_BASELINE_BY = {
    "baseline_by": Option(
        Column(),
        None,
        "With --model cox: the groups that get their own baseline.",
        doc="The groups that get their own baseline hazard, or the strata of the log-rank test.",
    )
}
_HORIZON = {
    "horizon": Option(_POSITIVE, None, "The time up to which restricted means run. By default, the last.")
}
_MODELS = {"models": Option(Choice(get_args(Model)), THAWANI, "The models to compare.", several=True)}

OPTIONS = {
    "survival_model": {
        **_FIT,
        **_FRAILTY,
        "model": Option(Choice(get_args(Model)), "cox", "Fit only this model.", doc="The model."),
        "metric": Option(
            Choice(get_args(Metric)),
            None,
            "With --model: the kind of ratio.",
            doc="Whether a parametric model gives ratios of times or of hazards.",
        ),
        **_BASELINE_BY,
    },
    "compare_survival": _FIT | _MODELS,
    "describe_survival": _COHORT | _BASELINE_BY | _HORIZON,
    "analyse_survival": _FIT | _FRAILTY | _MODELS | _HORIZON,
}
