"""`fit(likelihood, effects)`: the posterior of a mixed model, with its variances integrated out.

The variances are integrated over nodes around their mode. Given a node, the effects are normal by Laplace's
approximation.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import hadamard
from scipy.special import logsumexp, softmax

from sae_bridge.mixed.effects import Effect, Prior
from sae_bridge.mixed.laplace import Likelihood
from sae_bridge.mixed.posterior_mode import Fit, posterior_mode
from sae_bridge.mixed.sparse_model import SparseModel
from sae_bridge.numeric.arrays import Floats, Ints

# Up to this many parameters are integrated over a grid.
_FEW_PARAMETERS = 5
# Nodes times the numbers in each one's fit: the most that a grid should have, and that are held at once.
_GRID_NUMBERS, _NUMBERS_AT_ONCE = 300_000, 1_000_000
_FEWEST_LEVELS, _MOST_LEVELS = 2, 6
# Where the evidence is traced, in SDs from the mode. Where it levels off, the tails are the prior's.
_KNOTS = np.array([-9, -4.8, -2.7, -1.2, 0, 1.3, 3.3, 8])
# Falls in log evidence beyond this are compressed, or a spline through them would overshoot.
_FALL = 3
_NODES_DRAWN = 64
# Newton's last step, in the linear predictor. The error that it leaves is about its square.
_TOLERANCE, _DRAWS_TOLERANCE = 0.05, 0.2


def fit(
    likelihood: Likelihood,
    *alternatives: Sequence[Effect],
    start: Floats,
    offset: Floats | float = 0.0,
    tick: Callable[[], object] = lambda: None,
) -> "Posterior":
    """The posterior of a list of effects, or of several that are equally likely and differ in a structure.

    `start` is a first guess at the linear predictor. `tick` is called after each step of the search.
    """
    models = [SparseModel(effects, offset) for effects in alternatives]
    scores = np.zeros(len(models[0].priors))
    is_grid = len(scores) <= _FEW_PARAMETERS
    modes, rules = [], []
    for model in models:
        mode, scores, precision = posterior_mode(model, likelihood, scores, start, tick)
        modes.append(mode)
        rules.append((_grid if is_grid else _two_levels)(mode, scores, precision))
        start = mode.predictor
    nodes, log_weight = map(np.concatenate, zip(*rules, strict=True))
    alternative = np.arange(len(models)).repeat([len(own) for own, _ in rules])
    return Posterior(modes, alternative, models[0].theta(nodes), log_weight, is_grid)


@dataclass(frozen=True, eq=False)
class Posterior:
    """`modes` holds each alternative's fit at its mode. Each node has an `alternative` and a `theta`."""

    modes: list[Fit]
    alternative: Ints
    theta: Floats
    _log_weight: Floats
    _is_grid: bool

    @cached_property
    def weight(self) -> Floats:
        """Each node's posterior probability."""
        evidence = np.concatenate([batch[1] for batch in self._at_nodes]) if self._is_grid else 0
        return softmax(self._log_weight + evidence)

    @property
    def mode(self) -> Fit:
        """That of the likeliest alternative."""
        return self.modes[np.bincount(self.alternative, self.weight).argmax()]

    def moments(self, design: sparse.csr_array) -> tuple[Floats, Floats]:
        """The exact mean and variance [node, row] of `design` times the effects, given each node."""
        products = {mode: mode.model.products_of(design) for mode in self.modes}
        means = [design @ mean.T for _, _, mean, _ in self._at_nodes]
        variances = [products[mode] @ covariance.T for mode, _, _, covariance in self._at_nodes]
        return np.hstack(means).T, np.hstack(variances).T

    def draws(self, count: int, rng: np.random.Generator) -> tuple[int, Iterator[tuple[Floats, Floats]]]:
        """The number of draws, which is at least `count`; and node by node, θ and the effects [level, draw].

        The draws are shared among a systematic sample of the nodes. A node's second half of draws mirrors
        its first about their mean, which takes nearly all the Monte Carlo error out of an average.
        """
        taken = _NODES_DRAWN if self._is_grid else len(self.theta)
        sample = np.searchsorted(self.weight.cumsum(), (np.arange(taken) + 0.5) / taken)
        pairs = -(-count // (2 * taken))

        def at(node: int, times: int) -> tuple[Floats, Floats]:
            mode = self.modes[self.alternative[node]]
            found = mode.nearby(self.theta[[node]], _DRAWS_TOLERANCE, rough=True)
            errors = found.gaussian.draw(rng.standard_normal((len(mode.mean), times * pairs)))[0]
            return self.theta[node], found.coefficients.T + np.hstack([errors, -errors])

        return 2 * pairs * taken, map(at, *np.unique(sample, return_counts=True))

    @cached_property
    def _at_nodes(self) -> list[tuple[Fit, Floats, Floats, Floats]]:
        """For each batch of nodes: its mode, the evidence, and the effects' mean and covariance."""
        batches = []
        for index, mode in enumerate(self.modes):
            for theta in _split(mode.model, self.theta[self.alternative == index]):
                found = mode.nearby(theta, _TOLERANCE, rough=False)
                batches.append((mode, found.evidence, found.coefficients, found.gaussian.covariance))
        return batches


def _grid(mode: Fit, scores: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Scores [node, parameter], and log weights that integrate the evidence there against the prior.

    The posterior is traced along each parameter, through the mode. The grid is the product of those traces'
    Gauss rules, so it follows a posterior that is narrow, skewed or at a bound.
    """
    model, count, sd = mode.model, len(scores), precision.diagonal() ** -0.5
    levels = int(np.clip((_GRID_NUMBERS / _numbers(model)) ** (1 / count), _FEWEST_LEVELS, _MOST_LEVELS))
    knots = model.theta(scores + _KNOTS[_KNOTS != 0, None, None] * np.diag(sd)).reshape(-1, count)
    traced = np.concatenate(
        [mode.nearby(some, _TOLERANCE, rough=True).evidence for some in _split(model, knots)]
    )
    traced = np.insert(traced.reshape(-1, count) - mode.evidence, (_KNOTS < 0).sum(), 0, axis=0)
    rules = [
        _gauss_rule(prior, scores[k], sd[k], traced[:, k], levels) for k, prior in enumerate(model.priors)
    ]
    index = np.indices([levels] * count).reshape(count, -1).T
    nodes, log_weight = np.swapaxes(rules, 0, 1)[:, np.arange(count), index]
    return nodes, log_weight.sum(axis=1)


def _gauss_rule(prior: Prior, mode: float, sd: float, traced: Floats, levels: int) -> tuple[Floats, Floats]:
    """One parameter's scores and log weights, from the evidence at its knots (Golub and Welsch 1969)."""
    from scipy.interpolate import CubicSpline

    def position(score: Floats) -> Floats:
        """The evidence is smooth in log(σ + the mode's σ). The score keeps knots apart at σ's bounds."""
        return np.logaddexp(prior(score), prior(np.array(mode))) + 0.005 * score

    spline = CubicSpline(position(mode + sd * _KNOTS), np.arcsinh(traced / _FALL), bc_type="natural")
    score = mode + sd * np.linspace(_KNOTS[0], _KNOTS[-1], 200)
    evidence = _FALL * np.sinh(spline(position(score)))
    log_mass = evidence - score**2 / 2 + np.log(sd)
    # Estimates are smoother in σ than in its log or its square, so the rule is for polynomials in σ.
    mass, sigma = softmax(log_mass), np.exp(prior(score))
    basis = np.linalg.qr(np.sqrt(mass)[:, None] * np.vander(sigma - mass @ sigma, levels, True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (sigma[:, None] * basis))
    log_weight = np.log(vectors[0] ** 2 + 1e-300) + logsumexp(log_mass) - np.interp(nodes, sigma, evidence)
    return np.interp(nodes, sigma, score), log_weight


def _two_levels(mode: Fit, scores: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Nodes with the mean and covariance of the posterior's normal approximation, and its log mass."""
    values, axes = np.linalg.eigh(precision)
    nodes = scores + orthogonal_design(len(scores)) @ (axes / np.sqrt(values)) @ axes.T
    return nodes, np.full(len(nodes), mode.evidence - (scores @ scores + np.log(values).sum()) / 2)


def orthogonal_design(factors: int) -> Floats:
    """Orthogonal columns of ±1, each with mean 0 (Plackett and Burman 1946)."""
    if 8 <= factors <= 11:
        signs = np.array([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1.0])
        return np.array([*(np.roll(signs, k) for k in range(11)), -np.ones(11)])[:, :factors]
    return hadamard(2 ** factors.bit_length(), float)[:, 1 : factors + 1]


def _split(model: SparseModel, theta: Floats) -> list[Floats]:
    step = max(_NUMBERS_AT_ONCE // _numbers(model), 1)
    return [theta[first : first + step] for first in range(0, len(theta), step)]


def _numbers(model: SparseModel) -> int:
    """Roughly how many numbers a fit at one node works on."""
    return model.products.nnz + model.pattern.size * model.pattern.dense
