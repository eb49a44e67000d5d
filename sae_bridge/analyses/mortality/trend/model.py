"""The piecewise-exponential model of the hazard by area, year and age, after Mercer and others (2015)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from sae_bridge.analyses.mortality.trend.person_time import Counts
from sae_bridge.estimators.sample import KnownAreas
from sae_bridge.mixed.effects import (
    AR1,
    IID,
    Effect,
    Exponential,
    LogitNormal,
    Product,
    indicators,
    shared_borders,
)
from sae_bridge.mixed.intrinsic import icar, random_walk
from sae_bridge.mixed.laplace import Poisson
from sae_bridge.mixed.posterior import Posterior, fit
from sae_bridge.mixed.posterior_mode import Fit
from sae_bridge.mixed.sparse_model import SparseModel
from sae_bridge.numeric.arrays import Bools, Floats, Ints

# The first month, the rest of infancy, and later ages.
AGE_GROUPS = 3
# The prior mean of each SD. Slopes are per decade.
_PRIOR_SDS = {
    "trend": 0.15,
    "year": 0.04,
    "region": 0.3,
    "region slope": 0.1,
    "region wander": 0.04,
    "region age": 0.1,
    "area": 0.3,
    "area spatial": 0.2,
    "area slope": 0.1,
    "area wander": 0.06,
    "area age": 0.05,
}
# So ρ is 0.8, and from 0.45 to 0.95 with a probability of 95%.
_RHO = LogitNormal(1.4, 0.8)
_LEVEL_SD, _SLOPE_SD = 10.0, 1.0
# In a projection, the share of the trend's departure from its long-run slope that is kept each year.
_DAMPING = 0.85
SHOCK_SD = 0.5
_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Shock:
    """A change of the hazard in some `areas`, or in all: for one year, or lasting from it.

    The shocks of one `event` are the years in which it may have come.
    """

    event: int
    areas: Bools | None
    year: int
    lasting: bool
    probability: float

    def column(self, area: Ints, year: Ints) -> Floats:
        """The shock's column of the design, whose prior variance is in proportion to its probability."""
        hit = year >= self.year if self.lasting else year == self.year
        return np.sqrt(self.probability) * (hit if self.areas is None else hit & self.areas[area])


@dataclass(frozen=True, eq=False)
class Hazards:
    """Joint draws, along the last axis. A hazard is `relative` × `pattern` × `base`.

    These are [area, year], [area, age group] and [year, band]. `group` is each band's age group.
    """

    years: Ints
    cuts: Floats
    group: Ints
    relative: np.ndarray
    pattern: np.ndarray
    base: np.ndarray

    def risk(self, age: float, areas: slice, years: Ints) -> np.ndarray:
        """F(age) [area, year, draw], for years by their places."""
        months = np.clip(age - self.cuts[:-1], 0, np.diff(self.cuts))
        by_group = (months * (self.group == np.arange(AGE_GROUPS)[:, None])).astype(np.float32)
        cumulative = np.einsum("agd,ygd->ayd", self.pattern[areas], by_group @ self.base[years])
        return -np.expm1(-cumulative * self.relative[areas, years])


