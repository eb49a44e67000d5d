"""A list of effects as one sparse precision, and their posterior given the variances.

The parameters θ are the log SD of each effect whose SD is unknown, then the logit of ρ if any effect is a
set of AR(1) series. All those share ρ. Small models spend their time in calls, so several values of θ
(nodes) are solved at once.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from sae_bridge.mixed.cholesky.pattern import Pattern
from sae_bridge.mixed.effects import AR1, IID, Effect, Leroux, Product
from sae_bridge.mixed.intrinsic import Intrinsic
from sae_bridge.numeric.arrays import Floats, Ints


class SparseModel:
    """The linear predictor `offset` + Z·u. Leaves are eliminated first, and effects with no `groups` last."""

    def __init__(self, effects: Sequence[Effect], offset: Floats | float = 0.0) -> None:
        self.effects = sorted(effects, key=lambda effect: (not effect.leaf, effect.groups is None))
        self.offset = offset
        ends = np.cumsum([effect.size for effect in self.effects])
        self.levels = {e.name: slice(end - e.size, end) for e, end in zip(self.effects, ends, strict=True)}
        self.design = sparse.hstack([effect.design for effect in self.effects], format="csr")
        self.estimated = [effect for effect in effects if effect.sd is None]
        self.series = {e.name: series for e in self.estimated if (series := _series(e)) is not None}
        rho = [e.rho_prior for e in self.estimated if e.name in self.series][:1]
        self.priors = [prior for prior in (*(e.prior for e in self.estimated), *rho) if prior is not None]

        blocks = {effect.name: _lower_precision(effect) for effect in self.effects}
        labels = np.concatenate([np.zeros(0, int), *(e.groups for e in self.effects if e.groups is not None)])
        pairs = np.hstack([places + self.levels[name].start for name, (places, _) in blocks.items()])
        leaves = [effect.size for effect in self.effects if effect.leaf]
        self.dense = ends[-1] - sum(leaves) - len(labels)
        self.pattern = Pattern(_linked(self.design, pairs), self.dense, labels, leaves=leaves)
        self._blocks = {
            name: (places, values, self.pattern.locate(*(places + self.levels[name].start)))
            for name, (places, values) in blocks.items()
        }
        self.products = self.products_of(self.design)
        self.design_transposed, self.products_transposed = self.design.T, self.products.T

        self.constraints, self._rank = np.zeros((0, ends[-1])), {}
        for effect in self.effects:
            own = effect.structure.constraints if isinstance(effect.structure, Intrinsic) else np.zeros(0)
            rows = np.zeros((len(own), ends[-1]))
            if len(own):
                rows[:, self.levels[effect.name]] = own
            self.constraints = np.vstack([self.constraints, rows])
            self._rank[effect.name] = effect.size - len(own)

    def theta(self, scores: Floats) -> Floats:
        """θ at standard normal scores of its prior, along the last axis."""
        return np.stack([prior(scores[..., k]) for k, prior in enumerate(self.priors)], axis=-1)

    def prior(self, theta: Floats) -> tuple[Floats, Floats]:
        """At θ [node, parameter]: Q on the pattern, and log|Q| under the constraints, less a constant."""
        values, logdet = np.zeros((len(theta), len(self.pattern.rows))), np.zeros(len(theta))
        for effect in self.effects:
            if effect.sd is not None:
                _, block, entries = self._blocks[effect.name]
                values[:, entries] = block / effect.sd**2
        for k, effect in enumerate(self.estimated):
            places, block, entries = self._blocks[effect.name]
            if (series := self.series.get(effect.name)) is not None:
                each = np.array([_series_precision(series, logit)[0] for logit in theta[:, -1]])
                block = each[:, *(places % len(series.steps))]
                logdet += effect.size // len(series.steps) * np.linalg.slogdet(each)[1]
            elif isinstance(effect.structure, Leroux):
                logdet += effect.structure.log_determinant
            values[:, entries] = np.exp(-2 * theta[:, k, None]) * block
            logdet -= 2 * self._rank[effect.name] * theta[:, k]
        return values, logdet

    def prior_gradient(self, theta: Floats, moments: Floats) -> Floats:
        """∂/∂θ of ½·log|Q| − ½·tr(Q·M). `moments` is M on the pattern, doubled off the diagonal."""
        weighted, gradient = self.prior(theta[None])[0][0] * moments, np.zeros(len(theta))
        for k, effect in enumerate(self.estimated):
            places, _, entries = self._blocks[effect.name]
            gradient[k] = weighted[entries].sum() - self._rank[effect.name]
            if (series := self.series.get(effect.name)) is not None:
                precision, slope = _series_precision(series, theta[-1])
                gradient[-1] += effect.size // len(slope) * np.trace(np.linalg.solve(precision, slope)) / 2
                gradient[-1] -= np.exp(-2 * theta[k]) * slope[*(places % len(slope))] @ moments[entries] / 2
        return gradient

    def prior_solves(self, theta: Floats, coefficients: Floats) -> Floats:
        """Q⁻¹·∂Q/∂θ·u, [level, parameter]."""
        found = np.zeros((len(coefficients), len(theta)))
        for k, effect in enumerate(self.estimated):
            own = self.levels[effect.name]
            found[own, k] = -2 * coefficients[own]
            if (series := self.series.get(effect.name)) is not None:
                moved = np.linalg.solve(*_series_precision(series, theta[-1]))
                found[own, -1] = (coefficients[own].reshape(-1, len(moved)) @ moved.T).ravel()
        return found

    def products_of(self, design: sparse.csr_array) -> sparse.csr_array:
        """[row, entry]: the lower triangle of zzᵀ for each row z, which must lie within the pattern.

        ZᵀWZ is its product with the weights, and the rows' variances its product with the covariance.
        """
        count = np.diff(design.indptr)
        starts = np.append(0, np.cumsum(count * (count + 1) // 2))
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        entries, values = np.empty(starts[-1], starts.dtype), np.empty(starts[-1])
        for second in range(count.max()):
            rows = np.flatnonzero(count > second)
            before = np.arange(second + 1)
            one, other = design.indptr[rows, None] + before, design.indptr[rows, None] + second
            places = starts[rows, None] + second * (second + 1) // 2 + before
            entries[places] = self.pattern.locate(design.indices[one], design.indices[other])
            values[places] = design.data[one] * design.data[other]
        return sparse.csr_array((values, entries, starts), (len(count), len(self.pattern.rows)))


class SparseGaussian:
    """The effects' posterior at each node of a `prior`, when the rows have the precisions `weight`.

    The constraints are imposed by kriging (Rue and Held 2005, §2.3.3). A `variance` of the rows, from a
    fit close by, saves the selected inverse.
    """

    def __init__(
        self, model: SparseModel, prior: tuple[Floats, Floats], weight: Floats, variance: Floats | None = None
    ) -> None:
        self.model, self.weight, self._variance = model, weight, variance
        self._factor = model.pattern.factor(prior[0] + (model.products_transposed @ weight.T).T)
        self.logdet = self._factor.log_determinant - prior[1]
        # With K = `_kriging`, the covariance under the constraints is A⁻¹ − KKᵀ.
        self._kriging = np.zeros((len(weight), model.pattern.size, 0))
        if len(model.constraints):
            solved = self._factor.solve(model.constraints.T)
            root = np.linalg.cholesky(model.constraints @ solved)
            whitening = np.linalg.inv(root)
            self._kriging, self._whitened = solved @ whitening.mT, whitening @ model.constraints
            self.logdet += 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def _constrained(self, effects: Floats) -> Floats:
        return effects - self._kriging @ (self._whitened @ effects) if self._kriging.size else effects

    def times(self, right: Floats) -> Floats:
        """[node, level, column]: the effects' covariance times columns."""
        return self._constrained(self._factor.solve(right))

    def solve(self, score: Floats) -> tuple[Floats, Floats]:
        """The posterior covariance times a score [node, row]: for the rows, and for the effects."""
        effects = self.times((self.model.design_transposed @ score.T).T[:, :, None])[:, :, 0]
        return (self.model.design @ effects.T).T, effects

    def draw(self, normals: Floats) -> Floats:
        """[node, level, draw]: effects with mean 0."""
        return self._constrained(self._factor.draw(normals))

    @cached_property
    def covariance(self) -> Floats:
        """[node, entry] on the pattern, doubled off the diagonal, so that a product with it is a trace."""
        pattern = self.model.pattern
        covariance = self._factor.selected_inverse().copy()
        for column in np.ascontiguousarray(self._kriging.transpose(2, 0, 1)):
            covariance -= column.take(pattern.rows, axis=1) * column.take(pattern.columns, axis=1)
        covariance[:, pattern.size :] *= 2
        return covariance

    def variance(self) -> Floats:
        if self._variance is None:
            self._variance = (self.model.products @ self.covariance.T).T
        return self._variance


