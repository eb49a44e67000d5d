"""Quantiles and the Gini coefficient in each domain.

Neither is a function of a few totals. So each is linearised as a mean, whose variance the design gives.
"""

from dataclasses import replace

import numpy as np
from scipy.special import betainc, expit, logit, ndtri, stdtrit

from sae_bridge.analyses.indicators.measure import OutcomeMeasure
from sae_bridge.estimators.direct import DirectEstimate
from sae_bridge.estimators.effective_size import clustering_effect
from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.scales import MeanScale, Proportion
from sae_bridge.flags import Flag
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Bools, Floats, divide, pairs
from sae_bridge.numeric.intervals import normal_limits, normal_quantile
from sae_bridge.survey.replication import Replicated, Replicates
from sae_bridge.survey.statistics import Mean

BEYOND_SAMPLE = Flag("a limit lies beyond its own records")
# Shares of the weight that differ by less than this are equal.
_ROUNDING = 1e-10


class Distribution:
    """The outcome in each domain of a single draw, in rising order. `share` is a row's part of the weight."""

    def __init__(self, direct: DirectEstimate) -> None:
        assert isinstance(direct.statistic, Mean)
        self.direct, self.outcome, weight = direct, direct.statistic.outcome, direct.subsample.weight
        rows = np.flatnonzero(weight > 0)
        self.rows = rows[np.lexsort((self.outcome[rows], direct.group[rows]))]
        self.y, self.group = self.outcome[self.rows], direct.group[self.rows]
        self.n = np.bincount(self.group, minlength=direct.domains.groups)
        self.first = np.cumsum(self.n) - self.n
        self.share = weight[self.rows] / direct.weight[0, self.group]
        self.cdf = np.minimum(self.running(self.share), 1)

    def sum(self, values: np.ndarray) -> Floats:
        return np.bincount(self.group, values, len(self.n))

    def running(self, values: Floats) -> Floats:
        totals = np.cumsum(values)
        return totals - np.r_[0, totals][self.first[self.group]]

    def at(self, place: Floats) -> Floats:
        """The value in this place of each domain, from 0."""
        row = self.first + np.clip(place.astype(int), 0, self.n - 1)
        return np.append(self.y, np.nan)[np.where(self.n > 0, row, -1)]

    def quantile(self, p: Floats | float) -> Floats:
        """The least y with F(y) ≥ p. There is none for a p outside 0 to 1."""
        p = np.broadcast_to(p, self.n.shape)
        found = self.at(self.sum(self.cdf < p[self.group] - _ROUNDING))
        return np.where((p >= 0) & (p <= 1), found, np.nan)

    def depth(self, value: Floats) -> Floats:
        """How many records lie at or beyond a value, on the side that has fewer. NaN for no value."""
        sides = self.sum(self.y <= value[self.group]), self.sum(self.y >= value[self.group])
        return np.where(np.isnan(value), np.nan, np.minimum(*sides))

    def gini(self, factor: Floats | None = None) -> tuple[Floats, Floats]:
        """ΣΣ wᵢwⱼ|yᵢ − yⱼ|/(2N²μ), and each row's pseudo-value G + N·∂G/∂w (Langel and Tillé 2013).

        `factor` turns the weights into a replicate's.
        """
        share = self.share if factor is None else self.share * factor[self.rows]
        share = divide(share, self.sum(share)[self.group])
        mean = self.sum(share * self.y)
        y = divide(self.y, mean[self.group])
        distance = y * (2 * self.running(share) - 1) + 1 - 2 * self.running(share * y)
        gini, pseudo = self.sum(share * distance) / 2, np.zeros(len(self.outcome))
        pseudo[self.rows] = distance - gini[self.group] * y
        return np.where(mean > 0, np.where(gini > _ROUNDING, gini, 0), np.nan), pseudo


def direct(occasions: Occasions, domains: str) -> Estimates:
    """In each "area" or "region", or in the "whole"."""
    measure, newer = occasions.measure, occasions.newer
    assert isinstance(measure, OutcomeMeasure)
    whole = Distribution(newer.whole.direct)
    own = whole if domains == "whole" else Distribution(getattr(newer, domains).direct)
    return _gini(occasions, own, whole) if measure.q is None else _quantile(occasions, own, whole, measure.q)


def mean_of(values: Floats, like: DirectEstimate) -> DirectEstimate:
    """The mean of other values, over the same rows and domains."""
    rows = replace(like.subsample, case=(values == 1) & (like.subsample.weight > 0))
    return DirectEstimate(Mean(values, np.ones(len(values))), rows, like.domains)


