"""Each area's estimate, its error and its limits, from a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.fay_herriot.design import Span
from sae_bridge.analyses.unit_level import diagnostics
from sae_bridge.analyses.unit_level.indicators import POWERS, Additive, BoxCox, best_power
from sae_bridge.analyses.unit_level.model import LARGEST_RATIO, Fits, NestedErrorModel
from sae_bridge.analyses.unit_level.population import AreaPopulations
from sae_bridge.analyses.unit_level.prediction import (
    BestPredictor,
    SimulatedPredictor,
    bootstrap_mse,
    units_by_area,
)
from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.errors import ConvergenceError, InputError, counted
from sae_bridge.flags import flag_column
from sae_bridge.notes import note, noted
from sae_bridge.numeric.arrays import Floats
from sae_bridge.numeric.intervals import coefficient_of_variation, normal_limits
from sae_bridge.result import UNSAMPLED


@dataclass(frozen=True, eq=False)
class Workings:
    """The records and the fit, for diagnostics and the check in R. `y` is on the scale of the fit."""

    sample: Sample
    population: AreaPopulations
    scale: BoxCox
    model: NestedErrorModel
    y: Floats
    fit: Fits
    #: The notes that depend on the fit.
    notes: tuple[str, ...]
    #: The fewest records behind a dot of a figure.
    fewest: int = 3
    #: In a fit without withheld records, the model matrix has only these columns.
    span: Span | None = None

    @classmethod
    def of(
        cls, sample: Sample, population: AreaPopulations, model: NestedErrorModel, options: Mapping[str, Any]
    ) -> "Workings":
        """Fit the model, and note what its residuals say."""
        earlier, transform, power = noted(), options["transform"], options["power"]
        if transform == "box-cox" and power is None:
            power = best_power(model, sample.y + options["shift"])
            end = ", at an end of its range" if power in POWERS else ""
            note(f"The Box–Cox power is estimated as {power:.3g}{end}. The MSE takes it as known.")
        scale = BoxCox(float(power or 0), options["shift"]) if transform else BoxCox()
        y = scale.forward(sample.y)
        fit = model.fit(y[None])
        if fit.ratio[0] >= LARGEST_RATIO or fit.sigma2_e[0] <= 1e-24 * (y @ y) / len(y):
            raise ConvergenceError(
                f"The area and the covariates fix {sample.outcome} exactly, so there is no error to model. "
                "For an outcome that is measured by area, use fay_herriot()."
            )
        diagnostics.assumptions(
            sample, model, y, fit, options["indicator"] != "mean" or transform is not None
        )
        return cls(sample, population, scale, model, y, fit, noted()[len(earlier) :])

    def standardised(self) -> tuple[Floats, Floats]:
        return diagnostics.standardised(self.model, self.y, self.fit)

    def fields(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the result, but for its notes and its call."""
        fit = self.fit
        beta, se = fit.beta[0], np.sqrt(fit.sigma2_e[0] * np.diag(fit.unscaled[0]))
        lower, upper = normal_limits(beta, se, options["level"])
        terms, span = list(self.sample.coding.names), self.span
        fitted = terms if span is None else np.array(terms)[span.kept]
        columns = {"term": fitted, "estimate": beta, "se": se, "lower": lower, "upper": upper}
        coefficients = pd.DataFrame(columns | {"p": 2 * ndtr(-abs(beta / se))})
        return {
            "table": area_table(self, options),
            "coefficients": coefficients if span is None else span.in_full(coefficients, terms),
            "sigma2": float(fit.sigma2[0]),
            "sigma2_e": float(fit.sigma2_e[0]),
            "power": self.scale.power,
            "loglik": float(-fit.deviance[0] / 2),
            "_workings": self,
        }


def checked_model(sample: Sample, method: str) -> NestedErrorModel:
    model = NestedErrorModel(sample.x, sample.group, method)
    between, within = model.degrees()
    if between < 1:
        raise InputError(
            f"The variance between areas cannot be estimated from {counted(len(model.n), 'sampled area')} "
            "with this formula. Check area=, and take out any term that names the areas, or some of those "
            "that never change within an area."
        )
    if within < 1:
        raise InputError(
            f"The variance within areas cannot be estimated from {counted(len(sample.y), 'record')} in "
            f"{counted(len(model.n), 'area')}. Check area=. For one row to each area, use fay_herriot()."
        )
    return model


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
