"""The empirical best predictor (Molina and Rao 2010), its limits, and its bootstrap MSE.

An additive indicator has a closed form, and any other is simulated. For the mean on the outcome's own scale,
the predictor is the EBLUP of Battese, Harter and Fuller (1988).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri, stdtrit

from sae_bridge.analyses.unit_level.indicators import Additive, BoxCox
from sae_bridge.analyses.unit_level.model import Fits, NestedErrorModel
from sae_bridge.analyses.unit_level.population import AreaPopulations
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.errors import InputError
from sae_bridge.numeric.arrays import Floats
from sae_bridge.numeric.grouped import number_patterns, sum_by

_VALUES_AT_ONCE, _DRAWN_AT_ONCE = 500_000, 2_000_000
_BINS_PER_SD = 10
# Few censuses are simulated for each bootstrap sample, and the variance that this adds is subtracted.
_INNER_SIMULATIONS = 6
Rng = np.random.Generator


@dataclass(frozen=True, eq=False)
class Cells:
    """Units that are alike, and their `share` of their area's population."""

    area: np.ndarray
    x: Floats
    share: Floats

    def merged(self, key: np.ndarray) -> "Cells":
        """One cell for each area and key, at its units' mean covariates."""
        cell = number_patterns([self.area, key])
        total = np.bincount(cell, np.abs(self.share))
        x = [np.bincount(cell, np.abs(self.share) * values) for values in self.x.T]
        area = np.empty(len(total), np.intp)
        area[cell] = self.area
        return Cells(area, (x / np.where(total > 0, total, 1)).T, np.bincount(cell, self.share))


def given_sample(model: NestedErrorModel, population: AreaPopulations, fits: Fits) -> tuple[Floats, Floats]:
    """The mean and the variance of each area's effect, given the sample."""
    n = population.of_areas(model.n)
    return population.of_areas(fits.effects), fits.sigma2[:, None] / (1 + n * fits.ratio[:, None])


