"""From joint draws, along the last axis, to what is reported: limits, ranks, changes and sums of areas."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sae_bridge.errors import ConvergenceError
from sae_bridge.numeric.arrays import Floats, Ints, divide

Columns = dict[str, np.ndarray]
_MOST_STEPS = 100


def posterior_summary(draws: np.ndarray, level: float, mean: Floats | None = None) -> Columns:
    """The mean, SD and equal-tailed limits, which are widened to hold the mean.

    An exact `mean` takes the place of the draws' own.
    """
    ordered, count = np.sort(draws), draws.shape[-1]
    mean = draws.mean(axis=-1, dtype=float) if mean is None else mean
    places = np.clip(np.array([1 - level, 1 + level]) / 2 * (count + 1) - 1, 0, count - 1.001)
    lower, upper = (
        ordered[..., int(place)] * (1 - place % 1) + ordered[..., int(place) + 1] * (place % 1)
        for place in places
    )
    se = draws.std(axis=-1).astype(float)
    return {"estimate": mean, "se": se, "lower": np.minimum(lower, mean), "upper": np.maximum(upper, mean)}


def rank_limits(draws: np.ndarray, level: float) -> Ints:
    """[2, area]: the equal-tailed limits of each area's rank among `draws` [area, draw], 1 the highest."""
    areas, count = draws.shape
    ranks = np.empty((count, areas), np.int32)
    np.put_along_axis(ranks, np.argsort(-draws.T), np.arange(1, areas + 1), axis=1)
    tail = int(count * (1 - level) / 2)
    return np.sort(ranks.T)[:, [tail, -1 - tail]].T.astype(int)


def shares_within(group: Ints, sizes: Floats) -> sparse.csr_array:
    """[group, area], which averages each group's areas by their `sizes`, or equally if all those are 0."""
    sizes = np.where(np.bincount(group, sizes)[group] != 0, sizes, 1.0)
    return sparse.csr_array((sizes / np.bincount(group, sizes)[group], (group, np.arange(len(group)))))


def benchmark_shift(average: Callable[[Floats], Floats], target: Floats, tolerance: float) -> Floats:
    """The shifts of the linear predictor at which each `average`, on the link's scale, meets its `target`.

    An average follows its own shift almost one for one, so the secant method takes few steps. With areas
    near 0 and 1 it hardly follows, so the steps are bounded. A target of NaN gets no shift.
    """
    shift, gap, step = np.zeros((3, len(target)))
    for _ in range(_MOST_STEPS):
        before, gap = gap, np.where(np.isnan(target), 0, target - average(shift))
        slope = np.clip(divide(before - gap, step, 1.0), 1e-3, 1)
        longest = np.maximum(np.abs(gap), 1)
        step = np.clip(gap / slope, -longest, longest)
        shift += step
        if np.abs(gap).max() < tolerance:
            return shift
    raise ConvergenceError("The smoothed estimates could not be benchmarked. Give benchmark='none'.")
