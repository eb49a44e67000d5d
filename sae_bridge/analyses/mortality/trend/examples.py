"""The cases of `mortality_trend` that `validate` checks."""

from collections.abc import Iterator
from typing import Any

from sae_bridge.analyses.mortality.trend.api import mortality_trend
from sae_bridge.analyses.studies.country.country import simulate_country
from sae_bridge.result import Result


def examples() -> Iterator[tuple[str, Result]]:
    country = simulate_country(
        districts=6, regions=2, births=600, clusters=24, history=10, surveys=3, fall=0.1
    )
    yield (
        "Trend, direct",
        mortality_trend(country.births, ["pnmr", "cmr"], years=(2008, 2022), method="direct"),
    )
    known: dict[str, Any] = {
        "areas": country.areas,
        "covariates": country.covariates,
        "neighbours": country.neighbours,
    }
    yield "Trend, smoothed", mortality_trend(country.births[1:], **known)
