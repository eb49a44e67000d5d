"""`mortality` and `mortality_curve`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator, parse_indicator
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates.keywords import Risk
from sae_bridge.analyses.mortality.rates.options import as_surveys, resolve_options
from sae_bridge.analyses.mortality.rates.results import MortalityCurve, MortalityResult
from sae_bridge.analyses.mortality.rates.risk import DHS_CUTS
from sae_bridge.errors import InputError
from sae_bridge.estimators.analysis import analyse, recorded_call
from sae_bridge.flags import Flag, flag_column
from sae_bridge.options.estimators import MortalityMethod, Slope, VarianceMethod, Weight
from sae_bridge.options.option import several
from sae_bridge.options.shared import Limits
from sae_bridge.options.table import public
from sae_bridge.provenance import Call

FALLS = Flag("falls with age")


@public
def mortality(
    births: Births | Sequence[Births],
    indicator: str | float | Iterable[str | float] = "u5mr",
    *,
    method: MortalityMethod | Iterable[MortalityMethod] | None = None,
    risk: Risk | None = None,
    period: int | None = 60,
    before: int = 0,
    period_end: str | None = None,
    by: str | None = None,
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
    threshold: float | Mapping[Any, float] | None = None,
    benchmark: Any = "nation",
    sizes: Any = None,
) -> MortalityResult:
    """Child mortality in each area, with an interval, from one survey or two.

    A keyword that the method does not use is ignored, with a note.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> table = sb.mortality(country.births, "imr", method="smoothed").table
    """
    arguments = dict(locals())
    surveys = as_surveys(births)
    options = resolve_options(surveys, arguments)
    found = analyse(surveys, options, arguments)
    _flag_falls(found["table"], options.indicators)
    return MortalityResult(**found, call=recorded_call("mortality", arguments))


@public
def mortality_curve(
    births: Births | Sequence[Births], ages: Iterable[float] = DHS_CUTS[1:], **options: Any
) -> MortalityCurve:
    """The chance of dying before each of these ages, F(t), in each area.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> table = sb.mortality_curve(births, [1, 12, 60]).table
    """
    indicators = [parse_indicator(age) for age in several(ages)]
    if named := [indicator.name for indicator in indicators if indicator.start > 0]:
        raise InputError(f"A curve runs from birth, so it takes ages in months, not {named[0]!r}.")
    months = sorted({float(indicator.end) for indicator in indicators})
    result = mortality(births, months, **options)
    settings = {"ages": months} | {key: v for key, v in result.call.options.items() if key != "indicator"}
    parts = {field.name: getattr(result, field.name) for field in fields(result)}
    parts["call"] = Call("mortality_curve", result.call.inputs, settings)
    return MortalityCurve(**parts)


def _flag_falls(table: pd.DataFrame, indicators: tuple[Indicator, ...]) -> None:
    """Flag each F(t) that lies below the same method's F at a younger age."""
    names, estimate = table["indicator"].to_numpy(), table["estimate"].to_numpy()
    falls, highest = np.zeros(len(table), bool), np.zeros(1)
    for indicator in sorted((i for i in indicators if i.start == 0), key=lambda indicator: indicator.end):
        rows = names == indicator.name
        falls[rows] = estimate[rows] < highest - 1e-12
        highest = np.fmax(highest, estimate[rows])
    table["flag"] = flag_column({FALLS: falls}, table["flag"])
