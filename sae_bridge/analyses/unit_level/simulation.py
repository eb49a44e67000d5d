"""The empirical best predictor of any function of an area's outcomes, by Monte Carlo."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sae_bridge.analyses.unit_level.indicators import Scale
from sae_bridge.analyses.unit_level.model import Fits, Model
from sae_bridge.analyses.unit_level.population import Population
from sae_bridge.analyses.unit_level.prediction import given_sample
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.errors import InputError
from sae_bridge.numeric.arrays import Floats

Rng = np.random.Generator
# Few censuses are simulated for each bootstrap sample, and the error that this adds is taken off again.
_INNER_SIMULATIONS = 6


@dataclass(frozen=True, eq=False)
class SimulatedPredictor:
    """For each area, `rows` are its sampled records, and `rest` the cell of each of its other units."""

    model: Model
    population: Population
    function: Callable[[Floats], float]
    scale: Scale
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
    sample: Sample, population: Population, beta: Floats
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each area's records, and the cells of its other units.

    A record takes the place of the census's unit with the nearest fitted value, which is as good as its own.
    """
    fitted, place = population.x @ beta, population.places(sample)
    order = np.lexsort((fitted, population.area))
    by_area = np.split(order, np.cumsum(np.bincount(population.area))[:-1])
    rows = [np.flatnonzero(place == area) for area in range(len(by_area))]
    rest = [np.repeat(cells, population.count[cells].astype(int)) for cells in by_area]
    for area, own in enumerate([] if population.excludes_sample else rows):
        units, rank = fitted[rest[area]], np.arange(len(own))
        wanted = np.sort(sample.x[own] @ beta) - 1e-9 * np.abs(units).max()
        # No unit is taken twice, and the last records leave room for each other.
        taken = np.maximum.accumulate(np.searchsorted(units, wanted) - rank)
        rest[area] = np.delete(rest[area], np.minimum(taken, len(units) - len(own)) + rank)
    return rows, rest
