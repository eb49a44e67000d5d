"""The result of `mortality_trend`."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.rates.measure import SDG_TARGETS, ChildMortality
from sae_bridge.analyses.mortality.trend.inputs import Inputs
from sae_bridge.analyses.mortality.trend.keywords import YEAR, Scope
from sae_bridge.analyses.mortality.trend.smoothed import Smoothing
from sae_bridge.analyses.mortality.trend.tables import SCOPES
from sae_bridge.errors import InputError, check_choice, counted, listing
from sae_bridge.estimators.flags import NOT_SAMPLED, thin_sample_flags
from sae_bridge.estimators.results import numbered
from sae_bridge.mixed.draws import Columns, posterior_summary
from sae_bridge.numeric.arrays import Floats
from sae_bridge.numeric.intervals import normal_limits
from sae_bridge.options.option import plain
from sae_bridge.result import About, AreaResult, Estimand, Overview, rows_of, with_codes
from sae_bridge.withholding import WITHHELD, blanked, hidden_areas, too_small

_MOST_COLUMNS = 7
_PERIODS_MAPPED = 6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MortalityTrend(AreaResult):
    """Child mortality by area and year. Rates are probabilities.

    `table` has a row for each indicator, area and step of years: `area`, `indicator`, `year` and `last_year`,
    `estimate`, `se`, `lower`, `upper`, `cv` and `flag`, with `region` where known. The direct method adds
    `se_design`, `n` and `deaths`. `regions` and `overall` have the same columns.

    `by_survey` has each survey's own direct rates for the whole sample, and `agreement` compares each pair of
    surveys over their common years. The smoothed method also fills `projection`, to 2030, and `model`.
    """

    regions: pd.DataFrame
    overall: pd.DataFrame
    projection: pd.DataFrame
    by_survey: pd.DataFrame
    agreement: pd.DataFrame
    model: pd.DataFrame
    method: str
    level: float
    _indicators: tuple[Indicator, ...]
    _inputs: Inputs
    _last_observed: int
    _smoothing: Smoothing | None

    def __post_init__(self) -> None:
        """In the rows of regions, the column `area` names the region."""
        columns = numbered(self._inputs.surveys, self._inputs.areas, self.call)
        of_regions = ["area", "region"] if "region" in columns else []
        coded = {"table": with_codes(self.table, columns), "regions": with_codes(self.regions, of_regions)}
        if columns and len(projection := self.projection):
            regional = projection["scope"] == "regions"
            parts = with_codes(projection[~regional], columns), with_codes(projection[regional], of_regions)
            names = pd.concat([part["area"].astype(object) for part in parts])
            coded["projection"] = with_codes(projection, {"region"} & {*columns}).assign(area=names)
        vars(self).update(coded)

    def about(self) -> About:
        """A few of the observed periods are mapped, the last one first."""
        steps = self._observed(self.overall).drop_duplicates("year").sort_values("year")
        places = np.linspace(len(steps) - 1, 0, min(len(steps), _PERIODS_MAPPED)).round().astype(int)
        steps = steps.iloc[places]
        return About(
            estimands=[
                Estimand(each.title, each.name, "per 1,000", 1000, True, SDG_TARGETS.get(each.name))
                for each in self._indicators
            ],
            level=self.level,
            splits={"year": dict(zip(steps["year"], period_labels(steps), strict=True))},
            overall=self.overall,
            overall_name="the overall rate",
            counts={"deaths": "Deaths"},
            unsampled=NOT_SAMPLED,
            unreliable=thin_sample_flags(ChildMortality.wording) if self.method == "direct" else [],
        )

    def _observed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with an estimate that is no projection, or with any estimate if all are projections."""
        rows = rows.dropna(subset="estimate")
        seen = rows[rows["year"] <= self._last_observed]
        return seen if len(seen) else rows

    def change(
        self, first: int | None = None, last: int | None = None, *, of: Scope = "areas"
    ) -> pd.DataFrame:
        """The annual rate of reduction between the steps that hold two years, and the chance of a fall.

        It is log(earlier rate / later rate) over the years between them, so 0.03 is a fall of 3% a year.
        By default it runs from the table's first step to the last that was observed.
        """
        check_choice("of", of, get_args(Scope))
        table = {"areas": self.table, "regions": self.regions, "overall": self.overall}[of]
        if table.empty:
            raise InputError("This trend has no regions. Give region= to read_births, or list them in areas.")
        periods = self._two_periods(first, last)
        apart = float(np.diff(periods.mean(axis=1))[0])
        parts = []
        for indicator in self._indicators:
            own = table[table["indicator"] == indicator.name]
            earlier, later = (own[own["year"] == year].reset_index(drop=True) for year in periods[:, 0])
            if self._smoothing is None:
                columns = _direct_change(earlier, later, apart, self.level)
            else:
                found = self._smoothing.series.summarise(
                    indicator, periods, lambda r: _drawn_change(r, apart, self.level)
                )
                columns = {SCOPES[scope]: values for scope, values in found.items()}[of]
            rows = earlier.filter(["area", "region", "indicator"])
            rows["first_year"], rows["last_year"] = periods[0, 0], periods[1, 1]
            rows = rows.assign(earlier=earlier["estimate"], later=later["estimate"], **columns)
            rows["flag"] = list(map(_both_flags, earlier["flag"], later["flag"]))
            parts.append(blanked(rows, WITHHELD.on(rows["flag"]), ["earlier", "later"]))
        return pd.concat(parts, ignore_index=True)

    def _two_periods(self, first: int | None, last: int | None) -> np.ndarray:
        steps = self.overall.groupby(["year", "last_year"])["estimate"].count()
        periods, known = np.array(list(steps.index)), np.flatnonzero(steps.to_numpy())
        observed = known[periods[known, 0] <= self._last_observed]
        usable = observed if len(observed) > 1 else known if len(known) else np.arange(len(periods))
        places = [usable[0], usable[-1]]
        for end, (keyword, year) in enumerate((("first", first), ("last", last))):
            if year is not None:
                if not periods.min() <= (year := YEAR.check(keyword, plain(year))) <= periods.max():
                    raise InputError(
                        f"{year} is not among this trend's years, {periods.min()} to {periods.max()}. Give "
                        "mortality_trend wider years."
                    )
                places[end] = np.searchsorted(periods[:, 1], year)
        if places[0] >= places[1]:
            raise InputError(
                "A change needs two different steps, the earlier first. This trend's steps start in "
                f"{listing(periods[:, 0], 8)}."
            )
        return periods[places]

    def _changes(self) -> pd.DataFrame:
        """Over the default years, for every scope."""
        if self.overall.dropna(subset="estimate")["year"].nunique() < 2:
            return pd.DataFrame()
        scopes = [scope for scope in get_args(Scope) if scope != "regions" or len(self.regions)]
        changes = {scope: self.change(of=scope) for scope in scopes}
        # The overall rows have no region, which would make the codes floats.
        dtype = (
            {"region": "Int64"} if "region" in self.table and self.table["region"].dtype.kind == "i" else {}
        )
        return pd.concat(changes, names=["scope"]).reset_index(0).astype(dtype)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"estimates": self.table, "regions": self.regions, "overall": self.overall}
        tables |= {"change": self._changes().reset_index(drop=True), "projection": self.projection}
        tables |= {"by_survey": self.by_survey, "agreement": self.agreement, "model": self.model}
        return {name: table for name, table in tables.items() if len(table)}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """A direct rate rests on the children exposed in its step, and a smoothed one on all the births.

        A region's rate is the mean of its areas', so a small area takes the next smallest with it.
        """
        region, indicators = self._inputs.geography.region, len(self._indicators)
        hidden = {"by_survey": too_small(self.by_survey["n"], fewest)}
        if self._smoothing is None:
            # [indicator, area, step]
            n = self.table["n"].to_numpy().reshape(indicators, len(region), -1)
            found = [[hidden_areas(step, fewest, region) for step in own.T] for own in n]
            for place, name in enumerate(["table", "regions"] if len(self.regions) else ["table"]):
                hidden[name] = np.ravel([np.transpose([step[place] for step in own]) for own in found])
            hidden["overall"] = too_small(self.overall["n"], fewest)
        else:
            areas, regions = hidden_areas(self._inputs.births.sum(axis=0), fewest, region)
            regions, steps = regions[: len(self._inputs.regions)], len(self.overall) // indicators
            hidden["table"] = np.tile(areas.repeat(steps), indicators)
            hidden["regions"] = np.tile(regions.repeat(steps), indicators)
            hidden["projection"] = np.tile(np.r_[areas, regions, False], indicators)
        return {name: blanked(getattr(self, name), rows) for name, rows in hidden.items() if rows.any()}

    def overview(self) -> Overview:
        tables, changes = {}, self._changes()
        for indicator in self._indicators:
            whole = rows_of(self.overall, {"indicator": indicator.name})
            shown = pd.DataFrame({"years": period_labels(whole)})
            for name in ("estimate", "lower", "upper"):
                shown[name] = _formatted(1000 * whole[name].to_numpy())
            tables[f"{indicator.title}, overall"] = shown.assign(flag=whole["flag"].to_numpy())
            for scope, table in (("regions", self.regions), ("areas", self.table)):
                if len(table) and table["area"].nunique() > 1:
                    tables[f"{indicator.title}, {scope}"] = self._by_unit(scope, table, indicator, changes)
        surveys = [f"{survey.name} ({counted(len(survey), 'birth')})" for survey in self._inputs.surveys]
        facts = (
            f"Data: {'; '.join(surveys)}",
            f"Years: {self.overall['year'].min()} to {self.overall['last_year'].max()}. Method: "
            f"{self.method}. Intervals: {self.level * 100:g}%",
        )
        return Overview("Child mortality through time, per 1,000", facts, tables)

    def _by_unit(
        self, scope: str, table: pd.DataFrame, indicator: Indicator, changes: pd.DataFrame
    ) -> pd.DataFrame:
        """A row for each area or region: a few of its rates, and its change."""
        rows = table[table["indicator"] == indicator.name]
        steps = rows["year"].nunique()
        shown = pd.DataFrame({scope[:-1]: rows["area"].unique()})
        rates, labels = rows["estimate"].to_numpy().reshape(-1, steps), period_labels(rows.head(steps))
        for step in np.linspace(0, steps - 1, steps if steps <= _MOST_COLUMNS else 5).round().astype(int):
            shown[labels[step]] = _formatted(1000 * rates[:, step])
        keys = {"scope": scope, "indicator": indicator.name}
        if len(changes):
            own = rows_of(changes, keys)
            limits = zip(
                *(_formatted(100 * own[name].to_numpy()) for name in ("annual_reduction", "lower", "upper")),
                strict=True,
            )
            shown["fall, % a year"] = ["{} ({} to {})".format(*cells) if cells[0] else "" for cells in limits]
            shown["P(fell)"] = _formatted(own["probability_fell"].to_numpy(), 2)
        if len(self.projection) and indicator.name in SDG_TARGETS:
            shown["P(SDG met)"] = _formatted(rows_of(self.projection, keys)["probability_met"].to_numpy(), 2)
        return shown


