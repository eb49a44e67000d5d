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

    A keyword that the method does not use is ignored, with a note.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> survey = sb.read_survey(country.newer, area="sdist", region="v024")
    >>> table = sb.estimate(survey, "b20 < 9", method="smoothed").table
    """
    arguments = dict(locals())
    surveys, options = resolve_options(survey, arguments)
    if statistic == "total" and sizes is None and post_totals is None:
        refuse_relative_weights(surveys[-1])
    found = analyse(surveys, options, arguments)
    return EstimateResult(**found, call=recorded_call("estimate", arguments))
