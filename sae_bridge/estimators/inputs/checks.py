"""Whether a sample can bear a measure, and agrees with what is known of its population."""

from collections.abc import Sequence

import numpy as np

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import Occasion, Occasions
from sae_bridge.notes import note
from sae_bridge.survey.records import Survey

# The weights of a sample may miss the population by chance, but hardly by this factor.
_MISMATCH = 1.25


def check_sample(occasions: Occasions, surveys: Sequence[Survey], areas: list[str]) -> None:
    """Refuse what a survey cannot estimate, once it is known who contributes."""
    measure = occasions.measure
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
                note(
                    f"The auxiliary is missing for {counted(lacking, *nouns(survey)[:2])} of "
                    f"{survey.name} who count in {measure.name}. They are in the {measure.wording.quantity}, "
                    "but not in the auxiliary's mean or slope."
                )


def _check_population(occasion: Occasion, size: np.ndarray | float, survey: Survey, areas: list[str]) -> None:
    n = occasion.area.direct.n[0]
    where = listing(np.array(areas)[size < n]) if np.ndim(size) else "all" if size < n.sum() else ""
    if where:
        raise InputError(
            f"population is smaller than the sample of {survey.name} in {where}. "
            f"Give the number of {nouns(survey)[1]} from whom the sample was drawn."
        )


def check_sizes(occasions: Occasions, *, restricted: bool) -> None:
    """Refuse sizes in another unit, or of other people. `restricted` says that `where` was given."""
    sizes, options, as_total = occasions.geography.sizes, occasions.options, occasions.measure.as_total
    divides = options.any_method("uses_sizes") and getattr(options, "weighted", False)
    if sizes is None or not (as_total or divides):
        return
    direct = occasions.newer.area.direct
    if (short := sizes < direct.n[0]).any():
        raise InputError(
            f"sizes is smaller than the sample in {listing(np.array(occasions.geography.names)[short])}. "
            "Give the number in the population, not thousands or shares."
        )
    sampled, weighted = direct.weight[0] > 0, direct.weight.sum()
    size = sizes[sampled].sum()
    if divides:
        # Three times the coefficient of variation of a sum of weights under Poisson sampling.
        chance = 3 * np.sqrt(direct.sum(direct.subsample.weight**2).sum()) / weighted
        margin = max(_MISMATCH, np.exp(chance))
        if not size / margin < weighted < sizes.sum() * margin:
            raise InputError(
                f"The weights of the records that count add up to {weighted / size:.3g} times the sizes, and "
                "a method that divides by sizes would be off by that factor. If the sizes are of other "
                "people, or in another unit, correct them. If the weights are only relative, scale them to "
                "the population, or use method='direct'."
            )
    everyone = direct.sum(occasions.weight[direct.subsample.rows])[0, sampled].sum()
    if restricted and max(weighted * _MISMATCH, everyone / _MISMATCH) < size < everyone * _MISMATCH:
        raise InputError(
            f"The sizes add up to {size / weighted:.2g} times the weights of the records that where keeps, "
            "and to about those of all records. For the subpopulation's total, give its own sizes, or leave "
            "sizes out. For everyone's, multiply statistic='mean' by the sizes."
        )


def check_benchmark(occasions: Occasions, direct: float, se: float) -> None:
    """Refuse an outside value that is off by a factor of three, and by more than chance explains."""
    if occasions.options.benchmark != "outside" or not occasions.options.any_method("posterior"):
        return
    given, name = np.nanmedian(occasions.geography.benchmark), occasions.measure.name
    if abs(given - direct) > max(4 * se, 2 * min(abs(given), abs(direct))):
        raise InputError(
            f"The benchmark, {given:.3g}, is far from the survey's own {direct:.3g}. If it is in another "
            f"unit, or of another indicator, correct it. If it is meant, give it under the indicator's name: "
            f"benchmark={{{name!r}: {given:.3g}}}, or a table whose column of numbers is called {name!r}."
        )
