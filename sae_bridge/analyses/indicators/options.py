"""The options of `estimate`, checked against each other and against the surveys."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sae_bridge.analyses.indicators.measure import Variable, with_outcome
from sae_bridge.errors import InputError
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.options import DomainOptions, one_or_two, shared_options, unused
from sae_bridge.flags import doubt
from sae_bridge.options.variables import ESTIMATE
from sae_bridge.survey.records import Survey, records_of

_OWN = ("outcome", "per", "where", "fit_method", "delta")


@dataclass(frozen=True, kw_only=True)
class VariableOptions(DomainOptions):
    """The newest survey is `weighted` if it has weights, and `unclustered` if that is all of its design."""

    outcome: str
    per: str | None
    where: str | None
    transform: str | None
    fit_method: str | None
    delta: float
    weighted: bool
    unclustered: bool


def resolve_options(
    survey: object, given: Mapping[str, Any]
) -> tuple[list[Survey], VariableOptions, list[str]]:
    """From the arguments of `estimate`, of which all but `outcome` may be left out.

    Returns the surveys with their outcomes, the options, and notes.
    """
    given = {name: row.default for name, row in ESTIMATE.items()} | dict(given)
    statistic, per = given["statistic"], given["per"]
    if statistic == "ratio" and per is None:
        raise InputError("A ratio needs its denominator. Give per=, a column or an expression.")
    if statistic in ("total", "proportion") and per is not None:
        raise InputError(
            f"per= gives a ratio, and so does not go with statistic={statistic!r}. Leave one out."
        )
    notes: list[str] = []
    surveys = one_or_two(survey, Survey, "read_survey")
    used, shared = shared_options(surveys, given, EVERY_METHOD, notes)
    texts = {name: given[name] for name in ("outcome", "per", "where") if given[name] is not None}
    others = [given[name] for name in ("by", "post_strata") if given[name] is not None]
    used = [with_outcome(each, texts, others) for each in used]
    measure = Variable(used, given["outcome"], per, statistic)
    design, calibrated = used[-1].columns.keys(), given["post_totals"] is not None
    options = VariableOptions(
        weighted=calibrated or bool(design & {"weight", "fpc"}),
        unclustered=not (calibrated or design & {"cluster", "stratum", "fpc"}),
        measures=(measure,),
        transform=_transform(given["transform"], measure, "fay-herriot" in shared["methods"]),
        **{name: given[name] for name in _OWN},
        **shared,
    )
    notes += _checked(options, measure, used[-1], given)
    return [*surveys[: -len(used)], *used], options, notes


def _transform(transform: str | None, measure: Variable, used: bool) -> str | None:
    bounded = measure.scale.bounded
    if used and (
        (transform in ("logit", "arcsine") and not bounded) or (transform == "log" and measure.signed)
    ):
        needs = "values of 0 or more" if transform == "log" else "an outcome of 0 and 1"
        raise InputError(f"transform={transform!r} needs {needs}, which {measure.name} is not. Leave it out.")
    return None if transform == "none" else transform or ("logit" if bounded else None)


def _checked(
    options: VariableOptions, measure: Variable, survey: Survey, given: Mapping[str, Any]
) -> list[str]:
    if options.threshold is not None and measure.scale.bounded and not 0 < options.threshold < 1:
        raise InputError(f"threshold={options.threshold!r} must be a proportion. For 25%, give 0.25.")
    if measure.ratio and options.any_method("uses_sizes"):
        raise InputError(
            "The methods that divide by sizes give means and totals. For a ratio, choose another."
        )
    notes = unused(
        transform=given["transform"] is not None and "fay-herriot" not in options.methods,
        fit_method=options.fit_method is not None and "fay-herriot" not in options.methods,
        delta=options.delta != 1 and "sample-size-dependent" not in options.methods,
    )
    if not measure.as_total:
        return notes
    if options.threshold is not None:
        notes.append("threshold is ignored: a total has no chance of exceeding, and no rank.")
    if options.variance_method == "jackknife":
        notes.append("A total is linear, so its se_design is by Taylor's formula, which is exact.")
    if given["sizes"] is not None:
        notes.append(
            "Each total, of an area or of the whole sample, is its size times its mean"
            + f", so the sizes must count only those where {options.where}" * bool(options.where)
            + "."
        )
    elif given["post_totals"] is None and 0.5 < (weight := records_of(survey)["weight"].mean()) < 2:
        text = (
            f"The weights average {weight:.2g}, so these totals are the sample's, and not the population's. "
            "Give each area's population as sizes, or known totals as post_totals."
        )
        notes.append(doubt(text))
    return notes