class HazardModel:
    """Its rows are the cells, of an area, a year and an age band, that have exposure."""

    def __init__(self, counts: Counts, geography: KnownAreas, shocks: Sequence[Shock] = ()) -> None:
        years, cuts, months = counts.years, counts.cuts, counts.months.sum(axis=0)
        self.counts, self.years, self.cuts, self.geography = counts, years, cuts, geography
        self.cells = area, year, band = np.nonzero(months)
        # Each survey's share of a cell [row, survey], and the variance of its clusters' risk there.
        share, variance = (counts.months[:, area, year, band] / months[self.cells]).T, counts.variance.T[area]
        exposure = months[self.cells] * np.exp(-(share * variance).sum(axis=1) / 2)
        self.likelihood = Poisson(counts.deaths.sum(axis=0)[self.cells], exposure)
        self.group = np.searchsorted([1, 12], cuts[:-1], "right")
        span, group, time = len(years), self.group[band], self.decades(years)[year]

        effects = [
            Effect("level", indicators(band, len(self.group)), sd=_LEVEL_SD),
            Effect("slope", indicators(group, AGE_GROUPS, time), sd=_SLOPE_SD),
            Effect(
                "trend", indicators(group * span + year, AGE_GROUPS * span), random_walk(span, AGE_GROUPS)
            ),
            Effect("year", indicators(year, span)),
        ]
        self.shocks = shocks
        if shocks:
            columns = np.column_stack([shock.column(area, years[year]) for shock in shocks])
            effects.append(Effect("shocks", sparse.csr_array(columns), sd=SHOCK_SD))
        self.covariates = None
        if (given := geography.covariates) is not None and given.shape[1]:
            self.covariates = (given - given.mean(axis=0)) / given.std(axis=0)
            effects.append(Effect("covariates", sparse.csr_array(self.covariates[area]), sd=_SLOPE_SD))

        self.units: dict[str, Ints] = {}
        if 1 < geography.regions < geography.areas:
            self.units["region"] = geography.region
        if geography.areas > 1:
            self.units["area"] = np.arange(geography.areas)
        # The levels of one unit form a group, which the sparse Cholesky factor eliminates together.
        groups: dict[str, Ints] = {}
        for k, (name, unit) in enumerate(self.units.items()):
            count, own = unit.max() + 1, unit[area]
            series = Product(IID(count), AR1(np.arange(span)))
            added = [
                Effect(name, indicators(own, count)),
                Effect(f"{name} slope", indicators(own, count, time)),
                Effect(f"{name} wander", indicators(own * span + year, count * span), series, rho_prior=_RHO),
                Effect(f"{name} age", indicators(own * AGE_GROUPS + group, count * AGE_GROUPS)),
            ]
            effects += added
            groups |= {e.name: k * geography.areas + np.arange(e.size) // (e.size // count) for e in added}
        if "area" in groups and geography.neighbours is not None and geography.neighbours.nnz:
            borders = shared_borders(geography.neighbours)
            effects.append(Effect("area spatial", indicators(area, geography.areas), icar(borders)))
            # In groups of its own, so that neighbours fill in one level of each area, and not all its years.
            groups["area spatial"] = groups["area"] + geography.areas
        if variance.any():
            loading, surveys = share * np.sqrt(variance), share.shape[1]
            row, survey = np.nonzero(loading)
            where, levels = (row, area[row] * surveys + survey), geography.areas * surveys
            design = sparse.csr_array((loading[row, survey], where), (len(area), levels))
            effects.append(Effect("clusters", design, sd=1.0))
            if "area" in groups:
                groups["clusters"] = np.repeat(groups["area"], surveys)
        self.names = [effect.name for effect in effects if effect.sd is None]
        priors = {name: Exponential(mean) for name, mean in self.sds(_PRIOR_SDS).items()}
        self.effects = [replace(e, prior=priors.get(e.name), groups=groups.get(e.name)) for e in effects]

    def sds(self, named: Mapping[str, float]) -> dict[str, float]:
        """This model's own. The trend's is given for 25 years, and grows as a random walk's does."""
        growth = {"trend": (len(self.years) / 25) ** 1.5}
        return {name: named[name] * growth.get(name, 1) for name in self.names}

    def fit_at(self, theta: Mapping[str, float], tolerance: float = 0.05) -> Fit:
        """At log SDs by name, and the logit of "rho". Any that is left out is at its prior median."""
        model = SparseModel(self.effects)
        medians = model.theta(np.zeros(len(model.priors)))
        given = [theta.get(name, median) for name, median in zip([*self.names, "rho"], medians, strict=False)]
        return Fit(model, self.likelihood, np.array(given), self.start, tolerance)

    def decades(self, years: Ints) -> Floats:
        return (years - self.years.mean()) / 10

    @property
    def start(self) -> Floats:
        deaths, months = (counts.sum(axis=(0, 1, 2)) for counts in (self.counts.deaths, self.counts.months))
        return np.log((deaths + 0.5) / (months + 1))[self.cells[2]]

    def posterior(
        self, last_year: int, rng: np.random.Generator, update: Callable[..., object]
    ) -> tuple[Hazards, Posterior]:
        """Draws up to `last_year`, and the posterior that they are from. `update` is a progress bar's."""
        posterior = fit(self.likelihood, self.effects, start=self.start, tick=lambda: update(advance=1))
        draws, by_node = posterior.draws(_DRAWS, rng)
        years = np.arange(self.years[0], max(last_year, self.years[-1]) + 1)
        areas, levels = self.geography.areas, posterior.mode.model.levels
        shapes = [(areas, len(years)), (areas, AGE_GROUPS), (len(years), len(self.group))]
        parts = [np.empty((*shape, draws), np.float32) for shape in shapes]
        done = 0
        for theta, effects in by_node:
            drawn, count = {name: effects[own] for name, own in levels.items()}, effects.shape[1]
            for part, log in zip(parts, self._log_parts(drawn, theta, years, rng), strict=True):
                # The cap matters only in projections over many decades.
                part[..., done : done + count] = np.exp(np.clip(log, -30, 20), dtype=np.float32)
            done += count
            update(description="Drawing rates", completed=done, total=draws)
        return Hazards(years, self.cuts, self.group, *parts), posterior

    def _log_parts(
        self, drawn: dict[str, Floats], theta: Floats, years: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """The logs of the parts of `Hazards`. Past the data, each series goes on as an autoregression."""
        sd, rho = dict(zip(self.names, np.exp(theta), strict=False)), expit(theta[-1])
        time, span, draws = self.decades(years)[:, None], len(self.years), drawn["level"].shape[1]

        def series(name: str, step_sd: float, last: float = 0, before_last: float = 0) -> Floats:
            """x(t) = last·x(t − 1) + before_last·x(t − 2) + a normal step, in opposite pairs."""
            known = drawn[name].reshape(-1, span, draws)
            steps = step_sd * rng.standard_normal((len(known), len(years) - span, draws // 2))
            found = np.concatenate([known, np.concatenate([steps, -steps], axis=2)], axis=1)
            for year in range(span, len(years)):
                found[:, year] += last * found[:, year - 1] + before_last * found[:, year - 2]
            return found

        # The first entry of a random walk's precision is that of one step.
        step = next(e for e in self.effects if e.name == "trend").precision()[0, 0] ** -0.5
        national = (
            series("trend", step * sd["trend"], 1 + _DAMPING, -_DAMPING) + drawn["slope"][:, None] * time
        )
        national += series("year", sd["year"])
        base = drawn["level"] + national[self.group].swapaxes(0, 1)

        relative = np.zeros((self.geography.areas, len(years), draws))
        pattern = np.zeros((self.geography.areas, AGE_GROUPS, draws))
        for name, unit in self.units.items():
            own = series(f"{name} wander", sd[f"{name} wander"] * np.sqrt(1 - rho**2), rho)
            level = drawn[name] + drawn.get(f"{name} spatial", 0)
            own += level[:, None] + drawn[f"{name} slope"][:, None] * time
            relative += own[unit]
            pattern += drawn[f"{name} age"].reshape(-1, AGE_GROUPS, draws)[unit]
        if self.shocks:
            columns = [
                shock.column(*np.broadcast_arrays(*np.ix_(np.arange(len(relative)), years)))
                for shock in self.shocks
            ]
            relative += np.stack(columns, axis=-1) @ drawn["shocks"]
        if self.covariates is not None:
            pattern += (self.covariates @ drawn["covariates"])[:, None]
        return relative, pattern, base
