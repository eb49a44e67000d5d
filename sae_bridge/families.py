"""One row for each family of results. Its parts are named as text, and loaded only when they are used."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

PLOT, SAVE = "report.plotting:plot", "report.run.saving:save"


@dataclass(frozen=True)
class Family:
    """`report` has `layers`, `plots` and `story`; `rcheck` has `checks`; `examples` yields named results.

    `r_calls` has `calls`, where an R package has something of the kind.
    """

    report: str
    rcheck: str | None = None
    examples: str | None = None
    r_calls: str | None = None


RATES = Family(
    "analyses.mortality.rates.report",
    "analyses.mortality.rates.r_check",
    "analyses.mortality.rates.examples:examples",
    "analyses.mortality.r_calls",
)
VARIABLES = Family(
    "analyses.indicators.report",
    "analyses.indicators.r_check",
    "analyses.indicators.examples:examples",
    "analyses.indicators.r_calls",
)
TREND = Family(
    "analyses.mortality.trend.report",
    "analyses.mortality.trend.r_check",
    "analyses.mortality.trend.examples:examples",
    "analyses.mortality.r_calls",
)
AREA = Family(
    "analyses.fay_herriot.report",
    "analyses.fay_herriot.r_check",
    "analyses.fay_herriot.examples:examples",
    "analyses.fay_herriot.r_calls",
)
UNIT = Family(
    "analyses.unit_level.report",
    "analyses.unit_level.r_check",
    "analyses.unit_level.examples:examples",
    "analyses.unit_level.r_calls",
)
SURVIVAL = Family(
    "analyses.survival.report",
    "analyses.survival.r_check",
    "analyses.survival.examples:examples",
    "analyses.survival.r_calls",
)
SAMPLING = Family("analyses.studies.report", "analyses.studies.r_check", "analyses.studies.examples:examples")
VALIDATION = Family(
    "analyses.studies.cross_validation.report",
    "analyses.studies.cross_validation.r_check",
    "analyses.studies.examples:validations",
)
RCHECK = Family("report.cross_check")
FAMILIES = (RATES, TREND, VARIABLES, AREA, UNIT, SURVIVAL, SAMPLING, VALIDATION, RCHECK)


def load(name: str) -> Any:
    """A module of this package, or a `module:member`."""
    return resolve_name(f"sae_bridge.{name}{'' if ':' in name else ':'}")
