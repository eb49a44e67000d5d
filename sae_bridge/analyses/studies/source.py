"""What samples are drawn from: what every source shares, and the simulated country as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import INDICATORS, parse_indicator
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.country.results import Country
from sae_bridge.analyses.studies.quantity import Quantity
from sae_bridge.errors import InputError
from sae_bridge.estimators.inputs.prepare import prepare
from sae_bridge.estimators.inputs.stacking import stack
from sae_bridge.estimators.measure import Measure
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.options import DomainOptions, by_age
from sae_bridge.estimators.sample import KnownAreas
from sae_bridge.notes import collecting, note
from sae_bridge.numeric.arrays import Floats
from sae_bridge.provenance import Call
from sae_bridge.survey.records import AnySurvey, Survey

# Records to draw from each survey, the older first.
Sizes = tuple[int, ...]
# What the user may know of the areas.
OUTSIDE = ("areas", "auxiliary_means", "covariates", "neighbours", "map_key", "map_names")
# With so many clusters to a birth, nearly every mother is alone in hers.
_CLUSTERS_PER_CHILD = 5
_FEWEST_BIRTHS, _MOST_BIRTHS = 10, 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """`areas` has `area` and what is known of each. `for_models` holds the tables that models are given."""

    quantity: Quantity
    options: DomainOptions
    areas: pd.DataFrame
    geography: KnownAreas
    for_models: dict[str, Any]
    surveys: tuple[Survey, ...] = ()

    @property
    def measure(self) -> Measure:
        return self.options.measures[0]

    @property
    def factor(self) -> Floats | float:
        """What turns an area's mean into the quantity: its size, for a total."""
        sizes = self.geography.sizes
        return sizes if self.measure.as_total and sizes is not None else 1.0

    @property
    def vectorised(self) -> bool:
        """Whether `batch` can take several draws at once."""
        return False

    def drawn(self, seed: int, draw: int, n: Sizes) -> tuple[Survey, ...]:
        """One draw as surveys under its own design."""
        raise NotImplementedError

    @property
    def summed(self) -> bool:
        """Whether `batch` keeps sums by area, and no rows."""
        return False

    def batch(self, seed: int, draws: range, n: Sizes) -> Occasions:
        """The same samples, as the estimators take them."""
        raise NotImplementedError

    @collecting()
    def alone(self, surveys: Sequence[Survey]) -> Occasions:
        sample = stack(surveys, list(self.areas["area"]), self.options)
        return Occasions(sample, self.geography, self.measure, self.options)

    def keywords(self) -> dict[str, Any]:
        """Those of `mortality` or `estimate` under which a draw is estimated, apart from the method."""
        areas, geography = self.areas[["area"]].copy(), self.geography
        if "region" in self.areas:
            # An area whose region is unknown is a region of its own.
            areas["region"] = self.areas["region"].fillna("alone: " + areas["area"])
        shared = ("variance_method", "level", "slope", "revisited", "alpha", "psi")
        keywords = self.quantity.keywords | {name: getattr(self.options, name) for name in shared}
        keywords["areas"] = areas
        if geography.auxiliary_mean is not None:
            keywords["auxiliary_means"] = self._by_area(geography.auxiliary_mean)
        if geography.sizes is not None:
            keywords["sizes"] = self._by_area(geography.sizes)
        if geography.population is not None:
            keywords["population"] = [self._by_area(n) if np.ndim(n) else n for n in geography.population]
        return keywords | {k: v.copy() if hasattr(v, "copy") else v for k, v in self.for_models.items()}

    def in_context(self, surveys: Sequence[Survey]) -> tuple[Survey, ...]:
        """Each drawn survey with those keywords, of which `population` is its own."""
        shared = self.keywords()
        sizes = shared.pop("population", [None] * len(surveys))
        return tuple(
            replace(survey, context=shared | {"population": size})
            for survey, size in zip(surveys, sizes, strict=True)
        )

    def _by_area(self, values: Any) -> pd.Series:
        return pd.Series(values, index=pd.Index(self.areas["area"]), copy=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyPopulation(Source):
    """A source whose `areas` have a `truth`. Unless it is `exact`, that is a survey's own estimate."""

    design: str
    truth_is: str
    exact: bool

    @property
    def truth(self) -> Floats:
        return self.areas["truth"].to_numpy()

    @property
    def unit(self) -> str:
        return "cluster" if self.design in ("clusters", "pps") else "child"

    def sizes(self, n: Sizes | None) -> Sizes:
        """The sample sizes, checked, or the default ones."""
        raise NotImplementedError


def stream(seed: int, draw: int, surveys_back: int) -> np.random.PCG64:
    """Each survey of each draw has its own stream, so it is the same whoever draws it, and when."""
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(draw, surveys_back)))


def without(survey: AnySurvey, *roles: str) -> AnySurvey:
    """The survey less these parts of its design, such as its clusters."""
    columns = {role: title for role, title in survey.columns.items() if role not in roles}
    return replace(survey, records=survey.records.drop(columns=list(roles), errors="ignore"), columns=columns)


def rows_of(survey: AnySurvey, rows: np.ndarray, factor: Floats | float = 1.0) -> AnySurvey:
    """Some of the records, with their weights times `factor`. Every area keeps its label."""
    records, covariates = (
        vars(survey)[name].take(rows).reset_index(drop=True) for name in ("records", "covariates")
    )
    records["weight"] *= factor
    for name in records.columns.intersection(["cluster", "stratum"]):
        records[name] = records[name].cat.remove_unused_categories()
    # No file holds these rows, so a saved run must not claim to repeat them from one.
    call = Call("read_births" if isinstance(survey, Births) else "read_survey", {"source": records}, {})
    return replace(survey, records=records, covariates=covariates, notes=(), call=call, _origin=None)


def for_smoothing(outside: dict[str, Any]) -> dict[str, Any]:
    """The models' inputs, of those that were given."""
    return {name: outside[name] for name in OUTSIDE[2:] if outside[name] is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedPopulation(StudyPopulation):
    """The simulated country, surveyed afresh in each draw.

    Samples of its two surveys would estimate those surveys' rates, which miss the known ones by as much as a
    direct estimate does. New surveys aim at the known rates, and need no finite-population correction.
    """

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
