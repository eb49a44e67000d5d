"""Survival analyses, shown. An analysis is told through its parts."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from sae_bridge.analyses.mortality.rates.options import years_of
from sae_bridge.analyses.survival import figures
from sae_bridge.analyses.survival.analysis import SurvivalAnalysis
from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.comparison import Remark, SurvivalComparison
from sae_bridge.analyses.survival.description import SurvivalDescription
from sae_bridge.analyses.survival.display import TITLES, risks, shown_ph_checks, times, with_limits
from sae_bridge.analyses.survival.fit import SurvivalFit
from sae_bridge.analyses.survival.paper import coefficient_labels, term_labels
from sae_bridge.analyses.survival.ph_tests import changing_terms
from sae_bridge.analyses.survival.wald import ORDINARY, rests_on_few
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.notes import is_about
from sae_bridge.report import style
from sae_bridge.report.story import Picture, Story, Table, in_words, p_value

SurvivalResult = SurvivalAnalysis | SurvivalComparison | SurvivalDescription | SurvivalFit

_CAPTIONS = {
    "curves": (
        "Survival by group",
        "Kaplan–Meier curves, each covariate by itself. The axis may not reach 0.",
    ),
    "ratios": (
        "The covariates together",
        "A hazard ratio above 1, or a time ratio below 1, means an earlier event than in the reference "
        "group, or with each further unit. A grey interval includes 1.",
    ),
    "cox-snell": ("Cox–Snell residuals", "A model that fits follows the diagonal. The far end rests on few."),
    "hazards": ("The hazard over time", "Events over time at risk in each band, and each parametric model."),
    "schoenfeld": (
        "Are hazards proportional?",
        "If they are, the mean in each band of time (solid) stays near the Cox coefficient (dashed). The "
        "shading is two standard errors, taking the deaths as independent.",
    ),
}
_RESULTS = ("ratios", "curves")
_MOST_ON_FIRST_PAGE = 16


class _Parts(NamedTuple):
    """`lead` is the fit whose ratios are told: Cox's, which assumes least, or else the best."""

    cohort: Cohort
    lead: SurvivalFit | None
    comparison: SurvivalComparison | None
    description: SurvivalDescription | None


def _parts(result: SurvivalResult) -> _Parts:
    if isinstance(result, SurvivalFit):
        parts = _Parts(result._estimate.matrix.cohort, result, None, None)
    elif isinstance(result, SurvivalDescription):
        parts = _Parts(result._cohort, None, None, result)
    elif isinstance(result, SurvivalComparison):
        parts = _Parts(
            result._cohort, result.fits.get("cox") or result.fits.get(str(result.best)), result, None
        )
    else:
        parts = _Parts(result.comparison._cohort, result.cox, result.comparison, result.description)
    # A fit that is withheld altogether still holds its rows, and nothing may be drawn from them.
    return parts._replace(lead=None) if parts.lead and pd.isna(parts.lead.loglik) else parts


def plots(result: SurvivalResult) -> dict[str, Callable[..., Figure]]:
    _, lead, comparison, description = _parts(result)
    found: dict[str, Callable[..., Figure]] = {}
    if lead is not None:
        found["cox-snell"] = partial(figures.cox_snell, comparison.fits if comparison else {lead.model: lead})
        found["hazards"] = partial(figures.hazards, comparison or lead)
        if lead.ratios["ratio"].notna().any():
            ratios = {"ratios": partial(figures.ratios, lead)}
            found = found | ratios if result is comparison else ratios | found
            found["schoenfeld"] = partial(figures.schoenfeld, lead)
    if comparison is not None and comparison.best:
        found["aic"] = partial(figures.aic, comparison)
    if description is not None:
        found["curves"] = partial(figures.curves, description)
    return found


def _saved_plots(result: SurvivalResult) -> dict[str, Callable[..., Figure]]:
    """A Schoenfeld residual gives one person's time of death and covariates, so none is saved."""
    found = plots(result)
    if "schoenfeld" in found:
        found["schoenfeld"] = partial(figures.schoenfeld_means, _parts(result).lead)  # type: ignore[arg-type]
    return found


def figure_files(result: SurvivalResult) -> dict[str, bytes]:
    """Each figure as a journal asks for it: pixels at 300 dpi, and vectors with their fonts embedded."""
    files = {}
    for kind, draw in _saved_plots(result).items():
        with suppress(InputError), rc_context({"pdf.fonttype": 42}):  # too few deaths for the figure
            figure = draw()
            files[f"figure-{kind}.png"] = style.rendered(figure, "png", dpi=300)
            figure.set_layout_engine("none")  # the layout is the slow part, and is done
            files[f"figure-{kind}.pdf"] = style.rendered(figure, "pdf", dpi=300)
    return files


