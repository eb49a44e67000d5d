"""From the arguments of `study` and `study_grid` to a plan. All that can be refused is refused here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sae_bridge.analyses.studies.country.country import Country
from sae_bridge.analyses.studies.estimators import (
    BASELINE,
    Estimator,
    at_weights,
    chosen_methods,
    note_method,
)
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.quantity import resolve, surveys_of
from sae_bridge.analyses.studies.sources.census import finite_population
from sae_bridge.analyses.studies.sources.simulated import simulated_population
from sae_bridge.analyses.studies.sources.source import OUTSIDE, Population, Sizes
from sae_bridge.errors import InputError
from sae_bridge.estimators.measure import nouns
from sae_bridge.notes import Topic, is_about, note, retract
from sae_bridge.options.option import Number, several
from sae_bridge.survey.records import Survey, records_of

_DESIGN_OF_UNIT = {"child": ("simple", "stratified"), "cluster": ("clusters", "pps")}


def make_plan(settings: Mapping[str, Any]) -> StudyPlan:
    """In `settings`, each of n, alpha and psi is a list."""
    given, outside = settings["births"], {name: settings[name] for name in OUTSIDE}
    country = given if isinstance(given, Country) else None
    quantity, surveys = surveys_of(country.births[-2:] if country else given, settings)
    for keyword in ("n", "alpha", "psi"):
        if not settings[keyword]:
            raise InputError(f"Give at least one value of {keyword}.")
    sizes = [_sizes(n, surveys) for n in settings["n"]]
    methods = chosen_methods(settings["methods"], quantity, surveys)
    design, revisited = _design(settings, country, len(surveys))
    alphas, psis = (list(dict.fromkeys(settings[name])) for name in ("alpha", "psi"))
    estimators = at_weights(methods, alphas, psis)

    settings = {**settings, "design": design, "revisited": revisited, "own": any(methods.values())}
    shared = settings | {"alpha": alphas[0], "psi": psis[0]}
    quantity, loaded, options = resolve(quantity, surveys, methods, shared)
    source: Population
    if country:
        source = simulated_population(country, quantity, options, settings, outside)
    else:
        populations = list(map(_without_empty_areas, loaded))
        source = finite_population(populations, quantity, options, settings, outside)
    measure, target = source.measure, settings.get("target_rmse")
    if target is not None and target >= 1 and measure.scale.bounded and not measure.as_total:
        raise InputError(f"target_rmse={target:g} must lie between 0 and 1. For 15 per 1,000, give 0.015.")
    if country or source.unit == "child":
        # The study sets the design here, so the advice of `mortality` on it does not apply.
        retract(lambda text: is_about(text, Topic.DESIGN))
    plan = StudyPlan(
        source=source,
        estimators=estimators if BASELINE in methods else (*estimators, Estimator(BASELINE)),
        shown=len(estimators),
        sizes=tuple(dict.fromkeys(source.sizes(n) for n in sizes)),
        draws=settings["draws"],
        seed=settings["seed"],
    )
    note_method(methods, alphas, psis)
    return plan


def _without_empty_areas(survey: Survey) -> Survey:
    """An area with no records is no part of the population."""
    areas = records_of(survey)["area"]
    if areas.nunique() == len(areas.cat.categories):
        return survey
    return replace(survey, records=survey.records.assign(area=areas.cat.remove_unused_categories()))


def _sizes(n: Any, surveys: Sequence[Survey]) -> Sizes | None:
    if n is None:
        return None
    parts = several(n)
    if len(parts) not in (1, len(surveys)):
        pair = ", or two with the older survey first" * (len(surveys) == 2)
        raise InputError(
            f"n={n!r} must be one number of {nouns(surveys[0])[1]}{pair}. To try several sizes, use "
            "study_grid, or give --n with commas."
        )
    return tuple(Number(1, whole=True).check("n", part) for part in parts) * (len(surveys) // len(parts))


def _design(settings: Mapping[str, Any], country: Country | None, surveys: int) -> tuple[str, bool]:
    """How a sample is drawn, and whether both surveys of a draw visit the same clusters."""
    unit = settings["unit"]
    design = settings["design"] or _DESIGN_OF_UNIT[unit or ("cluster" if country else "child")][0]
    if unit and design not in _DESIGN_OF_UNIT[unit]:
        raise InputError(f"design={design!r} does not go with unit={unit!r}. Give the design alone.")
    if settings["per_cluster"] is not None and design != "pps":
        raise InputError("per_cluster is for design='pps'. Give that too, or leave it out.")
    if country and design in ("stratified", "pps"):
        raise InputError(
            f"design={design!r} needs a finite population. For the simulated country, give country.births."
        )
    if settings["truth"] == "pooled" and (country or surveys == 1):
        raise InputError(
            "truth='pooled' needs two surveys as the population. Leave it out, or for the simulated "
            "country give country.births."
        )
    if settings["revisited"] and design == "pps":
        raise InputError("design='pps' draws each survey's clusters anew. To revisit, use design='clusters'.")
    revisited = bool(country.call.options["revisited"] if country else settings["revisited"])
    if settings["revisited"] and design != "clusters":
        note("revisited is ignored: no clusters are drawn.")
    elif settings["revisited"] and not revisited:
        note("revisited is ignored: give it to simulate_country.")
    return design, revisited and design == "clusters"
