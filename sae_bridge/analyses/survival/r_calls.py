"""Survival results in R's survival, survey and flexsurv."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.analysis import SurvivalAnalysis
from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.comparison import SurvivalComparison
from sae_bridge.analyses.survival.description import SurvivalDescription, groupings
from sae_bridge.analyses.survival.fit import SurvivalFit
from sae_bridge.rbridge.script import Calls, covariates, design_columns, survey_design

_IN_SURVREG = ("exponential", "weibull", "lognormal", "loglogistic")
_IN_FLEXSURV = dict(
    zip((*_IN_SURVREG, "gompertz"), ("exp", "weibull", "lnorm", "llogis", "gompertz"), strict=True)
)
_NAMES = {
    "start": "the time of entry, or -1 from birth",
    "lower": "the earliest time of death, or the time of censoring; nothing for 0",
    "upper": "the latest time of death; nothing for a survivor",
    "used": "1 in the rows of the analysis. The others only complete the design",
}


def calls(result: SurvivalDescription | SurvivalFit | SurvivalComparison | SurvivalAnalysis) -> Calls:
    if isinstance(result, SurvivalDescription):
        return _description(result._cohort)
    if isinstance(result, SurvivalAnalysis):
        fits = result.comparison.fits | {"cox": result.cox}
        return _models([fit for fit in (*fits.values(), result.frailty) if fit is not None])
    return _models([result] if isinstance(result, SurvivalFit) else list(result.fits.values()))


def _rows(cohort: Cohort, columns: pd.DataFrame) -> tuple[pd.DataFrame, list[str], str]:
    """The table, the lines that prepare it, and the recorded follow-up as R's `Surv`."""
    people = cohort.people
    rows = columns.assign(
        start=np.where(people.entry > 0, people.entry, -1),
        time=people.time,
        died=people.event.astype(int),
        base=people.baseline + 1,
    )
    lines = ["library(survival)"]
    if cohort.has_design:
        # Every sampled row stays, as the design counts the clusters that hold nobody of the analysis.
        whole = design_columns(cohort.records.rows).join(cohort.records.rows.filter(["fpc"]))
        whole["weight"] /= whole["weight"].iloc[cohort.used].mean()
        rows = whole.join(rows.set_axis(cohort.used)).assign(used=whole.index.isin(cohort.used).astype(int))
        lines += [*survey_design(rows), "design <- subset(design, used == 1)"]
        if beyond := cohort.records.beyond:
            lines.append(f"# This design does without the survey's {beyond}, so your errors differ.")
    return rows, lines, "Surv(start, time, died)" if people.entry.any() else "Surv(time, died)"


def _description(cohort: Cohort) -> Calls:
    _, *terms = groupings(cohort)
    columns = pd.DataFrame(
        {
            f"g{number}": pd.Categorical.from_codes(term.group, term.names)
            for number, term in enumerate(terms, 1)
        },
        index=range(len(cohort.used)),
    )
    rows, lines, outcome = _rows(cohort, columns)
    remarks, late = ["Kaplan-Meier curves, and a log-rank test of each term."], cohort.people.entry.any()
    stratified = " + strata(base)" if "baseline_by" in cohort.records.columns else ""
    data = "subset(d, used == 1), weights = weight" if cohort.has_design else "d"
    lines.append("result <- list()")
    for name in ("1", *columns):
        curve = "all" if name == "1" else name
        band = "" if cohort.textbook else ', conf.type = "log-log"'
        lines.append(f"result${curve} <- survfit({outcome} ~ {name}, {data}{band})")
        if name != "1" and not late and not (cohort.has_design and stratified):
            test = (
                f'svylogrank({outcome} ~ factor({name}), design, method = "score")'
                if cohort.has_design
                else f"survdiff({outcome} ~ {name}{stratified}, d)"
            )
            lines.append(f"result${name}_test <- {test}")
    if late or (cohort.has_design and stratified):
        remarks.append("R's log-rank tests take no late entry, and no strata under a design, so none is run.")
    if cohort.has_design:
        remarks.append("survfit's bands know no design. check.R finds ours with survey.")
    return Calls(remarks, lines, {"d": rows}, dict(zip(columns, (term.term for term in terms), strict=True)))


