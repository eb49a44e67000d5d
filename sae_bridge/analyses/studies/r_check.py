"""The checks of `study` and `study_grid`: the truth, and one draw replayed from its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from sae_bridge.analyses.studies.plan import Plan
from sae_bridge.analyses.studies.results import StudyGrid, StudyResult
from sae_bridge.errors import InputError
from sae_bridge.estimators.methods import METHODS
from sae_bridge.rbridge.bridge import checks_of
from sae_bridge.rbridge.check import NO_PACKAGE, Check, Headline
from sae_bridge.survey.records import Survey


def checks(result: StudyResult | StudyGrid) -> list[Check]:
    """A grid is checked at its first size and weights."""
    study = result.first if isinstance(result, StudyGrid) else result
    plan = study._plan
    built_in = [place for place, estimator in enumerate(plan.estimators) if not estimator.own]
    if not built_in:
        raise InputError("R cannot run estimators written in Python. Add a built-in method to the study.")
    unchecked = [f"the summaries over the draws. {NO_PACKAGE}", "the estimates of the draws after the first."]
    if not study.surveys:
        unchecked.append("the simulated country's true rates.")
    return with_replay(
        [_truth(study)] if study.surveys else [],
        "draw 1",
        plan,
        study.n,
        plan.only(built_in).estimates(0, ()),
        unchecked,
        Headline("methods' bias, error and coverage", len(study.summary)),
    )


def _truth(study: StudyResult) -> Check:
    method, source = "s1-direct" if study.truth == "pooled" else "direct", study._plan.source
    keywords = study.sample(1).keywords | {"method": method, "population": None}
    truth = study.areas[["area", "truth"]].rename(columns={"truth": "estimate"}).assign(method=method)
    return replayed("truth", source.quantity.function, study.surveys, keywords, truth)


def with_replay(
    found: list[Check],
    name: str,
    plan: Plan,
    n: tuple[int, ...],
    first: pd.DataFrame,
    unchecked: list[str],
    headline: Headline,
) -> list[Check]:
    """These checks, and that of the first draw's estimates by the design-based methods."""
    surveys, keywords = plan.sample(0, n)
    keywords["method"] = [e.name for e in plan.estimators if not e.function and not METHODS[e.name].modelled]
    unchecked = [
        *unchecked,
        *(f"{e.name}, an estimator written in Python." for e in plan.estimators if e.own),
    ]
    if left := [e.name for e in plan.estimators if not e.own and e.name not in keywords["method"]]:
        unchecked.append(f"the estimates of {', '.join(left)} in {name}. Check such a fit by itself.")
    try:
        if keywords["method"]:
            found = [*found, replayed(name, plan.source.quantity.function, surveys, keywords, first)]
    except InputError as error:
        unchecked.append(f"the estimates of {name}. {error}")
    opening, *rest = found or [Check()]
    return [replace(opening, unchecked=unchecked, headlines=[headline]), *rest]


def replayed(
    name: str, function: Any, surveys: Sequence[Survey], keywords: dict[str, Any], ours: pd.DataFrame
) -> Check:
    """`mortality` or `estimate` only gathers the inputs. The numbers compared are `ours`."""
    result = function(surveys, **keywords)
    columns = [column for column in ("estimate", "lower", "upper") if column in ours]
    ours = ours[["area", "method", *columns]].astype({"area": str})
    table = result.table.astype({"area": str}).drop(columns=columns).merge(ours, how="left")
    check = checks_of(replace(result, table=table))[0]
    claims = [claim for claim in check.claims if claim.quantity in (*columns, "indirect estimate")]
    return replace(check, name=name, claims=claims, unchecked=(), headlines=())
