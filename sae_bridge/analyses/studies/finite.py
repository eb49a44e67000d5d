"""One or two surveys, or a census, taken as the population (Zaman §3.1.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.estimators import area_means, check_predictors, known_of
from sae_bridge.analyses.studies.quantity import Quantity
from sae_bridge.analyses.studies.selection import Frame, SizedFrame, draw_rows
from sae_bridge.analyses.studies.source import Sizes, StudyPopulation, for_smoothing, rows_of, stream, without
from sae_bridge.analyses.studies.summed import Summands, SummedOccasions
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.inputs.checks import check_sample
from sae_bridge.estimators.inputs.population import require_auxiliary
from sae_bridge.estimators.inputs.prepare import Prepared, prepare
from sae_bridge.estimators.inputs.stacking import cluster_keys
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.notes import collecting, note
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.options.option import several
from sae_bridge.survey.records import Survey

# The part of the population's design that a draw needs, and those that it passes over.
_DESIGNS = {
    "simple": (None, ("cluster", "stratum")),
    "stratified": ("stratum", ("cluster",)),
    "clusters": ("cluster", ()),
    "pps": ("cluster", ()),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class FinitePopulation(StudyPopulation):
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
            floor = ", or a unit of each stratum if that is more" if self.frames else ""
            note(f"No n was given, so each draw takes a quarter of the population{floor}.")
        for place, (survey, size) in enumerate(zip(self.surveys, n, strict=True)):
            if size > len(survey):
                dated = isinstance(survey, Births)
                when, longer = (" in the period", ", or a longer period") if dated else ("", "")
                raise InputError(
                    f"n={size:,} is larger than the population: only "
                    f"{counted(len(survey), *nouns(survey)[:2])} of {survey.name} count in "
                    f"{self.measure.name}{when}, and samples are drawn without "
                    f"replacement. Give a smaller n{longer}."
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
        average = f": {frame.expected(n):,.0f} {rows} on average" if self.unit == "cluster" else ""
        return (
            f"A draw takes {psus:,} of the {counted(len(frame.labels), *unit)} of {survey.name}, at least "
            f"one of each stratum{average}. Weights are divided by the chance of being drawn."
        )

    def _selection(self, seed: int, draw: int, n: Sizes) -> list[tuple[Ints, Floats | float]]:
        """Each survey's rows, and the factor on their weights."""
        streams = [stream(seed, draw, back) for back in reversed(range(len(n)))]
        if not self.frames:
            # Weights need the factor N/n only for totals, which births never give.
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


def finite_population(
    given: Sequence[Survey],
    quantity: Quantity,
    options: DomainOptions,
    settings: dict[str, Any],
    outside: dict[str, Any],
) -> FinitePopulation:
    """The records that contribute to the quantity, with each area's truth and X."""
    design, truth = settings["design"], settings["truth"]
    exact = _is_census(given, settings["census"])
    given = [_under(design, survey) for survey in given]
    means, for_models = outside["auxiliary_means"], for_smoothing(outside)
    predictors, needed = several(settings["predictors"] or []), options.any_method("uses_auxiliary")
    if predictors:
        check_predictors(given[-1], predictors, quantity.keywords["outcome"])
    if predictors and outside["covariates"] is None:
        for_models["covariates"] = area_means(given[-1], predictors).reset_index()
        note(f"The area-level models' covariates are the population's means of {listing(predictors)}.")
    if means is None and needed:
        require_auxiliary(given)
        means = _own_means(given, options, truth, outside["areas"])
        if means is None:
            raise InputError(
                "The auxiliary is blank for everyone in the population that gives the truth. "
                "Choose another column, or methods that need none."
            )
    elif means is None and settings["own"] and all("auxiliary" in survey.columns for survey in given):
        for_models["auxiliary_means"] = _own_means(given, options, truth, outside["areas"])
    elif means is not None and not needed:
        for_models["auxiliary_means"] = means
    prepared = prepare(given, options, **outside | for_models | {"auxiliary_means": means})
    counts, census = _census(prepared, options)
    areas, measure, births = prepared.areas, options.measures[0], isinstance(given[0], Births)
    check_sample(census, prepared.surveys, list(areas["area"]))

    target = _target(census, truth).area.direct
    newer = census.newer.area.direct
    areas["truth"] = target.value[0] * (newer.size[0] if measure.as_total else 1)
    if areas["truth"].isna().all():
        raise InputError(f"No area has a true {measure.name}. In each, {measure.why_undefined()}")
    surveys, sizes = [], []
    starts = (0, prepared.sample.older)
    for survey, start, age in zip(prepared.surveys, starts, ("older", "newer")[-len(given) :], strict=False):
        rows = np.flatnonzero(counts[start : start + len(survey)])
        surveys.append(rows_of(survey, rows))
        areas[f"population_{age}"] = np.bincount(prepared.sample.area[start + rows], minlength=len(areas))
        # Strata and clusters are sampled at nearly one rate everywhere, whatever an area's share of them.
        sizes.append(areas[f"population_{age}"].to_numpy(float) if design == "simple" else float(len(rows)))
        if len(rows) < len(survey):
            note(
                f"The population is the {len(rows):,} of the {counted(len(survey), *nouns(survey)[:2])} of "
                f"{survey.name} who contribute to {measure.name}{' in the period' if births else ''}."
            )
    if not births:
        for_models |= known_of(surveys[-1], areas["area"], predictors, settings["post_strata"])
    geography = replace(prepared.geography, population=None if design == "pps" else tuple(sizes))
    return FinitePopulation(
        quantity=quantity,
        options=options,
        design=design,
        truth_is=truth,
        exact=exact,
        areas=areas,
        geography=geography if births else replace(geography, sizes=newer.size[0]),
        for_models=for_models,
        surveys=tuple(surveys),
        everyone=census.sample,
        frames=_frames([survey.records for survey in surveys], design, settings["per_cluster"]),
    )


