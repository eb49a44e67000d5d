"""Survival results, recomputed by R's survival, survey and flexsurv."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.analysis import SurvivalAnalysis
from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.comparison import SurvivalComparison
from sae_bridge.analyses.survival.description import SurvivalDescription, at_quartiles
from sae_bridge.analyses.survival.fit import SurvivalFit
from sae_bridge.analyses.survival.residuals import evenly
from sae_bridge.analyses.survival.wald import rests_on_few
from sae_bridge.errors import InputError
from sae_bridge.formula import Coding
from sae_bridge.rbridge.check import Check, Claim, column_claims, formula_tables
from sae_bridge.rbridge.tolerances import (
    ARITHMETIC,
    COUNT,
    FRAILTY,
    SURVIVAL_ERROR,
    SURVIVAL_ESTIMATE,
    Tolerance,
)
from sae_bridge.result import Result

# Beyond this many groups R's full information matrix for the frailties takes too long.
_MOST_DENSE_GROUPS = 300
_RESIDUALS = 50

# The terms whose limits and p use effective degrees of freedom: the start of the quantity's name, the term,
# its ddf, and whether R can follow from that alone, as it can for an ordinary coefficient.
Departures = list[tuple[str, str, float, bool]]

#: The quantities that belong to one person, whose values a saved check leaves out.
OF_ONE_PERSON = r" (?:martingale|deviance|predicted survival\w*)$"
_WITHOUT_ERRORS = {"n", "deaths", "risk", "time", "survival", "median", "mean", "estimate", "ratio"}


def checks(result: Result) -> list[Check]:
    """R's scripts know only the first stage of a design, so beyond that they check no errors."""
    plan = _checks(result)
    if not (beyond := _cohort_of(result).records.beyond):
        return plan
    text = f"the standard errors, limits, tests and criteria, which rest on the survey's {beyond}."
    return [
        replace(
            check,
            claims=[claim for claim in check.claims if claim.quantity.split()[-1] in _WITHOUT_ERRORS],
            unchecked=[*check.unchecked, text],
        )
        for check in plan
    ]


def _cohort_of(result: Any) -> Cohort:
    result = result.cox if isinstance(result, SurvivalAnalysis) else result
    return result._estimate.matrix.cohort if isinstance(result, SurvivalFit) else result._cohort


def _checks(result: Result) -> list[Check]:
    if isinstance(result, SurvivalDescription):
        return [_description(result)]
    if isinstance(result, SurvivalFit):
        return _models([result], plain_ph_test=True)
    if isinstance(result, SurvivalComparison):
        return _models(list(result.fits.values()), table=result.table)
    assert isinstance(result, SurvivalAnalysis)
    fits = list((result.comparison.fits | {"cox": result.cox}).values())
    plan = [_description(result.description), *_models(fits, table=result.table, analysis=result)]
    return plan if result.frailty is None else [*plan, *_models([result.frailty])]


def _inputs(cohort: Cohort, level: float, few: Departures, **options: Any) -> dict[str, Any]:
    """The records before any was left out, and the options that choose among them."""
    covariates = cohort.records.covariates
    levels = [variable.levels(cohort.covariates) for variable in cohort.formula.variables]
    coding = Coding(cohort.formula, tuple(levels), (), (), {})
    tables = {"degrees": pd.DataFrame(few, columns=["prefix", "term", "ddf", "follows"])} if few else {}
    return {
        "tables": tables | {"rows": cohort.records.rows, **formula_tables(coding, covariates)},
        "options": {
            "period": cohort.period,
            "max_age": cohort.max_age,
            "midpoints": cohort.midpoints,
            "unit": cohort.records.unit,
            "designed": cohort.has_design,
            "level": level,
            "textbook": cohort.textbook,
            **options,
        },
    }


def _few(table: pd.DataFrame | None, prefix: str) -> Departures:
    if table is None or "ddf" not in table:
        return []
    follows = ~rests_on_few(table) & ("chisq" not in table)
    return [(prefix, *row) for row in zip(table["term"], table["ddf"], follows, strict=True)]