def _lower_precision(effect: Effect) -> tuple[Ints, Floats]:
    """The places [2, entry] and values of Q's lower triangle."""
    if effect.structure is None:
        return np.tile(np.arange(effect.size), (2, 1)), np.ones(effect.size)
    lower = sparse.tril(effect.precision(0.5), format="coo")
    return np.array(lower.coords), lower.data


def _linked(design: sparse.csr_array, priors: Ints) -> sparse.csr_array:
    """True where two levels share a row of the design, or are a pair [2, entry] of the `priors`."""
    touched = sparse.csr_array((np.ones(design.nnz, bool), design.indices, design.indptr), design.shape)
    paired = sparse.csr_array((np.ones(priors.shape[1], bool), tuple(priors)), (design.shape[1],) * 2)
    return sparse.tril(touched.T @ touched, format="csr") + paired


def _series(effect: Effect) -> AR1 | None:
    match effect.structure:
        case Product(IID(), AR1() as series):
            return series
    return None


def _series_precision(series: AR1, logit: float) -> tuple[Floats, Floats]:
    """One series' precision, and its slope in the logit of ρ."""
    rho, lags = expit(logit), np.abs(series.steps[:, None] - series.steps)
    precision = np.linalg.inv(series.correlation(rho))
    return precision, -precision @ (lags * rho**lags * (1 - rho)) @ precision
