"""The options that all estimates by area share, checked against each other and against the surveys."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from sae_bridge.errors import InputError, check_choice
from sae_bridge.estimators.measure import Measure, Wording, nouns
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.notes import note
from sae_bridge.options.estimators import BENCHMARKS, BY_AREA, Weight
from sae_bridge.options.option import several
from sae_bridge.survey.records import AnySurvey

# The trait of the methods that read each option.
_READ_BY = {"alpha": "uses_alpha", "psi": "composite", "slope": "uses_slope", "threshold": "posterior"}


@dataclass(frozen=True, kw_only=True)
class DomainOptions:
    """With every default filled in. `benchmark` is "nation", "region", "none" or "outside"."""

    measures: tuple[Measure, ...]
    methods: tuple[str, ...]
    variance_method: str
    level: float
    alpha: Weight
    psi: Weight
    slope: str
    revisited: bool
    threshold: float | None
    post_strata: str | None
    by: str | None = None
    benchmark: str = "nation"
    limits: str = "default"

    @property
    def wording(self) -> Wording:
        return self.measures[0].wording

    def any_method(self, trait: str) -> bool:
        """Whether a method in use has this trait of `Method`."""
        return _any_has(self.methods, trait)


def _any_has(methods: Sequence[str], trait: str) -> bool:
    return any(getattr(EVERY_METHOD[name], trait) for name in methods)


def shared_options(
    surveys: Sequence[AnySurvey], given: Mapping[str, Any], choices: Collection[str]
) -> tuple[Sequence[AnySurvey], dict[str, Any]]:
    """The surveys that the methods use, and all fields of `DomainOptions` but its measures."""
    methods = _methods(given["method"], choices, len(surveys))
    if len(surveys) == 2 and not _any_has(methods, "uses_older"):
        note(
            f"Only the newer survey is used: the method takes no {nouns(surveys[0])[2]} from "
            f"{surveys[0].name}."
        )
        surveys = surveys[1:]
    if given["limits"] == "textbook":
        _check_textbook(methods, given["by"])
    idle = {name: not _any_has(methods, trait) for name, trait in _READ_BY.items()}
    idle["revisited"] = len(surveys) == 1
    note_unused(**{name: idle[name] and given[name] != BY_AREA[name].default for name in idle})
    shared = {field.name: given[field.name] for field in fields(DomainOptions) if field.name in given}
    benchmark = "none" if given["benchmark"] is None else given["benchmark"]
    shared["benchmark"] = benchmark if isinstance(benchmark, str) and benchmark in BENCHMARKS else "outside"
    note_unused(benchmark=shared["benchmark"] != "nation" and idle["threshold"])
    return surveys, shared | {"methods": methods, "revisited": given["revisited"] and len(surveys) == 2}


def _check_textbook(methods: Sequence[str], by: object) -> None:
    for name in methods:
        if EVERY_METHOD[name].modelled or name == "sample-size-dependent":
            raise InputError(
                f"limits='textbook' takes the limits from se_design, which method={name!r} does not have. "
                "Leave out limits, or run that method in a call of its own."
            )
        if by is not None and name != "direct":
            raise InputError(
                f"limits='textbook' has no error for the gaps between groups by method={name!r}. "
                "Leave out limits or by, or use method='direct'."
            )


def note_unused(**given: bool) -> None:
    for keyword, idle in given.items():
        if idle:
            note(f"{keyword} is ignored: the method does not use it.")


def _methods(method: Any, choices: Collection[str], surveys: int) -> tuple[str, ...]:
    if method is None and surveys == 2:
        raise InputError(
            "With two surveys, say how to join them: give method, such as 'smoothed', 's1-direct' or "
            "'s2-composite-regression'. 'direct' uses the newer survey alone."
        )
    methods = ["direct"] if method is None else several(method)
    if not methods:
        raise InputError("Give at least one method, such as 'direct'.")
    for name in methods:
        check_choice("method", name, choices)
        if surveys == 1 and EVERY_METHOD[name].two_occasions:
            raise InputError(
                f"method={name!r} needs two surveys, the older first. "
                "With one, use 'direct', 'synthetic', 'composite' or 'smoothed'."
            )
    return tuple(dict.fromkeys(methods))


def one_or_two(given: object, kind: type[AnySurvey], reader: str) -> tuple[AnySurvey, ...]:
    """The surveys, the older first, under names that differ."""
    surveys = tuple(given) if isinstance(given, list | tuple) else (given,)
    for survey in surveys:
        if not isinstance(survey, kind):
            raise InputError(
                f"The surveys must come from {reader}, not be a {type(survey).__name__}. "
                f"Read each first: {reader}(file_or_frame, area=...)."
            )
    if len(surveys) not in (1, 2):
        raise InputError(f"Give one survey or two, the older first, not {len(surveys)}.")
    return by_age(surveys) if len({survey.name for survey in surveys}) < len(surveys) else surveys


def by_age(surveys: Sequence[AnySurvey]) -> tuple[AnySurvey, ...]:
    """Two surveys, named so that a note tells them apart."""
    ages = zip(surveys, ("older", "newer"), strict=True)
    return tuple(replace(survey, name=f"the {age} survey") for survey, age in ages)
