"""Laplace's approximation given the variances, with the mean in place of the mode. Arrays are [node, row]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.special import expit

from sae_bridge.errors import ConvergenceError
from sae_bridge.numeric.arrays import Floats

# The binomial's third derivative is no larger than its second, so a Newton step this short always climbs.
_LONGEST_STEP = 1.5
_MOST_STEPS = 100


class RowLikelihood(Protocol):
    def loglik(self, predictor: Floats) -> Floats: ...

    def derivatives(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        """The first derivative, and minus the second and third."""


@dataclass(frozen=True, eq=False)
class Binomial:
    """With the logit link. Neither count need be whole."""

    events: Floats
    size: Floats

    def loglik(self, predictor: Floats) -> Floats:
        return self.events * predictor - self.size * np.log1p(np.exp(predictor))

    def derivatives(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        risk = expit(predictor)
        weight = self.size * risk * (1 - risk)
        return self.events - self.size * risk, weight, weight * (1 - 2 * risk)


@dataclass(frozen=True, eq=False)
class Poisson:
    """With the log link, which is also the likelihood of a constant hazard. Events need not be whole."""

    events: Floats
    exposure: Floats

    def loglik(self, predictor: Floats) -> Floats:
        return self.events * predictor - self.exposure * np.exp(predictor)

    def derivatives(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        expected = self.exposure * np.exp(predictor)
        return self.events - expected, expected, expected


@dataclass(frozen=True, eq=False)
class Normal:
    """With known precisions, for which Laplace's approximation is exact."""

    value: Floats
    precision: Floats

    def loglik(self, predictor: Floats) -> Floats:
        return -0.5 * self.precision * (self.value - predictor) ** 2

    def derivatives(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        none = np.zeros_like(predictor)
        return self.precision * (self.value - predictor), self.precision + none, none


class Solver(Protocol):
    """The posterior of the effects when the rows are observed with given precisions."""

    logdet: Floats

    def solve(self, score: Floats) -> tuple[Floats, Floats]: ...

    def variance(self) -> Floats: ...


S = TypeVar("S", bound=Solver)


@dataclass(frozen=True, eq=False)
class Approximation(Generic[S]):
    """The log marginal likelihood, the linear predictor's mode and mean, and the coefficients' mean.

    `shift` is the coefficients' mean less their mode.
    `by_row` is each row's part in the evidence, which leaves out only the determinant.
    """

    evidence: Floats
    by_row: Floats
    mode: Floats
    mean: Floats
    coefficients: Floats
    shift: Floats
    gaussian: S


def laplace(
    likelihood: RowLikelihood,
    gaussian_at: Callable[[Floats], S],
    start: Floats,
    offset: Floats | float,
    tolerance: float,
) -> Approximation[S]:
    """Newton's method from the linear predictor `start`, which is `offset` plus the effects."""
    predictor = start
    for _ in range(_MOST_STEPS):
        slope, weight, bend = likelihood.derivatives(predictor)
        gaussian = gaussian_at(weight)
        score = slope + weight * (predictor - offset)
        effects, coefficients = gaussian.solve(score)
        step = offset + effects - predictor
        if isinstance(likelihood, Normal):  # one step is exact
            predictor = predictor + step
            break
        longest = np.abs(step).max(axis=1, keepdims=True)
        predictor = predictor + step * (_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))
        if longest.max() < tolerance:
            break
    else:
        raise ConvergenceError(
            "The smoothed model did not converge. Leave out covariates, or use larger areas."
        )

    # The likelihood's skew moves the mean from the mode (Tierney and Kadane 1986).
    skew = -0.5 * bend * gaussian.variance()
    shift, moved = gaussian.solve(skew)
    prior = -0.5 * effects * (score - weight * effects)
    # The determinant is from before the last step, and skew·step corrects it to first order.
    by_row = likelihood.loglik(predictor) + prior + skew * step
    evidence = by_row.sum(axis=1) - 0.5 * gaussian.logdet
    return Approximation(
        evidence, by_row, predictor, predictor + shift, coefficients + moved, moved, gaussian
    )
