"""The built-in methods that are given each drawn survey, as a user's function is, and what they need."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.keywords import Method
from sae_bridge.analyses.indicators.api import estimate
from sae_bridge.analyses.unit_level.api import nested_error
from sae_bridge.errors import AnalysisWarning, InputError, counted
from sae_bridge.estimators.inputs.population import class_codes
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.files.tables import Table
from sae_bridge.notes import collecting
from sae_bridge.survey.answers import as_numbers
from sae_bridge.survey.records import Survey, records_of

NESTED_ERROR = "nested-error"
_SIZED = [name for name, method in EVERY_METHOD.items() if method.uses_sizes]
BY_CLASS = [name for name in _SIZED if EVERY_METHOD[name].uses_classes]
# These need each area's population, and give no ratio.
FOR_MEANS = (*_SIZED, NESTED_ERROR)


def _newest(surveys: Any) -> Survey:
    return surveys[-1] if isinstance(surveys, tuple) else surveys


def _by_estimate(surveys: Any, **keywords: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        return estimate(_newest(surveys), **keywords)


def _nested_error(surveys: Any) -> pd.DataFrame:
    """The columns are renamed, as an outcome may be an expression. Its limits need no bootstrap."""
    survey = _newest(surveys)
    context, records = survey.context, records_of(survey)
    terms = {name: f"x{place}" for place, name in enumerate(context["predictors"])}
    means, size = context["means"], context["size"]
    data = (
        _numbers(survey, list(terms)).rename(columns=terms).assign(y=records["outcome"], area=records["area"])
    )
    known = means[list(terms)].rename(columns=terms).assign(area=means.iloc[:, 0], size=means[size])
    formula = f"y ~ {' + '.join(terms.values()) or 1}"
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        fit = nested_error(
            formula, data, area="area", means=known, size="size", draws=0, level=context["level"]
        )
    table = fit.table.set_index("area")[["estimate", "lower", "upper"]]
    return table.mul(context["sizes"], axis=0) if context["statistic"] == "total" else table


_fay_herriot = partial(_by_estimate, method="fay-herriot")
MODELS = {
    "fay-herriot": _fay_herriot,
    "fay-herriot-independent": partial(_fay_herriot, fit_method="reml", neighbours=None),
    "fay-herriot-reml": partial(_fay_herriot, fit_method="reml"),
    "fay-herriot-ml": partial(_fay_herriot, fit_method="ml"),
    # Only REML and ML fit the spatial model.
    **{
        f"fay-herriot-{name}": partial(_fay_herriot, fit_method=name, neighbours=None)
        for name in get_args(Method)
        if name not in ("reml", "ml")
    },
    **{name: partial(_by_estimate, method=name) for name in _SIZED},
    NESTED_ERROR: _nested_error,
}


def _numbers(survey: Survey, names: Sequence[str], role: str = "") -> pd.DataFrame:
    table = Table(survey.covariates, survey.name)
    return pd.DataFrame({name: as_numbers(table, name, role) for name in names}, table.frame.index)


def area_means(survey: Survey, names: Sequence[str]) -> pd.DataFrame:
    """Each area's weighted means over the records that count, indexed by area."""
    records = records_of(survey)
    values, weight = _numbers(survey, names), records["weight"] * records["outcome"].notna()
    by_area = {"by": records["area"], "observed": False}
    totals = values.mul(weight, axis=0).groupby(**by_area).sum()
    means = totals / values.notna().mul(weight, axis=0).groupby(**by_area).sum()
    return means.set_axis(means.index.astype(object)).fillna(means.mean())


@collecting()
def check_predictors(survey: Survey, names: Sequence[str], outcome: str) -> None:
    counts = records_of(survey)["outcome"].notna()
    for name, values in _numbers(survey, names, "predictor")[counts].items():
        if str(name).casefold() == outcome.casefold():
            raise InputError(f"{name} is the variable under study, so it cannot be one of the predictors.")
        if gaps := int(values.isna().sum()):
            raise InputError(
                f"The predictor {name} is missing for {counted(gaps, 'record')} of {survey.name}. Fill it "
                "in, or leave those out with where=."
            )


@collecting()
def known_of(census: Survey, areas: pd.Series, predictors: list[str], classes: str | None) -> dict[str, Any]:
    """What a census tells the nested-error model, and the methods that use post-strata."""
    records, columns = records_of(census), census.covariates
    numeric = [str(name) for name in columns.select_dtypes(["number", "bool"]).dropna(axis=1)]
    key = census.columns.get("area", "area")
    means = area_means(census, [name for name in dict.fromkeys([*predictors, *numeric]) if name != key])
    size = next(name for name in ("N" * count for count in range(1, len(columns.T) + 3)) if name not in means)
    means[size] = np.bincount(records["area"].cat.codes, minlength=len(means))
    found = {
        "means": means[means[size] > 0].rename_axis(key).reset_index(),
        "size": size,
        "predictors": predictors,
    }
    if classes is None:
        return found
    codes, labels = class_codes(classes, census, np.ones(len(census), bool))
    sizes = np.zeros((len(areas), len(labels)))
    np.add.at(sizes, (pd.Index(areas).get_indexer(records["area"]), codes), records["weight"])
    own = {"post_strata": classes, "sizes": pd.DataFrame(sizes, pd.Index(areas), labels).reset_index()}
    return found | {"for_method": dict.fromkeys(BY_CLASS, own)}
