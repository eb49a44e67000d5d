"""`estimate`."""

from collections.abc import Iterable, Sequence
from typing import Any

from sae_bridge.analyses.fay_herriot.keywords import Method
from sae_bridge.analyses.indicators.keywords import Statistic, Transform, Unknown
from sae_bridge.analyses.indicators.options import refuse_relative_weights, resolve_options
from sae_bridge.analyses.indicators.results import EstimateResult
from sae_bridge.estimators.analysis import analyse, recorded_call
from sae_bridge.options.estimators import EstimateMethod, Slope, VarianceMethod, Weight
from sae_bridge.options.table import public
from sae_bridge.survey.records import Survey


@public
def estimate(
    survey: Survey | Sequence[Survey],
    outcome: str,
    *,
    statistic: Statistic = "mean",
    per: str | None = None,
    where: str | None = None,
    unknown: Unknown | None = None,
    by: str | None = None,
    method: EstimateMethod | Iterable[EstimateMethod] | None = None,
    variance_method: VarianceMethod = "taylor",
    level: float = 0.95,
    areas: Any = None,
    alpha: Weight = 0.3,
    psi: Weight = 0.4,
    auxiliary_means: Any = None,
    slope: Slope = "overall",
    revisited: bool = False,
    population: Any = None,
    post_strata: str | None = None,
    post_totals: Any = None,
    covariates: Any = None,
    neighbours: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
    threshold: float | None = None,
    benchmark: Any = "nation",
    sizes: Any = None,
    transform: Transform | None = None,
    fit_method: Method | None = None,
    delta: float = 1,
) -> EstimateResult:
    """A mean, proportion, ratio or total in each area, with an interval, from one survey or two.

    outcome      a column, or an expression such as "hw70 < -200". A condition or 0/1 gives a proportion
    statistic    "total" for totals; `per`, a column or an expression, gives a ratio
    where        a condition that marks the subpopulation
    unknown      "no" counts a missing answer as no, or 0; "drop" leaves it out, and scales a total up
    method       any of `mortality`'s; "fay-herriot"; or, with `sizes`, "horvitz-thompson",
                 "post-stratified-synthetic" and "sample-size-dependent"
    sizes        each area's population; for the last two, with a column for each of the `post_strata`
    transform, fit_method    for "fay-herriot": its scale, and the `method` of `fay_herriot`
    delta        for "sample-size-dependent": a larger value leans more on the synthetic part

    The other options are those of `mortality`. One that the method does not use is ignored, with a note.
    """
    arguments = dict(locals())
    surveys, options = resolve_options(survey, arguments)
    if statistic == "total" and sizes is None and post_totals is None:
        refuse_relative_weights(surveys[-1])
    found = analyse(surveys, options, arguments)
    return EstimateResult(**found, call=recorded_call("estimate", arguments))
