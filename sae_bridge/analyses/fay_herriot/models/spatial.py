"""The spatial (SAR), Rao–Yu and space-time models, under the names that R's sae gives their parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_bridge.analyses.fay_herriot.models.eblup import likelihood
from sae_bridge.analyses.fay_herriot.models.problem import NEAR_ZERO, Problem, Solution, row_forms
from sae_bridge.mixed.blup import Covariance
from sae_bridge.mixed.effects import Effect
from sae_bridge.mixed.mse import Errors, g1_at, prediction_errors
from sae_bridge.mixed.reml import MixedModel


@dataclass(frozen=True)
class _Predictor:
    covariance: Covariance

    def blup(self, y: np.ndarray) -> np.ndarray:
        return self.covariance.blup(y)[2]

    def g1_g2(self) -> np.ndarray:
        covariance, model = self.covariance, self.covariance.model
        return g1_at(covariance) + covariance.g2(np.linalg.inv(covariance.products(model.gridded(model.x))))


class CorrelatedAreas:
    def __init__(self, problem: Problem, effects: Sequence[Effect], method: str) -> None:
        self.problem, self.method = problem, method
        self.model = MixedModel(effects, problem.x, problem.psi, restricted=method == "reml")
        self._guess = likelihood(problem, method).maximum()
        (self._parameters,) = self._fit(problem.y[None])
        self.covariance = Covariance(self.model, self._parameters)
        self.fitted = _Predictor(self.covariance)

    def _fit(self, samples: np.ndarray) -> np.ndarray:
        return self.model.fit(samples, np.full(len(samples), self._guess))

    def refit(self, samples: np.ndarray) -> Any:
        return (_Predictor(Covariance(self.model, found)) for found in self._fit(samples))

    def draw(self, innovations: Callable[..., np.ndarray], errors: Callable[..., np.ndarray]) -> Any:
        model, found = self.model, self.covariance
        effect = (
            np.sqrt(found.variance) * found.accumulate(innovations((model.shape[0], 1)))[model.cells[0], 0]
        )
        if model.timed:
            series = innovations(model.shape) @ np.linalg.cholesky(found.time_rho**model.lags).T
            effect += np.sqrt(found.time_variance) * series[model.cells]
        return effect, errors(model.shape)[model.cells]

    def dense(self) -> tuple[np.ndarray, np.ndarray]:
        area = self.model.cells[0]
        identity = np.eye(len(area))[:, area]
        return self.covariance.solve(identity[:, None])[area, 0], self.covariance.accumulate(identity)[area]

    def solve(self) -> Solution:
        problem, model = self.problem, self.model
        beta, inverse, eblup = self.covariance.blup(problem.y)
        errors = prediction_errors(self.covariance, inverse)
        components, component_se = self._components(errors)
        information = np.zeros(4)
        information[errors.estimated] = errors.information.diagonal().clip(0)
        return Solution(
            components=components,
            component_se=component_se,
            near_zero=bool(
                (self._parameters[:, 0] * information[::2][: 1 + model.timed] ** 0.5 < NEAR_ZERO).all()
            ),
            beta=beta,
            covariance=inverse,
            loglik=model.loglik(self._parameters, problem.y),
            estimate=eblup,
            gamma=errors.g1 / problem.psi,
            effect_variance=errors.effect_variance,
            g1=errors.g1,
            mse=errors.mse,
            guarded=errors.guarded,
            new_area_variance=float(errors.effect_variance.mean()),
        )

    def _components(self, errors: Errors) -> tuple[dict[str, float], dict[str, float]]:
        """Estimates and standard errors. sae's σ₂² is the variance of the AR(1) innovations."""
        model, found = self.model, self.covariance
        names = ("sigma21", "rho1", "sigma22", "rho2") if model.timed else ("sigma2", "rho", "", "")
        kept = 1 - found.time_rho**2
        values = found.variance, found.rho, found.time_variance * kept, found.time_rho
        jacobian = np.eye(4)
        jacobian[2, 2:] = kept, -2 * found.time_variance * found.time_rho
        se, size = np.full(4, np.nan), np.sqrt(np.abs(errors.information.diagonal())) + 1e-150
        scaled = errors.information / np.outer(size, size)
        if np.linalg.eigvalsh(scaled)[0] > 1e-10:
            slopes = jacobian[errors.estimated][:, errors.estimated] / size
            se[errors.estimated] = np.sqrt(row_forms(slopes, np.linalg.inv(scaled)))
        places = np.flatnonzero([True, model.spatial, model.timed, model.autoregressive])
        return {names[k]: float(values[k]) for k in places}, {names[k]: float(se[k]) for k in places}
