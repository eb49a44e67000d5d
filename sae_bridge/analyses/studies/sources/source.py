"""What samples are drawn from: the part that surveys, their folds and the simulated country share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.quantity import Quantity
from sae_bridge.estimators.inputs.stacking import stack
from sae_bridge.estimators.measure import Measure
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import KnownAreas
from sae_bridge.notes import collecting
from sae_bridge.numeric.arrays import Floats
from sae_bridge.provenance import Call
from sae_bridge.survey.records import AnySurvey, Survey

# Records to draw from each survey, the older first.
Sizes = tuple[int, ...]
# What the user may know of the areas.
OUTSIDE = ("areas", "auxiliary_means", "covariates", "neighbours", "map_key", "map_names")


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
class Population(Source):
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
