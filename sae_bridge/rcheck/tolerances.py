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
DERIVATIVE = Tolerance(
    "derivative", 1e-6, 1e-9, "R takes a derivative numerically, which keeps about half of the digits."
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
