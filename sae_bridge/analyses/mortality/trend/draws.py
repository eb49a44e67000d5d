"""From the model's joint draws of the hazards to the rates of areas, regions and the nation, benchmarked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.trend.direct import DirectRates
from sae_bridge.analyses.mortality.trend.model import AGE_GROUPS, Hazards
from sae_bridge.analyses.mortality.trend.person_time import PersonTime
from sae_bridge.errors import InputError, listing
from sae_bridge.files import tables
from sae_bridge.mixed.draws import Columns, benchmark_shift, posterior_summary
from sae_bridge.numeric.arrays import Bools, Floats, Ints, divide

_NUMBERS_AT_ONCE = 2_000_000
# In deaths. It keeps the slope finite where all the deaths are in one year.
_RIDGE = 0.1
_NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class Series:
    """`shares` [unit, area] adds the areas up, for the scopes "region" and "whole"."""

    hazards: Hazards
    shares: dict[str, Floats]

    def summarise(
        self, indicator: Indicator, periods: Ints, summary: Callable[[np.ndarray], Columns]
    ) -> dict[str, Columns]:
        """For each scope, `summary` of the rates [unit, period, draw]. A period's risk is its years' mean."""
        parts: list[Columns] = []
        sums: dict[str, np.ndarray] = {}
        for areas, risks in self._risks(indicator, periods):
            parts.append(summary(_rate(indicator, risks)))
            for scope, shares in self.shares.items():
                added = shares[:, areas].astype(np.float32) @ risks.reshape(*risks.shape[:2], -1)
                sums[scope] = sums.get(scope, 0) + added.reshape(len(risks), -1, *risks.shape[2:])
        found = {scope: summary(_rate(indicator, risks)) for scope, risks in sums.items()}
        return {"area": {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}} | found

    def _risks(self, indicator: Indicator, periods: Ints) -> Iterator[tuple[slice, np.ndarray]]:
        """For a few areas at a time, F at the indicator's ages: [age, area, period, draw]."""
        hazards, (first, last) = self.hazards, periods.T[:, :, None]
        inside = (first <= hazards.years) & (hazards.years <= last)
        years = np.flatnonzero(inside.any(axis=0))
        with np.errstate(invalid="ignore"):  # a period before the first birth has no rate
            mean = (inside / inside.sum(axis=1, keepdims=True))[:, years].astype(np.float32)
        count, _, draws = hazards.relative.shape
        step = max(_NUMBERS_AT_ONCE // (max(len(years), len(periods)) * draws), 1)
        ages = [age for age in (indicator.start, indicator.end) if age]
        for start in range(0, count, step):
            areas = slice(start, start + step)
            yield areas, np.array([mean @ hazards.risk(age, areas, years) for age in ages])


def _rate(indicator: Indicator, risks: np.ndarray) -> np.ndarray:
    if len(risks) == 1:
        return risks[0]
    return (risks[1] - risks[0]) / (np.maximum(1 - risks[0], 1e-7) if indicator.conditional else 1)


class Benchmark:
    """Scales the drawn hazards, in place, until each draw implies the surveys' weighted deaths.

    Weights act only within an area, so the model's level is that of the sample, where towns may count too
    much. The log of the scale is a straight line in time, which takes up none of the direct series' noise.
    """

    def __init__(
        self, hazards: Hazards, time: PersonTime, direct: DirectRates, rng: np.random.Generator
    ) -> None:
        self.hazards, self.time, self.direct, self.rng = hazards, time, direct, rng
        self.totals = time.totals(time.sample.area, len(hazards.relative))
        # Unweighted deaths [area, age group].
        unweighted = time.totals(time.sample.area, len(hazards.relative), np.ones(len(time.pattern)))
        self.deaths = unweighted[0].sum(axis=1) @ np.eye(AGE_GROUPS)[hazards.group]
        # Past the data the line is level, so that it adds nothing to a projection's trend.
        self._decades = (np.minimum(hazards.years, time.years[-1]) - time.years.mean()) / 10

    def to_direct(self, areas: Bools, *, by_age: bool) -> None:
        """Scale these areas together, with one level or with a level for each age group."""
        time, hazards = self.time, self.hazards
        levels = np.eye(AGE_GROUPS) if by_age else np.ones((AGE_GROUPS, 1))
        # [year, band, term]: the levels, and then the slope.
        terms = np.empty((*time.shape, levels.shape[1] + 1))
        terms[..., :-1], terms[..., -1] = levels[hazards.group], self._decades[: len(time.years), None]
        deaths, months = self.totals[:, areas].sum(axis=1)
        expected = self._expected(areas).reshape(deaths.size, -1)
        scale, information = _poisson_fits(deaths.ravel(), expected, terms.reshape(deaths.size, -1))

        # Each draw now matches the direct estimates, so their sampling error is added to it.
        scores = time.by_child(terms, -terms * divide(deaths, months)[:, :, None])
        values, axes = np.linalg.eigh(self.direct.covariance(scores * areas[time.sample.area, None]))
        root = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
        errors = self.rng.standard_normal((scale.shape[1] // 2, len(root))) @ root
        errors = np.linalg.solve(information, np.vstack([errors, -errors]).T)
        scale += errors
        # E exp(error) = exp(variance / 2), which would raise the mean rates.
        scale[:-1] -= errors[:-1].var(axis=1, keepdims=True) / 2

        line = np.exp(self._decades[:, None] * scale[-1]).astype(np.float32)
        hazards.pattern[areas] *= np.exp(levels @ scale[:-1]).astype(np.float32)
        for area in np.flatnonzero(areas):
            hazards.relative[area] *= line

    def _expected(self, areas: Bools) -> Floats:
        """The deaths that each draw implies for the weighted months of these areas: [year, band, draw]."""
        hazards, months = self.hazards, self.totals[1, areas].astype(np.float32)
        pattern, found = hazards.pattern[areas], np.empty(hazards.base[: months.shape[1]].shape)
        for year, band in np.ndindex(months.shape[1:]):
            if band == 0:
                own = hazards.relative[areas, year][:, None] * pattern
            found[year, band] = months[:, year, band] @ own[:, hazards.group[band]] * hazards.base[year, band]
        return found


def _poisson_fits(deaths: Floats, expected: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """For each draw of `expected` [cell, draw], the Poisson regression of the deaths on `terms` [cell, term].

    Returns the coefficients [term, draw], and the draws' mean information.
    """
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    beta, ridge = np.zeros((expected.shape[1], terms.shape[1])), _RIDGE * np.eye(terms.shape[1])
    for _ in range(_NEWTON_STEPS):
        fitted = expected.T * np.exp(beta @ terms.T)
        information = (fitted @ products).reshape(-1, *ridge.shape) + ridge
        score = (deaths - fitted) @ terms - _RIDGE * beta
        step = np.linalg.solve(information, score[:, :, None])[:, :, 0]
        beta += np.clip(step, -1, 1)
        if np.abs(step).max() < 1e-4:
            break
    return beta.T, information.mean(axis=0)


def outside_rates(given: Any) -> pd.Series:
    """National rates by year, from a Series, a dict, or a table of two columns, under their given name."""
    if isinstance(given, pd.Series | dict):
        title = str(getattr(given, "name", None) or "rate")
        given = pd.DataFrame(list(given.items()), columns=["year", "rate" if title == "year" else title])
    table = tables.as_table(given, "benchmark")
    columns = list(table.frame.columns)
    if len(columns) != 2 or table.frame.empty:
        raise InputError(
            f"{table.name} must have two columns, a year and its national rate. It has: "
            f"{listing(columns, 10)}."
        )
    year = tables.match_column(columns, "year", table.name) or columns[0]
    rate = columns[columns[0] == year]
    years, rates = tables.numbers(table, year), tables.numbers(table, rate)
    if not ((years >= 1900) & (years <= 2100)).all() or len(set(years // 1)) < len(years):
        raise InputError(f"Column {year!r} of {table.name} must hold calendar years, each once.")
    if not ((rates > 0) & (rates < 1)).all():
        raise InputError(
            f"The rates in {table.name} must be probabilities, and none may be blank. For 25 per 1,000, "
            "give 0.025."
        )
    # The UN dates a year's rate at its middle, as 2010.5.
    return pd.Series(rates, years.astype(int), name=rate).sort_index()


def to_outside(series: Series, indicator: Indicator, rates: pd.Series) -> pd.Series:
    """Scale each year's hazards until the nation's mean rate is the given one. Returns the rates used.

    Between their years the log of the scale is interpolated, and beyond them it is level.
    """
    hazards = series.hazards
    used = rates[rates.index.isin(hazards.years)]
    if used.empty:
        raise InputError(
            f"The benchmark's years, {rates.index[0]} to {rates.index[-1]}, lie outside those of the trend, "
            f"{hazards.years[0]} to {hazards.years[-1]}."
        )
    periods, applied = np.column_stack([used.index, used.index]), np.zeros(len(used))
    own = series.summarise(indicator, periods, partial(posterior_summary, level=0.95))["whole"]
    gaps = np.log(used.to_numpy() / own["estimate"][0])
    far = abs(np.median(gaps)) > max(np.log(2), 4 * np.median(own["se"] / own["estimate"]))
    if far and str(rates.name).strip().lower() != indicator.name.lower():
        raise InputError(
            f"The benchmark's rates are about {np.exp(np.median(gaps)):.2g} times the surveys' own "
            f"{indicator.name}. If they are in another unit, or of another indicator, correct them. If they "
            f"are meant, give a table whose column of rates is called {indicator.name!r}."
        )

    def scaled(shift: Floats) -> Floats:
        """Scales the hazards in place, and gives the log of the nation's cumulative hazard."""
        scale = np.exp(np.interp(hazards.years, used.index, shift - applied))
        hazards.base[...] *= scale[:, None, None].astype(np.float32)
        applied[:] = shift
        means = series.summarise(indicator, periods, lambda draws: {"mean": draws.mean(axis=-1, dtype=float)})
        return np.log(-np.log1p(-means["whole"]["mean"][0]))

    benchmark_shift(scaled, np.log(-np.log1p(-used.to_numpy())), 1e-5)
    return used
