"""The lifelines fitters, with the models that it lacks and an interval likelihood that keeps its digits."""

import warnings
from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import lifelines
import numpy as np
import pandas as pd
from lifelines.fitters import ParametricRegressionFitter

from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.spells import Spells
from sae_bridge.formula import INTERCEPT

# lifelines replaces an infinite upper limit with this.
_FOREVER = 1e25


class _Started:
    """A fit from given values. lifelines' own likelihood would take S(0⁺) for 1 and S(10²⁵) for 0."""

    _scipy_fit_method = "SLSQP"
    _scipy_fit_options = {"ftol": 1e-14, "maxiter": 200}  # noqa: RUF012
    start: dict[str, pd.Series]
    # −1 where lifelines has the log shape and we have the log scale.
    ancillary_sign = 1

    def _create_initial_point(self: Any, Ts: Any, E: Any, entries: Any, weights: Any, Xs: Any) -> Any:
        return {
            name: (self.start[name] * self._norm_std[name])[Xs[name].columns].to_numpy()
            for name in self.start
        }

    def _log_likelihood_interval_censoring(
        self: Any, params: Any, Ts: Any, E: Any, W: Any, entries: Any, Xs: Any
    ) -> Any:
        def cumulative(times: np.ndarray, rows: np.ndarray) -> Any:
            t = times[rows]
            return self._cumulative_hazard(params, np.where(t > 0, t, 1), Xs.filter(rows)) * (t > 0)

        lower, upper = Ts
        within, late = (upper < _FOREVER) & ~E, entries > 0
        gained = cumulative(upper, within) - cumulative(lower, within)
        total = W[within] @ anp.log(-anp.expm1(-gained)) - W @ cumulative(lower, np.ones_like(E))
        if E.any():
            total = total + W[E] @ self._log_hazard(params, lower[E], Xs.filter(E))
        if late.any():
            total = total + W[late] @ cumulative(entries, late)
        return total / W.sum()


class WeibullAFTFitter(_Started, lifelines.WeibullAFTFitter):
    ancillary_sign = -1


class LogNormalAFTFitter(_Started, lifelines.LogNormalAFTFitter):
    pass


class LogLogisticAFTFitter(_Started, lifelines.LogLogisticAFTFitter):
    ancillary_sign = -1


class _Custom(_Started, ParametricRegressionFitter):
    """Parameter names must be in alphabetical order, or lifelines misplaces the standard errors."""

    fit_intercept = True
    _fitted_parameter_names: Sequence[str]


class ExponentialFitter(_Custom):
    """H = t / exp(x·lambda_)."""

    _fitted_parameter_names = ("lambda_",)

    def _cumulative_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        return T * anp.exp(-anp.dot(Xs["lambda_"], params["lambda_"]))


class GompertzFitter(_Custom):
    """h = exp(x·rate_ + shape_·t)."""

    _fitted_parameter_names = ("rate_", "shape_")

    def _cumulative_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        u = params["shape_"][0] * T
        small = anp.abs(u) < 1e-3
        safe = anp.where(small, 1, u)
        growth = anp.where(small, 1 + u / 2 + u**2 / 6 + u**3 / 24, anp.expm1(safe) / safe)
        return anp.exp(anp.dot(Xs["rate_"], params["rate_"])) * T * growth

    def _log_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        return anp.dot(Xs["rate_"], params["rate_"]) + params["shape_"][0] * T


class PiecewiseFitter(_Custom):
    """h = exp(x·rate_ + step_k_) in band k, where the first band has no step."""

    def __init__(self, cuts: tuple[float, ...], alpha: float = 0.05) -> None:
        self.cuts = cuts
        self._fitted_parameter_names = ["rate_", *(f"step_{k + 1:03}_" for k in range(len(cuts)))]
        super().__init__(alpha=alpha)

    def _steps(self, params: Any) -> Any:
        return anp.concatenate([np.zeros(1), *(params[name] for name in self._fitted_parameter_names[1:])])

    def _cumulative_hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        edges = np.array([0, *self.cuts, np.inf])
        spent = np.clip(np.asarray(T)[..., None] - edges[:-1], 0, np.diff(edges))
        return anp.exp(anp.dot(Xs["rate_"], params["rate_"])) * anp.dot(spent, anp.exp(self._steps(params)))

    def _hazard(self, params: Any, T: Any, Xs: Any) -> Any:
        step = self._steps(params)[np.searchsorted(self.cuts, T, side="right")]
        return anp.exp(anp.dot(Xs["rate_"], params["rate_"]) + step)


