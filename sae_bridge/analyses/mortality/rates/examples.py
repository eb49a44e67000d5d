"""The cases of mortality that `validate` checks."""

from collections.abc import Iterator
from typing import Any

from sae_bridge.analyses.mortality.rates.api import mortality, mortality_curve
from sae_bridge.analyses.studies.country.country import simulate_country
from sae_bridge.estimators.methods import DESIGN_BASED
from sae_bridge.result import Result
from sae_bridge.survey.records import records_of


def examples() -> Iterator[tuple[str, Result]]:
    """Every measure of risk, variance method and estimator."""
    country = simulate_country(seed=1, districts=12, regions=3, births=900, clusters=48, revisited=True)
    both, newer = country.births, country.births[1]
    two: dict[str, Any] = {
        "method": list(DESIGN_BASED),
        "auxiliary_means": country.auxiliary_means,
        "revisited": True,
    }
    sexes: dict[str, Any] = {"post_strata": "b4", "post_totals": {"male": 51_000, "female": 49_000}}
    yield "Life table, Taylor", mortality(newer, ["nmr", "pnmr", "imr", "cmr", "u5mr"])
    yield "Life table, jackknife", mortality(newer, "u5mr", variance_method="jackknife", level=0.9)
    yield "Kaplan–Meier curve", mortality_curve(newer, [1, 9, 24], risk="km")
    yield "Share dead", mortality(newer, "imr", risk="ecdf")
    yield "Post-stratified", mortality(newer, "imr", **sexes)
    yield "Post-stratified, finite population", mortality(newer, "imr", population=5000, **sexes)
    interviews = records_of(newer)["interview"]
    year, month = divmod(int(interviews.median()) - 1, 12)
    yield (
        "Period that ends during the fieldwork",
        mortality(newer, "imr", period_end=f"{1900 + year}-{month + 1}"),
    )
    yield "Past period, by sex", mortality(newer, "imr", before=24, period=36, by="b4")
    yield "Nineteen estimators", mortality(both, "imr", **two)
    yield (
        "Nineteen estimators, weights chosen",
        mortality(both, "imr", risk="km", alpha="auto", psi="auto", slope="area", **two),
    )
    yield (
        "Smoothed",
        mortality(
            both,
            "u5mr",
            method="smoothed",
            areas=country.areas,
            covariates=country.covariates,
            neighbours=country.neighbours,
        ),
    )
