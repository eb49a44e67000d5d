"""The numbers of a fit, its predictions for new areas, and its chances of exceeding a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from sae_bridge.analyses.fay_herriot.design import AreaMatrix, new_rows
from sae_bridge.analyses.fay_herriot.models.problem import Problem, Solution, row_forms
from sae_bridge.analyses.fay_herriot.options import Options
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.analyses.fay_herriot.transforms import TRANSFORMS, back_transformed
from sae_bridge.errors import InputError
from sae_bridge.files.tables import Source, area_rows, as_table, label, labels, match_column, with_missing
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.intervals import normal_limits


@dataclass(frozen=True)
class FittedModel:
    """The arrays behind a fit. `notes` are those that depend on the direct estimates."""

    matrix: AreaMatrix
    problem: Problem
    solution: Solution
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AreaLevelFit:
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
    #: The input's own index, and the places in it of the rows that are areas.
    _index: pd.Index
    _kept: np.ndarray
    #: Each row's sample size, if that was given.
    _records: np.ndarray | None

    @property
    def _has_fit(self) -> bool:
        """False only for a saved copy in which too few areas are left."""
        return not np.isnan(self.sigma2)

    @property
    def _parameters(self) -> int:
        return len(self._model.solution.beta) + len(self.components)

    @property
    def fitted(self) -> pd.Series:
        """The estimates on the input's own index, to be assigned to it. A row that is no area has none."""
        values = np.full(len(self._index), np.nan)
        values[self._kept] = self.table["estimate"]
        return pd.Series(values, self._index.copy(), name="estimate")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        model, terms = self._model, self._model.matrix.terms
        rotation = model.problem.scale * model.problem.rotation
        return pd.DataFrame(rotation @ model.solution.covariance @ rotation.T, terms, terms)


def standardised_residuals(model: Any) -> Any:
    """r/√V, from the columns of `model_scale`."""
    return (model["direct"] - model["synthetic"]) / np.sqrt(model["effect_variance"] + model["variance"])


@collecting()
def predict(fit: AreaLevelFit, new: Source) -> pd.DataFrame:
    options, model = fit.options, fit._model
    problem, solution, variances = model.problem, model.solution, options.covariate_variance
    needs = [*model.matrix.coding.formula.covariates, *(variances or {}).values()]
    table = as_table(new, "the new areas", needs=needs, text=[options.area])
    table = with_missing(table, options.missing)
    key = options.area and match_column(list(table.frame.columns), options.area, table.name)
    index = new.index if isinstance(new, pd.DataFrame) else table.frame.index
    table = area_rows(table, key or None)
    index = index[table.frame.index]
    table = table._replace(frame=table.frame.reset_index(drop=True))
    rows = Rows(np.asarray(labels(table, key, "area"), object) if key else np.arange(1, len(index) + 1))
    matrix = new_rows(model.matrix, problem.sampled, table, rows, variances)
    known = set(map(label, fit.table["area"][problem.sampled])) if key else set()
    if (seen := np.array([area in known for area in rows.area])).any():
        note(
            "predict uses the covariates alone, though the fit has direct estimates for "
            f"{rows.named(seen)}. Their full estimates are in fit.fitted."
        )
    if fit.areas is not None:
        note(
            "New areas borrow nothing from neighbours or other occasions. For that, add them to the data "
            "with no direct estimate, and fit again."
        )

    x, first = matrix.x @ problem.rotation, problem.scale * (matrix.x @ problem.first_fit)
    eta, beta = first + problem.scale * (x @ solution.beta), problem.coefficients(solution.beta)
    added = np.zeros(len(x)) if matrix.errors is None else matrix.errors @ beta**2
    mse = problem.scale**2 * (solution.new_area_variance + row_forms(x, solution.covariance)) + added
    g1 = added + (fit.sigma2 if variances else fit.model_scale["effect_variance"].mean())
    g1 = mse if options.method == "bayes" else g1
    limits = normal_limits(eta, np.sqrt(mse), options.level)
    if solution.posterior is not None:
        parts = [mixture.limits(options.level) for mixture in solution.posterior.of_new_areas(x)]
        limits = first + problem.scale * np.hstack(parts)
    columns = back_transformed(eta, mse, g1, limits, options, rows)
    found = pd.DataFrame(({"area": table.frame[key].to_numpy()} if key else {}) | columns, index=index)
    found.attrs["notes"] = noted()
    return found


def exceedance(fit: AreaLevelFit, threshold: float) -> pd.DataFrame:
    transform, model = fit.options.transform, fit._model
    if transform and not 0 < threshold < (np.inf if transform == "log" else 1):
        raise InputError(
            f"threshold={threshold:g} has no {transform}. Give it on the direct estimates' own scale"
            f"{'' if transform == 'log' else ', as a proportion'}."
        )
    cut = TRANSFORMS[transform].forward(np.array(threshold))
    if (posterior := model.solution.posterior) is None:
        scale = fit.model_scale
        probability = ndtr((scale["estimate"] - cut) / np.sqrt(scale["mse"])).to_numpy()
    else:
        cuts = (cut - model.problem.offset) / model.problem.scale
        probability = np.concatenate([mixture.above(cuts[rows]) for rows, mixture, _ in posterior.of_rows()])
    probability = np.where(fit.table["estimate"].isna(), np.nan, probability)
    return pd.DataFrame(
        Rows.of(fit.table).columns() | {"probability": probability}, index=fit._index[fit._kept]
    )
