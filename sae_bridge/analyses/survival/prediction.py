"""Survival, risk, hazard and the median for given covariates. Limits are set on the log scale of H and h."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.estimate import Estimate
from sae_bridge.analyses.survival.likelihood import FullLikelihood, by_parameter
from sae_bridge.analyses.survival.wald import ORDINARY
from sae_bridge.errors import InputError, listing
from sae_bridge.files import tables
from sae_bridge.files.covariates import tidied
from sae_bridge.flags import Flag, flag_column
from sae_bridge.notes import collecting, warn_of_doubts
from sae_bridge.numeric.intervals import normal_limits
from sae_bridge.numeric.newton import invert

Logged = tuple[np.ndarray, np.ndarray]  # a logarithm, and its standard error

_SUMS_AT_ONCE = 64
_LOG_HALF = np.log(np.log(2))
_BEYOND = Flag("beyond the follow-up")
_INSIDE = Flag("risk too high: counts deaths whose recorded interval ends later")
_FEW = Flag("limits too narrow: few clusters or deaths bear on these covariates")
_FRAILTY = Flag("at a frailty of 1, without limits")


class _NewRows:
    """The covariates to predict for, standardised as in the fit."""

    def __init__(self, fit: Estimate, data: Any) -> None:
        matrix, cohort = fit.matrix, fit.matrix.cohort
        if isinstance(data, Mapping | pd.Series):
            data = _frame(dict(data))
        with collecting() as notes:
            table = tables.as_table(data, "the covariates to predict for")
            labelled = [
                name for name, values in cohort.records.covariates.items() if values.dtype.kind == "O"
            ]
            self.values = tidied(table, cohort.formula.covariates, labelled)
        warn_of_doubts(notes)
        self.x = (matrix.coding.matrix(self.values) - matrix.centre) / matrix.scale
        self.baseline = np.zeros(len(self.x), dtype=np.intp)
        if "baseline_by" in cohort.records.columns:
            name, known = cohort.records.columns["baseline_by"], cohort.groups("baseline_by").categories
            self.values[name] = labels = tables.labels(table, name, "baseline_by")
            self.baseline = known.get_indexer(labels)
            if (self.baseline < 0).any():
                raise InputError(
                    f"The model has no baseline for {name} = {listing(labels[self.baseline < 0].unique())}. "
                    f"Use one of {listing(known, 10)}."
                )
        self.last = (
            pd.Series(cohort.people.time).groupby(cohort.people.baseline).max().to_numpy()[self.baseline]
        )
        self.last += cohort.records.unit

    def label(self, rows: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
        values = self.values.iloc[rows].reset_index(drop=True)
        return pd.concat(
            [pd.Series(rows + 1, name="row"), values.drop(columns=[*table, "row"], errors="ignore"), table],
            axis=1,
        )


def _frame(columns: dict[Any, Any]) -> pd.DataFrame:
    lengths = {len(value) for value in columns.values() if np.ndim(value)}
    if len(lengths) > 1:
        raise InputError(
            "Give each covariate to predict for as one value, or as a list as long as the others."
        )
    return pd.DataFrame(columns, index=None if lengths else [0])


def _rest_on_few(fit: Estimate, x: np.ndarray) -> np.ndarray:
    """Which rows owe more of their variance to such coefficients than to the baseline."""
    if fit.support is None:
        return np.zeros(len(x), dtype=bool)
    model_based, x = invert(fit.point.information), x * (fit.support.degrees(trend=False) < ORDINARY)
    of_baseline = model_based[0, 0] if fit.slopes.start else 1 / fit.matrix.cohort.deaths
    return ((x @ model_based[fit.slopes, fit.slopes]) * x).sum(axis=1) > of_baseline


def _delta(fit: Estimate, gradient: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(((gradient @ fit.covariance) * gradient).sum(axis=1), 0))


def _parametric(fit: Estimate, kernel: FullLikelihood, x: np.ndarray, t: np.ndarray) -> tuple[Logged, Logged]:
    eta, alpha = kernel.split(fit.point.parameters, x)
    cumulative, hazard = (
        kernel.distribution.cumulative(t, eta, alpha),
        kernel.distribution.log_hazard(t, eta, alpha),
    )
    return (
        (np.log(cumulative.value), _delta(fit, by_parameter(cumulative.first / cumulative.value, x))),
        (hazard.value, _delta(fit, by_parameter(hazard.first, x))),
    )


def _cox_sum(
    fit: Estimate, x: np.ndarray, baseline: np.ndarray, start: np.ndarray, end: np.ndarray
) -> Logged:
    """The cumulative hazard over [start, end), with the uncertainty of both β and the baseline."""
    state, design, beta = fit.cox_state(), fit.matrix.design, fit.point.parameters
    spans, span = np.unique(np.c_[baseline, start, end], axis=0, return_inverse=True)
    total, variance = np.empty(len(spans)), np.empty(len(spans))
    pull, cross = np.empty((len(spans), len(beta))), np.zeros((len(spans), len(beta)))
    if design is not None:
        of_beta = design.deviations(state.scores() @ invert(fit.point.information))
    for first in range(0, len(spans), _SUMS_AT_ONCE):
        part = slice(first, first + _SUMS_AT_ONCE)
        group, low, high = spans[part].T
        time = state.sets.time[:, None]
        chosen = ((state.sets.baseline[:, None] == group) & (low <= time) & (time < high)).astype(float)
        total[part], pull[part] = state.hazard[:, 0] @ chosen, chosen.T @ state.mean_x_hazard()
        if design is None:
            variance[part] = state.curvatures[0][:, 0] @ chosen
        else:
            of_sum = design.deviations(state.hazard_influence(chosen))
            variance[part], cross[part] = (of_sum**2).sum(axis=0), of_sum.T @ of_beta
    total, variance, pull, cross = (part[span.ravel()] for part in (total, variance, pull, cross))
    gradient = x - pull / total[:, None]
    se = np.sqrt(
        variance / total**2 + 2 * (gradient * cross).sum(axis=1) / total + _delta(fit, gradient) ** 2
    )
    return x @ beta + np.log(total), np.full(len(x), np.nan) if fit.model.frailty else se


def _cox(
    fit: Estimate, x: np.ndarray, baseline: np.ndarray, t: np.ndarray, last: np.ndarray
) -> tuple[Logged, Logged]:
    """Cox's model has no smooth hazard: it is given as its mean over the band that holds t."""
    cohort = fit.matrix.cohort
    edges = np.array([cohort.people.entry.min(), *cohort.cuts, np.inf])
    band = np.searchsorted(cohort.cuts, t, side="right")
    gained, se = _cox_sum(fit, x, baseline, edges[band], edges[band + 1])
    hazard = gained - np.log(np.minimum(edges[band + 1], last) - edges[band])
    cumulative, cumulative_se = _cox_sum(fit, x, baseline, 0 * t, t)
    return (np.where(t > last, np.nan, cumulative), cumulative_se), (np.where(t > last, np.nan, hazard), se)


