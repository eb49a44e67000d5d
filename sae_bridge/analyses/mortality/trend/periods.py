"""Which years the surveys cover, which are reported, and what is wrong with each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.births.records import year_of
from sae_bridge.analyses.mortality.trend.inputs import Inputs
from sae_bridge.analyses.mortality.trend.person_time import CUTS, RECALL, PersonTime
from sae_bridge.errors import InputError
from sae_bridge.flags import Flag
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Bools, Floats, Ints

PROJECTION = Flag("projection")
NO_EXPOSURE = Flag("no exposure in these years")
SOME_EXPOSURE = Flag("some ages or years have no exposure")
DISTANT = Flag(f"over {RECALL} years before any survey")

# With fewer, a trend has no course of its own.
_FEWEST_YEARS = 3


@dataclass(frozen=True, eq=False)
class Timeline:
    """`periods` has each reported step's first and last year. `recalled` marks the years of `time` that are
    within some survey's reach."""

    time: PersonTime
    recalled: Bools
    periods: Ints

    @property
    def last_observed(self) -> int:
        return int(self.time.years[-1])

    def flags(self, indicator: Indicator) -> dict[Flag, Bools]:
        """For each period."""
        years, (first, last) = self.time.years, self.periods.T
        inside = (first[:, None] <= years) & (years <= last[:, None])
        exposed = _exposed(self.time, indicator)
        none, future = ~(inside & exposed.any(axis=1)).any(axis=1), last > years[-1]
        return {
            PROJECTION: future,
            NO_EXPOSURE: none & ~future,
            SOME_EXPOSURE: ~none & ((inside & ~exposed.all(axis=1)).any(axis=1) | (first < years[0])),
            DISTANT: (inside & exposed.any(axis=1) & ~self.recalled).any(axis=1),
        }


def timeline(
    inputs: Inputs, indicators: Sequence[Indicator], wanted: Sequence[int] | None, step: int
) -> Timeline:
    """A survey gives the years within its recall, and earlier ones that are wanted if no other does."""
    sample = inputs.sample
    birth, interview = sample.variables["birth"], sample.variables["interview"]
    last, reach = int(year_of(interview.max() - 1)), year_of(inputs.fieldwork) - RECALL
    first = max(year_of(birth.min()), reach.min() if wanted is None else min(reach.min(), wanted[0]))
    years = np.arange(min(int(first), last + 1 - _FEWEST_YEARS), last + 1)

    # [survey, year], for `within` and `used`.
    born = np.array([year_of(birth[sample.draw == survey].min()) for survey in range(sample.draws)])
    within = (np.maximum(reach, born)[:, None] <= years) & (years <= reach[:, None] + RECALL)
    recalled = within.any(axis=0)
    asked = np.zeros(len(years), bool) if wanted is None else (wanted[0] <= years) & (years <= wanted[1])
    used = (reach[:, None] <= years) | (asked & ~recalled)
    ages = {i.end for i in indicators if i.end < 24 and i.end % 1 == 0}
    time = PersonTime.of(sample, years, np.array(sorted({*CUTS, *ages}), float), used)

    for indicator in indicators:
        if not _exposed(time, indicator).any(axis=0).all():
            raise InputError(
                f"{indicator.name} cannot be estimated: at some age below {indicator.end:g} months no child "
                "was observed. Choose a younger age, or a file with all births."
            )
    complete = np.all([_exposed(time, indicator).all(axis=1) for indicator in indicators], axis=0)
    if wanted is None:
        start = years[complete.argmax()] if complete.sum() >= _FEWEST_YEARS else years[0]
        # Whole steps, counted back from the last year.
        spare = (last + 1 - start) % step if start + step <= last + 1 else 0
        wanted = [start + spare, last]
    elif wanted[1] < years[0]:
        raise InputError(
            f"years={tuple(wanted)} ends before the first birth in the surveys, which cover "
            f"{year_of(birth.min())} to {last}. Choose later years."
        )
    starts = np.arange(wanted[0], wanted[1] + 1, step)
    periods = np.column_stack([starts, np.minimum(starts + step - 1, wanted[1])])
    if (short := (wanted[1] + 1 - wanted[0]) % step) > 0:
        note(f"The last step has {short} of the {step} years, as the years end in {wanted[1]}.")
    if periods[-1, 1] >= last and (months := (interview.max() - 1) % 12) > 0:
        note(f"Only the first {months} of the 12 months of {last} were observed.")
    _note_gap(inputs, time.by_survey[1].any(axis=2), years)
    return Timeline(time, recalled, periods)


def _exposed(time: PersonTime, indicator: Indicator) -> Bools:
    """[year, band], for the bands that the indicator needs."""
    cuts: Floats = time.cuts
    needed = (cuts[:-1] < indicator.end) & (cuts[1:] > (indicator.start if indicator.conditional else 0))
    return time.by_survey[1].any(axis=0)[:, needed]


def _note_gap(inputs: Inputs, covered: Bools, years: Ints) -> None:
    for k in range(1, len(covered)):
        before, after = years[covered[:k].any(axis=0)], years[covered[k:].any(axis=0)]
        if len(before) and len(after) and before[-1] < after[0]:
            note(
                f"{inputs.names[k - 1]} and {inputs.names[k]} have no years in common: one ends in "
                f"{before[-1]}, and the other starts in {after[0]}. So a change between them cannot be "
                "told from a difference in how they were made."
            )
