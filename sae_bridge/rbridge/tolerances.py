"""How far Python and R may differ, and why. Every tolerance of the cross-check is here."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerance:
    """A value agrees when |Python − R| ≤ absolute + relative × scale.

    The scale is the size of R's value, unless the script gives a better one: a coefficient near zero is
    measured against its standard error.
    """

    name: str
    relative: float
    absolute: float
    reason: str


COUNT = Tolerance("count", 0, 0, "Counts and ranks are whole numbers, and must be equal.")
ARITHMETIC = Tolerance(
    "arithmetic", 1e-8, 1e-12, "Both sides evaluate a closed formula, so only rounding separates them."
)
OPTIMUM = Tolerance(
    "optimum",
    1e-5,
    0,
    "Two optimisers stop at different points of a flat top: a likelihood right to 12 digits fixes its "
    "parameters to about 6.",
)
MONTE_CARLO = Tolerance(
    "Monte Carlo",
    5,
    0,
    "The two sides draw different random numbers. The scale is the standard error of their difference, and "
    "five of those are passed by chance about once in a million values.",
)
VARIANCE = Tolerance(
    "variance",
    1e-7,
    1e-8,
    "A closed formula under a square root. Where the variance is 0, rounding error of 1e-16 becomes 1e-8.",
)
SURVIVAL_ESTIMATE = Tolerance(
    "survival estimate",
    1e-4,
    0,
    "A survival coefficient is measured in standard errors, and a log-likelihood in its own units. R's "
    "optimisers use numerical derivatives for some models, and stop within this.",
)
SURVIVAL_ERROR = Tolerance(
    "survival error",
    1e-3,
    0,
    "A standard error, and what is built on it, rests on second derivatives, which R takes numerically for "
    "some survival models.",
)
FRAILTY = Tolerance(
    "frailty",
    1e-2,
    0,
    "The likelihood of a frailty's variance is flat, and for many groups coxph keeps only the diagonal of "
    "their information.",
)
FLAT_OPTIMUM = Tolerance(
    "flat optimum",
    1e-4,
    0,
    "A variance trades off against its correlation, so the top is a ridge: fits whose log-likelihoods are "
    "equal to 1e-11 can differ in the fifth digit.",
)