def _limits(logged: Logged, level: float) -> list[np.ndarray]:
    return [np.exp(logged[0]), *np.exp(normal_limits(*logged, level))]


def _cumulative_limits(fit: Estimate, logged: Logged) -> list[np.ndarray]:
    """H and its limits. For Cox's model the textbook's are `survfit`'s, which are set on H itself."""
    if fit.model.name != "cox" or not fit.matrix.cohort.textbook:
        return _limits(logged, fit.model.level)
    total = np.exp(logged[0])
    return [
        total,
        *np.maximum(normal_limits(total, np.where(total > 0, total * logged[1], 0), fit.model.level), 0),
    ]


def _checked_times(times: Any) -> np.ndarray:
    try:
        values = np.asarray(times, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"times={times!r:.60} must be numbers of 0 or more, such as [1, 12, 60].")
    return values


@np.errstate(all="ignore")
def predict(fit: Estimate, data: Any, times: Any) -> pd.DataFrame:
    profiles, times = _NewRows(fit, data), _checked_times(times)
    rows, t = np.repeat(np.arange(len(profiles.x)), len(times)), np.tile(times, len(profiles.x))
    x, last = profiles.x[rows], profiles.last[rows]
    if isinstance(fit.kernel, FullLikelihood):
        logged, log_hazard = _parametric(fit, fit.kernel, x, t)
    else:
        logged, log_hazard = _cox(fit, x, profiles.baseline[rows], t, last)
    cumulative = [np.where(t > 0, part, 0) for part in _cumulative_limits(fit, logged)]
    quantities = {
        "survival": [np.exp(-cumulative[k]) for k in (0, 2, 1)],
        "risk": [-np.expm1(-part) for part in cumulative],
        "hazard": _limits(log_hazard, fit.model.level),
    }
    table = pd.DataFrame({"time": t})
    for name, parts in quantities.items():
        table[[name, f"{name}_lower", f"{name}_upper"]] = np.transpose(parts)
    flags = {
        _BEYOND: t > last,
        _INSIDE: np.isin(t, _inside_intervals(fit, times)) & (fit.model.name == "cox"),
        _FRAILTY: np.full(len(t), fit.model.frailty),
        _FEW: _rest_on_few(fit, x),
    }
    table["flag"] = flag_column(flags)
    return profiles.label(rows, table)


