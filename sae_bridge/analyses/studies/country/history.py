"""The simulated country's hazards by calendar year."""

from dataclasses import dataclass

import numpy as np

LAST_SURVEY, YEARS_APART, LAST_YEAR = 2022, 5, 2030
# Fieldwork takes the first half of a year, so a survey's five years end a quarter into it, on average.
_INTERVIEW = 0.25
_PERSISTENCE = 0.8  # the correlation of a district's wander from one year to the next


@dataclass(frozen=True, eq=False)
class History:
    """`hazard` is [year, district], as in `Population`. Each survey records `recall` years of births."""

    years: np.ndarray
    hazard: np.ndarray
    recall: int

    def before_survey(self, back: int) -> np.ndarray:
        """The mean hazard of the five years before the last survey, or the one that is `back` before it."""
        end = LAST_SURVEY - YEARS_APART * back + _INTERVIEW
        overlap = np.minimum(self.years + 1, end) - np.maximum(self.years, end - 5)
        return np.average(self.hazard, axis=0, weights=np.maximum(overlap, 0))


def survey_years(surveys: int, recall: int) -> np.ndarray:
    """From the first birth that any survey records."""
    return np.arange(LAST_SURVEY - YEARS_APART * (surveys - 1) - recall - 1, LAST_YEAR + 1)


def draw_course(
    rng: np.random.Generator, years: np.ndarray, five_year_ratio: np.ndarray, wander: float, stall: int | None
) -> np.ndarray:
    """Hazard ratios [year, district], against the middle of the last survey's five years."""
    stop = np.inf if stall is None else stall + 0.5
    ago = min(LAST_SURVEY + _INTERVIEW - 2.5, stop) - np.minimum(years + 0.5, stop)
    # Drawn backwards, so that more surveys or a longer recall keep the later years' rates.
    own = rng.normal(size=(len(years), len(five_year_ratio)))
    for back in range(1, len(years)):
        own[back] = _PERSISTENCE * own[back - 1] + np.sqrt(1 - _PERSISTENCE**2) * own[back]
    return five_year_ratio ** (ago[:, None] / YEARS_APART) * np.exp(wander * own[::-1])
