"""What a fit says beyond its table: predictions for new areas, and chances of exceeding a threshold."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.analyses.fay_herriot.design import new_rows
from sae_bridge.analyses.fay_herriot.estimates import Estimates
from sae_bridge.analyses.fay_herriot.models.problem import row_forms
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.analyses.fay_herriot.transforms import TRANSFORMS, back_transformed
from sae_bridge.errors import InputError
from sae_bridge.files.tables import Source, area_rows, as_table, label, labels, match_column, with_missing
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.intervals import normal_limits


@collecting()
def predict(fit: Estimates, new: Source) -> pd.DataFrame:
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
    eta, beta = first + problem.scale * (x @ solution.beta), fit.coefficients["estimate"].to_numpy()
    added = np.zeros(len(x)) if matrix.errors is None else matrix.errors @ beta**2
    mse = problem.scale**2 * (solution.new_area_variance + row_forms(x, solution.covariance)) + added
    g1 = added + (fit.sigma2 if variances else fit.model_scale["effect_variance"].mean())
    limits = normal_limits(eta, np.sqrt(mse), options.level)
    if solution.posterior is not None:
        parts = [mixture.limits(options.level) for mixture in solution.posterior.of_new_areas(x)]
        g1, limits = mse, first + problem.scale * np.hstack(parts)
    columns = back_transformed(eta, mse, g1, limits, options, rows)
    found = pd.DataFrame(({"area": table.frame[key].to_numpy()} if key else {}) | columns, index=index)
    found.attrs["notes"] = noted()
    return found


def exceedance(fit: Estimates, threshold: float) -> pd.DataFrame:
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
    return pd.DataFrame(Rows.of(fit.table).columns() | {"probability": probability}, index=model.index)
