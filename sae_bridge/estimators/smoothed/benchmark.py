"""Benchmarking: one shift of the linear predictor for each group of areas, to add up to a target."""

import numpy as np

from sae_bridge.errors import ConvergenceError
from sae_bridge.estimators.smoothed.posterior import Posterior
from sae_bridge.numeric.arrays import Floats, Ints, divide

_MOST_STEPS = 100


def shares_within(group: Ints, sizes: Floats) -> Floats:
    """Each area's share of its group, from `sizes` [occasion, area]. With no size at all, they are equal."""
    return np.array(
        [_shares(group, np.where(np.bincount(group, row)[group] != 0, row, 1.0)) for row in sizes]
    )


def _shares(group: Ints, size: Floats) -> Floats:
    return size / np.bincount(group, size)[group]


def to_direct(posterior: Posterior, group: Ints, sizes: Floats, value: Floats, variance: Floats) -> Posterior:
    """To direct estimates [occasion, group], which pass their `variance` on. NaN leaves a group be."""
    shares, data = shares_within(group, sizes), posterior.data
    added = np.zeros(value.shape)
    for t, g in np.argwhere(np.isfinite(value)):
        own = np.zeros_like(shares)
        own[t] = shares[t] * (group == g)
        estimate, se = posterior.total(own)
        # On the model's scale, the average becomes as uncertain as the direct estimate that it now equals.
        slopes = data.slope(data.link(np.array([value[t, g], estimate])))
        added[t, g] = max(variance[t, g] / slopes[0] ** 2 - (se / slopes[1]) ** 2, 0)
    widened = posterior.shifted(0 * shares, np.sqrt(added)[:, group])
    shift = [_shift(widened, t, group, shares[t], target) for t, target in enumerate(value)]
    return widened.shifted(np.array(shift), widened.added_sd)


def to_outside(posterior: Posterior, group: Ints, sizes: Floats, value: Floats) -> Posterior:
    """To values [group] for the newest occasion, taken as exact. The older occasion moves with it."""
    shift = _shift(posterior, -1, group, shares_within(group, sizes)[-1], value)
    return posterior.shifted(shift[None], posterior.added_sd)


def _shift(posterior: Posterior, occasion: int, group: Ints, share: Floats, target: Floats) -> Floats:
    """By area. On the model's scale a group's average follows its shift almost one for one."""
    data, predictor = posterior.data, posterior.predictor(occasion)
    wanted, shift = data.link(target), np.zeros(len(target))
    gap, step = np.zeros((2, len(target)))
    for _ in range(_MOST_STEPS):
        values = predictor.average(data.moments(predictor.mean + shift[group], predictor.sd)[0])
        before, gap = gap, np.nan_to_num(wanted - data.link(np.bincount(group, share * values, len(target))))
        # The secant method.
        step = gap / np.clip(divide(before - gap, step, 1.0), 0.2, 1)
        shift += step
        if np.abs(gap).max() < 1e-7:
            return shift[group]
    raise ConvergenceError("The smoothed estimates could not be benchmarked. Give benchmark='none'.")
