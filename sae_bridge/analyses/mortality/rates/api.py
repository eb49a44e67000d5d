"""`mortality` and `mortality_curve`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator, parse_indicator
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates.exposure import DHS_CUTS
from sae_bridge.analyses.mortality.rates.keywords import Risk
from sae_bridge.analyses.mortality.rates.options import as_surveys, resolve_options
from sae_bridge.analyses.mortality.rates.results import MortalityCurve, MortalityResult
from sae_bridge.errors import InputError
from sae_bridge.estimators.analysis import analyse, recorded_call
from sae_bridge.flags import Flag, flag_column
from sae_bridge.options.estimators import MortalityMethod, Slope, VarianceMethod, Weight
from sae_bridge.options.option import several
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
    """Child mortality in each area, with an interval, from one survey or two (the older first).

    indicator        "nmr", "pnmr", "imr", "cmr", "u5mr", an age in months, or several of these
    method           "direct" (the default for one survey), "synthetic", "composite", "smoothed", one of the
                     sixteen from "s1-direct" to "s4-composite-ratio", or several
    risk             the life table where births are dated, else Kaplan–Meier; or Zaman's "ecdf"
    period           its length in months; None for all births. It ends at the interview, unless
    before, period_end    it ends so many months before each interview, or at a month such as "2010-07"
    by               a column: each of its groups gets a row in each area, and `gaps` compares them
    areas            all areas and their regions, so that unsampled ones get a row
    alpha, psi       the weights of the older occasion and of the direct part, or "auto"
    auxiliary_means  the auxiliary's known mean in each area, for regression and ratio methods
    revisited        clusters with the same number in both surveys are the same clusters
    population       the number of children, in all or by area, for a finite-population correction
    post_strata      a column, whose known totals are `post_totals`
    covariates, neighbours, threshold    for "smoothed": by area; who borders whom; the rate to exceed,
                     or a dict of them by indicator. By default, the SDG target
    benchmark        what smoothed rates add up to: "nation", "region", "none", or outside rates
    sizes            each area's births, for adding areas up; by default from the weights
    map_key, map_names    where `neighbours` is a map: its column of names, and corrections to them

    An option that the method does not use is ignored, with a note.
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
    """F(t) in each area at these ages, in months. It takes every option of `mortality`."""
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
