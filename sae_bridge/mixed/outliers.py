"""Heavier tails by a contaminated normal (Box and Tiao 1968), for one outlying area at a time.

What all other areas say of an area's rows is normal. An outlier has a further normal effect of its own, so
each kind of outlier is one more small Laplace fit. Arrays are [kind, area, occasion].
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from sae_bridge.mixed.laplace import laplace
from sae_bridge.mixed.posterior_mode import Fit
from sae_bridge.numeric.arrays import Floats


@dataclass(frozen=True, eq=False)
class Outliers:
    """`probability` is [kind, area], and `covariance` has two axes of occasions."""

    share: float
    probability: Floats
    mean: Floats
    covariance: Floats


class _Apart:
    """The posterior of areas that are independent, each with the `prior` covariance of its rows."""

    def __init__(self, prior: Floats, weight: Floats) -> None:
        system = np.eye(prior.shape[-1]) + prior * self._by_area(weight, prior)[:, :, None]
        self.covariance = np.linalg.solve(system, prior)
        self.by_area = np.linalg.slogdet(system)[1]
        self.logdet = self.by_area.sum(axis=1)

    @staticmethod
    def _by_area(rows: Floats, like: Floats) -> Floats:
        return rows.reshape(len(rows), like.shape[-1], -1).mT

    def solve(self, score: Floats) -> tuple[Floats, Floats]:
        rows = np.einsum("kast,kat->ksa", self.covariance, self._by_area(score, self.covariance))
        return rows.reshape(score.shape), rows[:, :0, 0]

    def variance(self) -> Floats:
        return np.einsum("kass->ksa", self.covariance).reshape(len(self.covariance), -1)


def outliers(fit: Fit, posterior: Floats, kinds: Floats, shares: dict[float, float]) -> Outliers:
    """From a `fit` whose rows are by occasion and then area, and each area's `posterior` covariance there.

    `kinds` [kind, occasion, occasion] are the equally likely covariances of an outlier's effect. `shares`
    gives the prior probability of each share of areas that are outliers. The data weigh the shares by how
    well each predicts every area from the rest.
    """
    shape, likelihood, found = posterior.shape[1::-1], fit.likelihood, fit.found
    slope, weight, bend = likelihood.derivatives(found.mode)
    # Taking an area's own rows out of the posterior leaves what the others say of it.
    others = np.linalg.solve(np.eye(shape[0]) - posterior * weight.reshape(shape).T[:, None], posterior)
    pull = slope - weight * (found.mean - found.mode) - 0.5 * bend * fit.gaussian.variance()
    centre = found.mean - np.einsum("ast,ta->sa", others, pull.reshape(shape)).ravel()

    priors = others + np.concatenate([0 * kinds[:1], kinds])[:, None]
    apart = laplace(likelihood, partial(_Apart, priors), found.mode.repeat(len(priors), 0), centre, 1e-5)
    evidence = apart.by_row.reshape(-1, *shape).sum(axis=1) - 0.5 * apart.gaussian.by_area
    share = np.array(list(shares))
    with np.errstate(divide="ignore"):
        log_prior = np.log(np.column_stack([1 - share, *[share / len(kinds)] * len(kinds)]))
    joint = log_prior[:, :, None] + evidence
    chance = softmax(np.log(list(shares.values())) + logsumexp(joint, axis=1).sum(axis=1))
    return Outliers(
        float(chance @ share),
        np.tensordot(chance, softmax(joint, axis=1), 1)[1:],
        apart.mean[1:].reshape(-1, *shape).mT,
        apart.gaussian.covariance[1:],
    )
