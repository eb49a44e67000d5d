"""The cases of comparison studies and cross-validation that `validate` checks."""

from collections.abc import Iterator
from typing import Any

from sae_bridge.analyses.studies.api import study, study_grid
from sae_bridge.analyses.studies.country.country import simulate_country
from sae_bridge.analyses.studies.cross_validation.api import cross_validate
from sae_bridge.result import Result


def examples() -> Iterator[tuple[str, Result]]:
    """Draws from two surveys, and from the simulated country."""
    country = simulate_country(seed=2, districts=8, regions=2, births=900, clusters=32)
    quiet: dict[str, Any] = {"draws": 30, "jobs": 1, "progress": False}
    yield "Study of two surveys", study(country.births, "imr", n=(300, 300), **quiet)
    yield "Study grid", study_grid(country, "imr", n=[400, 800], methods=["direct", "s2-composite"], **quiet)
    surveys = country.births
    yield "Cross-validation", cross_validate(surveys, "imr", methods=["direct", "composite", "s2-composite"])
