"""Child mortality as a measure: what it reads of a child, and whether the data can bear it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.births.records import Births, records_of
from sae_bridge.analyses.mortality.rates.risk import DHS_PERIOD, age_cuts, exposure, in_period
from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.measure import Contributions, Measure, Wording
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.flags import Flag
from sae_bridge.notes import note

# Sustainable Development Goal 3.2.
SDG_TARGETS = {"nmr": 0.012, "u5mr": 0.025}
# DHS gives the ages of later deaths in whole years.
_LAST_MONTHLY_AGE = 24
# DHS reports go back this many months.
_FULL_RECALL = 180


@dataclass(frozen=True)
class Period:
    """Its length, infinite for all births. It ends `before` each interview, or at the month code `end`."""

    months: float
    before: int = 0
    end: int | None = None


class ChildMortality(Measure):
    """With `at_ages`, the tables give each indicator's age."""

    per, unit, binomial, worse_if_high = 1000, "per 1,000", True, True
    dhs_jackknife = True
    wording = Wording(
        "births",
        "deaths",
        "births in the period",
        "rate",
        Flag("no exposure in an age band"),
        Flag("no jackknife error: a band rests on one cluster"),
        tally="births",
    )

    def __init__(self, indicator: Indicator, risk: str, period: Period, at_ages: bool) -> None:
        self.indicator, self.risk, self.period, self._at_ages = indicator, risk, period, at_ages
        self.name, self.title = indicator.name, indicator.title
        self.threshold = self.target = SDG_TARGETS.get(indicator.name)
        self.followed_short = Flag(f"no child followed to {indicator.end:g} months")
        self.thin_flags = (self.followed_short,)

    def variables(self, survey: Any) -> dict[str, np.ndarray]:
        """`born_ago` is 0 where there are no dates."""
        records = records_of(survey)
        born_ago = records["interview"] - records["birth"] if survey.dated else np.zeros(len(records))
        found = {"time": records["time"], "event": records["event"], "born_ago": np.asarray(born_ago, float)}
        if self.period.end is not None:
            found["since_end"] = records["interview"] - self.period.end
        return {name: np.asarray(values) for name, values in found.items()}

    def _window(self, values: Mapping[str, np.ndarray]) -> tuple[Any, Any]:
        """The period's length, and the months from its end to the interview, which cuts it short."""
        since = values.get("since_end", self.period.before)
        return self.period.months + np.minimum(since, 0), np.maximum(since, 0)

    def contributions(self, sample: StackedSample) -> Contributions:
        indicator, values = self.indicator, sample.variables
        window = self._window(values)
        exposed = exposure(self.risk, indicator, values["time"], values["event"], values["born_ago"], *window)
        # A life table draws on births from before the period too, each for only a part of the span.
        effect = (
            1 + (indicator.end - indicator.start) / self.period.months if self.risk == "life-table" else 1.0
        )
        # Ages are completed months, so a child seen at t − 1 was at risk in the last month before t.
        needs = {self.followed_short: values["time"] >= indicator.end - 1} if self.risk == "km" else {}
        born = in_period(values["born_ago"], *window)
        return Contributions(exposed.risk, exposed.contributes, exposed.died, born, effect, needs)

    def why_undefined(self) -> str:
        return (
            f"at some age below {self.indicator.end:g} months no child was observed in the period. "
            "Choose a younger age, or a file with all births."
        )

    def labels(self) -> dict[str, Any]:
        return {"age": float(self.indicator.end)} if self._at_ages else {}

    def check(self, sample: StackedSample, surveys: Sequence[Any]) -> None:
        since_end = sample.variables.get("since_end")
        if since_end is not None and (late := -int(since_end.max())) >= 12:
            raise InputError(
                f"The period ends {late} months after the last interview, and no one observed those months. "
                "If the year is a slip, correct period_end. For the observed part alone, leave period_end "
                "out and shorten period by as much."
            )
        for survey, rows in zip(surveys, sample.spans, strict=True):
            self._check_survey(survey, {name: v[rows] for name, v in sample.variables.items()})
        if self.risk == "life-table":
            _note_band(self.indicator)
            months, before = self._window(sample.variables)
            widest = np.diff(age_cuts(self.indicator.start, self.indicator.end)).max()
            if np.any(np.where(before == 0, months < DHS_PERIOD, before < widest - 1)):
                note(
                    "The youngest children's deaths are weighted for the part of their age band that the "
                    "interview saw. R's DHS.rates does not do so, and differs for this period."
                )

    def _check_survey(self, survey: Births, values: Mapping[str, np.ndarray]) -> None:
        time, event, born_ago = values["time"], values["event"], values["born_ago"]
        months, before = self._window(values)
        recent, past = in_period(born_ago, months, before), bool(self.period.before or self.period.end)
        if not recent.any():
            when = "the period" if past else f"the {self.period.months} months before the interview"
            raise InputError(
                f"No child of {survey.name} was born in {when}. Check the dates, or give a longer period."
            )
        if past:
            self._note_past(survey, values.get("since_end", before), months + before)
        if self.risk == "life-table":
            # DHS-7's children's file has some rows at exactly 60 months.
            earlier = np.max(born_ago - before - months)
            if -np.inf < earlier < max(2, min(self.indicator.end, 60) - 12):
                when = "before" if earlier < 2 else "long before"
                note(
                    f"No child of {survey.name} was born {when} the period, so the older ages rest on its "
                    "last years alone. A report's rates need the full birth history (DHS: the BR file, not "
                    "KR)."
                )
            return
        if not recent.all():
            side = "outside" if past else "before"
            note(
                f"{counted(int((~recent).sum()), 'birth')} of {survey.name} from {side} the period are left "
                f"out; {int(recent.sum()):,} remain."
            )
        time, event = time[recent], event[recent]
        if self.risk == "ecdf":
            note(_ecdf_note(survey.name, time[~event], self.indicator))
        elif self.indicator.end > _LAST_MONTHLY_AGE:
            late = time[event & (time > _LAST_MONTHLY_AGE)]
            if survey.dated or (len(late) and np.mean(late % 12 == 0) > 0.5):
                note(
                    "Kaplan–Meier is biased downward past 24 months where ages at death are in whole "
                    "years, as in DHS files. The life table (risk='life-table') is not."
                )

    def _note_past(self, survey: Births, since_end: Any, since_start: Any) -> None:
        if cut := int(np.count_nonzero(since_end < 0)):
            note(
                f"The period ends after the interview for {counted(cut, 'birth')} of {survey.name}, by up to "
                f"{counted(-int(since_end.min()), 'month')}. Their exposure stops at the interview."
            )
        if self.risk != "life-table":
            note("The children born in the period are followed to the interview, past the period's end.")
        if _FULL_RECALL < np.mean(since_start) < np.inf:
            note(
                f"The period starts over {_FULL_RECALL // 12} years before the interviews of {survey.name}. "
                "Older mothers of that time were past the age of interview, so their births are missing."
            )


def _ecdf_note(name: str, living: np.ndarray, indicator: Indicator) -> str:
    young = int(np.count_nonzero(living < indicator.end))
    if young and young == len(living):
        raise InputError(
            f"risk='ecdf' cannot give {indicator.name}: no living child of {name} in the period has reached "
            f"{indicator.end:g} months (the oldest is {living.max():g}), so only the dead would count. "
            "Use risk='life-table' or 'km', or a longer period."
        )
    if not young:
        return ""
    return (
        f"The ecdf leaves out {counted(young, 'living child', 'living children')} of {name} younger than "
        f"{indicator.end:g} months but keeps their dead peers, so {indicator.name} is biased upward. "
        "The life table and Kaplan–Meier use them."
    )


def _note_band(indicator: Indicator) -> None:
    low, high = age_cuts(indicator.start, indicator.end)[-2:]
    if high != indicator.end:
        note(f"An age inside the band of {low:g} to {high:g} months assumes a constant hazard across it.")
    if high > 60:
        note("Past 60 months, where the DHS life table ends, the bands are whole years.")
