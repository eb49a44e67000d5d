"""The three checks of proportional hazards. Each takes a Cox fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from sae_bridge.analyses.survival.estimate import Estimate, covariance_at
from sae_bridge.analyses.survival.kaplan_meier import SurvivalCurve
from sae_bridge.analyses.survival.likelihood import PartialLikelihood
from sae_bridge.analyses.survival.wald import Test, Wald, tabulate_tests
from sae_bridge.errors import ConvergenceError, InputError
from sae_bridge.numeric.newton import invert, maximise

TRANSFORMS = ("km", "rank", "identity", "log")
_NO_TREND = 1e-12


def _kernel(fit: Estimate) -> PartialLikelihood:
    assert isinstance(fit.kernel, PartialLikelihood)
    if not len(fit.point.parameters):
        raise InputError("A model without covariates has no proportional hazards to check. Add a term.")
    if len(np.unique(fit.kernel.sets.time)) < 2:
        raise ConvergenceError("All the deaths are at one time, so proportional hazards cannot be checked.")
    return fit.kernel


def _transformed(fit: Estimate, transform: str) -> np.ndarray:
    """g at each slot's time."""
    spells, times = fit.matrix.spells, _kernel(fit).sets.time
    if transform == "km":
        curve = SurvivalCurve(spells)
        return 1 - np.r_[1, curve.survival][np.searchsorted(curve.sets.time, times)]
    if transform == "rank":
        ranks = stats.rankdata(fit.matrix.cohort.people.time)
        distinct, first = np.unique(fit.matrix.cohort.people.time, return_index=True)
        return ranks[first][np.searchsorted(distinct, times)]
    if transform == "identity":
        return times
    shifted = times + fit.matrix.cohort.records.unit / 2
    if not shifted.all():
        raise InputError(
            "There are deaths at time 0, which has no logarithm. If the times are completed units, give "
            "resolution=1: half a unit is then added."
        )
    return np.log(shifted)


def _standardised(g: np.ndarray, kernel: PartialLikelihood) -> tuple[np.ndarray, float]:
    g = g - np.average(g, weights=kernel.deaths)
    scale = float(np.sqrt(np.average(g**2, weights=kernel.deaths)))
    return g / scale, scale


def score_test(fit: Estimate, terms: bool, transform: str) -> pd.DataFrame:
    """The score test for adding x·g(t) (Grambsch and Therneau 1994), as R's `cox.zph` since survival 3."""
    kernel, coding, design, beta = _kernel(fit), fit.matrix.coding, fit.matrix.design, fit.point.parameters
    g, p = _standardised(_transformed(fit, transform), kernel)[0], len(beta)
    point = kernel.evaluate_changing(np.r_[beta, np.zeros(p)], g)
    # The efficient score: that for x·g, less what estimating β explains.
    projection = np.c_[-point.information[p:, :p] @ invert(point.information[:p, :p]), np.eye(p)]
    covariance = information = projection @ point.information @ projection.T
    size = np.sqrt(np.diag(point.information)[:p])
    share_left = covariance / np.outer(size, size)
    if design is not None:
        state = fit.cox_state()
        covariance = design.covariance(np.c_[state.scores(), state.scores(g)] @ projection.T)

    scores = Wald.of(projection @ point.score, covariance, information, fit.support, trend=True)

    def test(columns: Sequence[int]) -> Test:
        at = np.ix_(columns, columns)
        # A category that is at risk at one time of death has no trend: its score is only rounding error.
        if np.linalg.eigvalsh(share_left[at])[0] < _NO_TREND:
            return np.nan, len(columns), np.nan, np.nan
        return scores.take(columns).of_scores().test()

    blocks: list[tuple[str, tuple[int, ...]]]
    blocks = list(coding.terms.items()) if terms else [(name, (j,)) for j, name in enumerate(coding.names)]
    blocks.append(("GLOBAL", tuple(range(p))))
    return tabulate_tests([(name, test(columns)) for name, columns in blocks], fit.matrix.cohort.has_ddf)


def changing_terms(ph_test: pd.DataFrame, alpha: float) -> list[str]:
    """The terms whose test rejects, allowing for their number by Holm's (1979) rule."""
    tested = ph_test.iloc[:-1].dropna(subset="p").sort_values("p")
    rejected = np.maximum.accumulate(tested["p"].to_numpy() * np.arange(len(tested), 0, -1)) < alpha
    return tested["term"][rejected].sort_index().tolist()


def time_interactions(fit: Estimate) -> pd.DataFrame:
    """The coefficients of x·log(t + ½ unit), all added to the model at once."""
    kernel, matrix, beta = _kernel(fit), fit.matrix, fit.point.parameters
    (g, spread), p = _standardised(_transformed(fit, "log"), kernel), len(beta)
    names = [f"{name}:log(t)" for name in matrix.coding.names]
    point = maximise(
        lambda parameters: kernel.evaluate_changing(parameters, g),
        np.r_[beta, np.zeros(p)],
        [*matrix.coding.names, *names],
    )

    def scores() -> np.ndarray:
        state = kernel.at_changing(point.parameters, g)
        return np.c_[state.scores(), state.scores(g)]

    scale = matrix.scale * spread
    covariance, model_based = (
        whole[p:, p:] / np.outer(scale, scale)
        for whole in (covariance_at(point, scores, matrix.design), invert(point.information))
    )
    wald = Wald.of(point.parameters[p:] / scale, covariance, model_based, fit.support, trend=True)
    return wald.table(names, fit.model.level)


def schoenfeld_table(fit: Estimate) -> pd.DataFrame:
    """β + d·I⁻¹·(x − x̄) for each death and coefficient, whose mean at a time estimates β there."""
    kernel, matrix, state = _kernel(fit), fit.matrix, fit.cox_state()
    beta = fit.point.parameters
    scaled = (beta + kernel.deaths.sum() * state.schoenfeld() @ invert(state.information())) / matrix.scale
    position = np.full(len(matrix.spells), -1)
    position[kernel.sets.dead] = np.arange(len(scaled))
    people = np.flatnonzero(position[matrix.into] >= 0)
    people = people[np.argsort(matrix.cohort.people.time[people], kind="stable")]
    time, weight = matrix.cohort.people.time[people], matrix.cohort.people.weight[people]
    band = np.unique(np.searchsorted(matrix.cohort.cuts, time, side="right"), return_inverse=True)[1]
    return pd.concat(
        (
            pd.DataFrame(
                {
                    "term": name,
                    "row": matrix.cohort.row_numbers[people],
                    "time": time,
                    "residual": residual,
                    "smooth": (np.bincount(band, weight * residual) / np.bincount(band, weight))[band],
                    "estimate": estimate,
                }
            )
            for name, residual, estimate in zip(
                matrix.coding.names, scaled[position[matrix.into[people]]].T, beta / matrix.scale, strict=True
            )
        ),
        ignore_index=True,
    )
