"""The mortality indicators, as spans of age in months."""

import math
import re
from dataclasses import dataclass
from numbers import Real

from sae_bridge.errors import InputError, suggestion
from sae_bridge.options.option import several


@dataclass(frozen=True)
class Indicator:
    """The risk of dying at an age in [start, end): among all births, or among those alive at `start`."""

    name: str
    title: str
    start: float
    end: float
    conditional: bool = False


INDICATORS = {
    indicator.name: indicator
    for indicator in (
        Indicator("nmr", "Neonatal mortality", 0, 1),
        Indicator("pnmr", "Post-neonatal mortality", 1, 12),
        Indicator("imr", "Infant mortality", 0, 12),
        Indicator("cmr", "Child mortality at ages 1 to 4", 12, 60, conditional=True),
        Indicator("u5mr", "Under-five mortality", 0, 60),
    )
}
# No birth history reaches further back.
_OLDEST_AGE = 600


def parse_indicator(value: object) -> Indicator:
    """An indicator from its name, or from an age in months: 18, "18" or "F(18)"."""
    if isinstance(value, str):
        text = value.strip().lower()
        if text in INDICATORS:
            return INDICATORS[text]
        if number := re.fullmatch(r"(?:f\()?(-?[\d.]*\d(?:e-?\d+)?)\)?", text):
            value = float(number[1]) if number[1].count(".") < 2 else value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(
            f"indicator={value!r} is unknown.{suggestion(value, INDICATORS)} "
            f"Give {', '.join(INDICATORS)}, or an age in months."
        )
    age = float(value)
    if not (math.isfinite(age) and 0 < age <= _OLDEST_AGE):
        raise InputError(f"An indicator's age must be above 0 and at most {_OLDEST_AGE} months, not {age:g}.")
    return Indicator(f"F({age:.12g})", f"Mortality before {age:g} month{'' if age == 1 else 's'}", 0, age)


def parse_indicators(given: object) -> tuple[Indicator, ...]:
    """One or several, without repeats."""
    indicators = tuple(dict.fromkeys(map(parse_indicator, several(given))))
    if not indicators:
        raise InputError("Give at least one indicator, such as 'u5mr'.")
    return indicators