def run_lifelines(
    model: str, spells: Spells, names: Sequence[str], start: np.ndarray, cuts: tuple[float, ...], level: float
) -> tuple[Any, np.ndarray, list[str]]:
    """The fitted fitter, its estimates in our order, and its warnings as notes. x is on the user's scale."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if model == "cox":
            fitter, found = _fit_cox(spells, names, start, level)
        else:
            fitter, found = _fit_parametric(model, spells, names, start, cuts, level)
    return fitter, found, list(dict.fromkeys(_as_note(str(warning.message)) for warning in caught))


def _as_note(message: str) -> str:
    text = " ".join(message.split())
    if "weights are not integers" in text or "Non-integer weights" in text:
        return "lifelines' own standard errors (in `.fitter`) ignore the weights' design; those shown do not."
    return f"lifelines remarked, of a fit whose maximum was then verified: {text.split('. ')[0].rstrip('.')}."


def _frame(spells: Spells, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(spells.x, columns=list(names)).assign(_weight=spells.weight)


def _fit_cox(spells: Spells, names: Sequence[str], start: np.ndarray, level: float) -> tuple[Any, np.ndarray]:
    # Efron's rule counts rows, so each death gets its own again.
    copies = np.where(spells.event, spells.count, 1) * ((spells.entry < spells.time) | (spells.entry == 0))
    rows = np.repeat(np.arange(len(spells)), copies)
    spells, options = spells.take(rows), {}
    frame = _frame(spells, names).assign(
        _time=spells.time, _event=spells.event, _weight=spells.weight / copies[rows]
    )
    if spells.entry.any():
        frame["_entry"], options["entry_col"] = np.where(spells.entry > 0, spells.entry, -1), "_entry"
    if spells.baseline.any():
        frame["_baseline"], options["strata"] = spells.baseline, "_baseline"
    start = start * spells.x.std(axis=0, ddof=1)
    fitter = lifelines.CoxPHFitter(alpha=1 - level)
    fitter.fit(frame, "_time", "_event", weights_col="_weight", initial_point=start, **options)
    return fitter, fitter.params_[list(names)].to_numpy()


def _fit_parametric(
    model: str, spells: Spells, names: Sequence[str], start: np.ndarray, cuts: tuple[float, ...], level: float
) -> tuple[Any, np.ndarray]:
    kind = globals()[MODELS[model].fitter]
    sign = kind.ancillary_sign
    fitter = kind(cuts, alpha=1 - level) if model == "piecewise" else kind(alpha=1 - level)
    primary, *others = fitter._fitted_parameter_names
    columns = [INTERCEPT, *names]
    fitter.start = {primary: pd.Series(start[: len(columns)], columns)} | {
        name: pd.Series({INTERCEPT: sign * value})
        for name, value in zip(others, start[len(columns) :], strict=True)
    }
    spells = spells.take(spells.event | (spells.lower > 0))
    frame = _frame(spells, names).assign(_entry=spells.entry)
    options: dict[str, Any] = {"weights_col": "_weight", "entry_col": "_entry"}
    if isinstance(fitter, _Custom):
        options["regressors"] = {primary: list(names)} | {name: [] for name in others}
    if spells.in_interval.any():
        frame = frame.assign(_lower=spells.lower, _upper=spells.upper)
        fitter.fit_interval_censoring(frame, "_lower", "_upper", **options)
    else:
        fitter.fit(frame.assign(_time=spells.lower, _event=spells.event), "_time", "_event", **options)
    found = fitter.params_
    return fitter, np.r_[found[primary][columns], [sign * found[name, INTERCEPT] for name in others]]
