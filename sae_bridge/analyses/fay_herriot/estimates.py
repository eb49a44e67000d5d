"""The numbers of a fit, from which benchmarking and the diagnostics work."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_bridge.analyses.fay_herriot.design import ModelMatrix
from sae_bridge.analyses.fay_herriot.models.problem import Problem, Solution
from sae_bridge.analyses.fay_herriot.options import Options


@dataclass(frozen=True)
class FittedModel:
    """The arrays behind a fit. Its rows are those at the places `kept` in the input's `whole_index`."""

    matrix: ModelMatrix
    problem: Problem
    solution: Solution
    whole_index: pd.Index
    kept: np.ndarray

    @property
    def index(self) -> pd.Index:
        return self.whole_index[self.kept]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates:
    #: area, [occasion], direct, direct_se, estimate, mse, se, lower, upper, cv, gamma, flag: original scale.
    table: pd.DataFrame
    #: term, estimate, se, lower, upper, p: the model's scale.
    coefficients: pd.DataFrame
    #: direct, variance, synthetic, effect_variance, estimate, mse: the model's scale.
    model_scale: pd.DataFrame
    #: sigma2, [rho]; with occasions sigma21, [rho1], sigma22, [rho2].
    components: dict[str, float]
    #: Their standard errors. A correlation that is at its limit, or whose variance is 0, has none.
    component_se: dict[str, float]
    #: The variance of the area effect, and its spatial correlation if there are neighbours.
    sigma2: float
    rho: float | None
    loglik: float
    aic: float
    bic: float
    #: The input rows as given, and the options in force.
    data: pd.DataFrame
    options: Options
    #: With neighbours or occasions: the distinct areas, and the row-standardised matrix in their order.
    areas: tuple[Any, ...] | None
    neighbours: sparse.csr_array | None
    #: With occasions: each one's step in time, in order.
    steps: dict[Any, int] | None
    _model: FittedModel

    @property
    def fitted(self) -> pd.Series:
        """The estimates on the input's own index, to be assigned to it. A row that is no area has none."""
        values = np.full(len(self._model.whole_index), np.nan)
        values[self._model.kept] = self.table["estimate"]
        return pd.Series(values, self._model.whole_index.copy(), name="estimate")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        model, terms = self._model, list(self._model.matrix.coding.names)
        rotation = model.problem.scale * model.problem.rotation
        return pd.DataFrame(rotation @ model.solution.covariance @ rotation.T, terms, terms)


def standardised_residuals(model: Any) -> Any:
    """r/√V, from the columns of `model_scale`."""
    return (model["direct"] - model["synthetic"]) / np.sqrt(model["effect_variance"] + model["variance"])
