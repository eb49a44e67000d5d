"""The methods of a study: those run on arrays, the models that are given each sample, and the user's own."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, product
from typing import Any, get_args

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.keywords import Method
from sae_bridge.analyses.indicators.api import estimate
from sae_bridge.analyses.unit_level.api import nested_error
from sae_bridge.areas.keyed import Areas
from sae_bridge.errors import AnalysisWarning, InputError, check_choice, counted, listing
from sae_bridge.estimators.inputs.population import class_codes
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.options import note_unused
from sae_bridge.files.tables import Table, label
from sae_bridge.notes import collecting, note, retract
from sae_bridge.numeric.arrays import Floats
from sae_bridge.options.estimators import Weight
from sae_bridge.options.option import as_pandas
from sae_bridge.survey.answers import as_numbers
from sae_bridge.survey.records import Survey, records_of

BASELINE = "direct"
_FORMS = (
    "a Series or dict by area, or a DataFrame with the columns area and estimate, "
    "and lower and upper if it has limits"
)

Function = Callable[[Any], Any]
NESTED_ERROR = "nested-error"
_SIZED = [name for name, method in EVERY_METHOD.items() if method.uses_sizes]
BY_CLASS = [name for name in _SIZED if EVERY_METHOD[name].uses_classes]
# These need each area's population, and give no ratio.
FOR_MEANS = (*_SIZED, NESTED_ERROR)


@dataclass(frozen=True)
class Own:
    """A function of the user's. A result's `local` one is left out of a pickle, as a lambda must be."""

    function: Function | None
    local: bool = False

    def __call__(self, surveys: Any) -> Any:
        assert self.function is not None
        return self.function(surveys)

    def __reduce__(self) -> tuple[Any, ...]:
        return Own, (None if self.local else self.function,)


@dataclass(frozen=True)
class Estimator:
    """A weight is None where the method does not use it. One with a `function` is given the drawn surveys."""

    name: str
    alpha: Weight | None = None
    psi: Weight | None = None
    function: Function | None = None

    @property
    def own(self) -> bool:
        return isinstance(self.function, Own)

    @property
    def lost(self) -> bool:
        """Whether it is the user's own, and was left out of a pickle."""
        return isinstance(self.function, Own) and self.function.function is None

    @property
    def weights(self) -> dict[str, Any]:
        return {name: weight for name in ("alpha", "psi") if (weight := getattr(self, name)) is not None}

    def for_result(self) -> "Estimator":
        own = self.function
        return replace(self, function=replace(own, local=True)) if isinstance(own, Own) else self


def chosen_methods(
    methods: Any,
    known: Mapping[str, Function | None],
    defaults: list[str],
    surveys: Sequence[Survey],
    *,
    with_x: bool = True,
) -> dict[str, Function | None]:
    """Each method's name, with its function if it has one. `with_x`: the auxiliary's means are known."""
    if methods is None:
        return {name: known[name] for name in _allowed(defaults, surveys, with_x)}
    single = isinstance(methods, str | Mapping) or not isinstance(methods, Iterable)
    chosen: dict[str, Function | None] = {}
    for item in [methods] if single else methods:
        if isinstance(item, Mapping):
            pairs = list(item.items())
        elif callable(item):
            stem = getattr(item, "__name__", "")
            stem = stem if stem.isidentifier() else "own"
            names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
            pairs = [(next(name for name in names if name not in (*chosen, *known)), item)]
        else:
            pairs = [(item, item)]
        for name, method in pairs:
            if isinstance(item, Mapping) and not (isinstance(method, str) and method == name):
                _check_own(name, method, {**chosen, **known})
                chosen[name] = Own(method)
            elif callable(method):
                chosen[name] = Own(method)
            else:
                check_choice("method", name, known)
                chosen[name] = known[name]
    if not chosen:
        raise InputError("Give at least one method, or leave methods out for all that the data allow.")
    return chosen


def _check_own(name: object, function: object, chosen: Mapping[str, Any]) -> None:
    if not (isinstance(name, str) and name.strip() and callable(function)):
        raise InputError(
            f"A dict in methods gives a name to each function of your own, unlike the entry {name!r}. "
            "List built-in methods beside it: methods=['direct', {'mine': function}]."
        )
    if name in chosen:
        raise InputError(f"There is already a method called {name!r}. Give your function another name.")


def _allowed(names: list[str], surveys: Sequence[Survey], with_x: bool) -> list[str]:
    two = len(surveys) == 2
    auxiliary = with_x and all("auxiliary" in survey.columns for survey in surveys)
    if two and not auxiliary:
        note(
            "The regression and ratio methods are left out: they need auxiliary= (--auxiliary) in both "
            f"surveys{'' if with_x else ', and auxiliary_means'}."
        )
    traits = {name: EVERY_METHOD.get(name, EVERY_METHOD[BASELINE]) for name in names}
    return [name for name, m in traits.items() if two >= m.two_occasions and auxiliary >= m.uses_auxiliary]


