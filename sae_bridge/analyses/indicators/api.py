"""`estimate`."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from sae_bridge.analyses.fay_herriot.keywords import Method
from sae_bridge.analyses.indicators.greg import with_means
from sae_bridge.analyses.indicators.keywords import OfDistribution, Statistic, Transform, Unknown
from sae_bridge.analyses.indicators.options import refuse_relative_weights, resolve_options
from sae_bridge.analyses.indicators.outcome import Categories
from sae_bridge.analyses.indicators.results import EstimateResult, together
from sae_bridge.errors import InputError
from sae_bridge.estimators.analysis import analyse, recorded_call
from sae_bridge.notes import collecting, note
from sae_bridge.options.estimators import EstimateMethod, Slope, VarianceMethod, Weight
from sae_bridge.options.option import several
from sae_bridge.options.shared import Limits
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.survey.records import Survey


@public
def estimate(
    survey: Survey | Sequence[Survey],
    outcome: str | Sequence[str],
    *,
    statistic: Statistic | OfDistribution = "mean",
    q: float | None = None,
    per: str | None = None,
    where: str | None = None,
    unknown: Unknown | None = None,
    by: str | Sequence[str] | None = None,
    method: EstimateMethod | Iterable[EstimateMethod] | None = None,
    variance_method: VarianceMethod = "taylor",
    level: float = 0.95,
    limits: Limits = "default",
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
    predictors: str | Sequence[str] | None = None,
    means: Any = None,
) -> EstimateResult:
    """A mean, proportion, ratio, total, quantile or Gini in each area, with an interval.

    A keyword that the method does not use is ignored, with a note.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> survey = sb.read_survey(country.newer, area="sdist", region="v024")
    >>> table = sb.estimate(survey, "b20 < 9", method="smoothed").table
    """
    arguments = dict(locals())
    outcomes, call = list(dict.fromkeys(several(outcome))), recorded_call("estimate", arguments)
    if not outcomes:
        raise InputError("Give at least one outcome: a column, or an expression.")
    found = []
    for text in outcomes:
        try:
            found.append(_one(arguments | {"outcome": text}, call))
        except Categories as categories:
            if per is not None or statistic not in ("mean", "proportion", "total"):
                raise
            for label, condition in categories.conditions.items():
                name = f"{text}: {label}" if len(outcomes) > 1 else label
                found.append(_one(arguments | {"outcome": condition}, call, name))
            if found[-1].options.methods != ("direct",):
                note(f"Each category of {text} is estimated alone, so only direct shares must add up to 1.")
    if (
        len(found) > 1
        and found[0].options.benchmark == "outside"
        and found[0].options.any_method("posterior")
    ):
        raise InputError("An outside benchmark is the value of one indicator. Ask for one outcome at a time.")
    return together(found) if len(found) > 1 else found[0]


@collecting()
def _one(arguments: Mapping[str, Any], call: Call, name: str | None = None) -> EstimateResult:
    surveys, options = resolve_options(arguments["survey"], arguments, name)
    if arguments["statistic"] == "total" and arguments["sizes"] is None and arguments["post_totals"] is None:
        refuse_relative_weights(surveys[-1])
    completed = partial(with_means, options=options, means=arguments["means"]) if options.predictors else None
    return EstimateResult(**analyse(surveys, options, arguments, completed), call=call)
