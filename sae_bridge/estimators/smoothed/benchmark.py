"""Benchmarking: one shift of the linear predictor for each group of areas, to add up to a target."""

from dataclasses import replace

import numpy as np

from sae_bridge.estimators.smoothed.posterior import AreaPosterior
from sae_bridge.mixed.draws import benchmark_shift, shares_within
from sae_bridge.numeric.arrays import Floats, Ints


def to_direct(
    posterior: AreaPosterior, group: Ints, sizes: Floats, value: Floats, variance: Floats
) -> AreaPosterior:
    """To direct estimates [occasion, group], which pass their `variance` on. NaN leaves a group be."""
    data, added = posterior.data, np.zeros(value.shape)
    posterior = replace(posterior, added_sd=0 * sizes, benchmarked_in=group)
    for t, target in enumerate(value):
        estimate, se = posterior.average_moments(t, shares_within(group, sizes[t]))
        # On the model's scale, the average becomes as uncertain as the direct estimate that it now equals.
        direct = variance[t] / data.slope(data.link(target)) ** 2
        added[t] = np.fmax(direct - (se / data.slope(data.link(estimate))) ** 2, 0) * np.isfinite(target)
    posterior = replace(posterior, added_sd=np.sqrt(added)[:, group])
    shifts = [_shift(posterior, t, group, sizes[t], target) for t, target in enumerate(value)]
    return replace(posterior, mean=posterior.mean + np.column_stack(shifts))


def to_outside(posterior: AreaPosterior, group: Ints, sizes: Floats, value: Floats) -> AreaPosterior:
    """To values [group] for the newest occasion, taken as exact. The older occasion moves with it."""
    return replace(posterior, mean=posterior.mean + _shift(posterior, -1, group, sizes[-1], value)[:, None])


def _shift(posterior: AreaPosterior, occasion: int, group: Ints, sizes: Floats, target: Floats) -> Floats:
    data, predictor, shares = posterior.data, posterior.predictor(occasion), shares_within(group, sizes)

    def average(shift: Floats) -> Floats:
        values = data.moments(predictor.mean + shift[group], predictor.sd)[0]
        return data.link(shares @ predictor.average(values))

    return benchmark_shift(average, data.link(target), 1e-7)[group]
