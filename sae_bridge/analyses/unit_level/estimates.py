"""Each area's estimate, its error and its limits, from a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.unit_level import diagnostics
from sae_bridge.analyses.unit_level.bootstrap import bootstrap_mse
from sae_bridge.analyses.unit_level.indicators import Additive, Scale
from sae_bridge.analyses.unit_level.model import Fits, Model
from sae_bridge.analyses.unit_level.population import Population
from sae_bridge.analyses.unit_level.prediction import BestPredictor
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.analyses.unit_level.simulation import SimulatedPredictor, units_by_area
from sae_bridge.flags import flag_column
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.numeric.intervals import coefficient_of_variation, normal_limits
from sae_bridge.result import UNSAMPLED


@dataclass(frozen=True, eq=False)
class Workings:
    """The records and the fit, for diagnostics and the check in R. `y` is on the scale of the fit."""

    sample: Sample
    population: Population
    scale: Scale
    model: Model
    y: Floats
    fit: Fits
    #: The fewest records behind a dot of a figure.
    fewest: int = 3

    def standardised(self) -> tuple[Floats, Floats]:
        return diagnostics.standardised(self.model, self.y, self.fit)

    def fields(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the result, but for its notes and its call."""
        fit = self.fit
        beta, se = fit.beta[0], np.sqrt(fit.sigma2_e[0] * np.diag(fit.unscaled[0]))
        lower, upper = normal_limits(beta, se, options["level"])
        columns = {
            "term": self.sample.coding.names,
            "estimate": beta,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        return {
            "table": area_table(self, options),
            "coefficients": pd.DataFrame(columns | {"p": 2 * ndtr(-abs(beta / se))}),
            "sigma2": float(fit.sigma2[0]),
            "sigma2_e": float(fit.sigma2_e[0]),
            "power": self.scale.power,
            "loglik": float(-fit.deviance[0] / 2),
            "_workings": self,
        }

    def without(self, areas: Bools) -> "Workings | None":
        """The fit to the other sampled areas, if they can bear one."""
        sample, kept = self.sample.without(areas), ~areas[self.sample.group]
        if np.linalg.matrix_rank(sample.x) < sample.x.shape[1]:
            return None
        model, y = Model(sample.x, sample.group, self.model.method), self.y[kept]
        if min(model.degrees()) < 1:
            return None
        population = self.population.without_sample(areas, self.model.n)
        return replace(self, sample=sample, population=population, model=model, y=y, fit=model.fit(y[None]))


def area_table(work: Workings, given: Mapping[str, Any]) -> pd.DataFrame:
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
