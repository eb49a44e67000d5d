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
from scipy.special import softmax

from sae_bridge.mixed.effects import Effect, Prior
from sae_bridge.mixed.laplace import RowLikelihood
from sae_bridge.mixed.posterior_mode import Fit, posterior_mode
from sae_bridge.mixed.sparse_model import SparseModel
from sae_bridge.numeric.arrays import Floats, Ints

# Up to this many parameters are integrated over a grid.
_FEW_PARAMETERS = 5
# Nodes times the numbers in each one's fit: what costs next to nothing, the most that a grid should
# have, and the most that are held at once.
_CHEAP_NUMBERS, _GRID_NUMBERS, _NUMBERS_AT_ONCE = 40_000, 2_000_000, 300_000
_FEWEST_LEVELS, _MOST_LEVELS, _LEVELS_BY_WIDTH = 2, 6, 8
# The corners of a grid are left out, where a node has less than this share of the average mass.
_LEAST_MASS = 0.003
# Where the evidence is traced, in SDs from the mode. Where it levels off, the tails are the prior's.
_KNOTS = np.array([-9, -4.8, -2.7, -1.2, 0, 1.3, 3.3, 8])
# Falls in log evidence beyond this are compressed, or a spline through them would overshoot.
_FALL = 3
# An alternative is dropped if its log mass is this far below the best's.
_NEGLIGIBLE = 9
_NODES_DRAWN = 64
# Newton's last step, in the linear predictor. The error that it leaves is about its square.
_TOLERANCE, _DRAWS_TOLERANCE, _TRACE_TOLERANCE = 0.05, 0.2, 0.4


def fit(
    likelihood: RowLikelihood,
    *alternatives: Sequence[Effect],
    start: Floats,
    offset: Floats | float = 0.0,
    tick: Callable[[], object] = lambda: None,
) -> "Posterior":
    """The posterior of a list of effects, or of several that are equally likely and differ in a structure.

    `start` is a first guess at the linear predictor. `tick` is called after each step of the search.
    """
    models = [SparseModel(effects, offset) for effects in alternatives]
    assert all(model.levels == models[0].levels for model in models), "one design must serve them all"
    scores = np.zeros(len(models[0].priors))
    is_grid = len(scores) <= _FEW_PARAMETERS
    found = []
    for model in models:
        found.append(posterior_mode(model, likelihood, scores, start, tick))
        start, scores = found[-1][0].predictor, found[-1][1]
    modes, mass = [mode for mode, _, _ in found], np.array([_log_mass(*each) for each in found])
    likely = np.flatnonzero(mass > mass.max() - _NEGLIGIBLE)
    rules = [(_grid if is_grid else _two_levels)(*found[index]) for index in likely]
    nodes, log_weight = map(np.concatenate, zip(*rules, strict=True))
    alternative = likely.repeat([len(own) for own, _ in rules])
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
        products = {self.modes[k]: self.modes[k].model.products_of(design) for k in set(self.alternative)}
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
    knots = model.theta(scores + _KNOTS[_KNOTS != 0, None, None] * np.diag(sd)).reshape(-1, count)
    traced = np.concatenate(
        [mode.nearby(some, _TRACE_TOLERANCE, rough=True).evidence for some in _split(model, knots)]
    )
    traced = np.insert(traced.reshape(-1, count) - mode.evidence, (_KNOTS < 0).sum(), 0, axis=0)
    # The variance of a typical level's direct estimate. That of a correlation is arbitrary.
    information = model.design_transposed.power(2) @ mode.gaussian.weight[0]
    noise = [1 / (4 + information[model.levels[effect.name]].mean()) for effect in model.estimated] + [1.0]
    traces = [_Trace(prior, scores[k], sd[k], traced[:, k], noise[k]) for k, prior in enumerate(model.priors)]

    # A variance needs more nodes if it is vague, and if its effect has many levels, each with little data.
    size = np.array([effect.size for effect in model.estimated] + [0])[:count]
    need = np.sqrt(size / size.max()) * [trace.width for trace in traces]
    need[len(model.estimated) :] = 1
    cheap = (_CHEAP_NUMBERS / _numbers(model)) ** (1 / count)
    levels = np.maximum(_FEWEST_LEVELS + np.rint(_LEVELS_BY_WIDTH * need), cheap)
    levels = np.minimum(levels, _MOST_LEVELS).astype(int)
    while levels.max() > _FEWEST_LEVELS and levels.prod() * _numbers(model) > _GRID_NUMBERS:
        levels[levels.argmax()] -= 1
    index = np.indices(levels).reshape(count, -1)
    nodes, log_weight, mass = np.stack(
        [trace.gauss_rule(levels[k])[:, index[k]] for k, trace in enumerate(traces)], axis=-1
    )
    kept = mass.prod(axis=1) > _LEAST_MASS / len(mass)
    return nodes[kept], log_weight[kept].sum(axis=1)


class _Trace:
    """The posterior along one parameter's score, from the evidence at its knots."""

    def __init__(self, prior: Prior, mode: float, sd: float, traced: Floats, noise: float) -> None:
        from scipy.interpolate import CubicSpline

        score = mode + sd * np.append(_KNOTS, np.linspace(_KNOTS[0], _KNOTS[-1], 200))
        theta, knots = prior(score), len(_KNOTS)
        # The evidence is smooth in log(σ + the mode's σ). The score keeps knots apart at σ's bounds.
        position = np.logaddexp(theta, theta[(_KNOTS < 0).sum()]) + 0.005 * score
        spline = CubicSpline(position[:knots], np.arcsinh(traced / _FALL), bc_type="natural")
        self.score, self.evidence = score[knots:], _FALL * np.sinh(spline(position[knots:]))
        log_mass = self.evidence - self.score**2 / 2 + np.log(sd)
        self.mass, self.log_total = softmax(log_mass), np.logaddexp.reduce(log_mass)
        # Shrinkage is smooth in log(1 + σ²/noise) at any sample size, so the rule is for polynomials in that.
        self.shrinkage = np.log1p(np.exp(2 * theta[knots:]) / noise)
        self.shrinkage -= self.mass @ self.shrinkage
        self.width = np.sqrt(self.mass @ self.shrinkage**2)

    def gauss_rule(self, levels: int) -> Floats:
        """[3, node]: scores, log weights and posterior masses (Golub and Welsch 1969)."""
        basis = np.linalg.qr(np.sqrt(self.mass)[:, None] * np.vander(self.shrinkage, levels, True))[0]
        nodes, vectors = np.linalg.eigh(basis.T @ (self.shrinkage[:, None] * basis))
        score, evidence = (np.interp(nodes, self.shrinkage, part) for part in (self.score, self.evidence))
        mass = vectors[0] ** 2
        return np.array([score, np.log(mass + 1e-300) + self.log_total - evidence, mass])


def _two_levels(mode: Fit, scores: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Nodes with the mean and covariance of the posterior's normal approximation, and its log mass."""
    values, axes = np.linalg.eigh(precision)
    nodes = scores + orthogonal_design(len(scores)) @ (axes / np.sqrt(values)) @ axes.T
    return nodes, np.full(len(nodes), _log_mass(mode, scores, precision))


def _log_mass(mode: Fit, scores: Floats, precision: Floats) -> float:
    """The evidence integrated over the variances, by the normal approximation at their mode."""
    return mode.evidence - (scores @ scores + np.linalg.slogdet(precision)[1]) / 2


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
    return model.products.nnz + model.pattern.size * model.dense
