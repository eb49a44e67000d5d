"""The direct estimates that the model is given, and the scale on which its effects add up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from sae_bridge.errors import InputError
from sae_bridge.mixed.laplace import Binomial, Normal
from sae_bridge.numeric.arrays import Bools, Floats

PRIOR_LOGIT = float(logit(0.05))
# Beyond this, as in a census, rounding error would swamp the evidence.
_LARGEST_SIZE = 1e7
# Gauss–Hermite rules. A logit with an SD above 1 spans enough of the curve's bend to need the finer one.
_COARSE_RULE, _FINE_RULE = (np.polynomial.hermite_e.hermegauss(nodes) for nodes in (7, 31))


@dataclass(frozen=True, eq=False)
class Proportions:
    """Effective cases and sizes [occasion, area], the newest last. A size of 0 is unsampled."""

    cases: Floats
    size: Floats
    called: str = "cases"

    unit = 1.0
    name = "logit scale"

    @property
    def sampled(self) -> Bools:
        return self.size > 0

    @cached_property
    def likelihood(self) -> Binomial:
        size, cases = self.size, np.where(self.size == 0, 0.0, self.cases)
        if not (np.isfinite(size) & (cases >= 0) & (cases <= size * (1 + 1e-9))).all():
            raise InputError(
                "The smoothed method needs finite effective sizes, and cases from 0 to that number."
            )
        scale = _LARGEST_SIZE / np.maximum(size, _LARGEST_SIZE)
        return Binomial((np.minimum(cases, size) * scale).ravel(), (size * scale).ravel())

    @property
    def offset(self) -> Floats:
        return np.full(self.size.size, PRIOR_LOGIT)

    def first_guess(self) -> Floats:
        """The logits of the rates, each pulled to the overall one by ten cases' worth."""
        counts = self.likelihood
        overall = (counts.events.sum() + 0.5) / (counts.size.sum() + 1)
        return np.log((counts.events + 10) / (counts.size - counts.events + 10 * (1 - overall) / overall))

    def link(self, value: Floats | float) -> Floats:
        return logit(value)

    def inverse(self, predictor: Floats) -> Floats:
        return expit(predictor)

    def slope(self, predictor: Floats) -> Floats:
        return expit(predictor) * expit(-predictor)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the value, where the predictor is normal."""
        first, second = np.empty((2, *mean.shape))
        for (nodes, weights), where in ((_COARSE_RULE, sd <= 1), (_FINE_RULE, sd > 1)):
            values, weights = expit(mean[where] + sd[where] * nodes[:, None]), weights / weights.sum()
            first[where] = expected = weights @ values
            second[where] = weights @ (values - expected) ** 2
        return first, second


@dataclass(frozen=True, eq=False)
class Means:
    """Direct estimates and their variances [occasion, area], the newest last. NaN is unsampled.

    The model works in a `unit` that the data set, so that its priors suit kilograms and rupees alike.
    """

    value: Floats
    variance: Floats

    name = "scale of the estimates"

    @property
    def sampled(self) -> Bools:
        return np.isfinite(self.value) & np.isfinite(self.variance)

    @cached_property
    def _centre(self) -> Floats:
        sampled = self.sampled
        centre = np.where(sampled, self.value, 0).sum(axis=1) / np.maximum(sampled.sum(axis=1), 1)
        return np.where(sampled.any(axis=1), centre, centre[-1])[:, None]

    @cached_property
    def unit(self) -> float:
        """Twice the direct estimates' spread, which their own noise keeps from being small by chance."""
        spread = np.mean((self.value - self._centre)[self.sampled] ** 2)
        noise = np.median(self.variance[self.sampled])
        return float(max(2 * np.sqrt(spread + noise), 1e-6 * np.abs(self._centre).max())) or 1e-6

    @cached_property
    def likelihood(self) -> Normal:
        precision = 1 / np.maximum(self.variance / self.unit**2, 1 / _LARGEST_SIZE)
        return Normal(
            *(np.where(self.sampled, part, 0).ravel() for part in (self.link(self.value), precision))
        )

    @property
    def offset(self) -> Floats:
        return self.link(self._centre).repeat(self.value.shape[1])

    def first_guess(self) -> Floats:
        return self.offset

    def link(self, value: Floats | float) -> Floats:
        return (value - self._centre[-1, 0]) / self.unit

    def inverse(self, predictor: Floats) -> Floats:
        return self._centre[-1, 0] + self.unit * predictor

    def slope(self, predictor: Floats) -> Floats:
        return np.full_like(predictor, self.unit)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        return self.inverse(mean), (self.unit * sd) ** 2


Data = Proportions | Means
