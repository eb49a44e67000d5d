"""The simulated country, surveyed afresh in each draw.

Samples of its two surveys would estimate those surveys' rates, which miss the known ones by as much as a
direct estimate does. New surveys have the known rates as their target, and need no finite-population factor.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_bridge.analyses.mortality.births.indicators import INDICATORS, parse_indicator
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.country.country import Country
from sae_bridge.analyses.studies.quantity import Quantity
from sae_bridge.analyses.studies.sources.source import Population, Sizes, for_smoothing, stream, without
from sae_bridge.errors import InputError
from sae_bridge.estimators.inputs.prepare import prepare
from sae_bridge.estimators.options import DomainOptions, by_age
from sae_bridge.notes import note

# With so many clusters to a birth, nearly every mother is alone in hers.
_CLUSTERS_PER_CHILD = 5
_FEWEST_BIRTHS, _MOST_BIRTHS = 10, 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedPopulation(Population):
    country: Country

    def sizes(self, n: Sizes | None) -> Sizes:
        n = n or (int(self.country.call.options["births"]),) * 2
        if min(n) < _FEWEST_BIRTHS or max(n) > _MOST_BIRTHS:
            raise InputError(
                f"A survey of the simulated country takes n from {_FEWEST_BIRTHS} to {_MOST_BIRTHS:,} "
                f"births, not {n[0]:,} and {n[1]:,}."
            )
        return n

    def drawn(self, seed: int, draw: int, n: Sizes) -> tuple[Births, ...]:
        own = self.country.call.options
        rate = _CLUSTERS_PER_CHILD if self.unit == "child" else own["clusters"] / own["births"]
        clusters = [max(round(rate * size), 2 * own["regions"]) for size in n]
        streams = [np.random.Generator(stream(seed, draw, back)) for back in (1, 0)]
        return _as_drawn(self.country.resurvey(streams, n, clusters), self.unit)


def _as_drawn(country: Country, unit: str) -> tuple[Births, ...]:
    surveys = [replace(survey, notes=()) for survey in by_age(country.births[-2:])]
    return tuple(without(survey, "cluster", "stratum") if unit == "child" else survey for survey in surveys)


def simulated_population(
    country: Country,
    quantity: Quantity,
    options: DomainOptions,
    settings: dict[str, Any],
    outside: dict[str, Any],
) -> SimulatedPopulation:
    """The truth and X are the country's exact values."""
    for_models, unit = for_smoothing(outside), "child" if settings["design"] == "simple" else "cluster"
    if outside["areas"] is not None:
        note("areas is ignored: the simulated country has its own.")
    means = outside["auxiliary_means"]
    if options.any_method("uses_auxiliary") and means is None:
        means = country.auxiliary_means
        note("The auxiliary is birth before nine months, and X is each district's true share of those.")
    areas = country.areas[["area", "region"]]
    prepared = prepare(_as_drawn(country, unit), options, areas=areas, auxiliary_means=means, **for_models)
    if prepared.geography.auxiliary_mean is None and settings["own"]:
        for_models["auxiliary_means"] = country.auxiliary_means if means is None else means
    note(
        "n is about the number of births in the last five years; each survey has as many in the five before."
    )
    indicator = parse_indicator(quantity.keywords["indicator"])
    truth = country.truth(indicator.name if indicator.name in INDICATORS else indicator.end)
    return SimulatedPopulation(
        quantity=quantity,
        options=options,
        design=settings["design"],
        exact=True,
        truth_is="known",
        areas=prepared.areas.assign(truth=truth[prepared.areas["area"]].to_numpy()),
        geography=prepared.geography,
        for_models=for_models,
        # Workers need the country's rates, and none of its own two surveys.
        country=replace(country, older=country.older[:0], newer=country.newer[:0]),
    )