def _description(result: SurvivalDescription) -> Check:
    cohort, by, means = result._cohort, ["term", "group"], result.restricted_means
    counts = {"n": COUNT, "deaths": COUNT} | dict.fromkeys(["share", "risk", "lower", "upper"], ARITHMETIC)
    curve = dict.fromkeys(["time", "survival", "se", "lower", "upper"], ARITHMETIC)
    return Check(
        name="description",
        script="survival_description.R",
        claims=[
            *column_claims(result.table, by, counts),
            *column_claims(result.curves, [*by, "time"], curve, "curve "),
            *column_claims(result.tests, "term", {"chisq": ARITHMETIC, "p": ARITHMETIC}, "log-rank "),
            *column_claims(
                result.medians, by, dict.fromkeys(["median", "lower", "upper"], ARITHMETIC), "median "
            ),
            *column_claims(means, by, {"mean": ARITHMETIC, "se": ARITHMETIC}, "restricted "),
        ],
        **_inputs(
            cohort,
            result.level,
            _few(result.tests, "log-rank "),
            quartiles=at_quartiles(cohort),
            horizon=means["horizon"][0],
        ),
    )


def _models(
    fits: Sequence[SurvivalFit],
    *,
    table: pd.DataFrame | None = None,
    analysis: SurvivalAnalysis | None = None,
    plain_ph_test: bool = False,
) -> list[Check]:
    """A check of Cox's model, and one of all the others. `table` is a comparison's."""
    cohort, level, plan = fits[0]._estimate.matrix.cohort, fits[0].level, []
    few: Departures = []
    claims = {fit.model: _fit_claims(fit, table, analysis, few) for fit in fits}
    size, alone, unchecked = Claim("n", fits[0].n, COUNT), analysis is not None, []
    # Residuals are compared for some of the people, and predictions for the last, at three times of death.
    people, times = evenly(len(cohort.used), _RESIDUALS), np.unique(cohort.people.time[cohort.people.event])
    times = times[times > 0][evenly(int(np.count_nonzero(times)), 5)[1:-1]]
    sample = {"people": (people + 1).tolist(), "times": times.tolist() or None}
    for fit in fits:
        claims[fit.model] += _claims_on_request(fit, people, times) if fit.frailty is None else []
    if cox := next((fit for fit in fits if fit.model == "cox"), None):
        ph_test, log_time = (analysis.ph_test, analysis.time_interactions) if analysis else (None, None)
        if plain_ph_test and cox.frailty is None and not cohort.has_design:
            with suppress(InputError):
                ph_test = cox.ph_test()
        if ph_test is not None and ph_test["p"].isna().any():
            ph_test = None
            unchecked.append("the test of proportional hazards, as R stops where a term has no test.")
        own = [size, *claims.pop("cox")]
        if ph_test is not None:
            own += column_claims(ph_test, "term", {"chisq": SURVIVAL_ERROR, "p": SURVIVAL_ERROR}, "ph_test ")
        if log_time is not None:
            own += _estimate_claims(log_time, "log time ", SURVIVAL_ERROR)
        groups = 0 if cox.frailties is None else len(cox.frailties)
        if alone:
            unchecked.append("the Cox–Snell distances, which rest on random draws.")
        if groups:
            unchecked.append(
                "the frailty's limits, test, residuals and predictions, and the plain fits beside it."
            )
        plan.append(
            Check(
                name="frailty" if groups else "cox",
                script="survival_cox.R",
                claims=own,
                unchecked=unchecked,
                **_inputs(
                    cohort,
                    level,
                    [*few, *_few(ph_test, "ph_test "), *_few(log_time, "log time ")],
                    **sample,
                    ties=cox._estimate.model.ties,
                    alone=alone,
                    groups=groups,
                    sparse=groups > _MOST_DENSE_GROUPS,
                    ph_test=ph_test is not None,
                    log_time=log_time is not None,
                ),
            )
        )
    if others := [fit for fit in fits if fit.model != "cox"]:
        own = [size, *(claim for part in claims.values() for claim in part)]
        if table is not None:
            own += column_claims(table[table["model"].isin(claims)], "model", {"rank": COUNT})
        options = {
            "models": list(claims),
            "metric": others[0].metric if table is None else None,
            "cuts": [cut for fit in others for cut in fit._estimate.model.cuts] or None,
        }
        plan.append(
            Check(
                name="parametric",
                script="survival_parametric.R",
                claims=own,
                **_inputs(cohort, level, few, alone=alone, **sample, **options),
            )
        )
    return plan


