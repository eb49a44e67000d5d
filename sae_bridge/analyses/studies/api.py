"""`study` and `study_grid`. All that can be refused is refused before the first draw."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sae_bridge.analyses.indicators.keywords import Statistic, Transform, Unknown
from sae_bridge.analyses.mortality.rates.keywords import Risk
from sae_bridge.analyses.studies.country.results import Country
from sae_bridge.analyses.studies.estimators import (
    BASELINE,
    Estimator,
    at_weights,
    chosen_methods,
    note_method,
    recorded,
)
from sae_bridge.analyses.studies.finite import finite_population
from sae_bridge.analyses.studies.keywords import Design, TruthFrom, Unit
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.quantity import resolve, surveys_of
from sae_bridge.analyses.studies.results import StudyGrid, StudyResult
from sae_bridge.analyses.studies.running import run
from sae_bridge.analyses.studies.source import OUTSIDE, Sizes, StudyPopulation, simulated_population
from sae_bridge.analyses.studies.summaries import Summaries, choices, findings, note_failures
from sae_bridge.errors import InputError
from sae_bridge.estimators.measure import nouns
from sae_bridge.notes import Topic, collecting, is_about, note, noted, retract
from sae_bridge.options.estimators import Slope, VarianceMethod, Weight
from sae_bridge.options.option import Number, Role, several
from sae_bridge.options.table import OPTIONS, public
from sae_bridge.provenance import Call
from sae_bridge.survey.records import Survey, records_of

_DESIGN_OF_UNIT = {"child": ("simple", "stratified"), "cluster": ("clusters", "pps")}


@public
def study(
    births: Survey | Sequence[Survey] | Country,
    indicator: str | float = "u5mr",
    *,
    n: int | Sequence[int] | None = None,
    draws: int = 1000,
    seed: int = 1,
    methods: Any = None,
    unit: Unit | None = None,
    design: Design | None = None,
    per_cluster: int | None = None,
    truth: TruthFrom = "newer",
    census: bool | None = None,
    statistic: Statistic = "mean",
    per: str | None = None,
    where: str | None = None,
    unknown: Unknown | None = None,
    transform: Transform | None = None,
    predictors: str | Sequence[str] | None = None,
    post_strata: str | None = None,
    risk: Risk | None = None,
    period: int | None = 60,
    variance_method: VarianceMethod = "taylor",
    level: float = 0.95,
    areas: Any = None,
    alpha: Weight = 0.3,
    psi: Weight = 0.4,
    auxiliary_means: Any = None,
    slope: Slope = "overall",
    revisited: bool = False,
    covariates: Any = None,
    neighbours: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
    jobs: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Compare methods over repeated samples: from a census, one or two surveys, or the simulated country.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> summary = sb.study(country, "imr", draws=20, methods=["direct", "composite"]).summary
    """
    arguments = dict(locals())
    lists = {name: [arguments[name]] for name in ("n", "alpha", "psi")}
    return _carry_out(arguments, lists)


@public
def study_grid(
    births: Survey | Sequence[Survey] | Country,
    indicator: str | float = "u5mr",
    *,
    n: int | Iterable[int | Sequence[int]] | None = None,
    alpha: Weight | Iterable[Weight] = 0.3,
    psi: Weight | Iterable[Weight] = 0.4,
    target_rmse: float | None = None,
    target_cv: float | None = None,
    **options: Any,
) -> StudyGrid:
    """A study at every combination of these sample sizes and weights.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> grid = sb.study_grid(country, "imr", n=[500, 1000], draws=20, methods=["direct"])
    """
    targets = {"target_rmse": target_rmse, "target_cv": target_cv}
    lists = {"n": several(n), "alpha": several(alpha), "psi": several(psi)}
    defaults = {name: row.default for name, row in OPTIONS["study"].items()}
    arguments = defaults | options | {"births": births, "indicator": indicator}
    first = _carry_out(
        arguments | {name: values[0] for name, values in lists.items() if values}, lists | targets
    )
    tables, unmet = choices(first._summaries.grid, target_rmse, target_cv)
    shared = ("surveys", "population", "draws", "seed", "unit", "design", "truth", "exact", "options")
    return StudyGrid(
        **{name: getattr(first, name) for name in shared},
        **tables,
        first=first,
        n=first._summaries.plan.sizes,
        target_rmse=target_rmse,
        target_cv=target_cv,
        notes=(*first.notes, *unmet),
        call=Call("study_grid", first.call.inputs, {**first.call.options, **lists, **targets}),
    )


def _carry_out(arguments: dict[str, Any], lists: dict[str, Any]) -> StudyResult:
    """Run all the listed sizes and weights. The result shows the first of them."""
    running = {
        name: value for name, value in arguments.items() if OPTIONS["study"][name].role is Role.RUNNING
    }
    if running["jobs"] is not None and running["scheduler"] is not None:
        raise InputError("Give jobs to run on this machine, or scheduler to run on a Dask cluster, not both.")
    plan = _plan(arguments | lists)
    call = Call.of("study", arguments | {"methods": recorded(arguments["methods"])})

    tally, source = run(plan, **running), plan.source
    with collecting() as failures:
        note_failures(plan, tally)
    summaries = Summaries(plan.for_result(), tally, hidden=np.zeros(len(source.areas), bool))
    shown = summaries.plan.only(summaries.places)
    return StudyResult(
        table=summaries.table(),
        summary=summaries.summary(),
        areas=summaries.areas(),
        n=plan.sizes[0],
        surveys=source.surveys,
        population=tuple(map(len, source.surveys)),
        draws=plan.draws,
        seed=plan.seed,
        unit=source.unit,
        design=source.design,
        truth=source.truth_is,
        exact=source.exact,
        options=source.options,
        notes=(*failures, *findings(summaries), *noted()),
        call=call,
        _plan=replace(shown, shown=len(shown.estimators), sizes=plan.sizes[:1]),
        _summaries=summaries,
        _checkpointed=running["checkpoint"] is not None,
    )


def _plan(settings: Mapping[str, Any]) -> StudyPlan:
    """In `settings`, each of n, alpha and psi is a list."""
    given, outside = settings["births"], {name: settings[name] for name in OUTSIDE}
    country = given if isinstance(given, Country) else None
    quantity, surveys = surveys_of(country.births[-2:] if country else given, settings)
    for keyword in ("n", "alpha", "psi"):
        if not settings[keyword]:
            raise InputError(f"Give at least one value of {keyword}.")
    sizes = [_sizes(n, surveys) for n in settings["n"]]
    methods = chosen_methods(settings["methods"], quantity.methods, quantity.defaults, surveys)
    design, revisited = _design(settings, country, len(surveys))
    alphas, psis = (list(dict.fromkeys(settings[name])) for name in ("alpha", "psi"))
    estimators = at_weights(methods, alphas, psis)

    settings = {**settings, "design": design, "revisited": revisited, "own": any(methods.values())}
    shared = settings | {"alpha": alphas[0], "psi": psis[0]}
    quantity, loaded, options = resolve(quantity, surveys, methods, shared)
    source: StudyPopulation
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
        pair = ", or two with the older survey first" if len(surveys) == 2 else ""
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
