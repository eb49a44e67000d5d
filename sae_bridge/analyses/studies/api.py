"""`study` and `study_grid`."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from sae_bridge.analyses.indicators.keywords import Statistic, Transform, Unknown
from sae_bridge.analyses.mortality.rates.keywords import Risk
from sae_bridge.analyses.studies.country.country import Country
from sae_bridge.analyses.studies.estimators import recorded
from sae_bridge.analyses.studies.keywords import Design, TruthFrom, Unit
from sae_bridge.analyses.studies.notes import note_study
from sae_bridge.analyses.studies.planning import make_plan
from sae_bridge.analyses.studies.results import StudyGrid, StudyResult
from sae_bridge.analyses.studies.running import run
from sae_bridge.analyses.studies.summaries import Summaries
from sae_bridge.errors import InputError
from sae_bridge.notes import collecting, note, noted
from sae_bridge.options.estimators import Slope, VarianceMethod, Weight
from sae_bridge.options.option import Role, several
from sae_bridge.options.table import OPTIONS, public
from sae_bridge.provenance import Call
from sae_bridge.survey.records import Survey

_CELL = ["n_older", "n_newer", "alpha", "psi"]


@public
def study(
    births: Survey | Sequence[Survey] | Country,
    indicator: str | float = "u5mr",
    *,
    n: int | Sequence[int] | None = None,
    draws: int = 1000,
    seed: int = 1,
    methods: Any = None,
    unit: Unit | None = None,
    design: Design | None = None,
    per_cluster: int | None = None,
    truth: TruthFrom = "newer",
    census: bool | None = None,
    statistic: Statistic = "mean",
    per: str | None = None,
    where: str | None = None,
    unknown: Unknown | None = None,
    transform: Transform | None = None,
    predictors: str | Sequence[str] | None = None,
    post_strata: str | None = None,
    risk: Risk | None = None,
    period: int | None = 60,
    variance_method: VarianceMethod = "taylor",
    level: float = 0.95,
    areas: Any = None,
    alpha: Weight = 0.3,
    psi: Weight = 0.4,
    auxiliary_means: Any = None,
    slope: Slope = "overall",
    revisited: bool = False,
    covariates: Any = None,
    neighbours: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
    jobs: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Compare methods over repeated samples: from a census, one or two surveys, or the simulated country.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> summary = sb.study(country, "imr", draws=20, methods=["direct", "composite"]).summary
    """
    arguments = dict(locals())
    lists = {name: [arguments[name]] for name in ("n", "alpha", "psi")}
    return _carry_out(arguments, lists)[0]


@public
def study_grid(
    births: Survey | Sequence[Survey] | Country,
    indicator: str | float = "u5mr",
    *,
    n: int | Iterable[int | Sequence[int]] | None = None,
    alpha: Weight | Iterable[Weight] = 0.3,
    psi: Weight | Iterable[Weight] = 0.4,
    target_rmse: float | None = None,
    target_cv: float | None = None,
    **options: Any,
) -> StudyGrid:
    """A study at every combination of these sample sizes and weights.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> grid = sb.study_grid(country, "imr", n=[500, 1000], draws=20, methods=["direct"])
    """
    targets = {"target_rmse": target_rmse, "target_cv": target_cv}
    lists = {"n": several(n), "alpha": several(alpha), "psi": several(psi)}
    defaults = {name: row.default for name, row in OPTIONS["study"].items()}
    arguments = defaults | options | {"births": births, "indicator": indicator}
    first, table = _carry_out(
        arguments | {name: values[0] for name, values in lists.items() if values}, lists | targets
    )

    ranked = table.assign(size=table["n_older"] + table["n_newer"]).sort_values(
        ["size", "rmse"], kind="stable"
    )
    meets = pd.Series(target_rmse is not None or target_cv is not None, ranked.index)
    for column, target in (("rmse", target_rmse), ("cv_mean", target_cv)):
        if target is not None:
            meets &= ranked[column] <= target
    needed = ranked[meets].drop_duplicates("method")
    if any(targets.values()) and len(
        short := table["method"][~table["method"].isin(needed["method"])].unique()
    ):
        note(f"At no size tried is the target met by {', '.join(short)}.")
    shared = ("surveys", "population", "draws", "seed", "unit", "design", "truth", "exact", "options")
    return StudyGrid(
        **{name: getattr(first, name) for name in shared},
        table=table,
        best=table.loc[ranked.drop_duplicates(["n_older", "n_newer", "method"]).index].reset_index(drop=True),
        needed=table.loc[needed.index].reset_index(drop=True),
        first=first,
        n=tuple(dict.fromkeys(zip(*(table[c] for c in _CELL[2 - len(first.n) : 2]), strict=True))),
        target_rmse=target_rmse,
        target_cv=target_cv,
        notes=tuple(dict.fromkeys([*first.notes, *noted()])),
        call=Call("study_grid", first.call.inputs, {**first.call.options, **lists, **targets}),
    )


def _carry_out(arguments: dict[str, Any], lists: dict[str, Any]) -> tuple[StudyResult, pd.DataFrame]:
    """The study at the first of the listed sizes and weights, and the summary at all of them."""
    running = {
        name: value for name, value in arguments.items() if OPTIONS["study"][name].role is Role.RUNNING
    }
    if running["jobs"] is not None and running["scheduler"] is not None:
        raise InputError("Give jobs to run on this machine, or scheduler to run on a Dask cluster, not both.")
    plan = make_plan(arguments | lists)
    call = Call.of("study", arguments | {"methods": recorded(arguments["methods"])})

    summaries = Summaries.of(plan, run(plan, **running))
    summary, source = summaries.summary(), plan.source
    places = list(summary[: plan.shown].drop_duplicates("method").index)
    shown = tuple(plan.estimators[place].for_result() for place in places)
    with collecting() as findings:
        note_study(summaries, summary)
    result = StudyResult(
        table=summaries.table(places),
        summary=summary.loc[places].drop(columns=_CELL).reset_index(drop=True),
        areas=summaries.areas(),
        n=plan.sizes[0],
        surveys=source.surveys,
        population=tuple(map(len, source.surveys)),
        draws=plan.draws,
        seed=plan.seed,
        unit=source.unit,
        design=source.design,
        truth=source.truth_is,
        exact=source.exact,
        options=source.options,
        notes=(*findings, *noted()),
        call=call,
        _plan=replace(plan, estimators=shown, shown=len(shown), sizes=plan.sizes[:1]),
        _kept=summaries.tally.kept,
    )
    return result, summary