def period_labels(rows: pd.DataFrame) -> list[str]:
    """'2010', or '2010–2014'."""
    return [f"{a}" if a == b else f"{a}–{b}" for a, b in zip(rows["year"], rows["last_year"], strict=True)]


def _both_flags(one: str, other: str) -> str:
    return "; ".join(dict.fromkeys(filter(None, f"{one}; {other}".split("; "))))


def _formatted(values: Floats, decimals: int = 1) -> list[str]:
    return ["" if np.isnan(value) else f"{value:z.{decimals}f}" for value in values]


def _drawn_change(rates: np.ndarray, years: float, level: float) -> Columns:
    reduction = -np.diff(np.log(np.maximum(rates, 1e-30)), axis=1)[:, 0] / years
    columns = posterior_summary(reduction, level)
    fell = np.where(np.isnan(columns["se"]), np.nan, (reduction > 0).mean(axis=-1))
    return {"annual_reduction": columns.pop("estimate"), **columns, "probability_fell": fell}


def _direct_change(earlier: pd.DataFrame, later: pd.DataFrame, years: float, level: float) -> Columns:
    """Normal on the log scale. The periods share clusters, so to take them as independent is cautious."""
    rates = np.array([rows["estimate"].where(rows["estimate"] > 0) for rows in (earlier, later)])
    reduction = np.log(rates[0] / rates[1]) / years
    se = np.hypot(earlier["cv"], later["cv"]).to_numpy() / years
    lower, upper = normal_limits(reduction, se, level)
    return {
        "annual_reduction": reduction,
        "se": se,
        "lower": lower,
        "upper": upper,
        "probability_fell": ndtr(reduction / se),
    }
