"""Whether a sample can bear a measure."""

from collections.abc import Sequence

import numpy as np

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.survey.records import Survey


def check_sample(occasions: Occasions, surveys: Sequence[Survey], areas: list[str]) -> list[str]:
    """Refuse what a survey cannot estimate, once it is known who contributes."""
    measure, notes = occasions.measure, []
    for place, (survey, occasion) in enumerate(zip(surveys, occasions.surveys, strict=True)):
        whole = occasion.whole.direct
        if np.isnan(whole.value).all():
            raise InputError(
                f"{measure.name} cannot be estimated from {survey.name}: {measure.why_undefined()}"
            )
        if occasions.geography.population is not None:
            _check_population(occasion, occasions.geography.population[place], survey, areas)
        if occasions.options.any_method("uses_auxiliary"):
            lacking = int(occasion.area.direct.n.sum() - occasion.auxiliary.n.sum())
            if lacking:
                notes.append(
                    f"The auxiliary is missing for {counted(lacking, *nouns(survey)[:2])} of "
                    f"{survey.name} who count in {measure.name}. They are in the {measure.wording.quantity}, "
                    "but not in the auxiliary's mean or slope."
                )
    return notes


def _check_population(occasion: Occasion, size: np.ndarray | float, survey: Survey, areas: list[str]) -> None:
    n = occasion.area.direct.n[0]
    where = listing(np.array(areas)[size < n]) if np.ndim(size) else "all" * bool(size < n.sum())
    if where:
        raise InputError(
            f"population is smaller than the sample of {survey.name} in {where}. "
            f"Give the number of {nouns(survey)[1]} from whom the sample was drawn."
        )
