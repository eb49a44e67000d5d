"""The fit at given variances, and the search for their posterior mode by the exact gradient."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from sae_bridge.errors import ConvergenceError
from sae_bridge.mixed.laplace import Approximation, RowLikelihood, laplace
from sae_bridge.mixed.sparse_model import SparseGaussian, SparseModel
from sae_bridge.numeric.arrays import Floats, Ints

# A gain in log posterior of this much is a move of a fifth of a posterior SD.
_SETTLED = 0.02
_MOST_STEPS, _MOST_HALVINGS = 60, 6
# The step of the central differences that give the slope and curvature of θ in its scores.
_STEP = 0.01


class Fit:
    """Laplace's approximation at one θ. `mode` and `mean` are the effects', `predictor` the rows' mode."""

    def __init__(
        self,
        model: SparseModel,
        likelihood: RowLikelihood,
        theta: Floats,
        start: Floats,
        tolerance: float = 0.05,
    ) -> None:
        self.model, self.likelihood, self.theta = model, likelihood, theta
        at = partial(SparseGaussian, model, model.prior(theta[None]))
        self.found = found = laplace(likelihood, at, start[None], model.offset, tolerance)
        self.evidence, self.predictor, self.gaussian = float(found.evidence[0]), found.mode[0], found.gaussian
        self.mean, self.mode = found.coefficients[0], found.coefficients[0] - found.shift[0]

    @cached_property
    def gradient(self) -> Floats:
        """Of the evidence. The shift from mode to mean carries the determinant's dependence on the mode."""
        pattern, mode, other = self.model.pattern, self.mode, 2 * self.mean - self.mode
        form = mode[pattern.rows] * other[pattern.columns] + mode[pattern.columns] * other[pattern.rows]
        form[: pattern.size] /= 2
        return self.model.prior_gradient(self.theta, form + self.gaussian.covariance[0])

    @cached_property
    def _curvature(self) -> tuple[Floats, Floats]:
        """The average information, and ∂η/∂θ = −(I − ZΣZᵀW)·Z·Q⁻¹Q′u, where Σ is the effects' covariance."""
        model, gaussian = self.model, self.gaussian
        moved = model.design @ model.prior_solves(self.theta, self.mode)
        weighted = gaussian.weight.T * moved
        moved -= model.design @ gaussian.times(model.design_transposed @ weighted)[0]
        return weighted.T @ moved / 2, -moved

    @property
    def information(self) -> Floats:
        """The average information of Gilmour, Thompson and Cullis (1995)."""
        return self._curvature[0]

    def predictor_at(self, theta: Floats) -> Floats:
        """A start for Newton's method, to first order. Shrinkage levels off far from here, as tanh does."""
        return self.predictor + np.tanh(theta - self.theta) @ self._curvature[1].T

    def nearby(self, theta: Floats, tolerance: float, *, rough: bool) -> Approximation[SparseGaussian]:
        """At other values [node, parameter]. A `rough` fit keeps this one's variances for its skew."""
        variance = self.gaussian.variance() if rough else None
        at = partial(SparseGaussian, self.model, self.model.prior(theta), variance=variance)
        return laplace(self.likelihood, at, self.predictor_at(theta), self.model.offset, tolerance)

    def moments(self, levels: Ints) -> tuple[Floats, Floats]:
        """The posterior mean and variance of some levels."""
        return self.mean[levels], self.gaussian.covariance[0, levels]


def posterior_mode(
    model: SparseModel, likelihood: RowLikelihood, scores: Floats, start: Floats, tick: Callable[[], object]
) -> tuple[Fit, Floats, Floats]:
    """The fit at the mode, θ's scores there, and their posterior precision. `tick` follows each fit.

    The search is by Newton's method from `scores`. They are standard normal a priori, so they have no bounds
    and a posterior that is close to normal.
    """
    fit = Fit(model, likelihood, model.theta(scores), start)
    is_sd = np.arange(len(scores)) < len(model.estimated)
    for _ in range(_MOST_STEPS):
        below, above = model.theta(scores + np.array([[-_STEP], [_STEP]]))
        slope, bend = (above - below) / (2 * _STEP), (above + below - 2 * fit.theta) / _STEP**2
        # The average information is the curvature in the variances. The chain rule takes it to the scores.
        own = np.maximum(1 - fit.gradient * (2 * is_sd * slope**2 + bend), 1)
        precision = np.outer(slope, slope) * fit.information + np.diag(own)
        gradient = slope * fit.gradient - scores
        step = np.linalg.solve(precision, gradient)
        if (promised := gradient @ step / 2) < _SETTLED:
            return fit, scores, precision
        step /= max(np.abs(step).max(), 1)
        for _ in range(_MOST_HALVINGS):
            theta = model.theta(moved := scores + step)
            trial = Fit(model, likelihood, theta, fit.predictor_at(theta))
            tick()
            if trial.evidence - moved @ moved / 2 > fit.evidence - scores @ scores / 2:
                break
            step /= 2
        else:
            if promised < 0.5:  # the approximate curvature promised more than the evidence can resolve
                return fit, scores, precision
            break
        fit, scores = trial, moved
    raise ConvergenceError(
        "The model's variances did not converge. Leave out covariates, or use larger areas."
    )