def _inside_intervals(fit: Estimate, times: np.ndarray) -> list[float]:
    """The times that split a death's interval. Cox's model puts that death at the interval's start."""
    cohort = fit.matrix.cohort
    died = cohort.people.event
    start, end = cohort.people.time[died], cohort.records.rows["death_to"].to_numpy()[cohort.used[died]]
    return [t for t in times if ((start < t) & (t * (1 + 1e-9) < end)).any()]


@np.errstate(all="ignore")
def median(fit: Estimate, data: Any) -> pd.DataFrame:
    profiles = _NewRows(fit, data)
    if isinstance(fit.kernel, FullLikelihood):
        parts = _parametric_median(fit, fit.kernel, profiles.x)
        flag = np.where(parts[0] > profiles.last, _BEYOND, "")
        absent = "no median: survival never falls to one half"
    else:
        parts, flag = _cox_median(fit, profiles), np.array(_FRAILTY if fit.model.frailty else "")
        absent = "no median: survival does not fall to one half during the follow-up"
    table = pd.DataFrame(dict(zip(("median", "lower", "upper"), parts, strict=True)))
    few = _rest_on_few(fit, profiles.x) & table["median"].notna()
    table["flag"] = flag_column({_FEW: few}, np.where(table["median"].isna(), absent, flag).tolist())
    return profiles.label(np.arange(len(table)), table)


def _parametric_median(fit: Estimate, kernel: FullLikelihood, x: np.ndarray) -> list[np.ndarray]:
    """Bisection on log t, then the delta method."""
    low, high = np.full(len(x), -200.0), np.full(len(x), 200.0)
    for _ in range(64):
        middle = (low + high) / 2
        short = kernel.cumulative(fit.point.parameters, x, np.exp(middle)) < np.log(2)
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    log_time = np.where(high < 200, high, np.nan)
    (_, se), (log_hazard, _) = _parametric(fit, kernel, x, np.exp(log_time))
    return _limits((log_time, se / np.exp(log_time + log_hazard - _LOG_HALF)), fit.model.level)


def _cox_median(fit: Estimate, profiles: _NewRows) -> list[np.ndarray]:
    """The first death at which H reaches log 2. Limits are Woodruff's: where it reaches the limits of H."""
    state, eta = fit.cox_state(), profiles.x @ fit.point.parameters

    def first_time(log_target: np.ndarray) -> np.ndarray:
        found = np.empty(len(eta))
        for group in np.unique(profiles.baseline):
            slots, rows = state.sets.baseline == group, profiles.baseline == group
            reached = np.searchsorted(np.cumsum(state.hazard[slots, 0]), np.exp(log_target - eta)[rows])
            found[rows] = np.r_[state.sets.time[slots], np.nan][reached]
        return found

    time = first_time(np.full(len(eta), _LOG_HALF))
    if fit.matrix.cohort.textbook:
        return [
            time,
            *np.transpose(
                [_off_the_band(fit, *row) for row in zip(profiles.x, profiles.baseline, strict=True)]
            ),
        ]
    se = _cox_sum(fit, profiles.x, profiles.baseline, 0 * eta, np.nextafter(np.nan_to_num(time), np.inf))[1]
    limits = normal_limits(_LOG_HALF, np.where(np.isnan(time), np.nan, se), fit.model.level)
    return [time, *map(first_time, limits)]


def _off_the_band(fit: Estimate, x: np.ndarray, baseline: np.integer) -> list[float]:
    """The median's limits as R finds them: where each edge of the curve's band falls to one half."""
    sets = fit.cox_state().sets
    times = sets.time[sets.baseline == baseline]
    rows = np.tile(x, (len(times), 1)), np.full(len(times), baseline)
    _, low, high = _cumulative_limits(fit, _cox_sum(fit, *rows, 0 * times, np.nextafter(times, np.inf)))
    return [np.r_[times[edge >= np.log(2)], np.nan][0] for edge in (high, low)]