def _is_census(surveys: Sequence[Survey], census: bool | None) -> bool:
    if census is None and not any(
        isinstance(s, Births) or {"weight", "fpc"} & set(s.columns) for s in surveys
    ):
        note(
            "The population has no weights, so it is taken as a census, and its values by area as exact. If "
            "it is itself a sample, give census=False (--sample)."
        )
        return True
    if not census:
        note(
            "The truth is a survey's own estimate, with that survey's sampling error in it. So areas differ "
            "more than real ones, and methods that borrow from other areas or the older survey look more "
            "biased, and cover less, than they really do. To choose among them, use cross_validate. If these "
            "records are a whole population, give census=True (--census)."
        )
    return bool(census)


def _under(design: str, survey: Survey) -> Survey:
    needs, unused = _DESIGNS[design]
    if needs and needs not in survey.columns:
        raise InputError(
            f"This design needs {'clusters' if needs == 'cluster' else 'strata'}, and {survey.name} has "
            f"none. Read it with {needs}=, or draw {nouns(survey)[1]} one by one."
        )
    if not isinstance(survey, Births):  # a draw has weights, even where the population has none
        survey = replace(survey, columns={"weight": "weight"} | survey.columns)
    return without(survey, "fpc", *unused)


def _frames(records: list[pd.DataFrame], design: str, take: int | None) -> tuple[Frame, ...]:
    if design in ("simple", "stratified"):
        return tuple(Frame.of(own, None) for own in records if design == "stratified")
    keyed = zip(records, cluster_keys(records), strict=True)
    return tuple(replace(SizedFrame.of(*k), take=take) if design == "pps" else Frame.of(*k) for k in keyed)


def _census(prepared: Prepared, options: DomainOptions) -> tuple[np.ndarray, Occasions]:
    """Who contributes, and the estimators' view of all of them."""
    sample, measure = prepared.sample, options.measures[0]
    counts = measure.contributions(sample).contributes & (sample.weight > 0)
    if sample.placed is not None:
        counts &= sample.placed
    for survey, own in zip(prepared.surveys[::-1], np.split(counts, [sample.older])[::-1], strict=False):
        if not own.any():
            raise InputError(
                f"No {nouns(survey)[0]} of {survey.name} counts in {measure.name}, so there is no population "
                f"to draw from: {measure.why_undefined()}"
            )
    return counts, Occasions(sample.take(np.flatnonzero(counts)), prepared.geography, measure, options)


def _target(census: Occasions, truth: str) -> Occasion:
    return census.pooled if truth == "pooled" else census.newer


def _own_means(surveys: Sequence[Survey], options: DomainOptions, truth: str, areas: Any) -> pd.Series | None:
    """The auxiliary's means, from the same records as the truth. None if it is blank in all."""
    plain = replace(options, methods=("s1-direct",))
    with collecting():
        prepared = prepare(surveys, plain, areas=areas)
    census = _census(prepared, plain)[1]
    names = pd.Index(prepared.areas["area"])
    own, pooled = (
        pd.Series(sample.auxiliary.value[0], names) for sample in (_target(census, truth), census.pooled)
    )
    if own.isna().all():
        return None
    note("X, the auxiliary's known mean in each area, is its mean in the population that gives the truth.")
    if own.isna().any():
        note(
            f"That population has no value of it in {listing(names[own.isna()])}. X there is from the other "
            "survey, or else the mean of the other areas."
        )
    return own.fillna(pooled).fillna(own.mean())