def _estimate_claims(table: pd.DataFrame, prefix: str, error: Tolerance) -> list[Claim]:
    limits = dict.fromkeys(["se", "lower", "upper", "p"], error)
    return column_claims(table, "term", {"estimate": SURVIVAL_ESTIMATE, **limits}, prefix)


def _fit_claims(
    fit: SurvivalFit, table: pd.DataFrame | None, analysis: SurvivalAnalysis | None, few: Departures
) -> list[Claim]:
    """Adds to `few`."""
    prefix, frailties = f"{fit.model} ", fit.frailties
    error = FRAILTY if frailties is not None and len(frailties) > _MOST_DENSE_GROUPS else SURVIVAL_ERROR
    claims = [
        *_estimate_claims(fit.coefficients, prefix, error),
        *_estimate_claims(fit.ancillary, f"{prefix}ancillary ", error),
        *column_claims(fit.term_tests, "term", {"chisq": error, "p": error}, f"{prefix}Wald "),
    ]
    few += [*_few(fit.coefficients, prefix), *_few(fit.term_tests, f"{prefix}Wald ")]
    few += _few(fit.ancillary, f"{prefix}ancillary ")
    ratios = {"": fit.ratios}
    if analysis is not None:
        both = analysis.coefficients[analysis.coefficients["model"] == fit.model]
        for name, kind in {"joint": "", "alone": "alone "}.items():
            renamed = {name: "ratio"} | {f"{name}_{part}": part for part in ("lower", "upper", "ddf")}
            ratios[kind] = both.dropna(subset=name).rename(columns=renamed)
    for kind, own in ratios.items():
        for metric, rows in own.groupby("metric"):
            tolerances = {"ratio": SURVIVAL_ESTIMATE, "lower": error, "upper": error}
            claims += column_claims(rows, "term", tolerances, f"{prefix}{metric} {kind}")
            few += _few(rows, f"{prefix}{metric} {kind}")
    criteria = {"loglik": SURVIVAL_ESTIMATE, "loglik_null": SURVIVAL_ESTIMATE, "df": COUNT}
    for name, tolerance in (criteria | {"aic": SURVIVAL_ERROR, "bic": SURVIVAL_ERROR}).items():
        value = getattr(fit, name) if table is None else table.set_index("model").loc[fit.model, name]
        claims.append(Claim(prefix + name, value, tolerance))
    if fit.frailty_variance is not None:
        claims.append(Claim("cox frailty variance", fit.frailty_variance, FRAILTY))
    return claims


def _claims_on_request(fit: SurvivalFit, people: np.ndarray, times: np.ndarray) -> list[Claim]:
    """What a fit gives through its methods: residuals, predictions, concordance and a nested test."""
    cohort, prefix = fit._estimate.matrix.cohort, f"{fit.model} "
    residuals = fit.residuals().set_index("row", drop=False).loc[cohort.row_numbers[people]]
    claims = column_claims(
        residuals, "row", dict.fromkeys(["martingale", "deviance"], SURVIVAL_ESTIMATE), prefix
    )
    if fit.ratios.empty:
        return claims
    if len(times):
        profile = cohort.covariates.tail(1)
        if "baseline_by" in (columns := cohort.records.columns):
            profile = profile.assign(**{columns["baseline_by"]: cohort.groups("baseline_by")[-1]})
        limits = dict.fromkeys(["survival_lower", "survival_upper"], SURVIVAL_ERROR)
        predicted = fit.predict(profile, times)
        claims += column_claims(
            predicted, "time", {"survival": SURVIVAL_ESTIMATE, **limits}, f"{prefix}predicted "
        )
    with suppress(InputError):  # no pairs
        tolerances = {"concordance": SURVIVAL_ESTIMATE, "se": SURVIVAL_ERROR}
        harrell = fit.concordance()
        claims += [Claim(f"{prefix}Harrell {k}", harrell[k], t) for k, t in tolerances.items()]
    if not cohort.has_ddf:
        claims.append(Claim(f"{prefix}likelihood-ratio p", fit.anova("1")["p"][0], SURVIVAL_ERROR))
    return claims
