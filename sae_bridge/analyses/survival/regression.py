"""`survival_model`: from keywords to a checked model, and from its estimates to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.outcomes import EventValue
from sae_bridge.analyses.survival.cohort import Cohort, build_cohort
from sae_bridge.analyses.survival.cohort.model_matrix import ModelMatrix
from sae_bridge.analyses.survival.cohort.records import DESIGN, PERIOD
from sae_bridge.analyses.survival.cox.partial_likelihood import PartialLikelihood
from sae_bridge.analyses.survival.estimate import Estimate, Specification, estimate
from sae_bridge.analyses.survival.fit import SurvivalFit
from sae_bridge.analyses.survival.inference.tables import parameter_table, ratio_table, term_tests
from sae_bridge.analyses.survival.inference.wald import note_small_sample
from sae_bridge.analyses.survival.kaplan_meier import KaplanMeier, note_late_entry, roughly
from sae_bridge.analyses.survival.keywords import Metric, Model, Ties
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.errors import ConvergenceError, InputError, counted, listing
from sae_bridge.formula import refuse_collinear
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.grouped import sum_by
from sae_bridge.numeric.newton import invert
from sae_bridge.options.table import public
from sae_bridge.provenance import Call

_FEW_DEATHS = 5
_LEAST_DESIGN_EFFECT = 0.25


@public
def survival_model(
    formula: str,
    data: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: EventValue | None = None,
    missing: Mapping[str, Any] | None = None,
    model: Model = "cox",
    ties: Ties = "efron",
    metric: Metric | None = None,
    entry: str | None = None,
    weight: str | bool | None = None,
    cluster: str | bool | None = None,
    stratum: str | Sequence[str] | bool | None = None,
    frequency: str | None = None,
    baseline_by: str | None = None,
    frailty: str | None = None,
    resolution: float | None = None,
    midpoints: bool = False,
    cuts: Sequence[float] | None = None,
    period: float | None = PERIOD,
    max_age: float | str | None = "auto",
    level: float = 0.95,
) -> SurvivalFit:
    """Fit one survival regression, with design-based errors where there are weights, clusters or strata.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> ratios = sb.survival_model("b4 + v025", births, model="weibull").table
    """
    options = dict(locals())
    used = applicable(options, [model])
    cohort = build_cohort(formula, data, used)
    if used["frailty"] is not None and cohort.has_design:
        design = [name for name in DESIGN if name in cohort.records.columns]
        note(
            f"A frailty model is not design-based, so these were ignored: {listing(design)}. Its estimates "
            "are unweighted. For a weighted fit, use `cluster` in place of `frailty`."
        )
        cohort = cohort.without_design()
    matrix = ModelMatrix.of(cohort, merge=used["frailty"] is None)
    fit = fit_model(matrix, model, used, Call.of("survival_model", options))
    note(*cohort.notes)
    cohort.note_design()
    note(*fit.notes)
    return replace(fit, notes=noted())


def applicable(options: Mapping[str, Any], models: Sequence[str]) -> dict[str, Any]:
    """The options, less those that none of the models uses, and a note of them."""
    used = dict(options)
    for owner, model in MODELS.items():
        given = [name for name, default in model.options.items() if options.get(name, default) != default]
        if given and owner not in models:
            note(f"Only the {owner} model uses {listing(given)}, so that was ignored.")
            used |= model.options
    if used["midpoints"] and list(models) == ["cox"]:
        note("Cox's model uses completed units, so midpoints was ignored.")
        used["midpoints"] = False
    return used


@collecting()
def fit_model(matrix: ModelMatrix, name: str, options: Mapping[str, Any], call: Call) -> SurvivalFit:
    """One model, with only the notes that are its own."""
    model = _specify(matrix, name, options)
    fit, fitter = estimate(matrix, model), None
    if fit.suits_lifelines:
        try:
            fit, fitter, remarks = fit.through_lifelines()
            note(*remarks)
        except ConvergenceError as error:
            note(f"{error} The estimates are those of Newton's method, whose maximum is verified.")
    _cautions(fit)
    return _result(fit, fitter, call)


def _specify(matrix: ModelMatrix, name: str, options: Mapping[str, Any]) -> Specification:
    cohort, level = matrix.cohort, options["level"]
    metric = options.get("metric") or MODELS[name].metrics[0]
    if metric not in MODELS[name].metrics:
        others = [other for other, model in MODELS.items() if metric in model.metrics]
        raise InputError(
            f"The {name} model has no {metric} ratios. Leave out `metric`, or choose one of: "
            f"{', '.join(others)}."
        )
    if name == "cox":
        _check_cox(matrix)
        return Specification(
            name, metric, level, options["ties"], frailty="frailty" in cohort.records.columns
        )
    people = cohort.people
    if (instant := people.upper == 0).any():
        raise InputError(
            "A parametric model cannot take a death at exactly time 0, as in "
            f"{cohort.records.numbered(cohort.used[instant])}. If the times are completed units, give "
            "resolution=1: a death at 0 then lies in [0, 1)."
        )
    if not cohort.records.unit and not (people.time[people.event] % 1).any():
        note("The times are whole numbers, taken as exact. If they are completed units, give resolution=1.")
    cuts: tuple[float, ...] = ()
    if name == "piecewise":
        cuts = cohort.cuts if options["cuts"] is None else _checked_cuts(cohort, options["cuts"])
        note(f"The hazard is constant between the cuts at {listing((f'{c:g}' for c in (0, *cuts)), 20)}.")
    return Specification(name, metric, level, cuts=cuts)


def _check_cox(matrix: ModelMatrix) -> None:
    spells, cohort = matrix.spells, matrix.cohort
    if not (spells.event & ((spells.entry < spells.time) | (spells.entry == 0))).any():
        raise InputError("Every death is at its own time of entry, so nobody was at risk. Check `entry`.")
    if spells.baseline.any():
        sizes = np.bincount(spells.baseline)[:, None]
        within = spells.x - (sum_by(spells.baseline, spells.x, len(sizes)) / sizes)[spells.baseline]
        where = f" within each {cohort.records.columns['baseline_by']}"
        refuse_collinear(np.where(abs(within) < 1e-10, 0, within), matrix.coding.names, where=where)
    if "frailty" in cohort.records.columns and len(cohort.groups("frailty").categories) < 2:
        raise InputError(
            f"frailty={cohort.records.columns['frailty']!r} has one group. Name the mother or cluster."
        )


def _checked_cuts(cohort: Cohort, given: Any) -> tuple[float, ...]:
    try:
        cuts = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    cuts = cuts[1:] if len(cuts) and cuts[0] == 0 else cuts
    if not (np.isfinite(cuts) & (np.diff(np.r_[0, cuts]) > 0)).all():
        raise InputError(f"cuts={given!r:.60} must be rising times above 0, such as [1, 12, 24].")
    people, edges = cohort.people, np.r_[0, cuts, np.inf]
    deaths = np.bincount(np.searchsorted(cuts, people.lower[people.event], "right"), minlength=len(cuts) + 1)
    if not deaths.all():
        empty = [f"[{edges[k]:g}, {edges[k + 1]:g})" for k in np.flatnonzero(deaths == 0)]
        raise InputError(
            f"There are no deaths in the band {listing(empty)}, so it has no hazard. Use fewer cuts."
        )
    return tuple(cuts.tolist())


def _cautions(fit: Estimate) -> None:
    spells, deaths = fit.matrix.spells, fit.matrix.cohort.deaths
    if deaths < _FEW_DEATHS * fit.df:
        note(
            f"There are only {counted(deaths, 'death')} for {counted(fit.df, 'parameter')}, so the limits "
            "and p-values are rough."
        )
    # A cluster's own residuals sum to 0 in a term that it alone carries, so the sandwich misses them.
    effects = (np.diag(fit.covariance) / np.diag(invert(fit.point.information)))[fit.slopes]
    if shrunk := list(compress(fit.matrix.coding.names, effects < _LEAST_DESIGN_EFFECT)):
        note(
            f"The design-based standard error of {listing(shrunk)} is under half the model-based one. It is "
            "probably too small, as happens when a term rests on very few clusters or deaths. Merge rare "
            "categories."
        )
    if (uncounted := deaths - _deaths_counted(fit)) > 0:
        note(f"Cox's model leaves out {counted(uncounted, 'death')} in the very unit of entry.")
    if fit.frailty is not None and not fit.frailty.variance:
        note("The frailty variance is estimated as 0, so the fit is that of the plain Cox model.")
    if fit.model.name == "cox" and spells.entry.any() and not spells.baseline.any():
        # No warning, as the ratios are sound.
        note_late_entry({"": KaplanMeier(spells)}, "Predicted survival")
    if spells.entry.all():
        note(
            f"Nobody is followed before about time {roughly(spells.entry.min()):g}, so predicted survival "
            + ("is conditional on reaching it." if fit.model.name == "cox" else "extrapolates back to 0.")
        )


def _deaths_counted(fit: Estimate) -> int:
    if isinstance(fit.kernel, PartialLikelihood):
        return int(fit.matrix.spells.count[fit.kernel.sets.dead].sum())
    return fit.matrix.cohort.deaths


def _result(fit: Estimate, fitter: Any, call: Call) -> SurvivalFit:
    cohort, model, loglik = fit.matrix.cohort, fit.model, fit.point.loglik
    parameters, deaths = parameter_table(fit, model.metric), _deaths_counted(fit)
    frailty = frailties = None
    if fit.frailty is not None:
        frailty = pd.DataFrame([{k: v for k, v in vars(fit.frailty).items() if k != "effects"}])
        groups = cohort.groups("frailty").categories
        frailties = pd.DataFrame({"group": groups, "frailty": np.exp(fit.frailty.effects)})
    # As in R, the size of a Cox fit is its number of deaths.
    size = deaths if model.name == "cox" else len(cohort.used)
    note_small_sample(parameters, "the coefficient of")
    return SurvivalFit(
        model=model.name,
        metric=model.metric,
        level=model.level,
        time_unit=cohort.records.time_unit,
        n=len(cohort.used),
        deaths=deaths,
        coefficients=parameters.iloc[: fit.slopes.stop].copy(),
        ancillary=parameters.iloc[fit.slopes.stop :].reset_index(drop=True),
        covariance=pd.DataFrame(
            fit.reported(model.metric).covariance, parameters["term"], parameters["term"].tolist()
        ),
        ratios=ratio_table(fit),
        term_tests=term_tests(fit),
        loglik=loglik,
        loglik_null=fit.loglik_null,
        df=fit.df,
        df_effective=fit.df_effective,
        aic=-2 * loglik + 2 * fit.df_effective,
        bic=float(-2 * loglik + np.log(size) * fit.df_effective),
        frailty=frailty,
        frailties=frailties,
        _estimate=fit,
        _fitter=fitter,
        notes=noted(),
        call=call,
    )
