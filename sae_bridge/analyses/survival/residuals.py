"""Residuals, the Cox–Snell check, and fitted against observed hazards."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.estimate import Estimate
from sae_bridge.analyses.survival.likelihood import FullLikelihood, PartialLikelihood
from sae_bridge.result import Immutable

_CURVE_POINTS, _POINTS_IN_BAND = 400, 12


@dataclass(frozen=True, eq=False, repr=False)
class CoxSnell(Immutable):
    """Under a true model the residuals are a censored sample with a hazard of 1.

    `table` has row, residual, event and weight. `curve` has residual and cumulative_hazard, which should
    be equal. `distance` is their mean gap at the deaths, over the deaths' mean residual.
    """

    table: pd.DataFrame
    curve: pd.DataFrame
    distance: float

    def __repr__(self) -> str:
        return (
            f"Cox–Snell residuals of {len(self.table):,} rows: distance {self.distance:.3f} from the diagonal"
        )


def _exposures(fit: Estimate, *, efron: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each person's cumulative hazard up to their exit, and across the interval of their death (else 0)."""
    kernel, spells, parameters = fit.kernel, fit.matrix.spells, fit.point.parameters
    across = np.zeros(len(spells))
    if isinstance(kernel, FullLikelihood):
        before = kernel.cumulative(parameters, spells.x, spells.lower)
        rows = spells.in_interval
        across[rows] = kernel.cumulative(parameters, spells.x[rows], spells.upper[rows]) - before[rows]
        if spells.entry.any():
            before -= kernel.cumulative(parameters, spells.x, spells.entry)
    elif efron and fit.matrix.cohort.records.unit:
        # Efron's increment is close to −log(1 − q) for the unit of time; Breslow's is only q.
        state = PartialLikelihood(spells, "efron", kernel.offset).at(spells.x @ parameters)
        before = state.risk.while_at_risk(state.hazard)[:, 0]
        across[state.sets.dead] = (state.risk_at_death * state.hazard[state.sets.slot])[:, 0]
        before -= across
    else:
        before = fit.cox_state().expected
    return np.maximum(before, 0)[fit.matrix.into], across[fit.matrix.into]


def cox_snell(fit: Estimate, seed: int) -> CoxSnell:
    cohort, (before, across), died = fit.matrix.cohort, _exposures(fit, efron=True), fit.died
    weight = cohort.people.weight
    # Rows are sorted before the draws are dealt, so that the data's order does not matter.
    order, uniform = np.lexsort((weight, across, before)), np.empty(len(before))
    uniform[order] = np.random.default_rng(seed).random(len(before))
    residual = before - np.log1p(uniform * np.expm1(-across))
    values, place = np.unique(residual, return_inverse=True)
    at_risk, deaths = np.cumsum(np.bincount(place, weight)[::-1])[::-1], np.bincount(place, weight * died)
    at, cumulative, deaths = np.array([values, np.cumsum(deaths / at_risk), deaths])[:, deaths > 0]
    shown = evenly(len(at), _CURVE_POINTS)
    return CoxSnell(
        pd.DataFrame({"row": cohort.row_numbers, "residual": residual, "event": died, "weight": weight}),
        pd.DataFrame({"residual": at[shown], "cumulative_hazard": cumulative[shown]}),
        float(deaths @ abs(cumulative - at) / (deaths @ at)),
    )


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` positions below `size`, evenly spread, with both ends."""
    return np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(np.intp))


def residual_table(fit: Estimate) -> pd.DataFrame:
    """A death in an interval has the mean of its cumulative hazard over that interval."""
    matrix, (expected, across), died = fit.matrix, _exposures(fit), fit.died
    gained = across[across > 0]
    expected[across > 0] += 1 - gained * np.exp(-gained) / -np.expm1(-gained)
    martingale = died - expected
    squared = -2 * (martingale + np.log(np.where(died, expected, 1)))
    values = fit.reported(fit.model.metric).values
    x = matrix.spells.x * matrix.scale + matrix.centre
    predictor = x @ values[fit.slopes] + values[: fit.slopes.start].sum()
    return pd.DataFrame(
        {
            "row": matrix.cohort.row_numbers,
            "time": matrix.cohort.people.time,
            "event": died,
            "linear_predictor": predictor[matrix.into],
            "martingale": martingale,
            "deviance": np.sign(martingale) * np.sqrt(np.maximum(squared, 0)),
        }
    ).drop_duplicates("row", ignore_index=True)


def hazard_table(fit: Estimate) -> pd.DataFrame:
    """Deaths over exposure in each band, and the model's mean hazard among those at risk, on one grid."""
    cohort, spells = fit.matrix.cohort, fit.matrix.spells
    left_at = spells.exit
    edges = np.array([spells.entry.min(), *cohort.cuts, left_at.max()])
    band = np.searchsorted(cohort.cuts, left_at, side="right")
    deaths = np.bincount(band, spells.weight * spells.event, len(edges) - 1)
    lived = np.diff([spells.weight @ (np.minimum(left_at, e) - np.minimum(spells.entry, e)) for e in edges])
    observed = np.divide(deaths, lived, out=np.full(len(lived), np.nan), where=lived > 0)
    fractions = (np.arange(_POINTS_IN_BAND) + 0.5) / _POINTS_IN_BAND
    times = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
    fitted = np.full(len(times), np.nan)
    if isinstance(fit.kernel, FullLikelihood):
        eta, alpha = fit.kernel.split(fit.point.parameters, spells.x)
        distinct, pattern = np.unique(eta, return_inverse=True)
        for k, t in enumerate(times):
            present = np.bincount(pattern, spells.weight * ((spells.entry < t) & (t <= left_at)))
            if present.any():
                hazard = np.exp(
                    fit.kernel.distribution.log_hazard(np.full(len(distinct), t), distinct, alpha).value
                )
                fitted[k] = present @ hazard / present.sum()
    return pd.DataFrame({"time": times, "observed": observed.repeat(_POINTS_IN_BAND), "fitted": fitted})
