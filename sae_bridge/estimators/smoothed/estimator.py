"""`method="smoothed"`: from the direct estimates to the model's data, and from its posterior to columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sae_bridge.errors import counted
from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.methods import Method
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.smoothed.model import smooth
from sae_bridge.estimators.smoothed.posterior import AreaPosterior
from sae_bridge.estimators.smoothed.scales import Data, Means, Proportions
from sae_bridge.flags import Flag
from sae_bridge.mixed.draws import benchmark_shift, shares_within
from sae_bridge.numeric.arrays import Bools, Floats, Ints, divide
from sae_bridge.numeric.intervals import normal_limits, wilson_limits

FAR_FROM_DATA = Flag("far from the area's own data")

# A census has no sampling error, but the smoothed model needs a finite size.
_LARGEST_SIZE = 1e9
# An estimate is drawn towards its area's data, so it leaves their 90% interval in only 3% of ordinary areas.
_FLAG_LEVEL = 0.9


@dataclass(frozen=True, kw_only=True)
class SmoothedEstimates(Estimates):
    """`sizes` [occasion, area] add the areas of each region up, and add `share_variance` to its error."""

    posterior: AreaPosterior = field()
    sizes: Floats
    share_variance: Callable[[], Floats]
    level: float

    @cached_property
    def _drawn(self) -> AreaPosterior:
        """A copy makes the draws, as a result keeps `posterior` and need not keep them."""
        return replace(self.posterior)

    def columns(self, threshold: float | None, level: float) -> dict[str, Any]:
        columns = super().columns(threshold, level)
        if threshold is not None:
            columns |= {"threshold": threshold, "exceedance": self.posterior.exceedance(threshold)}
        columns |= zip(("rank", "rank_lower", "rank_upper"), self._drawn.ranks(level), strict=True)
        return columns

    def regions(self) -> dict[str, Floats]:
        return self._drawn.regions(self.sizes, self.level, self.share_variance())

    def change(self) -> dict[str, Floats]:
        return self._drawn.change(self.level) if len(self.sizes) == 2 else {}

    def terms(self, covariates: Sequence[str]) -> list[tuple[str, float, float]]:
        slopes = zip(covariates, self.posterior.coefficients, strict=True)
        return [(name, estimate, se) for name, (estimate, se) in (*slopes, *self.posterior.terms.items())]

    def notes(self) -> Sequence[str]:
        return self.posterior.notes


def smoothed(moments: Moments, method: Method, options: DomainOptions) -> SmoothedEstimates:
    occasions, geography = moments.occasions, moments.occasions.geography
    data, sizes = _model_data(moments), _sizes(occasions)
    summaries = []
    for draw in reversed(range(len(data))):
        posterior = smooth(
            data[draw], geography.region, covariates=geography.covariates, neighbours=geography.neighbours
        )
        posterior = _benchmarked(posterior, occasions, draw, sizes[draw])
        summaries.append(posterior.summary(options.level))
    value, se, lower, upper = np.swapaxes(summaries[::-1], 0, 1)
    newer = occasions.newer.area.direct
    return SmoothedEstimates(
        value,
        se,
        lower,
        upper,
        np.where(np.isnan(newer.value), np.nan, np.sqrt(newer.variance)),
        {"effective_n": np.array([d.size.sum(axis=0) for d in data if isinstance(d, Proportions)])}
        if occasions.measure.scale.bounded
        else {},
        {FAR_FROM_DATA: _far_from_data(occasions, value, se)},
        posterior=posterior,
        sizes=sizes[0],
        share_variance=partial(_share_variance, posterior, occasions, sizes[0]),
        level=options.level,
    )


def _model_data(moments: Moments) -> list[Data]:
    """For each draw."""
    occasions = moments.occasions
    value = np.stack([survey.completed for survey in occasions.surveys], axis=1)
    unit = np.stack([survey.area.model_unit for survey in occasions.surveys], axis=1)
    counts = np.isfinite(value).astype(float)
    if occasions.two:
        # The model takes the surveys as independent, so the older counts only for what it adds.
        older = occasions.older.area.direct
        repeated = older.sum(older.subsample.weight * occasions.repeated[older.subsample.rows])
        shared = np.maximum(moments.correlation("F1", "F2"), 0) * counts[:, 1]
        counts[:, 0] *= np.clip(1 - divide(repeated, older.weight), 0, (1 - shared) / (1 + shared))
    if not occasions.measure.scale.bounded:
        return [Means(*draw) for draw in zip(value, divide(unit, counts, np.inf), strict=True)]
    size = np.where(counts > 0, counts / np.maximum(unit, 1 / _LARGEST_SIZE), 0)
    called = occasions.measure.wording.cases
    return [Proportions(*draw, called) for draw in zip(np.nan_to_num(value) * size, size, strict=True)]


def _sizes(occasions: Occasions) -> Floats:
    """[draw, occasion, area]: those given, or else each survey's weights. Ratios add up by denominator."""
    given = occasions.geography.sizes
    if given is None:
        return np.stack([survey.area.direct.size for survey in occasions.surveys], axis=1)
    return given * np.stack([_mean_denominator(survey) for survey in occasions.surveys], axis=1)


