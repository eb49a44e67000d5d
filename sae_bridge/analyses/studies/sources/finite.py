"""One or two surveys, or a census, taken as the population (Zaman §3.1.1)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.sources.selection import Frame, draw_rows
from sae_bridge.analyses.studies.sources.source import Population, Sizes, rows_of, stream
from sae_bridge.analyses.studies.sources.summed import Summands, SummedOccasions
from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.survey.records import Survey


@dataclass(frozen=True, eq=False, kw_only=True)
class FinitePopulation(Population):
    """`everyone` has the rows of `surveys`. A simple random sample needs no `frames`."""

    everyone: StackedSample
    frames: tuple[Frame, ...]

    @property
    def vectorised(self) -> bool:
        # Which units two surveys share depends on the sample, so each such draw is linked anew.
        return self.everyone.person is None and not self.options.revisited

    def sizes(self, n: Sizes | None) -> Sizes:
        least = [frame.least for frame in self.frames] or [1] * len(self.surveys)
        if n is None:
            n = tuple(max(len(s) // 4, low) for s, low in zip(self.surveys, least, strict=True))
            floor = ", or a unit of each stratum if that is more" * bool(self.frames)
            note(f"No n was given, so each draw takes a quarter of the population{floor}.")
        for place, (survey, size) in enumerate(zip(self.surveys, n, strict=True)):
            if size > len(survey):
                dated = isinstance(survey, Births)
                raise InputError(
                    f"n={size:,} is larger than the population: only "
                    f"{counted(len(survey), *nouns(survey)[:2])} of {survey.name} count in "
                    f"{self.measure.name}{' in the period' * dated}, and samples are drawn without "
                    f"replacement. Give a smaller n{', or a longer period' * dated}."
                )
            if self.frames:
                note(self._frame_note(self.frames[place], survey, size))
        return n

    def _frame_note(self, frame: Frame, survey: Survey, n: int) -> str:
        row, rows, _ = nouns(survey)
        psus, unit = frame.psus_for(n), ("cluster",) if self.unit == "cluster" else (row, rows)
        if psus < frame.strata:
            raise InputError(
                f"n={n:,} {rows} are about {counted(psus, *unit)} of {survey.name}, which has "
                f"{counted(frame.strata, 'stratum', 'strata')}. Each stratum needs one: give an n of at "
                f"least {frame.least:,}, or read the survey with stratum=False."
            )
        if psus == len(frame.labels) and frame.expected(n) < n - 1:
            raise InputError(
                f"All {counted(psus, *unit)} of {survey.name} give only {frame.expected(n):,.0f} {rows}, not "
                f"n={n:,}. Give a larger per_cluster, or a smaller n."
            )
        average = f": {frame.expected(n):,.0f} {rows} on average" * (self.unit == "cluster")
        return (
            f"A draw takes {psus:,} of the {counted(len(frame.labels), *unit)} of {survey.name}, at least "
            f"one of each stratum{average}. Weights are divided by the chance of being drawn."
        )

    def _selection(self, seed: int, draw: int, n: Sizes) -> list[tuple[Ints, Floats | float]]:
        """Each survey's rows, and the factor on their weights."""
        streams = [stream(seed, draw, back) for back in reversed(range(len(n)))]
        if not self.frames:
            # Births give no totals, and a checkpoint knows their draws by the survey's own weights.
            return [
                (draw_rows(bits.random_raw(len(s)), size), 1.0 if isinstance(s, Births) else len(s) / size)
                for bits, s, size in zip(streams, self.surveys, n, strict=True)
            ]
        keys = [bits.random_raw(len(f.labels)) for bits, f in zip(streams, self.frames, strict=True)]
        if self.options.revisited:
            # With the same key on both occasions, a cluster is drawn on both as often as can be.
            again = self.frames[1].labels.get_indexer(self.frames[0].labels)
            keys[0] = np.where(again >= 0, keys[1][again], keys[0])
        parts = zip(self.frames, keys, streams, n, strict=True)
        return [frame.draw(own, bits, size) for frame, own, bits, size in parts]

    def drawn(self, seed: int, draw: int, n: Sizes) -> tuple[Survey, ...]:
        parts = zip(self.surveys, self._selection(seed, draw, n), strict=True)
        return tuple(rows_of(survey, rows, factor) for survey, (rows, factor) in parts)

    @cached_property
    def _summands(self) -> Summands | None:
        simple = self.vectorised and not self.frames
        return Summands.of(self.everyone, self.measure, self.options) if simple else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_summands"}

    @property
    def summed(self) -> bool:
        return self._summands is not None

    def batch(self, seed: int, draws: range, n: Sizes) -> Occasions:
        selections = [self._selection(seed, draw, n) for draw in draws]
        starts = (0, self.everyone.older)[: len(n)]
        parts = [selection[place] for place in range(len(n)) for selection in selections]
        counts = [len(rows) for rows, _ in parts]
        rows = np.concatenate([rows + starts[i // len(draws)] for i, (rows, _) in enumerate(parts)])
        part = np.repeat(np.arange(len(parts)), counts)
        factors: list[Any] = [factor for _, factor in parts]
        if self._summands is not None:
            return SummedOccasions(
                self._summands, (rows, part, np.array(factors)), self.geography, self.options
            )
        # Sums by area and region are quicker over neighbouring rows. Small integers sort in linear time.
        rank = np.argsort(np.argsort(self.geography.region, kind="stable"))
        key = part * len(rank) + rank[self.everyone.area[rows]]
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        batch = self.everyone.take(rows[order], part % len(draws), len(draws))
        factor = np.concatenate(factors)[order] if self.frames else np.repeat(factors, counts)
        return Occasions(
            replace(batch, weight=batch.weight * factor), self.geography, self.measure, self.options
        )
