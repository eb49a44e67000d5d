"""The options of `estimate`, checked against each other and against the surveys."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

from sae_bridge.analyses.indicators.keywords import OPTIONS, OfDistribution
from sae_bridge.analyses.indicators.measure import OutcomeMeasure
from sae_bridge.analyses.indicators.outcome import crossed, with_outcome, with_predictors
from sae_bridge.errors import InputError
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.options import DomainOptions, note_unused, one_or_two, shared_options
from sae_bridge.notes import note
from sae_bridge.options.option import several
from sae_bridge.survey.records import Survey, origin_of, records_of

_OWN = ("outcome", "per", "where", "unknown", "fit_method", "delta")


@dataclass(frozen=True, kw_only=True)
class VariableOptions(DomainOptions):
    """The newest survey is `weighted` if it has weights, and `unclustered` if that is all of its design.

    In `statistic`, a proportion is a mean, and a median a quantile.
    """

    outcome: str
    statistic: str
    q: float | None
    per: str | None
    where: str | None
    unknown: str | None
    transform: str | None
    fit_method: str | None
    delta: float
    predictors: tuple[str, ...]
    weighted: bool
    unclustered: bool


def resolve_options(
    survey: object, given: Mapping[str, Any], name: str | None = None
) -> tuple[list[Survey], VariableOptions]:
    """From the arguments of `estimate` for one outcome. All but that may be left out.

    Returns the surveys with their outcomes, and the options. `name` replaces the outcome's own.
    """
    given = {keyword: row.default for keyword, row in OPTIONS["estimate"].items()} | dict(given)
    by = [] if given["by"] is None else list(dict.fromkeys(several(given["by"])))
    given["by"] = " and ".join(by) or None
    statistic, per = given["statistic"], given["per"]
    if statistic == "ratio" and per is None:
        raise InputError("A ratio needs its denominator. Give per=, a column or an expression.")
    if statistic not in ("mean", "ratio") and per is not None:
        raise InputError(
            f"per= gives a ratio, and so does not go with statistic={statistic!r}. Leave one out."
        )
    surveys = one_or_two(survey, Survey, "read_survey")
    used, shared = shared_options(surveys, given, EVERY_METHOD)
    _check_distribution(given, shared["methods"])
    predictors = _predictors(given, "greg" in shared["methods"])
    texts = {name: given[name] for name in ("outcome", "per", "where") if given[name] is not None}
    others = by if given["post_strata"] is None else [*by, given["post_strata"]]
    summed = (statistic == "total" and given["sizes"] is None) or "horvitz-thompson" in shared["methods"]
    # The newest comes first, as its categories are the ones to estimate.
    read = partial(with_outcome, texts=texts, others=others, unknown=given["unknown"], summed=summed)
    newest = with_predictors(read(used[-1], predictors=predictors), predictors)
    used = [*map(read, used[:-1]), newest]
    if len(by) > 1:
        used = [crossed(each, by, given["by"]) for each in used]
    measure = OutcomeMeasure(used, given["outcome"], per, statistic, given["q"])
    measure.name = name or measure.name
    design, calibrated = used[-1].columns.keys(), given["post_totals"] is not None
    options = VariableOptions(
        weighted=calibrated or bool(design & {"weight", "fpc"}),
        unclustered=not (calibrated or design & {"cluster", "stratum", "fpc", "replicates", "calibration"}),
        measures=(measure,),
        predictors=predictors,
        statistic="quantile"
        if measure.q
        else "ratio"
        if per
        else "mean"
        if statistic == "proportion"
        else statistic,
        q=measure.q,
        transform=_transform(given["transform"], measure, "fay-herriot" in shared["methods"]),
        **{name: given[name] for name in _OWN},
        **shared,
    )
    _checked(options, measure, given)
    return [*surveys[: -len(used)], *used], options


def _check_distribution(given: Mapping[str, Any], methods: tuple[str, ...]) -> None:
    statistic = given["statistic"]
    if (statistic == "quantile") != (given["q"] is not None):
        raise InputError("statistic='quantile' and q=, such as 0.9, go together. Give both or neither.")
    if statistic in get_args(OfDistribution) and methods != ("direct",):
        raise InputError(
            f"statistic={statistic!r} has only method='direct', as the others are made for means. For a "
            "model of the whole distribution, use nested_error with a census."
        )
    if statistic in get_args(OfDistribution) and given["by"] and given["limits"] == "textbook":
        raise InputError(
            f"limits='textbook' has no error for the gaps between groups with statistic={statistic!r}. "
            "Leave out limits, or give each group as where=."
        )


def _predictors(given: Mapping[str, Any], used: bool) -> tuple[str, ...]:
    if not used:
        note_unused(predictors=given["predictors"] is not None, means=given["means"] is not None)
        return ()
    if not given["predictors"] or given["means"] is None:
        raise InputError(
            "method='greg' needs predictors, columns of the survey, and means, a table of their true means "
            "with a row for each area."
        )
    if given["per"] is not None:
        raise InputError("method='greg' gives means and totals. For a ratio, choose another method.")
    if given["statistic"] == "total" and given["sizes"] is None:
        raise InputError("A total by method='greg' is its mean times the area's population. Give sizes.")
    return tuple(dict.fromkeys(several(given["predictors"])))


def _transform(transform: str | None, measure: OutcomeMeasure, used: bool) -> str | None:
    bounded = measure.scale.bounded
    if used and (
        (transform in ("logit", "arcsine") and not bounded) or (transform == "log" and measure.signed)
    ):
        needs = "values of 0 or more" if transform == "log" else "an outcome of 0 and 1"
        raise InputError(f"transform={transform!r} needs {needs}, which {measure.name} is not. Leave it out.")
    return None if transform == "none" else transform or ("logit" if bounded else None)


def _checked(options: VariableOptions, measure: OutcomeMeasure, given: Mapping[str, Any]) -> None:
    if options.threshold is not None and measure.scale.bounded and not 0 < options.threshold < 1:
        raise InputError(f"threshold={options.threshold!r} must be a proportion. For 25%, give 0.25.")
    if measure.ratio and options.any_method("uses_sizes"):
        raise InputError(
            "The methods that divide by sizes give means and totals. For a ratio, choose another."
        )
    note_unused(
        transform=given["transform"] is not None and "fay-herriot" not in options.methods,
        fit_method=options.fit_method is not None and "fay-herriot" not in options.methods,
        delta=options.delta != 1 and "sample-size-dependent" not in options.methods,
    )
    if not measure.as_total:
        return
    if options.threshold is not None:
        note("threshold is ignored: a total has no chance of exceeding, and no rank.")
    if options.variance_method == "jackknife":
        note("A total is linear, so its se_design is by Taylor's formula, which is exact.")
    if given["sizes"] is not None:
        whom = f", so the sizes must count only those where {options.where}" if options.where else ""
        note(f"Each total, of an area or of the whole sample, is its size times its mean{whom}.")
    elif not options.weighted:
        note("There are no weights, so these totals are sums over the records.")


def refuse_relative_weights(survey: Survey) -> None:
    """For a total. A weight that counts people is an inverse probability, and so is at least 1."""
    if "weight" not in survey.columns or not (origin := origin_of(survey)):
        return
    weights = records_of(survey)["weight"]
    weights = weights[weights > 0]
    normalised = origin.programme in ("DHS", "MICS", "IPUMS-DHS") and weights.mean() < 5
    if normalised or (weights.mean() < 2 and weights.min() < 0.999):
        raise InputError(
            f"The weights of {survey.name} average {weights.mean():.2g}, so a total would be the sample's, "
            "and not the population's. Give each area's population as sizes=, or known totals as "
            "post_totals=. To count the records themselves, read the survey with weight=False."
        )
