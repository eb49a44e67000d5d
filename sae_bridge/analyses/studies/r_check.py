"""The checks of `study` and `study_grid`: the truth, the summaries, and one draw replayed from its rows."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from sae_bridge.analyses.mortality.rates import r_check as rates
from sae_bridge.analyses.mortality.rates.options import MortalityOptions
from sae_bridge.analyses.studies.plan import Plan
from sae_bridge.analyses.studies.results import StudyGrid, StudyResult
from sae_bridge.errors import InputError
from sae_bridge.estimators.methods import METHODS
from sae_bridge.families import load
from sae_bridge.rbridge.check import Check, column_claims
from sae_bridge.rbridge.tolerances import ARITHMETIC, COUNT, VARIANCE
from sae_bridge.survey.records import Survey

_LIMITED = ["estimate", "lower", "upper"]
_FIGURES = ("bias", "rmse", "efficiency", "coverage", "width", "bias_share")
_BY_AREA = (*_FIGURES, "mean", "sd", "mse", "cv", "lower", "upper", "bias_mcse", "mse_mcse", "coverage_mcse")
_BY_METHOD = (*_FIGURES, "abs_bias", *(f"{name}_mcse" for name in _FIGURES[:-1]))
_OF_THE_CV = ("cv_mean", "cv_mean_mcse", "cv_min", "cv_q1", "cv_median", "cv_q3", "cv_max")
# Rows of draw, method and area that go to R as text; a million take about ten seconds.
_MOST_ESTIMATES = 5_000_000


def checks(result: StudyResult | StudyGrid) -> list[Check]:
    """A grid is checked at its first size and weights."""
    study = result.first if isinstance(result, StudyGrid) else result
    own = [estimator.name for estimator in study._plan.estimators if estimator.own]
    if len(own) == len(study.summary):
        raise InputError("R cannot run estimators written in Python. Add a built-in method to the study.")
    found = [_summaries(study, own, result.table if isinstance(result, StudyGrid) else None)]
    if not study._plan.source.quantity.of_births:
        found.append(_truth(study))
    return with_replay(found, "draw 1", study._plan, study.n, _built_in(study, 1))


def _built_in(study: StudyResult, draw: int | None) -> pd.DataFrame:
    plan = study._plan
    places = [place for place, estimator in enumerate(plan.estimators) if not estimator.own]
    return plan.only(places).estimates(None if draw is None else draw - 1, ())


def _summaries(study: StudyResult, own: list[str], grid: pd.DataFrame | None) -> Check:
    table, summary = (rows[~rows["method"].isin(own)] for rows in (study.table, study.summary))
    unchecked = [f"{name}, an estimator written in Python." for name in own]
    claims = column_claims(table, ["area", "method"], {"truth": ARITHMETIC})
    if study.draws * len(table) > _MOST_ESTIMATES:
        draws = _built_in(study, 1)
        unchecked.append(f"the summaries. They rest on more than {_MOST_ESTIMATES:,} estimates.")
    else:
        draws = _built_in(study, None)
        unchecked.append("the estimates of the draws after the first. R summarises Python's.")
        figures = dict.fromkeys(_BY_AREA, VARIANCE) | {"estimated": COUNT}
        claims += column_claims(table, ["area", "method"], figures)
        figures = dict.fromkeys(_BY_METHOD, VARIANCE)
        if own or grid is not None:
            unchecked.append("the summaries of the CV. Their areas depend on estimates that R is not given.")
        else:
            figures |= dict.fromkeys(_OF_THE_CV, VARIANCE)
        claims += column_claims(summary, "method", figures, "summary ")
        if grid is not None:
            first = grid[~grid["method"].isin(own)].drop_duplicates("method")
            claims += column_claims(first, "method", figures, "grid ")
    if grid is not None:
        unchecked.append("the grid's other sizes and weights, and the rows chosen from them.")

    areas = study.areas.filter(["area", "region", "summarised"])
    tables, settled, measure = {"draws": draws[_LIMITED]}, study.options, study._measure
    options: dict[str, Any] = {"level": settled.level}
    if study.surveys and isinstance(settled, MortalityOptions):
        tables["children"] = rates.children_table(study._plan.source.surveys)  # type: ignore[arg-type]
        tables["indicators"] = pd.DataFrame(map(asdict, settled.indicators))
        options = rates.plain_options(settled) | {"variance_method": "taylor", "truth": study.truth}
    else:
        areas["known_truth"], claims = study.areas["truth"], claims[1:]
    if not study.surveys:
        unchecked.append("the simulated country's true rates, which R takes as given.")
    options |= {"built_in": draws["method"].unique(), "shown": summary["method"], "signed": measure.signed}
    options["bounded"] = measure.scale.bounded and not measure.as_total
    tables |= rates.area_tables(areas, None, None)
    return Check(
        name="study", script="study.R", tables=tables, options=options, claims=claims, unchecked=unchecked
    )


def _truth(study: StudyResult) -> Check:
    method, source = "s1-direct" if study.truth == "pooled" else "direct", study._plan.source
    keywords = study.sample(1).keywords | {"method": method, "population": None}
    truth = study.areas[["area", "truth"]].rename(columns={"truth": "estimate"}).assign(method=method)
    return replayed("truth", source.quantity.function, study.surveys, keywords, truth)


def with_replay(
    found: list[Check], name: str, plan: Plan, n: tuple[int, ...], first: pd.DataFrame
) -> list[Check]:
    """These checks, and that of the first draw's estimates by the design-based methods."""
    surveys, keywords = plan.sample(0, n)
    keywords["method"] = [e.name for e in plan.estimators if not e.function and not METHODS[e.name].modelled]
    left = [e.name for e in plan.estimators if not e.own and e.name not in keywords["method"]]
    unchecked = [f"the estimates of {', '.join(left)} in {name}. Check such a fit by itself."] * bool(left)
    try:
        if keywords["method"]:
            found = [*found, replayed(name, plan.source.quantity.function, surveys, keywords, first)]
    except InputError as error:
        unchecked.append(f"the estimates of {name}. {error}")
    return [replace(found[0], unchecked=[*found[0].unchecked, *unchecked]), *found[1:]]


def replayed(
    name: str, function: Any, surveys: Sequence[Survey], keywords: dict[str, Any], ours: pd.DataFrame
) -> Check:
    """`mortality` or `estimate` only gathers the inputs. The numbers compared are `ours`."""
    result = function(surveys, **keywords)
    columns = [column for column in _LIMITED if column in ours]
    table = result.table.drop(columns=columns).merge(ours[["area", "method", *columns]], how="left")
    check = load(result._family.rcheck).checks(replace(result, table=table))[0]
    claims = [claim for claim in check.claims if claim.quantity in (*columns, "indirect estimate")]
    return replace(check, name=name, claims=claims, unchecked=(), headlines=())
