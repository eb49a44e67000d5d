"""The work of a study or a cross-validation, cut into batches of draws that any process can run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sae_bridge.analyses.studies.estimators import BASELINE, Estimator, check_scale, read_answer
from sae_bridge.analyses.studies.source import Sizes, Source, StudyPopulation
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.errors import ConvergenceError, InputError
from sae_bridge.estimators.estimates import apply_method
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.notes import collecting
from sae_bridge.numeric.arrays import Floats
from sae_bridge.options.table import OPTIONS
from sae_bridge.survey.records import Survey

# A batch holds about so many records or areas, which bounds its memory, and at most so many draws.
# Twice the rows are slower: the allocator then hands each batch's memory back to the system.
_BATCH_ROWS, _BATCH_DRAWS = 40_000, 50
# The estimates of the user's own functions are kept, if there are no more than this.
_MOST_KEPT = 1_000_000
_REFUSALS = (InputError, ConvergenceError, np.linalg.LinAlgError)


@dataclass
class DrawnEstimates:
    """Some draws at one sample size.

    `values` is [estimate, lower or upper; draw; estimator; area]. `sampled` is [newer or pooled; draw; area].
    `errors` has the message of each failure, by draw and estimator.
    """

    values: Floats
    sampled: Floats
    errors: dict[tuple[int, int], str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Every estimator on the same draws of a source."""

    source: Source
    estimators: tuple[Estimator, ...]
    seed: int

    @property
    def own(self) -> list[int]:
        """The places of the user's functions."""
        return [place for place, estimator in enumerate(self.estimators) if estimator.own]

    @collecting()  # A draw's notes are dropped, here and in a worker.
    def outcome(self, draws: range, n: Sizes) -> DrawnEstimates:
        areas = len(self.source.areas)
        outcome = DrawnEstimates(
            np.full((3, len(draws), len(self.estimators), areas), np.nan), np.zeros((2, len(draws), areas))
        )
        vectorised = self.source.vectorised
        if vectorised:
            self._built_in(outcome, slice(None), self.source.batch(self.seed, draws, n))
            # One draw's failure must not cost the others theirs.
            if outcome.errors:
                outcome.errors.clear()
                outcome.values[:], vectorised = np.nan, False
        called = any(estimator.function for estimator in self.estimators)
        for row, draw in enumerate(draws if called or not vectorised else ()):
            surveys = self.source.drawn(self.seed, draw, n)
            self._functions(outcome, row, surveys, first=draw == 0)
            if not vectorised:
                self._alone(outcome, row, surveys)
        return outcome

    def _alone(self, outcome: DrawnEstimates, row: int, surveys: Sequence[Survey]) -> None:
        try:
            occasions = self.source.alone(surveys)
        except InputError as error:
            outcome.errors |= {(row, i): str(error) for i, e in enumerate(self.estimators) if not e.function}
        else:
            self._built_in(outcome, slice(row, row + 1), occasions)

    def _built_in(self, outcome: DrawnEstimates, rows: slice, occasions: Occasions) -> None:
        source = self.source
        moments = Moments(occasions, limits_only=True)
        pooled = occasions.pooled if occasions.two else occasions.newer
        outcome.sampled[:, rows] = occasions.newer.area.direct.n, pooled.area.direct.n
        for place, estimator in enumerate(self.estimators):
            if estimator.function:
                continue
            # The direct estimates do not depend on the weights, so every point of a grid shares them.
            try:
                found = apply_method(moments, estimator.name, replace(source.options, **estimator.weights))
            except _REFUSALS as error:
                outcome.errors[rows.start or 0, place] = str(error)
            else:
                outcome.values[:, rows, place] = found.estimate, found.lower, found.upper
                outcome.values[:, rows, place] *= source.factor

    def _functions(
        self, outcome: DrawnEstimates, row: int, surveys: tuple[Survey, ...], *, first: bool
    ) -> None:
        areas, measure = pd.Index(self.source.areas["area"]), self.source.measure
        for place, estimator in enumerate(self.estimators):
            if estimator.function:
                # Each gets tables of its own, which it may change without harm to the next.
                given = self.source.in_context(surveys)
                try:
                    answer = estimator.function(given if len(given) == 2 else given[0])
                except MemoryError:
                    raise
                except Exception as error:
                    kind = f"{type(error).__name__}: " if estimator.own else ""
                    outcome.errors[row, place] = f"{kind}{error}"
                else:
                    outcome.values[:, row, place] = read_answer(answer, estimator.name, areas)
                    if first and measure.scale.bounded and not measure.as_total:
                        check_scale(outcome.values[0, row, place], estimator.name, measure.per)

    def only(self, places: Sequence[int]) -> Self:
        return replace(self, estimators=tuple(self.estimators[place] for place in places))

    def for_result(self) -> Self:
        return replace(self, estimators=tuple(estimator.for_result() for estimator in self.estimators))

    def sample(self, draw: int, n: Sizes) -> tuple[tuple[Survey, ...], dict[str, Any]]:
        methods = [estimator.name for estimator in self.estimators if not estimator.function] or [BASELINE]
        surveys = self.source.in_context(self.source.drawn(self.seed, draw, n))
        takes = OPTIONS[self.source.quantity.function.__name__]
        return surveys, {k: v for k, v in self.source.keywords().items() if k in takes} | {"method": methods}

    def labelled(self, values: Floats, draws: Sequence[int], title: str = "draw") -> pd.DataFrame:
        """`DrawnEstimates.values` with a row for each draw, method and area."""
        levels = [np.add(draws, 1), [e.name for e in self.estimators], self.source.areas["area"]]
        labels = pd.MultiIndex.from_product(levels, names=[title, "method", "area"])
        return pd.DataFrame(values.reshape(3, -1).T, labels, ["estimate", "lower", "upper"]).reset_index()


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyPlan(Plan):
    """The first `shown` estimators were asked for. The baseline of efficiency follows, if it was not."""

    source: StudyPopulation
    shown: int
    sizes: tuple[Sizes, ...]
    draws: int

    @property
    def baseline(self) -> int:
        return [estimator.name for estimator in self.estimators].index(BASELINE)

    @property
    def batch_size(self) -> int:
        """It depends on the study alone, so sums are added in the same order on any machine."""
        # A row that is only summed takes a small part of the memory.
        rows = max(max(map(sum, self.sizes)) // (10 if self.source.summed else 1), 4 * len(self.source.areas))
        return max(1, min(_BATCH_ROWS // rows, _BATCH_DRAWS))

    def batches(self, draws: range) -> Iterator[range]:
        return (draws[start : start + self.batch_size] for start in range(0, len(draws), self.batch_size))

    def empty_tally(self) -> Tally:
        return Tally.empty(self.draws, len(self.sizes), len(self.estimators), len(self.source.areas))

    def run(self, draws: range) -> list[Tally]:
        """A tally for each batch."""
        return [self._tally(batch) for batch in self.batches(draws)]

    def _tally(self, draws: range) -> Tally:
        outcomes = [self.outcome(draws, n) for n in self.sizes]
        tally = Tally.side_by_side(
            [Tally.of(draws, self.draws, self.source.truth, o.values, o.sampled, o.errors) for o in outcomes]
        )
        if 0 < self.draws * len(self.own) * len(self.source.areas) <= _MOST_KEPT:
            return replace(tally, kept=((draws, outcomes[0].values[:, :, self.own]),))
        return tally

    def answers(self, draw: int = 0) -> Floats:
        """[estimate, lower or upper; estimator; area] of one draw, at the first size."""
        return self.outcome(range(draw, draw + 1), self.sizes[0]).values[:, 0]

    def estimates(self, draw: int | None, kept: Sequence[tuple[range, Floats]]) -> pd.DataFrame:
        """Of one draw or of all. Each is run in its own batch, as the study ran it, unless it was `kept`."""
        batches = [b for b in self.batches(range(self.draws)) if draw is None or draw in b]
        if draw is not None and not self.source.vectorised:
            batches = [range(draw, draw + 1)]
        draws = np.concatenate(batches)
        wanted = draws if draw is None else np.array([draw])
        values = np.empty((3, len(wanted), len(self.estimators), len(self.source.areas)))
        if others := [place for place, estimator in enumerate(self.estimators) if not estimator.own]:
            found = [self.only(others).outcome(batch, self.sizes[0]).values for batch in batches]
            values[:, :, others] = np.concatenate(found, axis=1)[:, np.isin(draws, wanted)]
        known = {number: own[:, row] for batch, own in kept for row, number in enumerate(batch)}
        for row, number in enumerate(wanted if self.own else ()):
            if number not in known and any(self.estimators[place].lost for place in self.own):
                raise InputError(
                    "A pickled result keeps none of your functions, and this one lacks their estimates too. "
                    "Ask the result that study() returned."
                )
            values[:, row, self.own] = (
                known[number] if number in known else self.only(self.own).answers(number)
            )
        return self.labelled(values, list(wanted))