def story(result: SurvivalResult) -> Story:
    parts, drawings = _parts(result), _saved_plots(result)
    ph_test = None
    if parts.lead is not None and len(parts.lead.ratios):
        with suppress(InputError):  # too few deaths or clusters for the test
            ph_test = parts.lead.ph_test()
    pictures = {
        kind: Picture(*words, drawings[kind]) for kind, words in _CAPTIONS.items() if kind in drawings
    }
    if ph_test is None:
        pictures.pop("schoenfeld", None)
    log_time = result.time_interactions if isinstance(result, SurvivalAnalysis) else None
    checks = shown_ph_checks(ph_test, log_time)
    names = term_labels(parts.cohort) | (figures.coefficient_names(parts.lead) if parts.lead else {})
    tables = [_named(t, rows, names) for t, rows in result.overview().tables.items() if t not in checks]
    if isinstance(result, SurvivalAnalysis):
        paper = enumerate(result._paper_tables(), start=1)
        tables[:0] = [Table(f"Table {number}. {t.title}", t.rows, t.footnote) for number, t in paper]
    shown = [pictures[kind] for kind in _RESULTS if kind in pictures]
    brief = parts.lead is not None and 0 < len(parts.lead.coefficients) <= _MOST_ON_FIRST_PAGE
    cohort, born = parts.cohort, parts.cohort.records.born
    years = "" if born is None else years_of(born[cohort.used].min(), born[cohort.used].max())
    terms = list(term_labels(cohort).values())
    by = (
        f" by {in_words(terms) if len(terms) < 5 else counted(len(terms), 'characteristic')}" if terms else ""
    )
    return Story(
        title=("Child survival" if cohort.records.are_births else "Survival") + by,
        when=years and f"Births of {years}",
        findings=_findings(parts, ph_test),
        opening=shown[:1] if brief else [],
        results=[*shown[brief:], *tables],
        diagnostics=[
            *(picture for kind, picture in pictures.items() if kind not in _RESULTS),
            *(_named(title, rows, names) for title, rows in checks.items()),
        ],
        methods=_methods(parts, result, ph_test is not None),
    )


def _named(title: str, rows: pd.DataFrame, terms: Mapping[str, str]) -> Table:
    """With terms under their variable labels, and models under their titles."""
    return Table(title, rows.replace({"term": dict(terms), "model": dict(TITLES)}))


def _findings(parts: _Parts, ph_test: pd.DataFrame | None) -> list[str]:
    cohort, lead, comparison, description = parts
    alpha = 1 - cohort.options["level"]
    labels, (_, event) = term_labels(cohort), cohort.nouns
    sample = f"Among {cohort.size_in_words()}"
    if lead is not None and len(lead.ratios):
        said = [
            f"{sample}, {_linked(lead.term_tests, labels, alpha, 'allowing for the other terms')}",
            _clearest(lead),
        ]
    elif description is not None and len(description.tests):
        said = [f"{sample}, {_linked(description.tests, labels, alpha, 'each taken by itself')}"]
    else:
        said = [f"There were {cohort.size_in_words()}."]
    if description is not None and pd.isna(description.table["risk"][0]):
        said.append("Their survival is withheld.")
    elif description is not None and not cohort.records.are_births:
        left, median = (
            risks(description.table, are_births=False)[1][0],
            times(description.medians, "median")[0],
        )
        said.append(
            f"By Kaplan–Meier, the percentage free of the {event} at the end of follow-up was {left}."
        )
        if pd.notna(description.medians["median"][0]):
            median = median.replace("NR", "beyond the follow-up")
            said.append(f"The median time to it ({cohort.records.time_label}) was {median}.")
    elif description is not None:
        risk = description.table.iloc[0]
        limits = (
            "" if pd.isna(risk["lower"]) else f" ({1000 * risk['lower']:.0f} to {1000 * risk['upper']:.0f})"
        )
        said.append(
            f"The Kaplan–Meier risk of dying in follow-up was {1000 * risk['risk']:.0f} per 1,000{limits}."
        )
    if ph_test is not None and pd.notna(overall := ph_test["p"].iloc[-1]):
        changing = [labels[term] for term in changing_terms(ph_test, alpha)]
        verdict = "evidence" if overall < alpha else "no clear evidence"
        said.append(
            f"Overall there is {verdict} that the hazard ratios change over time ({p_value(overall)})."
        )
        if len(changing):
            said[-1] += (
                f" Term by term, allowing for their number, there is for {listing(changing)}: such a ratio "
                "is an average over time."
            )
    if comparison is not None and len(ranked := comparison.table.dropna(subset="rank")) > 1:
        first, second = (TITLES[model] for model in ranked["model"].iloc[:2])
        gap = ranked["delta_aic"].iloc[1]
        slight = (
            " The lead is slight." if any(is_about(n, Remark.SLIGHT_LEAD) for n in comparison.notes) else ""
        )
        said.append(
            f"Of the parametric models, {first} has the lowest AIC, {gap:,.1f} below {second}.{slight}"
        )
    return [sentence for sentence in said if sentence]


