"""What every method gives, for one sample or for many at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.flags import Flag
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.parts import load


@dataclass(frozen=True)
class Estimates:
    """Arrays [draw, area]. `details` holds what only some methods have, and `flags` the method's own.

    Its functions describe the first draw, and are called only for a result's tables.
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    se_design: Floats
    details: dict[str, Floats] = field(default_factory=dict)
    flags: dict[Flag, Bools] = field(default_factory=dict)
    #: For a quantile and its limits: how many records lie at or beyond each, on the side with fewer.
    depths: dict[str, Floats] = field(default_factory=dict)
    posterior: Any = None
    fit: Any = None
    own_notes: Sequence[str] = ()

    def columns(self, threshold: float | None, level: float) -> dict[str, Any]:
        """Further columns by area."""
        return {name: values[0] for name, values in self.details.items()}

    def terms(self, covariates: Sequence[str]) -> list[tuple[str, float, float]]:
        """A model's terms, with their estimates and standard errors."""
        return []

    def regions(self) -> dict[str, Floats]:
        """Columns by region, where the method has its own."""
        return {}

    def change(self) -> dict[str, Floats]:
        """Columns on each area's change between the surveys."""
        return {}

    def notes(self) -> Sequence[str]:
        return self.own_notes


def apply_method(moments: Moments, name: str, options: DomainOptions) -> Estimates:
    """The methods of one `Moments` share their direct estimates."""
    return load(EVERY_METHOD[name].estimator)(moments.for_method(name), EVERY_METHOD[name], options)
