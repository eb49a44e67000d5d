"""The simulated country as its users see it: surveys, tables, a map and the true rates."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.country.population import Inhabitants, draw_surveys
from sae_bridge.errors import InputError, check_choice, counted
from sae_bridge.files.writing import drafting
from sae_bridge.options.option import Number, plain
from sae_bridge.provenance import Call
from sae_bridge.result import Immutable

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

Occasion = Literal["older", "newer"]

_OCCASIONS: tuple[Occasion, Occasion] = ("older", "newer")
# The ages in months between which each indicator counts deaths.
_SPANS = {"nmr": (0, 1), "pnmr": (1, 12), "imr": (0, 12), "cmr": (12, 60), "u5mr": (0, 60)}
# DHS numbers the labels of these columns from 0, and of the others from 1.
_CODED_FROM_ZERO = ("v106", "b5")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Country(Immutable):
    """What `simulate_country` returns.

    `older` and `newer` are the last two surveys, in DHS layout. `areas` has a row for each district: `area`,
    `region`, `population`, the covariates `literacy` and `facility_births`, and the true shares
    `urban` and `preterm`.
    """

    older: pd.DataFrame
    newer: pd.DataFrame
    areas: pd.DataFrame
    call: Call
    _population: Inhabitants
    _earlier: tuple[pd.DataFrame, ...] = ()

    @property
    def surveys(self) -> tuple[pd.DataFrame, ...]:
        """All the surveys in DHS layout, the oldest first."""
        return (*(survey.copy() for survey in self._earlier), self.older, self.newer)

    @cached_property
    def births(self) -> tuple[Births, ...]:
        """The surveys as `read_births` reads them, the oldest first, with `preterm` as the auxiliary."""
        from sae_bridge.analyses.mortality.births.reading import read_births

        keep = ["b4", "v025", "v106", "v190", "preterm", "caseid"]
        return tuple(
            read_births(survey, area="sdist", region="v024", auxiliary="preterm", keep=keep)
            for survey in self.surveys
        )

    @property
    def auxiliary_means(self) -> pd.Series:
        """Each district's true share of births before nine months."""
        return self.areas.set_index("area")["preterm"]

    @property
    def covariates(self) -> pd.DataFrame:
        """The columns of `areas` that predict mortality, with `area`."""
        return self.areas[["area", "literacy", "facility_births"]]

    @property
    def neighbours(self) -> list[tuple[str, str]]:
        """Each pair of districts that share a border, in both directions."""
        geography = self._population.geography
        names = geography.district_names
        return [
            (names[one], names[other]) for one, other in zip(*geography.adjacency().nonzero(), strict=True)
        ]

    @cached_property
    def map(self) -> "GeoDataFrame":
        """The districts' boundaries, with `area` and `region`."""
        from geopandas import GeoDataFrame

        outlines = self._population.geography.outlines()
        return GeoDataFrame(self.areas[["area", "region"]], geometry=outlines, crs="EPSG:4326")

    @property
    def true_rates(self) -> pd.DataFrame:
        """The five indicators for each district and occasion."""
        tables = [
            pd.DataFrame({"occasion": occasion} | {name: self.truth(name, occasion) for name in _SPANS})
            for occasion in _OCCASIONS
        ]
        return pd.concat(tables).reset_index()

    def truth(
        self, indicator: str | float = "imr", occasion: Occasion = "newer", *, year: int | None = None
    ) -> pd.Series:
        """The exact rate by district: an indicator, or the risk of dying before an age in months.

        It is that of a survey's last five years, or of a calendar `year` in a country with a history.
        """
        check_choice("occasion", occasion, _OCCASIONS)
        if isinstance(indicator, str):
            check_choice("indicator", indicator, _SPANS)
        else:
            Number(0, 1200).check("indicator", plain(indicator))
        span = _SPANS[indicator] if isinstance(indicator, str) else (0, indicator)
        hazard, history = self._population.hazard[_OCCASIONS.index(occasion)], self._population.history
        if year is not None:
            if history is None:
                raise InputError("Only a country with a history has rates by year. Give history=25, say.")
            first, last = map(int, history.years[[0, -1]])
            years = Number(first, last, whole=True, rule=f"be a year from {first} to {last}")
            hazard = history.hazard[years.check("year", plain(year)) - first]
        before, by_end = (self._population.risk(age, hazard) for age in span)
        rate = (by_end - before) / (1 - before) if indicator == "cmr" else by_end - before
        return pd.Series(rate, index=pd.Index(self.areas["area"]), name="truth")

    def resurvey(
        self, streams: Sequence[np.random.Generator], births: Sequence[int], clusters: Sequence[int]
    ) -> "Country":
        """The same country with two new surveys. Each argument has an entry for each, the older first."""
        older, newer = draw_surveys(
            self._population, streams, births, clusters, self.call.options["revisited"]
        )
        return replace(self, older=older, newer=newer, _earlier=())

    def save(self, folder: str | os.PathLike[str]) -> dict[str, Path]:
        """Write the surveys for Stata, the tables as CSV and the map as GeoJSON. Returns the paths."""
        home = Path(folder).expanduser()
        names = ("older.dta", "newer.dta", "areas.csv", "covariates.csv", "neighbours.csv", "truth.csv")
        paths = {Path(name).stem: home / name for name in names} | {"map": home / "districts.geojson"}
        tables = {
            "areas": self.areas,
            "covariates": self.covariates,
            "neighbours": pd.DataFrame(self.neighbours, columns=["area", "neighbour"]),
            "truth": self.true_rates,
        }
        surveys = {f"earlier{k}": survey for k, survey in enumerate(self._earlier, 1)}
        paths |= {name: home / f"{name}.dta" for name in surveys}
        if history := self._population.history:
            paths["yearly_truth"] = home / "yearly_truth.csv"
            tables["yearly_truth"] = pd.concat(
                pd.DataFrame({"year": year} | {name: self.truth(name, year=year) for name in _SPANS})
                for year in history.years
            ).reset_index()
        with drafting(home) as draft:
            for name, survey in (surveys | {"older": self.older, "newer": self.newer}).items():
                _write_stata(survey, draft / paths[name].name)
            for name, table in tables.items():
                table.to_csv(draft / paths[name].name, index=False)
            (draft / paths["map"].name).write_text(self.map.to_json(drop_id=True), encoding="utf-8")
        return paths

    def __repr__(self) -> str:
        areas, survey = self.areas, self.newer
        clusters = counted(survey["v021"].nunique(), "cluster")
        recall = self._population.history.recall if self._population.history else "ten"
        return (
            f"Simulated country: {counted(len(areas), 'district')} in "
            f"{counted(areas['region'].nunique(), 'region')}. The newer survey has "
            f"{counted(len(survey), 'birth')} over {recall} years in {clusters}."
        )


def _write_stata(survey: pd.DataFrame, path: Path) -> None:
    """With DHS's codes behind the labels, and a fixed date, so that a seed always gives the same bytes."""
    coded, labels = survey.copy(), {}
    for name in survey.select_dtypes("category"):
        first = 0 if name in _CODED_FROM_ZERO else 1
        coded[name] = survey[name].cat.codes.astype(np.int32) + first
        labels[name] = dict(enumerate(survey[name].cat.categories, first))
    coded.to_stata(path, write_index=False, version=118, value_labels=labels, time_stamp=datetime(2022, 7, 1))