def _linked(tests: pd.DataFrame, labels: Mapping[str, str], alpha: float, how: str) -> str:
    tested = tests.dropna(subset="p").sort_values("p")
    named = {
        clear: [f"{labels[str(row.term)]} ({p_value(row.p)})" for row in rows.itertuples()]
        for clear, rows in tested.groupby(tested["p"] < alpha)
    }
    how = f", {how}" if len(tests) > 1 else ""
    if not named:
        return "the data are too few to test any covariate."
    if True not in named:
        return f"survival was not clearly linked to {listing(named[False], 8)}{how}."
    rest = f" It was not clearly linked to {listing(named[False], 8)}." if False in named else ""
    return f"survival was linked to {listing(named[True], 8)}{how}.{rest}"


def _clearest(fit: SurvivalFit) -> str:
    rows = fit.ratios.loc[lambda r: (r["metric"] == fit.metric) & ((r["lower"] > 1) | (r["upper"] < 1))]
    if rows.empty:
        return ""
    rows = rows.sort_values("p")
    names = figures.coefficient_names(fit)
    texts = zip(
        rows["term"].map(names), with_limits(rows["ratio"], rows["lower"], rows["upper"]), strict=True
    )
    cohort, coding = fit._estimate.matrix.cohort, fit._estimate.matrix.coding
    stub = coefficient_labels(cohort, coding)
    references = [f"{name} = {level}" for name, level, _ in stub[stub["term"].isna()].to_numpy()]
    against = f" Reference groups: {listing(references, 8)}." if references else ""
    meaning = "a higher risk of dying" if fit.metric == "hazard" else "a longer life"
    if not cohort.records.are_births:
        meaning = "a higher rate of the event" if fit.metric == "hazard" else "a longer time to the event"
    return (
        f"In the {TITLES[fit.model]} model, the {fit.level * 100:g}% interval excludes 1 for "
        f"{len(rows)} of {counted(len(coding.names), f'{fit.metric} ratio')}: "
        f"{listing(f'{term} {text}' for term, text in texts)}. A ratio above 1 means {meaning}.{against} "
        "These are associations, and need not be causes."
    )


def _methods(parts: _Parts, result: SurvivalResult, ph_tested: bool) -> str:
    cohort, lead, comparison, description = parts
    window = cohort.window_in_words()
    said = [f"We analysed {cohort.size_in_words()}{f' ({window})' if window else ''}."]
    if description is not None:
        tests = f"{'design-based ' if cohort.has_design else ''}log-rank tests"
        if "baseline_by" in cohort.records.columns:
            tests += f", stratified by {cohort.records.columns['baseline_by']}"
        said.append(
            f"Groups were described by the method of Kaplan and Meier (1958), and compared by {tests}."
        )
    fits = comparison.fits if comparison else {lead.model: lead} if lead else {}
    if "cox" in fits:
        ties = fits["cox"]._estimate.model.ties.title()
        said.append(
            f"We fitted the model of Cox (1972) on {cohort.formula.text}, with {ties}'s method for ties."
        )
        if "baseline_by" in (columns := cohort.records.columns):
            said.append(f"Each value of {columns['baseline_by']} had its own baseline hazard.")
    if parametric := [TITLES[model] for model in fits if model != "cox"]:
        when = "in an interval of time" if cohort.people.in_interval.any() else "at its recorded time"
        said.append(
            f"The {in_words(parametric)} model{'s were' if len(parametric) > 1 else ' was'} fitted on "
            f"{cohort.formula.text} by maximum likelihood, with each {cohort.nouns[1]} "
            f"{'at the midpoint of its interval' if cohort.midpoints else when}."
        )
    if getattr(result, "frailty", None) is not None:
        said.append("A Cox model was fitted with a gamma frailty shared within groups.")
    if cohort.has_design:
        design = cohort.design_in_words()
        how = "linearisation (Binder 1992)"
        if cohort.records.replicates is not None:
            how = "applying the replicates to the linearised values"
            if refitted := [TITLES[name] for name, fit in fits.items() if fit._estimate.refitted]:
                how = f"refitting on each replicate ({in_words(refitted)}), and otherwise by {how}"
        said.append(f"Standard errors allow for the design by {how}: {design}.")
    if cohort.textbook:
        package = "survey" if cohort.has_design else "survival"
        said.append(f"Limits and tests followed R's {package} package.")
    elif cohort.has_design:
        said.append("Limits of ratios, and tests, used each term's effective degrees of freedom.")
    if lead is not None and rests_on_few(lead.coefficients).any():
        said.append(
            f"Where those were under {ORDINARY}, the variance was kept no smaller than that of independent "
            "observations."
        )
    if len(parametric) > 1:
        adjusted = ", adjusted for the design (Lumley and Scott 2015)" if cohort.has_design else ""
        said.append(
            f"Parametric models were ranked by AIC{adjusted}, following the comparison of Thawani (2012)."
        )
    if ph_tested:
        said.append("Proportional hazards were checked by a score test (Grambsch and Therneau 1994).")
    if any(fit._fitter is not None for fit in fits.values()):
        said.append("The estimates were confirmed with lifelines (Davidson-Pilon 2019).")
    return " ".join(said)
