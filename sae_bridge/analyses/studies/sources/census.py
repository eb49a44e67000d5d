"""From surveys to a finite population: who belongs to it, and each area's true value."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.studies.models import area_means, check_predictors, known_of
from sae_bridge.analyses.studies.quantity import Quantity
from sae_bridge.analyses.studies.sources.finite import FinitePopulation
from sae_bridge.analyses.studies.sources.selection import Frame, SizedFrame
from sae_bridge.analyses.studies.sources.source import for_smoothing, rows_of, without
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.inputs.checks import check_sample
from sae_bridge.estimators.inputs.population import require_auxiliary
from sae_bridge.estimators.inputs.prepare import Prepared, prepare
from sae_bridge.estimators.inputs.stacking import cluster_keys
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.notes import collecting, note
from sae_bridge.options.option import several
from sae_bridge.survey.records import Survey

# The part of the population's design that a draw needs, and those that it passes over.
_DESIGNS = {
    "simple": (None, ("cluster", "stratum")),
    "stratified": ("stratum", ("cluster",)),
    "clusters": ("cluster", ()),
    "pps": ("cluster", ()),
}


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
                f"{survey.name} who contribute to {measure.name}{' in the period' * births}."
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
    """X, from the same records as the truth. None where they have no value of the auxiliary."""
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
