"""The one table of methods."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Method:
    """Where the direct part comes from, how it is adjusted, and whether the two are mixed by ψ.

    "newer" uses that survey alone; "s2" adjusts the newer survey, then averages with the older by α;
    "s3" averages, then adjusts; "pooled" joins the two samples; "each" models every survey that is given.
    `estimator` names the function that gives its `Estimates`, which is loaded when it is first used.
    A `modelled` one takes covariates and neighbours; a `posterior` one, a threshold and a benchmark too.
    """

    strategy: Literal["newer", "s2", "s3", "pooled", "each"]
    adjustment: Literal["synthetic", "regression", "ratio"] | None = None
    composite: bool = False
    estimator: str = "estimators.two_occasion:design_based"
    modelled: bool = False
    posterior: bool = False
    uses_sizes: bool = False
    uses_classes: bool = False

    @property
    def two_occasions(self) -> bool:
        """Whether it needs an older survey."""
        return self.strategy in ("s2", "s3", "pooled")

    @property
    def uses_older(self) -> bool:
        return self.strategy != "newer"

    @property
    def uses_alpha(self) -> bool:
        return self.strategy in ("s2", "s3")

    @property
    def uses_auxiliary(self) -> bool:
        return self.adjustment in ("regression", "ratio")

    @property
    def uses_slope(self) -> bool:
        return self.adjustment == "regression"

    @property
    def uses_regions(self) -> bool:
        return self.posterior or self.adjustment == "synthetic"


DESIGN_BASED = {
    "direct": Method("newer"),
    "synthetic": Method("newer", "synthetic"),
    "composite": Method("newer", "synthetic", composite=True),
    "s1-direct": Method("pooled"),
    "s2-direct": Method("s2"),
    "s2-synthetic": Method("s2", "synthetic"),
    "s2-composite": Method("s2", "synthetic", composite=True),
    "s2-regression": Method("s2", "regression"),
    "s2-ratio": Method("s2", "ratio"),
    "s2-composite-regression": Method("s2", "regression", composite=True),
    "s2-composite-ratio": Method("s2", "ratio", composite=True),
    "s3-regression": Method("s3", "regression"),
    "s3-ratio": Method("s3", "ratio"),
    "s3-composite-regression": Method("s3", "regression", composite=True),
    "s3-composite-ratio": Method("s3", "ratio", composite=True),
    "s4-regression": Method("pooled", "regression"),
    "s4-ratio": Method("pooled", "ratio"),
    "s4-composite-regression": Method("pooled", "regression", composite=True),
    "s4-composite-ratio": Method("pooled", "ratio", composite=True),
}
METHODS = DESIGN_BASED | {
    "smoothed": Method(
        "each", estimator="estimators.smoothed.estimator:smoothed", modelled=True, posterior=True
    )
}
_SIZED = "analyses.indicators.known_sizes"
# The further ones serve `estimate` alone.
EVERY_METHOD = METHODS | {
    "fay-herriot": Method("newer", estimator="analyses.indicators.fay_herriot:fitted", modelled=True),
    "greg": Method("newer", estimator="analyses.indicators.greg:greg"),
    "horvitz-thompson": Method("newer", estimator=f"{_SIZED}:horvitz_thompson", uses_sizes=True),
    "post-stratified-synthetic": Method(
        "newer", estimator=f"{_SIZED}:post_stratified_synthetic", uses_sizes=True, uses_classes=True
    ),
    "sample-size-dependent": Method(
        "newer", estimator=f"{_SIZED}:sample_size_dependent", uses_sizes=True, uses_classes=True
    ),
}
