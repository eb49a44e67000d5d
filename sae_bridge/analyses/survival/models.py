"""The one table of survival models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sae_bridge.analyses.survival.parametric import distributions
from sae_bridge.analyses.survival.parametric.distributions import Distribution


@dataclass(frozen=True)
class Model:
    """`metrics` are the kinds of ratio that it has, the default first.

    `distribution` takes the cuts, and is None for Cox's model. `fitter` names a class of
    `lifelines_fitters`. `options` are those that no other model uses, each with the value for "not given".
    `contains` is the model that it becomes when its ancillary parameters are 0.
    """

    title: str
    metrics: tuple[str, ...]
    distribution: Callable[[tuple[float, ...]], Distribution] | None = None
    fitter: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    contains: str | None = None


_BOTH, _HAZARD, _TIME = ("time", "hazard"), ("hazard",), ("time",)

MODELS: dict[str, Model] = {
    "cox": Model("Cox", _HAZARD, options={"ties": "efron", "baseline_by": None, "frailty": None}),
    "exponential": Model("Exponential", _BOTH, lambda _: distributions.EXPONENTIAL, "ExponentialFitter"),
    "weibull": Model(
        "Weibull", _BOTH, lambda _: distributions.WEIBULL, "WeibullAFTFitter", contains="exponential"
    ),
    "gompertz": Model(
        "Gompertz", _HAZARD, lambda _: distributions.Gompertz(), "GompertzFitter", contains="exponential"
    ),
    "lognormal": Model("Log-normal", _TIME, lambda _: distributions.LOGNORMAL, "LogNormalAFTFitter"),
    "loglogistic": Model("Log-logistic", _TIME, lambda _: distributions.LOGLOGISTIC, "LogLogisticAFTFitter"),
    "piecewise": Model(
        "Piecewise exponential",
        _HAZARD,
        distributions.Piecewise,
        "PiecewiseFitter",
        {"cuts": None},
        "exponential",
    ),
}
