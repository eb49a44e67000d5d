"""What a trend starts from: any number of surveys as one sample, and the years that they cover."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.births.records import Births, records_of, year_of
from sae_bridge.analyses.mortality.trend.person_time import CUTS, RECALL, PersonTime
from sae_bridge.areas.keyed import Areas
from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.inputs.areas import areas_of
from sae_bridge.estimators.inputs.prepare import area_inputs, note_region
from sae_bridge.estimators.inputs.stacking import note_design
from sae_bridge.estimators.sample import KnownAreas, StackedSample
from sae_bridge.flags import Flag
from sae_bridge.notes import note, reworded
from sae_bridge.numeric.arrays import Bools, Floats, Ints, pairs
from sae_bridge.survey.records import check_distinct

_VARIABLES = ("birth", "interview", "time", "event", "death_from", "death_to")
_POSSIBLE_YEARS = (1950, 2050)
PROJECTION = Flag("projection")
NO_EXPOSURE = Flag("no exposure in these years")
SOME_EXPOSURE = Flag("some ages or years have no exposure")
DISTANT = Flag(f"over {RECALL} years before any survey")

# With fewer, a trend has no course of its own.
_FEWEST_YEARS = 3


@dataclass(frozen=True, eq=False)
class Inputs:
    """`sample` has a draw for each survey, whose weights average 1. `areas` is `known` as a table."""

    surveys: tuple[Births, ...]
    sample: StackedSample
    geography: KnownAreas
    areas: pd.DataFrame
    covariates: pd.DataFrame | None
    known: Areas

    @property
    def names(self) -> list[str]:
        return [survey.name for survey in self.surveys]

    @property
    def regions(self) -> list[str]:
        """In the order of their codes. An area of no known region is one, under its own name."""
        if "region" not in self.areas:
            return []
        first = np.unique(self.geography.region, return_index=True)[1]
        return list(self.areas["region"].fillna(self.areas["area"]).iloc[first])

    @property
    def fieldwork(self) -> np.ndarray:
        """Each survey's mean month of interview."""
        survey, interview = self.sample.draw, self.sample.variables["interview"]
        return np.bincount(survey, interview) / np.bincount(survey)

    @property
    def births(self) -> Ints:
        """[survey, area]."""
        surveys, areas = len(self.surveys), len(self.areas)
        cell = self.sample.draw * areas + self.sample.area
        return np.bincount(cell, minlength=surveys * areas).reshape(surveys, areas)


def prepare(births: object, areas: Any, *, covariates: Any, **outside: Any) -> Inputs:
    """`outside` holds the neighbours and the options of their map."""
    surveys, known, by_area = areas_of(_in_order(births), areas, covariates)
    if len(surveys) > 1 and any("id" in records_of(survey) for survey in surveys):
        _refuse_shared_children(surveys)
        note("id is ignored: a trend matches no children.")
        surveys = tuple(
            replace(s, records=records_of(s).drop(columns="id", errors="ignore")) for s in surveys
        )
    check_distinct(surveys)
    for survey in surveys:
        for remark in survey.notes:
            note(reworded(remark, f"{survey.name}: {remark}") if len(surveys) > 1 else remark)
        note_design(survey)
    if len(surveys) > 1:
        note("The surveys are taken as independent samples, and each one's weights are scaled to average 1.")
    table = known.frame()
    if known.regions:
        note_region(table)
    sample = _stacked(surveys, pd.Index(known.names))
    sampled = np.bincount(sample.area, minlength=len(table)) > 0
    known, design = area_inputs(known, sampled, by_area, **outside)
    columns = None if design is None else design.to_numpy()
    geography = KnownAreas(known.region_codes, covariates=columns, neighbours=known.neighbours)
    return Inputs(surveys, sample, geography, table, design, known)


def _refuse_shared_children(surveys: Sequence[Births]) -> None:
    """Two surveys may well use the same ids for different children, but hardly with the same birth months."""
    for older, newer in combinations([s for s in surveys if "id" in records_of(s)], 2):
        both = records_of(older)[["id", "birth"]].merge(records_of(newer)[["id", "birth"]], on="id")
        if (same := (both["birth_x"] == both["birth_y"]).sum()) > len(both) / 2:
            raise InputError(
                f"{older.name} and {newer.name} share {counted(same, 'child', 'children')} by id and "
                "month of birth, whom a trend would count twice. If they are the same, leave them out of the "
                "older survey. If not, read the surveys without id."
            )


def _in_order(births: object) -> list[Births]:
    """The oldest first, each under a name of its own."""
    surveys: list[Any] = list(births) if isinstance(births, list | tuple) else [births]
    if not surveys:
        raise InputError("Give at least one survey, as read_births reads it.")
    for survey in surveys:
        if not isinstance(survey, Births):
            raise InputError(
                f"The surveys must come from read_births, not be a {type(survey).__name__}. "
                "Read each first: read_births(file_or_frame, area=...)."
            )
        if not survey.dated:
            raise InputError(
                f"A trend needs the months of birth and interview, and {survey.name} has none. "
                "Read it with birth= and interview=, or use mortality() for one period."
            )
        first, last = year_of(records_of(survey)["interview"].agg(["min", "max"]).to_numpy())
        if first < _POSSIBLE_YEARS[0] or last > _POSSIBLE_YEARS[1]:
            raise InputError(
                f"The interviews of {survey.name} fall in {first} to {last}, so its dates are not months "
                "since January 1900 in the Gregorian calendar. Read it with calendar=, or convert them."
            )
    surveys.sort(key=lambda survey: records_of(survey)["interview"].mean())
    if len({survey.name for survey in surveys}) == len(surveys):
        return surveys
    years = [int(year_of(records_of(survey)["interview"].median())) for survey in surveys]
    return [
        replace(survey, name=f"survey {k} ({year})")
        for k, (survey, year) in enumerate(zip(surveys, years, strict=True), 1)
    ]


def _stacked(surveys: Sequence[Births], areas: pd.Index) -> StackedSample:
    frames = [records_of(survey) for survey in surveys]
    sizes = [len(frame) for frame in frames]
    draw = np.repeat(np.arange(len(frames)), sizes)

    def codes(name: str, otherwise: int) -> Ints:
        """Without the column, all rows are alike (0) or each is its own (1)."""
        parts = [f[name].cat.codes if name in f else otherwise * np.arange(len(f)) for f in frames]
        return np.concatenate(parts, dtype=np.intp)

    stratum = pairs(draw, codes("stratum", 0))[0]
    weights = [frame["weight"] / frame["weight"].max() for frame in frames]
    designed = [
        any(name in survey.columns for name in ("weight", "cluster", "stratum")) for survey in surveys
    ]
    return StackedSample(
        variables={name: np.concatenate([frame[name] for frame in frames]) for name in _VARIABLES},
        weight=np.concatenate([weight / weight.mean() for weight in weights]),
        area=np.concatenate(
            [areas.get_indexer(f["area"].cat.categories)[f["area"].cat.codes] for f in frames]
        ),
        stratum=stratum,
        designed=np.repeat(designed, sizes),
        draw=draw,
        cluster=codes("cluster", 1) if any("cluster" in frame for frame in frames) else None,
        draws=len(frames),
    )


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