def _mean_denominator(survey: Occasion) -> Floats:
    """1 for all but a ratio. An unsampled area takes the whole sample's."""
    own, whole = survey.area.direct, survey.whole.direct
    return np.where(own.weight > 0, divide(own.size, own.weight), divide(whole.size, whole.weight, 1.0))


def _far_from_data(occasions: Occasions, estimate: Floats, se: Floats) -> Bools:
    own, level = occasions.newer.area, min(occasions.options.level, _FLAG_LEVEL)
    if occasions.measure.scale.bounded:
        lower, upper = wilson_limits(own.direct.value, own.unit, 0.0, level)
    else:
        lower, upper = normal_limits(own.direct.value, np.sqrt(own.unit), level)
    # A census's interval is a point, which the model meets only to within its own error.
    slack = np.where(upper - lower < 0.1 * se, 3 * se, 0)
    return (estimate < lower - slack) | (estimate > upper + slack)


def _benchmarked(posterior: AreaPosterior, occasions: Occasions, draw: int, sizes: Floats) -> AreaPosterior:
    geography, benchmark = occasions.geography, occasions.options.benchmark
    if benchmark == "none":
        return posterior
    nation, notes = np.zeros_like(geography.region), []
    value, variance = _targets(posterior, occasions, draw, "whole", nation, sizes)
    if np.isnan(value[-1, 0]) and benchmark == "nation":
        notes.append(
            "The smoothed estimates are not benchmarked, as the whole sample's direct estimate has no error."
        )
    region = geography.region
    covered = np.array(
        [np.bincount(region, s.area.direct.weight[draw])[region] > 0 for s in occasions.surveys]
    )
    if (sizes[~covered] != 0).any():
        notes.append(
            "A survey's direct estimate says nothing of a region in which it has no sample, so the areas "
            "there are left out of the average that is benchmarked to it."
        )
    posterior = to_direct(posterior, nation, sizes * covered, value, variance)
    if benchmark == "region":
        value, variance = _targets(posterior, occasions, draw, "region", region, sizes)
        posterior = to_direct(posterior, geography.region, sizes, value, variance)
        if missed := int(np.isnan(value[-1]).sum()):
            notes.append(
                f"In {counted(missed, 'region')}, the direct estimate is missing or has no error, so the "
                "smoothed estimates there are not benchmarked to it."
            )
    elif benchmark == "outside":
        outside = geography.benchmark
        group = geography.region if np.ndim(outside) else nation
        posterior = to_outside(posterior, group, sizes, np.atleast_1d(outside))
    return replace(posterior, notes=(*posterior.notes, *notes))


def _targets(
    posterior: AreaPosterior, occasions: Occasions, draw: int, of: str, group: Ints, sizes: Floats
) -> tuple[Floats, Floats]:
    """The direct values and variances [occasion, group] `of` the "whole" or of each "region".

    No shift reaches a proportion of 0, and a census needs none.
    """
    function, directs = occasions.measure.scale.variance_function, [getattr(s, of) for s in occasions.surveys]
    value = np.array([each.direct.value[draw] for each in directs])
    variance = np.array([each.unit[draw] for each in directs]) * function(value)
    value[~(variance > 1e-12 * np.array([each.direct.spread[draw] for each in directs]))] = np.nan
    if occasions.geography.sizes is None:
        # The model's average then has the sample's own shares, so their error cancels from the shift.
        for t, survey in enumerate(occasions.surveys):
            by_area = np.nan_to_num(survey.area.unit[draw]) * function(posterior.moments(t)[0])
            variance[t] = np.fmin(variance[t], shares_within(group, sizes[t]) ** 2 @ by_area)
    return value, variance


def _share_variance(posterior: AreaPosterior, occasions: Occasions, sizes: Floats) -> Floats:
    """[occasion, region]: the direct variance, less what it would be if the areas' shares were known."""
    value, fixed = _targets(posterior, occasions, 0, "region", occasions.geography.region, sizes)
    unit = np.array([survey.region.unit[0] for survey in occasions.surveys])
    return np.nan_to_num(
        np.fmax(unit * occasions.measure.scale.variance_function(value) - fixed, 0), posinf=0
    )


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
