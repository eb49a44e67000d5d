"""The options of `mortality`, checked against each other and against the surveys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_bridge.analyses.mortality.births.indicators import (
    INDICATORS,
    Indicator,
    parse_indicator,
    parse_indicators,
)
from sae_bridge.analyses.mortality.births.records import Births, january, records_of, year_of
from sae_bridge.analyses.mortality.rates.keywords import MORTALITY
from sae_bridge.analyses.mortality.rates.measure import ChildMortality, Period
from sae_bridge.analyses.mortality.rates.risk import age_cuts
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.methods import METHODS
from sae_bridge.estimators.options import DomainOptions, one_or_two, shared_options
from sae_bridge.notes import note

RISK_NAMES = {"life-table": "DHS life table", "km": "Kaplan–Meier", "ecdf": "share dead (Zaman's ecdf)"}
_OTHER_ORIGIN = 600
# Not from the module calendar, whose names follow the locale.
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


@dataclass(frozen=True, kw_only=True)
class MortalityOptions(DomainOptions):
    """`period` is None for all births, and where there are no dates."""

    indicators: tuple[Indicator, ...]
    risk: str
    period: int | None
    before: int = 0
    period_end: str | None = None

    def period_in_words(self, interview: str = "the interview") -> str:
        if self.period_end:
            year, month = map(int, self.period_end.split("-"))
            end = f"to {_MONTHS[month - 1]} {year}"
        elif self.before:
            end = f"that ended {counted(self.before, 'month')} before {interview}"
        else:
            return f"the {self.period} months before {interview}" if self.period else "all births"
        return f"the {self.period or 'whole run of'} months {end}"

    def calendar_years(self, survey: Births) -> str:
        """Those in which the period lies for any of a survey's interviews, if it has dates."""
        if not survey.dated:
            return ""
        records = records_of(survey)
        ends = records["interview"].to_numpy() - self.before
        if self.period_end:
            ends = np.minimum(ends, month_code(self.period_end))
        # A life table leaves out the month in which the period ends.
        ends = ends - (self.risk == "life-table")
        return years_of(ends.min() - self.period + 1 if self.period else records["birth"].min(), ends.max())


def month_code(month: str) -> int:
    return int(january(int(month[:4]))) + int(month[5:]) - 1


def years_of(first: int, last: int) -> str:
    """'2010–2015', from month codes. Small codes count from some other start than 1900, and give nothing."""
    if 0 <= last <= _OTHER_ORIGIN:
        return ""
    return "–".join(dict.fromkeys(str(year_of(code)) for code in (first, last)))


def as_surveys(births: object) -> tuple[Births, ...]:
    """One or two surveys, the older first."""
    surveys = one_or_two(births, Births, "read_births")
    if len(surveys) == 2 and all(survey.dated for survey in surveys):
        older, newer = (float(records_of(survey)["interview"].mean()) for survey in surveys)
        if older >= newer + 1:
            raise InputError(
                f"The older survey must come first, but the interviews of {surveys[0].name} are "
                f"{older - newer:.0f} months after those of {surveys[1].name}. Swap them. "
                "If they count months in different calendars, put both in one."
            )
    return surveys


def resolve_options(surveys: Sequence[Births], given: Mapping[str, Any]) -> MortalityOptions:
    """From the arguments of `mortality`, of which any may be left out."""
    given = {name: row.default for name, row in MORTALITY.items()} | dict(given)
    indicators = parse_indicators(given["indicator"])
    surveys, shared = shared_options(surveys, given, METHODS)
    risk, period = _risk_and_period(surveys, indicators, given["risk"], given["period"])
    at_ages = any(indicator.name not in INDICATORS for indicator in indicators)
    ends = {name: given[name] for name in ("before", "period_end")}
    span = _period(surveys, period, **ends)
    measures = tuple(ChildMortality(indicator, risk, span, at_ages) for indicator in indicators)
    if isinstance(shared["threshold"], Mapping):
        _set_thresholds(measures, shared["threshold"])
        shared["threshold"] = None
    return MortalityOptions(
        measures=measures, indicators=indicators, risk=risk, period=period, **ends, **shared
    )


def _set_thresholds(measures: Sequence[ChildMortality], thresholds: Mapping[Any, float]) -> None:
    by_name = {measure.name: measure for measure in measures}
    for indicator, rate in thresholds.items():
        if (name := parse_indicator(indicator).name) not in by_name:
            raise InputError(
                f"threshold names {indicator!r}, but the indicators are {listing(by_name, 10)}. "
                "Add it to them, or leave it out."
            )
        by_name[name].threshold = rate


def _period(surveys: Sequence[Births], months: int | None, before: int, period_end: str | None) -> Period:
    if before and period_end:
        raise InputError("Give before or period_end, not both: each says when the period ends.")
    if (before or period_end) and (undated := [survey.name for survey in surveys if not survey.dated]):
        raise InputError(
            f"A past period needs the dates of birth and interview, and {undated[0]} has none. "
            "Read it with birth= and interview=."
        )
    end = None if period_end is None else month_code(period_end)
    return Period(months or np.inf, before, end)


def _risk_and_period(
    surveys: Sequence[Births],
    indicators: Sequence[Indicator],
    risk: str | None,
    period: int | None,
) -> tuple[str, int | None]:
    undated = [survey.name for survey in surveys if not survey.dated]
    if risk is None:
        risk = "km" if undated else "life-table"
    if undated and risk == "life-table":
        raise InputError(
            f"The life table needs the dates of birth and interview, and {undated[0]} has none. "
            "Read it with birth= and interview=, or use risk='km'."
        )
    if period is not None:
        for name in undated:
            note(f"There are no dates in {name}, so no period applies: all its births are used.")
    if period is None or len(undated) == len(surveys):
        return risk, None
    widest = max(np.diff(age_cuts(indicator.start, indicator.end)).max() for indicator in indicators)
    if risk == "life-table" and period < widest:
        raise InputError(
            f"period={period:g} is shorter than the life table's widest age band, {widest:g} months. "
            "The period is in months: for five years, give 60."
        )
    return risk, period