def note_method(
    methods: Mapping[str, Function | None], alphas: Sequence[Weight], psis: Sequence[Weight]
) -> None:
    """Say which weights are in use. No option is called ignored that a function may read."""
    if any(methods.values()):
        readable = "alpha psi slope auxiliary_means covariates neighbours transform sizes"
        with collecting() as idle:
            note_unused(**dict.fromkeys(readable.split(), True))
        retract(lambda text: text in idle)
    for name, weights, trait in (("α", alphas, "uses_alpha"), ("ψ", psis, "composite")):
        if len(weights) == 1 and any(getattr(EVERY_METHOD.get(method), trait, False) for method in methods):
            note(f"The weight {name} is {weights[0]}.")


def recorded(methods: Any) -> Any:
    """The argument with a stand-in for each function, so that a result pickles even with lambdas."""
    if isinstance(methods, Mapping):
        return {name: recorded(method) for name, method in methods.items()}
    if isinstance(methods, list):
        return [recorded(method) for method in methods]
    return _not_kept if callable(methods) else methods


def _not_kept(_: object) -> None:
    raise InputError("A result does not keep your function. Give it again in methods.")


def at_weights(
    methods: Mapping[str, Function | None], alphas: Sequence[Weight], psis: Sequence[Weight]
) -> tuple[Estimator, ...]:
    """Each method once for every pair of the weights that it uses."""
    estimators = []
    for name, function in methods.items():
        method = None if function else EVERY_METHOD[name]
        own_alphas: Sequence[Weight | None] = alphas if method and method.uses_alpha else [None]
        own_psis: Sequence[Weight | None] = psis if method and method.composite else [None]
        estimators += [Estimator(name, *weights, function) for weights in product(own_alphas, own_psis)]
    return tuple(estimators)


def read_answer(answer: Any, name: str, areas: pd.Index) -> Floats:
    """What a user's function returned, as [estimate, lower, upper] by area. An area left out is missing."""
    table = as_pandas(answer, f"the answer of {name!r}")
    if not isinstance(table, pd.DataFrame | pd.Series):
        table = getattr(table, "table", table)
    if isinstance(table, Mapping | pd.Series):
        table = pd.Series(table, dtype=object).to_frame("estimate")
    if not isinstance(table, pd.DataFrame) or "estimate" not in table:
        found = "no column 'estimate'" if isinstance(table, pd.DataFrame) else f"a {type(answer).__name__}"
        raise InputError(f"The method {name!r} returned {found}. It must return {_FORMS}.")
    if ("lower" in table) != ("upper" in table):
        raise InputError(f"The method {name!r} returned only one limit. Give lower and upper, or neither.")
    names = [area if area in areas else label(area) for area in table.get("area", table.index)]
    rows = areas.get_indexer(names)
    # The reader of tables by area is slow for each draw, so it gets only names that do not match exactly.
    if (rows < 0).any() or len(set(names)) < len(names):
        given = Table(table.reset_index(drop=True).assign(area=names), f"the answer of {name!r}")
        table = Areas(list(areas)).align(given, name, needed=(), extra="refuse").table.frame
        rows = np.arange(len(areas))
    try:
        numbers = table.reindex(columns=["estimate", "lower", "upper"]).astype("Float64")
    except (TypeError, ValueError):
        raise InputError(
            f"The method {name!r} returned values that are not numbers. It must return {_FORMS}."
        ) from None
    values = np.full((3, len(areas)), np.nan)
    values[:, rows] = numbers.to_numpy(float, na_value=np.nan).T
    if (values[1] > values[2]).any():
        raise InputError(
            f"The method {name!r} returned a lower limit above the upper in "
            f"{listing(areas[values[1] > values[2]])}. Swap them."
        )
    return values


def check_scale(estimates: Floats, name: str, per: float) -> None:
    """An unclipped estimator may pass 1 now and then, but not in most areas."""
    positive = estimates[np.isfinite(estimates) & (estimates > 0)]
    if len(positive) and np.median(positive) > 2:
        per = max(per, 100)
        raise InputError(
            f"The method {name!r} returned rates such as {np.median(positive):g}. "
            f"It must return probabilities: if they are per {per:,g}, divide by {per:,g}."
        )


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
            formula,
            data,
            area="area",
            means=known,
            size="size",
            missing={"size": []},
            draws=0,
            level=context["level"],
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
