"""The parametric bootstrap MSE for a finite population (González-Manteiga et al. 2008)."""

import numpy as np

from sae_bridge.analyses.unit_level.model import Fits
from sae_bridge.analyses.unit_level.prediction import BestPredictor
from sae_bridge.analyses.unit_level.simulation import SimulatedPredictor
from sae_bridge.numeric.arrays import Floats

_VALUES_AT_ONCE = 2_000_000


def bootstrap_mse(
    predictor: BestPredictor | SimulatedPredictor, fit: Fits, draws: int, rng: np.random.Generator
) -> Floats:
    """Samples are drawn from the fitted model, and refitted many at a time."""
    model, population = predictor.model, predictor.population
    (records, terms), sampled = model.x.shape, len(model.n)
    # Effects go to unsampled areas in the order of their names, so that the order of the rows has no effect.
    unsampled = np.flatnonzero(population.group < 0)
    group = population.group.copy()
    group[unsampled[np.argsort(population.names[unsampled])]] = sampled + np.arange(len(unsampled))
    fitted, total = model.x @ fit.beta[0], np.zeros(len(group))
    batch = max(_VALUES_AT_ONCE // max(records, len(group), sampled * max(terms, len(model.scan))), 1)
    for start in range(0, draws, batch):
        count = min(batch, draws - start)
        effects = np.sqrt(fit.sigma2) * rng.standard_normal((count, sampled + len(unsampled)))
        y = rng.standard_normal((count, records))
        y *= np.sqrt(fit.sigma2_e)
        y += fitted
        y += np.repeat(effects[:, :sampled], model.n, axis=1)
        total += predictor.squared_errors(fit, effects[:, group], y, model.fit(y), rng).sum(axis=0)
    return np.where(total >= 0, total / draws, np.nan)
