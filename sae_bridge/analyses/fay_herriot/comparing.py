"""`compare_fay_herriot`: several formulas for the same direct estimates, ranked by a criterion."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sae_bridge.analyses.fay_herriot.api import fay_herriot
from sae_bridge.analyses.fay_herriot.diagnostics import criteria
from sae_bridge.analyses.fay_herriot.keywords import Criterion, Stepwise
from sae_bridge.analyses.fay_herriot.results import FayHerriotComparison, FayHerriotFit, ranked
from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Source
from sae_bridge.formula import Variable, parse_formula
from sae_bridge.notes import noted
from sae_bridge.options.table import public
from sae_bridge.provenance import Call


@public
def compare_fay_herriot(
    formulas: Iterable[str] | Mapping[str, str],
    data: Source,
    *,
    neighbours: Any = None,
    map_names: Any = None,
    criterion: Criterion = "aic",
    stepwise: Stepwise | None = None,
    **options: Any,
) -> FayHerriotComparison:
    """Fit each formula, and rank the fits. With `neighbours`, each is fitted with and without them.

    With `stepwise`, terms are dropped or added one at a time for as long as the `criterion` falls. Here
    `method` is "ml" by default, as a criterion needs the maximum of the likelihood.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> areas = {"y": [9, 14, 11, 19, 16, 23], "x": [1, 2, 3, 4, 5, 6], "v": [2, 3, 2, 4, 2, 3]}
    >>> best = sb.compare_fay_herriot(["y ~ 1", "y ~ x"], areas, variance="v").best
    """
    named, options = _named(formulas), {"method": "ml"} | options
    if options["method"] == "robust" or options.get("covariate_variance"):
        raise InputError(
            "Robust and measurement-error fits have no likelihood to rank them by. Choose the formula "
            "without them, and then fit it with fay_herriot."
        )
    if stepwise and len(named) > 1:
        raise InputError("stepwise selects among the terms of one formula. Give the largest model alone.")
    neighbours = list(neighbours) if hasattr(neighbours, "__next__") else neighbours
    variants: dict[str, dict[str, Any]] = {"": options | {"map_key": None, "neighbours_in_order": False}}
    if neighbours is not None:
        variants[" spatial"] = options | {"neighbours": neighbours, "map_names": map_names}

    def fit(name: str, formula: str, **keywords: Any) -> FayHerriotFit:
        try:
            return fay_herriot(formula, data, **keywords)
        except InputError as error:
            error.args = (f"Model {name} ({formula}): {error}",)
            raise

    fits, steps = dict[str, FayHerriotFit](), list[int | None]()
    for suffix, keywords in variants.items():
        chosen = named
        if stepwise:
            # The criterion needs no MSE, so the search draws no bootstrap samples.
            quick, (largest,) = keywords | {"mse": "analytic"}, named.values()
            path, rivals = _search(largest, stepwise, criterion, partial(fit, "tried", **quick))
            chosen = _named(path + rivals)
            steps += [*range(len(path)), *(None for _ in rivals)]
        fits |= {name + suffix: fit(name + suffix, formula, **keywords) for name, formula in chosen.items()}
    table = ranked(fits, criterion, steps if stepwise else None)
    # As the last fit recorded them: a matrix has gained its names.
    if isinstance(recorded := [*fits.values()][-1].call.inputs.get("neighbours"), dict):
        neighbours = recorded
    given = {"data": data, "neighbours": neighbours, "map_names": map_names, "formulas": named}
    call = Call.of("compare_fay_herriot", given, {"criterion": criterion, "stepwise": stepwise}, options)
    return FayHerriotComparison(
        table=table, fits=tuple(fits.values()), criterion=criterion, notes=noted(), call=call
    )


def _named(formulas: Any) -> dict[str, str]:
    if isinstance(formulas, str) or not isinstance(formulas, Iterable):
        formulas = [formulas]
    pairs = formulas.items() if isinstance(formulas, Mapping) else enumerate(formulas, 1)
    named = {str(name): formula for name, formula in pairs}
    if not named:
        raise InputError("Give at least one formula, as in ['y ~ x', 'y ~ x + z'].")
    responses = dict.fromkeys(side.label for text in named.values() if (side := parse_formula(text).response))
    if len(responses) > 1:
        raise InputError(
            f"AIC compares models of one outcome, but these have {listing(responses)}. Keep one."
        )
    return named


def _search(
    text: str, direction: str, criterion: str, fit: Callable[[str], FayHerriotFit]
) -> tuple[list[str], list[str]]:
    """The formulas on the way to a local minimum, and the others that are one step from it."""
    formula, scores = parse_formula(text), dict[str, float]()
    response = _as_written(formula.response) if formula.response else ""
    terms = [frozenset(term) for term in formula.terms]

    def written(model: frozenset[frozenset[int]]) -> str:
        parts = [
            ":".join(_as_written(formula.variables[k]) for k in t)
            for t in formula.terms
            if frozenset(t) in model
        ]
        return f"{response} ~ {' + '.join(parts) or 1}{'' if formula.intercept else ' - 1'}"

    def score(model: frozenset[frozenset[int]]) -> float:
        if not model and not formula.intercept:
            return np.inf
        if (name := written(model)) not in scores:
            scores[name] = criteria(fit(name))[criterion]
        return scores[name]

    path = [frozenset(() if direction == "forward" else terms)]
    while True:
        # An interaction enters after its margins, and leaves before them.
        now = path[-1]
        fewer = [now - {t} for t in terms if t in now and not any(t < other for other in now)]
        more = [now | {t} for t in terms if t not in now and all(o in now for o in terms if o < t)]
        near = {"backward": fewer, "forward": more, "both": fewer + more}[direction]
        if not near or score(best := min(near, key=score)) >= score(now) - 1e-8:
            rivals = [written(model) for model in near if model not in path and score(model) < np.inf]
            return [written(model) for model in path if score(model) < np.inf] or [text], rivals
        path.append(best)


def _as_written(variable: Variable) -> str:
    if variable.expression.op != "column":
        return variable.label
    name = variable.label if re.fullmatch(r"[A-Za-z][\w.]*", variable.label) else f"`{variable.label}`"
    reference = (
        "" if variable.reference is None else f", ref={json.dumps(variable.reference, ensure_ascii=False)}"
    )
    return f"factor({name}{reference})" if variable.factor else name
