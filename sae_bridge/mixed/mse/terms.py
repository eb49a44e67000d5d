"""The terms of the MSE, and their solves by columns.

Gₖ is the derivative of G in a parameter, and T = I − GV⁻¹.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from sae_bridge.mixed.blup import Covariance
from sae_bridge.numeric.variance_search import RHO_LIMIT

_NUMBERS_AT_ONCE, _LEAST_COLUMNS = 30_000, 32


@dataclass(frozen=True)
class Terms:
    """Diagonals by group and time, after any axes for the parameters k and l."""

    effect_variance: np.ndarray  # G
    g1: np.ndarray  # TG
    g1_slope: np.ndarray  # TGₖTᵀ
    g3: np.ndarray  # TGₖV⁻¹GₗTᵀ
    g4: np.ndarray  # TGₖₗTᵀ, which is left out with times
    traces: np.ndarray  # tr(V⁻¹GₖV⁻¹Gₗ)


class Slopes:
    """The derivatives of G in each parameter that counts as estimated, as operators."""

    def __init__(self, covariance: Covariance) -> None:
        self.covariance, model = covariance, covariance.model
        self.spatial = model.spatial and covariance.variance > 0 and abs(covariance.rho) < RHO_LIMIT
        self.precision_slope = model.sar.slope(covariance.rho)
        rho, lags = covariance.time_rho, model.lags
        self.in_time = [rho**lags] if model.timed else []
        if model.autoregressive and covariance.time_variance > 0 and abs(rho) < RHO_LIMIT:
            self.in_time.append(covariance.time_variance * lags * rho ** np.maximum(lags - 1, 0))
        #: Which of σ², ρ, and the same for time, count as estimated.
        self.estimated = np.array([True, self.spatial, model.timed, len(self.in_time) == 2])
        self.count = int(self.estimated.sum())

    def apply(self, z: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each Gₖ·z, and the step Q′Q⁻¹z on the way. Parts that are constant over occasions hold only one."""
        factor = self.covariance.spatial
        parts = [factor.solve(z.sum(axis=1) if z.shape[1] > 1 else z[:, 0])]
        pushed = parts[0]
        if self.spatial:
            pushed = self.precision_slope @ parts[0]
            parts.append(factor.solve(-self.covariance.variance * pushed))
        return [part[:, None] for part in parts] + [matrix @ z for matrix in self.in_time], pushed[:, None]

    def effects(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        """Each effect's share of G·z from the Gₖ·z, as G is linear in the variances."""
        area = self.covariance.variance * parts[0]
        return [area, self.covariance.time_variance * parts[1 + self.spatial]] if self.in_time else [area]


def by_columns(slopes: Slopes) -> Terms:
    """By solves for a few cells at a time: precise, but quadratic in the areas of a map."""
    shape, count = slopes.covariance.model.shape, slopes.count
    pairs = (count, count, *shape)
    terms = Terms(*map(np.zeros, (shape, shape, (count, *shape), pairs, pairs, (count, count))))
    for cells, units, dot in _unit_columns(slopes):
        _add(terms, slopes, cells, units, dot)
    return terms


def _unit_columns(
    slopes: Slopes,
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray, Callable[..., np.ndarray]]]:
    """Cells as (area or 1, column) arrays, the identity's columns for them, and their inner product."""
    model = slopes.covariance.model
    areas, occasions = model.shape
    if not model.spatial:
        # Areas are independent, so one column serves an occasion in all of them at once.
        units = np.broadcast_to(np.eye(occasions), (areas, occasions, occasions))
        yield tuple(np.indices(model.shape)), units, lambda a, b: np.einsum("dtc,dtc->dc", a, b)
        return
    width = max(_NUMBERS_AT_ONCE // (areas * occasions), _LEAST_COLUMNS)
    by_place = np.argsort(model.cells[0])
    for start in range(0, len(by_place), width):
        area, occasion = (index[by_place[start : start + width]] for index in model.cells)
        units = np.zeros((areas, occasions, len(area)))
        units[area, occasion, np.arange(len(area))] = 1
        yield (area[None], occasion[None]), units, lambda a, b: np.einsum("dtc,dtc->c", a, b)[None]


def _add(
    terms: Terms,
    slopes: Slopes,
    cells: tuple[np.ndarray, ...],
    units: np.ndarray,
    dot: Callable[..., np.ndarray],
) -> None:
    covariance, model = slopes.covariance, slopes.covariance.model
    precision = model.precision[cells]
    unsampled = (precision == 0)[:, None]
    of_units = slopes.apply(units)[0]
    effects = slopes.effects(of_units)
    effect = sum(effects[1:], effects[0])
    # t = (I − V⁻¹G)e, which for a sampled cell is ψ·V⁻¹e.
    scaled = units / np.where(unsampled, 1, precision[:, None])
    t = covariance.solve(scaled)
    if unsampled.any():
        t = np.where(unsampled, units - sum(map(covariance.solve, effects)), t)
    terms.g1[cells], terms.effect_variance[cells] = dot(t, effect), dot(units, effect)
    moved, pushed = slopes.apply(t)
    solved = [covariance.solve(part) for part in moved]
    for k, j in combinations_with_replacement(range(slopes.count), 2):
        terms.g3[k, j][cells] = terms.g3[j, k][cells] = dot(moved[k], solved[j])
        terms.traces[j, k] = terms.traces[k, j] = terms.traces[k, j] + np.vdot(
            precision, dot(of_units[k], solved[j])
        )
    for k, part in enumerate(moved):
        terms.g1_slope[k][cells] = dot(t, part)
    if slopes.spatial and not model.timed:
        lagged = (model.sar.weights @ moved[0][:, 0])[:, None]
        terms.g4[0, 1][cells] = terms.g4[1, 0][cells] = -dot(moved[0], pushed)
        terms.g4[1, 1][cells] = -2 * (dot(pushed, moved[1]) + covariance.variance * dot(lagged, lagged))
