"""`survival_model`: one survival regression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sae_bridge.analyses.mortality.births.outcomes import EventValue
from sae_bridge.analyses.survival.cohort import build_cohort
from sae_bridge.analyses.survival.estimate import CohortMatrix
from sae_bridge.analyses.survival.fit import SurvivalFit, fit_model
from sae_bridge.analyses.survival.keywords import Metric, Model, Ties
from sae_bridge.analyses.survival.records import DESIGN_COLUMNS, PERIOD
from sae_bridge.errors import listing
from sae_bridge.options.shared import Limits
from sae_bridge.options.table import public
from sae_bridge.provenance import Call


@public
def survival_model(
    formula: str,
    data: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: EventValue | None = None,
    missing: Mapping[str, Any] | None = None,
    where: str | None = None,
    model: Model = "cox",
    ties: Ties = "efron",
    metric: Metric | None = None,
    entry: str | None = None,
    weight: str | bool | None = None,
    cluster: str | bool | None = None,
    stratum: str | Sequence[str] | bool | None = None,
    frequency: str | None = None,
    baseline_by: str | None = None,
    frailty: str | None = None,
    resolution: float | None = None,
    midpoints: bool = False,
    cuts: Sequence[float] | None = None,
    period: float | None = PERIOD,
    max_age: float | str | None = "auto",
    level: float = 0.95,
    limits: Limits = "default",
) -> SurvivalFit:
    """Fit one survival regression, with design-based errors where there are weights, clusters or strata.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> ratios = sb.survival_model("b4 + v025", births, model="weibull").ratios
    """
    options = dict(locals())
    cohort = build_cohort(formula, data, options, [model])
    if "frailty" in cohort.records.columns and cohort.has_design:
        design = [name for name in DESIGN_COLUMNS if name in cohort.records.columns]
        design += filter(None, [cohort.records.beyond])
        remark = (
            f"A frailty model is not design-based, so these were ignored: {listing(design)}. Its estimates "
            "are unweighted. For a weighted fit, use `cluster` in place of `frailty`."
        )
        cohort = replace(cohort.without_design(), notes=(*cohort.notes, remark))
    return fit_model(CohortMatrix.of(cohort), model, Call.of("survival_model", options))
