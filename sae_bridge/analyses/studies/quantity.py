"""What a study or a cross-validation estimates: child mortality, or any variable of a survey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sae_bridge.analyses.indicators import options as variables
from sae_bridge.analyses.indicators.api import estimate
from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates import options as rates
from sae_bridge.analyses.mortality.rates.api import mortality
from sae_bridge.analyses.studies.estimators import BY_CLASS, FOR_MEANS, MODELS, NESTED_ERROR
from sae_bridge.errors import InputError, listing
from sae_bridge.estimators.methods import METHODS
from sae_bridge.estimators.options import DomainOptions, one_or_two
from sae_bridge.notes import collecting, note
from sae_bridge.options.option import several
from sae_bridge.options.table import OPTIONS
from sae_bridge.survey.records import Survey, first_stage
from sae_bridge.survey.variables import with_variables

_OF_MORTALITY = ("risk", "period")
_OF_A_VARIABLE = ("statistic", "per", "where", "unknown", "transform")
_OF_A_CENSUS = ("predictors", "post_strata")
# A function of the user's gets every column of a survey that has no more than this.
_MOST_COLUMNS = 100


@dataclass(frozen=True)
class Quantity:
    """`keywords` tell `function` what to estimate. `possible` are the methods that a census adds."""

    of_births: bool
    keywords: dict[str, Any] = field(default_factory=dict)
    possible: tuple[str, ...] = ()

    @property
    def function(self) -> Any:
        return mortality if self.of_births else estimate

    @property
    def methods(self) -> dict[str, Any]:
        """The built-in ones, each with its function if it is not run on arrays."""
        return dict.fromkeys(METHODS) | ({} if self.of_births else MODELS)

    @property
    def defaults(self) -> list[str]:
        return list(METHODS) if self.of_births else [*METHODS, "fay-herriot", *self.possible]


def surveys_of(given: Any, settings: Mapping[str, Any]) -> tuple[Quantity, tuple[Survey, ...]]:
    """One or two surveys, the older first, and what is asked of them."""
    indicator, parts = settings["indicator"], given if isinstance(given, list | tuple) else [given]
    if len(several(indicator)) != 1:
        raise InputError("Give one indicator. Run it for each: the same seed gives the same random numbers.")
    surveys = one_or_two(given, Survey, "read_births")
    births = any(isinstance(survey, Births) for survey in parts)
    others = (*_OF_A_VARIABLE, *_OF_A_CENSUS) if births else _OF_MORTALITY
    rows = OPTIONS["study"]
    if idle := [name for name in others if settings.get(name, rows[name].default) != rows[name].default]:
        kind = "a variable of read_survey's records" if births else "child mortality, from read_births"
        raise InputError(f"Leave out {listing(idle)}, which only applies to {kind}.")
    if births:
        return Quantity(True), rates.as_surveys(given)
    if not isinstance(indicator, str) or (indicator == "u5mr" and "u5mr" not in surveys[-1].variables):
        raise InputError(
            f"Name the variable to estimate, such as one of {listing(surveys[-1].variables)}. For child "
            "mortality, read the file with read_births."
        )
    # Only a study has a whole population, and so takes post_strata.
    possible = FOR_MEANS if "post_strata" in settings and settings["per"] is None else ()
    possible = tuple(name for name in possible if settings["post_strata"] or name not in BY_CLASS)
    keywords = {"outcome": indicator} | {name: settings[name] for name in _OF_A_VARIABLE}
    return Quantity(False, keywords, possible), tuple(map(first_stage, surveys))


def resolve(
    quantity: Quantity,
    surveys: Sequence[Any],
    methods: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> tuple[Quantity, Sequence[Survey], DomainOptions]:
    """The quantity with its keywords, the surveys with its variables, and the estimators' options."""
    # The direct and pooled samples are always formed, for the efficiencies and the sample sizes.
    names = [name for name in methods if name in METHODS] + ["direct", "s1-direct"][: len(surveys)]
    if quantity.of_births:
        options = rates.resolve_options(surveys, {**settings, "method": names})
        keywords = {"indicator": options.indicators[0].name, "risk": options.risk, "period": options.period}
        return replace(quantity, keywords=keywords), surveys, options

    if settings["per"] is not None and (unfit := [name for name in methods if name in FOR_MEANS]):
        raise InputError(f"A ratio cannot be estimated by {listing(unfit)}. Choose other methods.")
    if "post_strata" not in settings and (unfit := [n for n in methods if n in (*BY_CLASS, NESTED_ERROR)]):
        raise InputError(
            f"Only you can tell {unfit[0]} what it needs of the population. Give it as a function of your "
            "own, such as lambda sample: nested_error('y ~ x', sample, means=table)."
        )
    if not settings.get("post_strata") and (unfit := [name for name in methods if name in BY_CLASS]):
        raise InputError(f"The method {unfit[0]} needs classes. Name their column in post_strata.")
    # Naming a model has its covariates and its transform checked before any draw.
    if any(name in MODELS and name not in FOR_MEANS for name in methods):
        names.append("fay-herriot")
    given = {**settings, **quantity.keywords, "method": names, "post_strata": None}
    with collecting() as advice:
        loaded, settled = variables.resolve_options(surveys, given)
    # Totals are scaled alike for every method here, so the advice of `estimate` on them does not apply.
    if not settled.measures[0].as_total:
        note(*advice)
    needed = [name for keyword in _OF_A_CENSUS for name in several(settings.get(keyword) or [])]
    everything = any(name not in quantity.methods for name in methods)
    for place, (survey, own) in enumerate(zip(surveys, loaded, strict=True)):
        own = with_variables(own, [*own.covariates, *(needed if place == len(surveys) - 1 else ())])
        more = survey.variables if everything and len(survey.variables) <= _MOST_COLUMNS else ()
        kept = with_variables(survey, [*own.covariates, *survey.covariates, *more]).covariates
        loaded[place] = replace(own, covariates=kept)
    return quantity, loaded, settled
