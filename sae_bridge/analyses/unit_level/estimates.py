"""Each area's estimate, its error and its limits, from a fitted model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level.bootstrap import bootstrap_mse
from sae_bridge.analyses.unit_level.indicators import Additive
from sae_bridge.analyses.unit_level.prediction import BestPredictor
from sae_bridge.analyses.unit_level.simulation import SimulatedPredictor, units_by_area
from sae_bridge.flags import Flag, flag_column
from sae_bridge.numeric.intervals import coefficient_of_variation, normal_limits

if TYPE_CHECKING:
    from sae_bridge.analyses.unit_level.results import Workings

UNSAMPLED = Flag("unsampled")


def area_table(work: "Workings", given: Mapping[str, Any]) -> pd.DataFrame:
    sample, population, model, fit = work.sample, work.population, work.model, work.fit
    indicator, draws, rng = given["indicator"], given["draws"], np.random.default_rng(given["seed"])
    n = population.of_areas(model.n)
    direct = mse = np.full(len(n), np.nan)
    if callable(indicator):
        units = units_by_area(sample, population, fit.beta[0])
        simulated = SimulatedPredictor(model, population, indicator, work.scale, given["simulations"], *units)
        estimate = simulated.estimate(sample.y, fit, rng)
        mse = bootstrap_mse(simulated, fit, draws, rng) if draws else mse
        lower, upper = normal_limits(estimate, np.sqrt(mse), given["level"])
    else:
        additive = Additive(indicator, work.scale, given["line"])
        exact = BestPredictor.of(model, sample, population, additive)
        estimate, coarse = exact.estimate(sample.y, fit), exact.coarse(fit)
        mse = bootstrap_mse(coarse, fit, draws, rng) if draws else mse
        lower, upper = coarse.limits(estimate, work.y, fit, given["level"])
        weight = np.ones(len(sample.y)) if sample.weight is None else sample.weight
        means = model.area_means(weight * additive.of(sample.y)) / model.area_means(weight)
        direct = np.where(n == 0, np.nan, population.of_areas(means))
    columns = {
        "area": population.names,
        "n": n,
        "population": np.where(np.isinf(population.size), np.nan, population.size),
        "direct": direct,
        "estimate": estimate,
        "mse": mse,
        "se": np.sqrt(mse),
        "lower": lower,
        "upper": upper,
        "cv": coefficient_of_variation(np.sqrt(mse), estimate),
        "gamma": n * fit.ratio / (1 + n * fit.ratio),
        "flag": flag_column({UNSAMPLED: n == 0}),
    }
    return pd.DataFrame(columns)