def _models(fits: Sequence[SurvivalFit]) -> Calls:
    cohort, coding = fits[0]._estimate.matrix.cohort, fits[0]._estimate.matrix.coding
    columns, names, _ = covariates(coding.matrix(cohort.covariates), coding.names)
    people, right = cohort.people, " + ".join(names) or "1"
    columns["lower"] = np.where(people.lower > 0, people.lower, np.nan)
    columns["upper"] = np.where(people.event, people.upper, np.nan)
    for fit in fits:
        if fit.frailty is not None:
            columns["shared"] = fit._estimate.matrix.cohort.groups("frailty").codes + 1
    rows, lines, outcome = _rows(cohort, columns)
    remarks, models = ["Each model, by the R package that has it."], []
    for fit in fits:
        call, remark = _cox(fit, outcome, right) if fit.model == "cox" else _parametric(fit, right)
        if call:
            models.append(f"result${'frailty' if fit.frailty is not None else fit.model} <- {call}")
        if remark:
            remarks.append(remark)
    remarks = list(dict.fromkeys(remarks))
    if not models:
        return Calls(remarks[1:])
    if cohort.has_ddf:
        remarks.append("R's limits and p-values are normal, as ours are with limits='textbook'.")
    names |= {name: held for name, held in _NAMES.items() if name in rows}
    return Calls(remarks, [*lines, "result <- list()", *models], {"d": rows}, names)


def _data(cohort: Cohort, *conditions: str) -> str:
    """The arguments that give a fit its rows and weights, where it takes no design."""
    kept = " & ".join(["used == 1", *conditions] if cohort.has_design else conditions)
    return (
        f"data = {f'subset(d, {kept})' if kept else 'd'}{', weights = weight' if cohort.has_design else ''}"
    )


def _cox(fit: SurvivalFit, outcome: str, right: str) -> tuple[str, str]:
    cohort = fit._estimate.matrix.cohort
    formula = f"{outcome} ~ {right}{' + strata(base)' if 'baseline_by' in cohort.records.columns else ''}"
    ties = f'method = "{"breslow" if fit._estimate.model.ties == "breslow" else "efron"}"'
    if fit.frailty is not None:
        remark = "coxph's search for the frailty's variance stops early, so it agrees to two or three digits."
        return f"coxph({formula} + frailty(shared), {_data(cohort)}, {ties})", remark
    if cohort.has_design and right != "1":
        return f"svycoxph({formula}, subset(design, start < time), {ties})", ""
    return f"coxph({formula}, {_data(cohort)}, {ties})", ""


def _parametric(fit: SurvivalFit, right: str) -> tuple[str, str]:
    cohort = fit._estimate.matrix.cohort
    people, nowhere = cohort.people, "No R package that sae-bridge is checked against fits"
    late, intervals = people.entry.any(), (people.lower < people.upper)[people.event].any()
    if fit.model not in _IN_FLEXSURV:
        return "", f"{nowhere} the piecewise model in one call. With exact times, check.R fits it by glm."
    if late and intervals:
        return "", f"{nowhere} a parametric model to late entry with deaths in intervals."
    outcome = "Surv(pmax(start, 0), lower, died)" if late else 'Surv(lower, upper, type = "interval2")'
    formula = f"{outcome if late or intervals else 'Surv(lower, died)'} ~ {right}"
    remark = "survreg's coefficients are log time ratios. flexsurvreg's are too, but for exp and gompertz."
    by_survreg = fit.model in _IN_SURVREG and not late
    if by_survreg and cohort.has_design and not intervals:
        return f'svysurvreg({formula}, subset(design, !is.na(lower)), dist = "{fit.model}")', remark
    if cohort.has_design:
        remark += " Where they are called with weights, their errors are not the design's."
    data = _data(cohort, "(died | lower > 0)")
    if by_survreg:
        return f'survreg({formula}, {data}, dist = "{fit.model}")', remark
    precisely = "control = list(reltol = 1e-12)"
    return (
        f'flexsurv::flexsurvreg({formula}, {data}, dist = "{_IN_FLEXSURV[fit.model]}", {precisely})',
        remark,
    )