@dataclass(frozen=True, eq=False)
class BestPredictor:
    """Sampled units count as observed, and the `rest` as expected.

    The rest are the population less the sample, whose cells have negative shares. So no record has to be
    found in the census. `observed` averages the sample's values into their areas' populations.
    """

    model: NestedErrorModel
    population: AreaPopulations
    indicator: Additive
    rest: tuple[Cells, ...]
    rows: np.ndarray
    observed: csr_array

    @classmethod
    def of(
        cls, model: NestedErrorModel, sample: Sample, population: AreaPopulations, indicator: Additive
    ) -> "BestPredictor":
        place, size = population.places(sample), population.size
        rows = np.flatnonzero(place >= 0)
        place = place[rows]
        # An area that was sampled in full has no rest, whatever its covariates are said to be.
        each = np.where(np.isinf(size), 1, 1 / size) * (size > population.of_areas(model.n))
        rest = [Cells(population.area, population.x, population.count * each[population.area])]
        if not population.excludes_sample and np.isfinite(size).all():
            rest.append(Cells(place, sample.x[rows], -each[place]))
        observed = csr_array((1 / size[place], (place, np.arange(len(rows)))), shape=(len(size), len(rows)))
        return cls(model, population, indicator, tuple(rest), rows, observed)

    def coarse(self, fit: Fits) -> "BestPredictor":
        """With cells merged where their fitted values lie within a tenth of σₑ, which no MSE can tell."""
        slope = fit.beta[0] * (0 if self.indicator.linear else _BINS_PER_SD / np.sqrt(fit.sigma2_e[0]))
        rest = tuple(cells.merged(np.floor(cells.x @ slope).astype(np.int64)) for cells in self.rest)
        return replace(self, rest=rest)

    def _expected(self, beta: Floats, effect: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The rest's part of each area's value, and its variance if units are independent."""
        totals, step = np.zeros((2, *effect.shape)), max(_VALUES_AT_ONCE // len(effect), 1)
        sd = np.sqrt(np.broadcast_to(variance, effect.shape))
        for cells in self.rest:
            for start in range(0, len(cells.area), step):
                part = slice(start, start + step)
                area = cells.area[part]
                add = csr_array((cells.share[part], area, np.arange(len(area) + 1)), (len(area), sd.shape[1]))
                moments = self.indicator.moments(beta @ cells.x[part].T + effect[:, area], sd[:, area])
                totals += [values @ add for values in moments]
        return totals[0], np.maximum(totals[1], 0) / self.population.size

    def _rest(self, fits: Fits) -> Floats:
        effect, variance = given_sample(self.model, self.population, fits)
        return self._expected(fits.beta, effect, variance + fits.sigma2_e[:, None])[0]

    def estimate(self, y: Floats, fit: Fits) -> Floats:
        """`y` is on the outcome's own scale."""
        seen = self.observed @ self.indicator.of(y[self.rows])
        return np.clip(seen + self._rest(fit)[0], *self.indicator.bounds)

    def squared_errors(self, fit: Fits, effects: Floats, y: Floats, refits: Fits, rng: Rng) -> Floats:
        """For each bootstrap sample and area. The rest's own errors add their variance, and are not drawn."""
        truth, noise = self._expected(fit.beta, effects, fit.sigma2_e)
        return (self._rest(refits) - truth) ** 2 + noise

    def limits(self, estimate: Floats, y: Floats, fit: Fits, level: float) -> Floats:
        """The indicator at the limits of the area's level, widened for the rest's own errors and for σₑ.

        `y` is on the scale of the fit. An indicator is monotone in that level, so the limits are as skewed as
        it is.
        """
        degrees = len(y) - fit.beta.shape[1]
        quantile = -stdtrit(degrees, (1 - level) / 2)
        effect, variance = given_sample(self.model, self.population, fit)
        moves = quantile * np.sqrt(self._level_mse(y, fit)) * np.array([[-1], [1], [0], [0], [0]])
        variances = np.tile(fit.sigma2_e, (5, effect.shape[1]))
        variances[3] *= 1 + np.sqrt(2 / degrees)
        variances[4] += variance[0]
        values, noise = self._expected(fit.beta, effect + moves, variances)
        centre, own = values[4], noise[:2] + (values[3] - values[2]) ** 2
        ends = np.argsort(values[:2], axis=0)
        reach = np.take_along_axis(np.sqrt((values[:2] - centre) ** 2 + quantile**2 * own), ends, 0)
        return np.clip(estimate + reach * [[-1], [1]], *self.indicator.bounds)

    def _level_mse(self, y: Floats, fit: Fits) -> Floats:
        """Of x̄'β + u for each area's rest, averaged over the plausible ratios of the variances."""
        model, population = self.model, self.population
        areas = len(population.size)
        share = sum(np.bincount(cells.area, cells.share, areas) for cells in self.rest)
        total = sum(sum_by(cells.area, cells.x * cells.share[:, None], areas) for cells in self.rest)
        rest = total / np.where(share > 0, share, 1)[:, None]
        sampled = population.of_areas(model.area_means(model.x.T)).T
        fits, probability = model.posterior(y)
        effect, g1 = given_sample(model, population, fits)
        gamma = 1 - 1 / (1 + population.of_areas(model.n) * fits.ratio[:, None])
        lever = rest - gamma[..., None] * sampled
        g2 = np.vecdot(lever @ fits.unscaled, lever) * fits.sigma2_e[:, None]
        moved = (fits.beta - fit.beta) @ rest.T + effect - population.of_areas(fit.effects)
        return probability @ (g1 + g2 + moved**2)


@dataclass(frozen=True, eq=False)
class SimulatedPredictor:
    """For each area, `rows` are its sampled records, and `rest` the cell of each of its other units."""

    model: NestedErrorModel
    population: AreaPopulations
    function: Callable[[Floats], float]
    scale: BoxCox
    simulations: int
    rows: list[np.ndarray]
    rest: list[np.ndarray]

    def _values(self, area: int, seen: Floats, mean: Floats, effects: Floats, sd: float, rng: Rng) -> Floats:
        """The function of one simulated census for each of `effects`."""
        found = np.empty(len(effects))
        for place, effect in enumerate(effects):
            y = np.concatenate([seen, self.scale.back(mean + rng.normal(effect, sd, len(mean)))])
            value = np.asarray(self.function(y))
            if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
                what = repr(value.item()) if value.size == 1 else f"{value.size:,} values"
                raise InputError(
                    f"The indicator must return one finite number for an array of outcomes, but gave {what} "
                    f"for area {self.population.names[area]}."
                )
            found[place] = value.item()
        return found

    def estimate(self, y: Floats, fit: Fits, rng: Rng) -> Floats:
        """An area's effect is drawn from equal slices of its distribution, which cuts the noise."""
        effect, variance = given_sample(self.model, self.population, fit)
        fitted, sd, count = self.population.x @ fit.beta[0], np.sqrt(fit.sigma2_e[0]), self.simulations
        found = np.empty(len(self.rows))
        for area, (rows, rest) in enumerate(zip(self.rows, self.rest, strict=True)):
            normals = ndtri((np.arange(count) + rng.uniform(1e-12, 1 - 1e-9, count)) / count)
            effects = effect[0, area] + np.sqrt(variance[0, area]) * normals
            found[area] = self._values(area, y[rows], fitted[rest], effects, sd, rng).mean()
        return found

    def squared_errors(self, fit: Fits, effects: Floats, y: Floats, refits: Fits, rng: Rng) -> Floats:
        """For each bootstrap sample and area. `y` is on the scale of the fit."""
        effect, variance = given_sample(self.model, self.population, refits)
        sd, sds, errors = np.sqrt(fit.sigma2_e[0]), np.sqrt(refits.sigma2_e), np.empty(effects.shape)
        for area, (rows, rest) in enumerate(zip(self.rows, self.rest, strict=True)):
            cells, unit = np.unique(rest, return_inverse=True)
            x = self.population.x[cells]
            fitted = (x @ fit.beta[0])[unit]
            for draw, seen in enumerate(self.scale.back(y[:, rows])):
                truth = self._values(area, seen, fitted, effects[draw, [area]], sd, rng)[0]
                drawn = rng.normal(effect[draw, area], np.sqrt(variance[draw, area]), _INNER_SIMULATIONS)
                values = self._values(area, seen, (x @ refits.beta[draw])[unit], drawn, sds[draw], rng)
                errors[draw, area] = (values.mean() - truth) ** 2 - values.var(ddof=1) / _INNER_SIMULATIONS
        return errors


def units_by_area(
    sample: Sample, population: AreaPopulations, beta: Floats
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each area's records, and the cells of its other units.

    A record takes the place of the census's unit with the nearest fitted value, which is as good as its own.
    """
    fitted, place = population.x @ beta, population.places(sample)
    order = np.lexsort((fitted, population.area))
    by_area = np.split(order, np.cumsum(np.bincount(population.area))[:-1])
    rows = [np.flatnonzero(place == area) for area in range(len(by_area))]
    rest = [np.repeat(cells, population.count[cells].astype(int)) for cells in by_area]
    if population.excludes_sample:
        return rows, rest
    for area, own in enumerate(rows):
        units, rank = fitted[rest[area]], np.arange(len(own))
        wanted = np.sort(sample.x[own] @ beta) - 1e-9 * np.abs(units).max()
        # No unit is taken twice, and the last records leave room for each other.
        taken = np.maximum.accumulate(np.searchsorted(units, wanted) - rank)
        rest[area] = np.delete(rest[area], np.minimum(taken, len(units) - len(own)) + rank)
    return rows, rest


def bootstrap_mse(predictor: BestPredictor | SimulatedPredictor, fit: Fits, draws: int, rng: Rng) -> Floats:
    """The parametric bootstrap of González-Manteiga et al. (2008). Many samples are refitted at a time."""
    model, population = predictor.model, predictor.population
    (records, terms), sampled = model.x.shape, len(model.n)
    # Effects go to unsampled areas in the order of their names, so that the order of the rows has no effect.
    unsampled = np.flatnonzero(population.group < 0)
    group = population.group.copy()
    group[unsampled[np.argsort(population.names[unsampled])]] = sampled + np.arange(len(unsampled))
    fitted, total = model.x @ fit.beta[0], np.zeros(len(group))
    batch = max(_DRAWN_AT_ONCE // max(records, len(group), sampled * max(terms, len(model.scan))), 1)
    for start in range(0, draws, batch):
        count = min(batch, draws - start)
        effects = np.sqrt(fit.sigma2) * rng.standard_normal((count, sampled + len(unsampled)))
        y = rng.standard_normal((count, records))
        y *= np.sqrt(fit.sigma2_e)
        y += fitted
        y += np.repeat(effects[:, :sampled], model.n, axis=1)
        total += predictor.squared_errors(fit, effects[:, group], y, model.fit(y), rng).sum(axis=0)
    return np.where(total >= 0, total / draws, np.nan)
