"""`mortality_trend`."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator, parse_indicators
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates.risk import DHS_CUTS
from sae_bridge.analyses.mortality.trend.direct import DirectRates, agreement, in_dispute
from sae_bridge.analyses.mortality.trend.inputs import prepare, timeline
from sae_bridge.analyses.mortality.trend.keywords import TrendMethod
from sae_bridge.analyses.mortality.trend.person_time import CUTS
from sae_bridge.analyses.mortality.trend.results import MortalityTrend
from sae_bridge.analyses.mortality.trend.smoothed import TARGET_YEAR, smooth
from sae_bridge.analyses.mortality.trend.tables import SCOPES, Tables
from sae_bridge.errors import InputError
from sae_bridge.estimators.options import note_unused
from sae_bridge.notes import note, noted
from sae_bridge.options.table import public
from sae_bridge.provenance import Call


@public
def mortality_trend(
    births: Births | Sequence[Births],
    indicator: str | float | Iterable[str | float] = "u5mr",
    *,
    years: Sequence[int] | None = None,
    method: TrendMethod = "smoothed",
    step: int | None = None,
    level: float = 0.95,
    areas: Any = None,
    covariates: Any = None,
    neighbours: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
    benchmark: Any = "nation",
    sizes: Any = None,
    seed: int = 1,
    progress: bool | None = None,
) -> MortalityTrend:
    """Child mortality in each area and calendar year, from any number of surveys.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=6, regions=2, births=1500, clusters=60, history=10)
    >>> trend = sb.mortality_trend(country.births, "u5mr", years=(2012, 2021))
    >>> falls = trend.change(of="regions")
    """
    call = Call.of("mortality_trend", locals())
    smoothed = method == "smoothed"
    indicators = _indicators(indicator, smoothed)
    outside = {"covariates": covariates, "neighbours": neighbours, "map_key": map_key, "map_names": map_names}
    if not smoothed:
        default = isinstance(benchmark, str) and benchmark in ("nation", "none")
        given = {name: value is not None for name, value in (outside | {"sizes": sizes}).items()}
        note_unused(**given, benchmark=not default)
        outside = dict.fromkeys(outside)
    inputs = prepare(births, areas, **outside)
    span = timeline(inputs, indicators, years, step or (1 if smoothed else 5))

    direct = DirectRates(inputs, level)
    compared = agreement(span.time, direct)
    tables = Tables(inputs, span, direct, in_dispute(compared, span.periods))
    smoothing, projection = None, pd.DataFrame()
    if smoothed:
        options = {"benchmark": benchmark, "sizes": sizes, "seed": seed, "progress": progress}
        smoothing = smooth(span, direct, indicator=indicators[0], **options)
        parts = [tables.of_smoothed(each, smoothing.series, smoothing.shocks) for each in indicators]
        projection = pd.concat(
            [tables.projection(each, smoothing.series) for each in indicators], ignore_index=True
        )
        if span.last_observed < TARGET_YEAR:
            note(
                f"The data end in {span.last_observed}. Later rates, those for {TARGET_YEAR} included, are "
                "projections: they carry the recent trend on, and know nothing of later events or policies."
            )
    else:
        parts = [tables.of_direct(each) for each in indicators]
        if all(part["whole"]["estimate"].isna().all() for part in parts):
            raise InputError(
                f"No step from {span.periods.min()} to {span.periods.max()} has children of every age, as "
                f"the surveys cover {span.time.years[0]} to {span.last_observed}. Choose other years, or "
                "method='smoothed'."
            )
    table, regions, overall = (
        pd.concat([part.get(scope, part["area"][:0]) for part in parts], ignore_index=True)
        for scope in SCOPES
    )
    return MortalityTrend(
        table=table,
        regions=regions,
        overall=overall,
        projection=projection,
        by_survey=pd.concat([direct.by_survey(each) for each in indicators], ignore_index=True),
        agreement=compared,
        model=smoothing.terms if smoothing else pd.DataFrame(columns=["term", "estimate", "se"]),
        method=method,
        level=level,
        notes=noted(),
        call=call,
        _indicators=indicators,
        _inputs=inputs,
        _last_observed=span.last_observed,
        _smoothing=smoothing,
    )


def _indicators(given: Any, smoothed: bool) -> tuple[Indicator, ...]:
    indicators = parse_indicators(given)
    for indicator in indicators:
        if indicator.end > CUTS[-1]:
            raise InputError(
                f"A trend follows children to {CUTS[-1]} months, so it cannot give {indicator.name}. Use "
                "mortality()."
            )
        if indicator.end not in ((*range(24), *CUTS) if smoothed else DHS_CUTS):
            note(f"{indicator.name} ends inside an age band, and assumes a constant hazard across it.")
    return indicators
