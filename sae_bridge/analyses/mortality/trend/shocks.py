"""Crisis years and sudden lasting shifts, most of which a normal prior would smooth away.

Each possible shock is weighed against an ordinary country by its Bayes factor, from a score test.
Those that may have happened join the model, with a prior variance in proportion to their probability.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.special import expit, log_ndtr, logsumexp, ndtri

from sae_bridge.analyses.mortality.trend.model import SHOCK_SD, HazardModel, Shock
from sae_bridge.analyses.mortality.trend.person_time import Counts
from sae_bridge.estimators.sample import KnownAreas
from sae_bridge.mixed.posterior_mode import Fit
from sae_bridge.numeric.arrays import Floats, Ints

# The SDs of an ordinary country, whose "areas" here are its regions, and the logit of ρ.
_ORDINARY = {
    "trend": 0.1,
    "year": 0.02,
    "area": 0.5,
    "area slope": 0.07,
    "area wander": 0.03,
    "area age": 0.2,
}
_LOGIT_RHO = 1.4
# The prior odds that the nation or a region has a crisis in some year, and that a region has a shift.
_ODDS = 0.1
_NEGLIGIBLE = 0.02
_MOST_SHOCKS = 10


def find_shocks(counts: Counts, unit: Ints | None) -> list[Shock]:
    """`unit` is each area's region, where regions are searched."""
    shocks = _search(counts.merged(np.zeros(counts.variance.shape[1], np.intp)), [])
    if unit is not None:
        shocks = _search(counts.merged(unit), shocks)
    return [s if s.areas is None or unit is None else replace(s, areas=s.areas[unit]) for s in shocks]


def likely_shocks(shocks: Sequence[Shock]) -> list[Shock]:
    """The events whose probability is above a half, each in its likeliest year."""
    events = [list(same) for _, same in groupby(shocks, lambda shock: shock.event)]
    likely = [event for event in events if sum(shock.probability for shock in event) > 0.5]
    return [max(event, key=lambda shock: shock.probability) for event in likely]


def _search(counts: Counts, known: Sequence[Shock]) -> list[Shock]:
    """The likeliest shock is added, in each year in which it may have come, and the search starts again."""
    units, years, span, shocks = counts.variance.shape[1], counts.years, len(counts.years), list(known)
    for _ in range(_MOST_SHOCKS):
        model = HazardModel(counts, KnownAreas(np.zeros(units, np.intp)), shocks)
        theta = {name: np.log(sd) for name, sd in model.sds(_ORDINARY).items()}
        fit = model.fit_at(theta | {"rho": _LOGIT_RHO})
        score, information = _scores(model, fit)
        odds = [_log_factors(score, information.diagonal(axis1=1, axis2=2), rises=True)]
        if units > 1:
            since = np.tri(span)
            odds.append(_log_factors(score @ since, (since * (information @ since)).sum(axis=1), rises=False))
        log_odds = np.array(odds) + np.log(_ODDS / span)
        totals = logsumexp(log_odds, axis=2)
        lasting, unit = np.unravel_index(totals.argmax(), totals.shape)
        chances = np.exp(log_odds[lasting, unit] - totals.max()) * expit(totals.max())
        areas = np.arange(units) == unit if units > 1 else None
        event = len({shock.event for shock in shocks})
        likely = np.flatnonzero(chances > _NEGLIGIBLE)
        shocks += [
            Shock(event, areas, int(years[year]), bool(lasting), float(chances[year])) for year in likely
        ]
        if totals.max() < 0 or not len(likely):
            break
    return shocks


def _scores(model: HazardModel, fit: Fit) -> tuple[Floats, Floats]:
    """The score [unit, year] and information [unit, year, year] of added effects, net of all others."""
    (unit, year, _), (_, units, span, _) = model.cells, model.counts.months.shape
    slope, weight, _ = model.likelihood.derivatives(fit.predictor)
    cell, rows = unit * span + year, np.arange(len(unit))
    crossed = (
        fit.model.design.T @ sparse.csr_array((weight, (rows, cell)), (len(rows), units * span))
    ).toarray()
    solved = fit.gaussian.times(crossed)[0].reshape(-1, units, span)
    absorbed = crossed.reshape(-1, units, span).transpose(1, 2, 0) @ solved.swapaxes(0, 1)
    score, expected = (
        np.bincount(cell, values, units * span).reshape(units, span) for values in (slope, weight)
    )
    return score, expected[:, :, None] * np.eye(span) - absorbed


def _log_factors(score: Floats, information: Floats, *, rises: bool) -> Floats:
    """For a normal prior on the shock's size, or its upper half."""
    information = np.maximum(information, 1e-9)
    # Where all years scatter more than an ordinary country's, their own spread is the yardstick.
    informative = information > 1
    typical = np.median(np.abs(score / np.sqrt(information))[informative]) if informative.any() else 0
    spread = max(typical / ndtri(0.75), 1) ** 2
    score, information = score / spread, information / spread
    # A Poisson count's upper tail is longer than the normal's: its information grows with the shock.
    size = score / (information + SHOCK_SD**-2)
    precision = information * (1 + np.maximum(size, 0) / 3) + SHOCK_SD**-2
    z = score / np.sqrt(precision)
    return z**2 / 2 - np.log(precision * SHOCK_SD**2) / 2 + (np.log(2) + log_ndtr(z) if rises else 0)
