"""`nested_error`: from a survey's records and the population's covariates to estimates by area."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from sae_bridge.analyses.unit_level.estimates import Workings, checked_model
from sae_bridge.analyses.unit_level.keywords import Indicator, Method, Transform
from sae_bridge.analyses.unit_level.population import from_census, from_means
from sae_bridge.analyses.unit_level.results import NestedErrorFit
from sae_bridge.analyses.unit_level.sample import Sample, read_sample
from sae_bridge.errors import InputError, counted
from sae_bridge.files.tables import Source
from sae_bridge.formula import parse_formula
from sae_bridge.notes import note, noted
from sae_bridge.numeric.arrays import Floats
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.survey.records import Survey

_FEW_DRAWS = 50
# A line that lies this many times beyond every outcome is taken to be in another unit.
_OTHER_UNIT = 3


@public
def nested_error(
    formula: str,
    data: Source | Survey,
    *,
    area: str | None = None,
    means: Source | None = None,
    size: str | None = None,
    census: Source | None = None,
    census_excludes_sample: bool = False,
    indicator: Indicator | Callable[[Floats], float] = "mean",
    line: float | None = None,
    transform: Transform | None = None,
    shift: float = 0,
    power: float | None = None,
    method: Method = "reml",
    draws: int = 200,
    simulations: int = 200,
    seed: int = 1,
    level: float = 0.95,
    missing: Mapping[str, Any] | None = None,
) -> NestedErrorFit:
    """Each area's mean or poverty, from a model of survey records.

    The population is given as `means` or as a `census`, under the data's column names. A census allows a
    `transform` and any `indicator`. Survey weights are ignored.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> people = {"area": list("aaabbbccc"), "x": [1, 2, 3] * 3, "y": [2, 4, 5, 4, 5, 8, 1, 2, 5]}
    >>> means = {"area": ["a", "b", "c"], "x": [2.1, 1.9, 2.4], "N": [90, 120, 60]}
    >>> table = sb.nested_error("y ~ x", people, area="area", means=means, size="N").table
    """
    given = dict(locals())
    _settle(given)
    # `size` is a column of the means alone.
    in_data = {name: codes for name, codes in (missing or {}).items() if name != size}
    sample = read_sample(parse_formula(formula), data, area, in_data)
    model = checked_model(sample, method)
    _check_outcome(sample, line, transform, shift)
    if means is not None:
        population = from_means(means, size, sample, missing)
    else:
        population = from_census(given["census"], census_excludes_sample, sample)
    work = Workings.of(sample, population, model, given)
    # The call never saves records, and a copy of a census would double the memory.
    given |= {name: given[name][:0] for name in ("data", "census") if isinstance(given[name], pd.DataFrame)}
    call = Call.of("nested_error", given)
    return NestedErrorFit(**work.fields(call.options), notes=noted(), call=call)


def _settle(given: dict[str, Any]) -> None:
    """Refuse options that do not fit together. Ignoring one would answer another question than was asked."""
    indicator, line, transform, shift, power = (
        given[name] for name in ("indicator", "line", "transform", "shift", "power")
    )
    census, poverty = given["census"] is not None, indicator in ("poverty-rate", "poverty-gap")
    if census == (given["means"] is not None):
        raise InputError(
            "Give the population's covariates once: as means=, with a row for each area, or as census=, with "
            "a row for each unit."
        )
    if not census and (transform or indicator != "mean"):
        raise InputError(
            "A transform, or any indicator but the mean, depends on each unit's covariates. Give census= in "
            "place of means=."
        )
    for faulty, message in (
        (census and given["size"], "size= is a column of means=. The units of a census are its rows."),
        (given["census_excludes_sample"] and not census, "census_excludes_sample needs census=."),
        (poverty and line is None, f"The {indicator} needs line=, the poverty line in the outcome's unit."),
        (line is not None and not poverty, "line= is for indicator='poverty-rate' or 'poverty-gap'."),
        (indicator == "poverty-gap" and (line or 0) <= 0, "The poverty gap needs a line= above 0."),
        (transform and line is not None and line + shift <= 0, "line= plus shift= must be above 0."),
        (shift and not transform, "shift= is added before a transform. Give transform= too."),
        (power is not None and transform != "box-cox", "power= is for transform='box-cox'."),
        (indicator == "mean" and (power or 0) < 0, "Under a power= below 0, the model's mean is infinite."),
    ):
        if faulty:
            raise InputError(message)
    if 0 < given["draws"] < _FEW_DRAWS:
        note(f"With {counted(given['draws'], 'bootstrap sample')}, the MSE is rough. Use 200 or more.")


def _check_outcome(sample: Sample, line: float | None, transform: str | None, shift: float) -> None:
    if line is not None and not sample.y.min() < line <= sample.y.max():
        side = "No" if line <= sample.y.min() else "Every"
        said = f"{side} sampled {sample.outcome} is below the line of {line:g}."
        if not sample.y.min() / _OTHER_UNIT < line < sample.y.max() * _OTHER_UNIT:
            raise InputError(
                f"{said} They run from {sample.y.min():g} to {sample.y.max():g}. Either the line is in "
                "another unit, or the sample says nothing of it. Give line= in the outcome's own unit."
            )
        note(said)
    if transform and (low := int((sample.y + shift <= 0).sum())):
        raise InputError(
            f"{sample.outcome}{' plus the shift' if shift else ''} is 0 or less in {counted(low, 'record')}, "
            f"which cannot be transformed. Give a shift= above {0 - sample.y.min():.10g}."
        )