def _quantile(occasions: Occasions, own: Distribution, whole: Distribution, q: float) -> Estimates:
    """`se_design` is Woodruff's (1952). The limits invert the binomial test, on an effective sample size."""
    level, value = occasions.options.level, own.quantile(q)
    below, overall = (
        mean_of(1.0 * (each.outcome <= each.quantile(q)[each.direct.group]), each.direct)
        for each in (own, whole)
    )

    degrees = _design_degrees(own, occasions.sample.replicates)

    def woodruff(level: float) -> tuple[Floats, Floats, Floats]:
        t = stdtrit(degrees, (1 + level) / 2)
        lower, upper = (own.quantile(below.value[0] + side * np.sqrt(below.variance[0])) for side in (-t, t))
        return (upper - lower) / (2 * t), lower, upper

    se_design, *ends = woodruff(0.95)
    sized = Proportion().sized(below, overall, 1.0)
    z, tail = normal_quantile(level), (1 - level) / 2
    # As in Korn and Graubard (1998), a variance that is poorly known lowers the effective size.
    size = divide(1.0, np.maximum(sized.unit, 1e-12)) * (z / stdtrit(sized.degrees, 1 - tail)) ** 2
    size = np.where(np.isfinite(size[0]), size[0], 1)
    m = size[own.group]
    at_most, under = m * own.cdf, m * np.maximum(own.cdf - own.share, 0)
    lower = own.at(own.sum(betainc(at_most + 1, np.maximum(m - at_most, _ROUNDING), q) >= 1 - tail))
    upper = own.at(own.sum(betainc(np.maximum(under, _ROUNDING), m - under + 1, q) > tail) - 1)
    lower, open_below = _extended(np.minimum(lower, value), -1, q, size, tail, whole)
    upper, open_above = _extended(np.maximum(upper, value), 1, 1 - q, size, tail, whole)
    se = (upper - lower) / (2 * z)
    se = np.where(
        se_design > 0, np.where(np.isnan(se), se_design, se + sized.alone[0] * (se_design - se)), se
    )
    beyond = (open_below | open_above) & (own.n > 0)
    if occasions.options.limits == "textbook":
        se, lower, upper = woodruff(level)
        beyond[:] = False
    depths = {
        "estimate": own.depth(value),
        "limits": np.fmin.reduce([*map(own.depth, (lower, upper, *ends))]),
    }
    flags = {BEYOND_SAMPLE: beyond[None]}
    return Estimates(value[None], se[None], lower[None], upper[None], se_design[None], {}, flags, depths)


def _extended(
    limit: Floats, side: int, beyond: float, size: Floats, tail: float, whole: Distribution
) -> tuple[Floats, Bools]:
    """A limit, moved on where all records may well lie short of the quantile; and where that is so.

    `beyond` is the population's share past the quantile on this side. Past the last record, the tail is
    taken as exponential or normal, whichever reaches further, with the whole sample's SD. It ends where
    the whole sample's own does.
    """
    short = tail ** (1 / size)
    past = np.maximum(np.log((1 - short) / beyond), ndtri(1 - beyond) - ndtri(short))
    if (1 - beyond) ** whole.n.item() > tail:
        note("The whole sample has too few records to bound this quantile, so a limit is missing.")
        return np.full(len(limit), np.nan), np.ones(len(limit), bool)
    positive = whole.y[0] > 0
    y = np.log(whole.y) if positive else whole.y
    step = side * np.maximum(past, 0) * np.sqrt(whole.share @ (y - whole.share @ y) ** 2)
    end = whole.quantile(beyond * tail if side < 0 else 1 - beyond * tail)
    moved = limit * np.exp(step) if positive else limit + step
    return side * np.maximum(side * limit, np.minimum(side * moved, side * end)), past > 0


def _design_degrees(own: Distribution, replicates: Replicates | None) -> Floats:
    """R's degf in each domain: its PSUs less their strata, or the replicates' rank less 1."""
    if replicates is not None:
        domains = np.split(own.rows, own.first[1:])
        return np.array([replicates.take(rows).degrees if len(rows) else 0 for rows in domains])
    direct = own.direct
    design, counts = direct.design, direct.subsample.weight > 0
    _, group, _ = pairs(direct.group[counts], design.stratum[design.cluster[direct.subsample.rows][counts]])
    return direct.clusters[0] - np.bincount(group, minlength=direct.domains.groups)


def _gini(occasions: Occasions, own: Distribution, whole: Distribution) -> Estimates:
    """A small sample's Gini is too low, and so is its own variance, as it seldom holds the few richest."""
    (value, pseudo), (typical, everywhere), level = own.gini(), whole.gini(), occasions.options.level
    linear, overall = mean_of(pseudo, own.direct), mean_of(everywhere, whole.direct)
    sized = MeanScale().sized(linear, overall, 1.0)
    variance, design = linear.variance, linear.design
    if isinstance(design, Replicated):
        variance = design.variance_of(lambda factor: own.gini(factor)[0], linear.subsample.rows)
    se_design = np.sqrt(variance) + 0 * value
    pooled = np.maximum(overall.spread * linear.weighting_variance, sized.pooled_unit)
    se = np.sqrt(sized.alone * variance + (1 - sized.alone) * np.maximum(pooled, sized.unit)) + 0 * value
    t = stdtrit(sized.degrees, (1 + level) / 2)
    lower = _logit_limits(value, t * se, typical)[0]
    # The sample shows 1 − 1/m of the mean difference, where m lies between its clusters and its records.
    seen = np.maximum(1 - linear.weighting_variance * clustering_effect(own.direct, whole.direct), 0)
    # The pseudo-values' skewness moves the upper limit, by the first term of Cornish and Fisher's expansion.
    skewness = divide(whole.sum(whole.share * (everywhere[whole.rows] - typical) ** 3), overall.spread**1.5)
    t = t + np.clip(skewness * np.sqrt(linear.weighting_variance) * (2 * t**2 + 1) / 6, 0, t)
    reach = t * se
    upper = _logit_limits(np.minimum(divide(value, seen, 1.0), 1), divide(reach, seen, 1.0), typical)[1]
    if occasions.options.limits == "textbook":
        se, (lower, upper) = se_design, normal_limits(value, se_design, level)
    return Estimates(value[None], se, lower, upper + 0 * value, se_design)


def _logit_limits(value: Floats, margin: Floats, overall: Floats) -> tuple[Floats, Floats]:
    """On the logit scale, which keeps them between 0 and 1. A value near 0 takes the whole sample's slope."""
    centre = np.clip(value, np.maximum(overall / 2, _ROUNDING), 1 - _ROUNDING)
    reach = margin / (centre * (1 - centre))
    return np.minimum(expit(logit(value) - reach), value), expit(logit(centre) + reach)
