"""One row for each method of fitting."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sae_bridge.analyses.fay_herriot.models.bayes import solve_bayes, solve_you_chapman
from sae_bridge.analyses.fay_herriot.models.bootstrap import bootstrap
from sae_bridge.analyses.fay_herriot.models.eblup import IndependentAreas
from sae_bridge.analyses.fay_herriot.models.measurement_error import solve_ybarra_lohr
from sae_bridge.analyses.fay_herriot.models.problem import Problem, Solution
from sae_bridge.analyses.fay_herriot.models.robust import RobustAreas
from sae_bridge.analyses.fay_herriot.models.spatial import CorrelatedAreas
from sae_bridge.analyses.fay_herriot.options import MEASUREMENT_ERROR, Options
from sae_bridge.mixed.effects import Effect


@dataclass(frozen=True)
class Task:
    """What a method is given. `order` lists the rows as random numbers go to them."""

    problem: Problem
    options: Options
    effects: list[Effect] | None
    sample_size: np.ndarray
    order: np.ndarray
    covariate_variance: np.ndarray | None


def _with_mse(model: IndependentAreas | CorrelatedAreas, options: Options) -> Solution:
    if not options.draws:
        return model.solve()
    kind = {"resampled": options.resamples, "corrected": options.corrects_mse}
    return bootstrap(model, model.solve(), options.draws, options.seed or 0, **kind)


def _eblup(task: Task) -> Solution:
    if task.effects is None:
        return _with_mse(IndependentAreas(task.problem, task.options.method, task.order), task.options)
    return _with_mse(CorrelatedAreas(task.problem, task.effects, task.options.method), task.options)


def _robust(task: Task) -> Solution:
    options = task.options
    assert options.tuning is not None
    return _with_mse(RobustAreas(task.problem, "ml", task.order, options.tuning, options.max_shift), options)


def _measurement_error(task: Task) -> Solution:
    assert task.covariate_variance is not None
    return solve_ybarra_lohr(task.problem, task.covariate_variance, task.order)


def _bayes(task: Task) -> Solution:
    options = task.options
    if not options.models_variances:
        return solve_bayes(task.problem, options.level)
    draws, seed = options.draws or 0, options.seed or 0
    return solve_you_chapman(task.problem, task.sample_size - 1, task.order, draws, seed, options.level)


@dataclass(frozen=True)
class Method:
    """It needs `spare` more estimates than coefficients. A `correlated` one takes neighbours or occasions."""

    title: str
    solve: Callable[[Task], Solution]
    mse_source: str
    spare: int = 1
    correlated: bool = False
    mse: str = "analytic MSE"


METHODS = {
    "reml": Method("REML", _eblup, "Prasad and Rao 1990; Datta and Lahiri 2000", correlated=True),
    "ml": Method("maximum likelihood", _eblup, "Datta and Lahiri 2000", correlated=True),
    "fh": Method("the moment method", _eblup, "Datta, Rao and Smith 2005"),
    "adjusted": Method("adjusted REML", _eblup, "see Rao and Molina 2015", spare=3),
    "bayes": Method("hierarchical Bayes", _bayes, "Rao and Molina 2015", spare=5, mse="posterior variance"),
    "robust": Method(
        "robust ML", _robust, "Chambers, Chandra and Tzavidis 2011", spare=2, mse="pseudo-linear MSE"
    ),
    MEASUREMENT_ERROR: Method(
        "modified least squares",
        _measurement_error,
        "Jiang, Lahiri and Wan 2002",
        spare=3,
        mse="jackknife MSE",
    ),
}
BOOTSTRAPS = {
    "bootstrap": "bootstrap MSE",
    "bootstrap-corrected": "bias-corrected bootstrap MSE",
    "nonparametric": "non-parametric bootstrap MSE",
    "nonparametric-corrected": "bias-corrected non-parametric bootstrap MSE",
}
