"""What the smoothed model says of each area and of sums of areas: values, changes, exceedance and ranks.

An area's own value has an exact mixture, which has no Monte Carlo error. The rest comes from joint draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from sae_bridge.estimators.smoothed.scales import Data
from sae_bridge.mixed.draws import Columns, posterior_summary, rank_limits, shares_within
from sae_bridge.mixed.posterior import Posterior
from sae_bridge.mixed.posterior_mode import Fit
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.numeric.mixtures import NormalMixture

# A large map gets fewer draws, to save memory.
_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS_DRAWN = 4096, 1024, 8_000_000
_AT_ONCE = 64  # areas, or groups of them


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaPosterior:
    """Each area's linear predictors, as a mixture of normals over the nodes and then the kinds of outlier.

    weight, mean, covariance    [component, area], [component, area, occasion] and with two axes of occasions
    place                       each area's place in the order in which random numbers are dealt
    effects                     the effects' posterior without outliers
    central, dependence         the fit at the variances' posterior means, and its spatial dependence
    coefficients                [covariate, 2]: the slope for one unit of each, and its SD
    terms                       the estimate and SD of the model's other terms, by name
    added_sd, benchmarked_in    [occasion, area]: the error from benchmarking; and the groups that share one
    """

    data: Data
    region: Ints
    weight: Floats
    mean: Floats
    covariance: Floats
    outlier_kinds: int
    place: Ints
    effects: Posterior
    central: Fit
    dependence: float
    coefficients: Floats
    terms: dict[str, tuple[float, float]]
    notes: tuple[str, ...]
    added_sd: Floats
    benchmarked_in: Ints

    def predictor(self, occasion: int = -1) -> NormalMixture:
        variance = self.covariance[..., occasion, occasion] + self.added_sd[occasion] ** 2
        return NormalMixture(self.weight, self.mean[..., occasion], np.sqrt(variance))

    def moments(self, occasion: int = -1) -> tuple[Floats, Floats]:
        """The mean and SD of each area's value."""
        predictor = self.predictor(occasion)
        mean, variance = self.data.moments(predictor.mean, predictor.sd)
        mean, variance = NormalMixture(self.weight, mean, np.sqrt(variance)).moments()
        return mean, np.sqrt(variance)

    def summary(self, level: float) -> Floats:
        """[4, area]: the estimate, se, lower and upper limit on the newest occasion."""
        estimate, se = self.moments()
        lower, upper = self.data.inverse(self.predictor().limits(level))
        return np.array([estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def exceedance(self, threshold: float) -> Floats:
        """Each area's probability that its value is above the threshold."""
        return self.predictor().above(self.data.link(threshold))

    def average_moments(self, occasion: int, shares: sparse.csr_array) -> tuple[Floats, Floats]:
        """The mean and SD of averages by `shares` [group, area], to first order and with no draws.

        The covariances between areas are the central fit's, and each area keeps its own variance.
        """
        (estimate, se), gaussian = self.moments(occasion), self.central.gaussian
        slope, rows = (
            se / np.sqrt(self.predictor(occasion).moments()[1]),
            occasion * len(se) + np.arange(len(se)),
        )
        scores = (shares * slope).tocsr() @ gaussian.model.design[rows]
        blocks = (scores[g : g + _AT_ONCE].toarray() for g in range(0, shares.shape[0], _AT_ONCE))
        variance = np.concatenate([np.vecdot(block, gaussian.times(block.T)[0].T) for block in blocks])
        variance += shares**2 @ (se**2 - slope**2 * gaussian.variance()[0, rows])
        return shares @ estimate, np.sqrt(np.maximum(variance, 0))

    def ranks(self, level: float) -> Floats:
        """[3, area]: the rank of each estimate, 1 for the highest, and the limits of the true rank."""
        # Unsampled areas of one region differ by rounding error alone, and share a rank.
        lowered = -(self.moments()[0] / self.data.unit).round(11)
        rank = 1 + np.searchsorted(np.sort(lowered), lowered)
        lower, upper = rank_limits(self._draws[-1], level)[:, self._alike]
        return np.array([rank, np.minimum(lower, rank), np.maximum(upper, rank)])

    def change(self, level: float) -> Columns:
        """Each area's newer value less its older, its limits, and the probability that it is negative."""
        gaps = self._values(1)
        gaps -= self._values(0)
        return _change(gaps[self._alike], self.moments(1)[0] - self.moments(0)[0], level)

    def regions(self, sizes: Floats, level: float, share_variance: Floats | None = None) -> Columns:
        """The summary and change of each region's areas, averaged by `sizes` [occasion, area].

        `share_variance` [occasion, region] is what the sampling error of those sizes adds.
        """
        shares = [shares_within(self.region, row) for row in sizes]
        draws = [own @ self._values(t) for t, own in enumerate(shares)]
        means = [own @ self.moments(t)[0] for t, own in enumerate(shares)]
        rng, data = np.random.default_rng(1), self.data
        for t, variance in enumerate(() if share_variance is None else share_variance):
            # On the model's scale, so that a proportion stays within 0 and 1.
            sd = np.sqrt(variance) / data.slope(data.link(means[t]))
            errors = rng.permutation(ndtri((np.arange(count := draws[t].shape[1]) + 0.5) / count))
            draws[t] = data.inverse(data.link(draws[t]) + sd[:, None] * errors)
        columns = posterior_summary(draws[-1], level, means[-1])
        if len(sizes) == 2:
            change = _change(draws[1] - draws[0], means[1] - means[0], level)
            columns |= {f"change_{k}" if k in ("lower", "upper") else k: v for k, v in change.items()}
        return columns

    def _values(self, occasion: int) -> Floats:
        return self.data.inverse(self._draws[occasion].astype(float))

    @cached_property
    def _alike(self) -> Ints:
        """For each area, the first with the same posterior. Its draws serve both, so that they agree."""
        moments = np.vstack([self.predictor(t).moments() for t in range(len(self.added_sd))])
        order = np.argsort(self.place)
        _, first, kind = np.unique(moments.T[order].round(8), axis=0, return_index=True, return_inverse=True)
        return order[first][kind.ravel()][self.place]

    @cached_property
    def _draws(self) -> np.ndarray:
        """The linear predictors [occasion, area, draw], with outliers and benchmarking."""
        rng, model, (occasions, areas) = np.random.default_rng(0), self.central.model, self.added_sd.shape
        wanted = np.clip(_NUMBERS_DRAWN // self.added_sd.size, _FEWEST_DRAWS, _MOST_DRAWS)
        count, by_node = self.effects.draws(int(wanted), rng)
        draws = np.hstack([(model.design @ effects).astype(np.float32) for _, effects in by_node])
        draws = draws.reshape(occasions, areas, count)

        order = np.argsort(self.place)
        _, first, group = np.unique(self.benchmarked_in[order], return_index=True, return_inverse=True)
        errors = rng.standard_normal((len(first), occasions, count // 2))[first.argsort().argsort()]
        errors, group = np.concatenate([errors, -errors], axis=2), group[self.place]
        for some in np.split(order, range(_AT_ONCE, areas, _AT_ONCE)):
            own = self._with_outliers(some, draws[:, some].swapaxes(0, 1).astype(float), rng)
            draws[:, some] = (own + self.added_sd.T[some, :, None] * errors[group[some]]).swapaxes(0, 1)
        return draws

    def _with_outliers(self, areas: Ints, draws: Floats, rng: np.random.Generator) -> Floats:
        """`draws` [area, occasion, draw] are standardised, and given the exact moments of a random kind."""
        weight, mean, covariance = (part[:, areas] for part in (self.weight, self.mean, self.covariance))
        nodes = len(weight) - self.outlier_kinds
        draws -= draws.mean(axis=2, keepdims=True)
        standard = _power(draws @ draws.mT / draws.shape[2], -0.5) @ draws

        centre = np.tensordot(self.effects.weight, mean[:nodes], 1)
        apart = mean[:nodes] - centre
        spread = covariance[:nodes] + apart[..., None] * apart[..., None, :]
        draws = centre[:, :, None] + _power(np.tensordot(self.effects.weight, spread, 1), 0.5) @ standard

        uniform, bounds = rng.random((len(areas), draws.shape[2])), weight[nodes:].cumsum(axis=0)
        area, draw = np.nonzero(uniform < bounds[-1, :, None])
        kind = (uniform[area, draw] >= bounds[:, area]).sum(axis=0)
        roots = _power(covariance[nodes:], 0.5)[kind, area]
        draws[area, :, draw] = mean[nodes + kind, area] + np.einsum(
            "nst,nt->ns", roots, standard[area, :, draw]
        )
        return draws


def _power(matrices: Floats, power: float) -> Floats:
    """Of covariance matrices, which rounding may have left singular."""
    values, axes = np.linalg.eigh(matrices)
    return (axes * np.maximum(values, 1e-14 * values[..., -1:])[..., None, :] ** power) @ axes.mT


def _change(gaps: Floats, mean: Floats, level: float) -> Columns:
    found = posterior_summary(gaps, level, mean)
    fell = (gaps < 0).mean(axis=-1)
    return {"change": mean, "lower": found["lower"], "upper": found["upper"], "probability_fell": fell}
