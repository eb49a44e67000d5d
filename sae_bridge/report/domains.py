"""The report of a `DomainResult`: any indicator that the shared estimators give from survey records."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sae_bridge.errors import listing
from sae_bridge.estimators.flags import FEWEST_ROWS, LARGEST_CV
from sae_bridge.estimators.gaps import WHOLE_SAMPLE
from sae_bridge.estimators.measure import Measure, nouns
from sae_bridge.estimators.methods import DESIGN_BASED, EVERY_METHOD
from sae_bridge.estimators.results import DomainResult
from sae_bridge.report.figures import intervals
from sae_bridge.report.layers import Layer, layer_of, layers, topics
from sae_bridge.report.story import Picture, Story, Table, findings, in_words, p_value
from sae_bridge.result import rows_of
from sae_bridge.survey.records import records_of
from sae_bridge.withholding import WITHHELD

# For a layer and the survey's name: the words after an estimate, and those that end its sentence.
Context = Callable[[Layer, str], tuple[str, str]]

_VARIANCES = {"taylor": "Taylor linearisation (Lumley 2004)", "jackknife": "the jackknife"}
_BENCHMARKS = {
    "nation": "the whole sample's direct estimate",
    "region": "each region's direct estimate",
    "outside": "values from outside the survey",
}


def story(
    result: DomainResult,
    *,
    title: str,
    opening: str,
    context: Context,
    first_only: bool = False,
) -> Story:
    """`title` names what is estimated, and `opening` is the first sentence of the methods."""
    leads = [topic[0] for topic in topics(layers(result))]
    lead, unit, by = leads[0], _shared_unit(leads), result._grouping
    compared: list[Layer] = []
    if result.options.by is None:
        said = _whole_sample(result, leads[:1] if first_only else leads, context)
    else:
        compared = _whole_groups(result)[: 1 if first_only else None]
        said = [s for layer in compared for s in (_groups(result, layer, context), *_gaps(result, layer, by))]
        # The first page maps the group whose estimate is highest.
        highest = compared[0].table["estimate"].fillna(-np.inf).idxmax()
        lead = lead if first_only else next((x for x in leads if str(x.keys.get("group")) == highest), lead)
    of_groups = bool(compared) and lead.ordered
    if len(lead.table) > 1 and not of_groups:
        topic = lead.topic[0].lower() + lead.topic[1:]
        said += findings(lead, f"{lead.variant} estimates" + (f" of {topic}" if len(leads) > 1 else ""))
    could_smooth = not (EVERY_METHOD[str(lead.keys["method"])].modelled or _measure(result, lead).estimator)
    if lead.table["unreliable"].mean() > 0.5 and could_smooth and len(lead.table) > 9:
        said.append("Most samples are too small to stand alone. The smoothed method is made for that case.")
    tables = [Table(f"The whole sample{unit}", _readable(result, result.overall, "survey"))]
    if len(result.gaps):
        whole = _readable(result, rows_of(result.gaps, {"area": WHOLE_SAMPLE}), "reference")
        tables.append(Table(f"Gaps between groups{unit}", whole, "Each group less the reference."))
    for name, rows, place in (
        ("Regions", result.regions, "region"),
        ("Change between the surveys", result.change, "area"),
    ):
        if len(rows):
            tables.append(Table(name + unit, _readable(result, rows, place)))
    caption = "Each group's direct estimate in the whole sample, with its interval."
    pictures = [Picture(f"{x.topic} by {by}", caption, partial(intervals, x)) for x in compared]
    rows_are = list(filter(None, [by, "" if lead.ordered or len(lead.table) == 1 else "area"]))
    bounded = [measure.scale.bounded for measure in result.options.measures]
    scale = (
        "On the logit scale."
        if all(bounded)
        else "Proportions are on the logit scale."
        if any(bounded)
        else ""
    )
    model = _titled(result, result.model)
    return Story(
        title=title + f" by {in_words(rows_are)}" if rows_are else title,
        findings=said,
        lead=lead,
        opening=[] if of_groups else pictures,
        results=tables,
        first_topic_only=first_only,
        diagnostics=[Table("The smoothed model", model, scale)] if len(model) else [],
        methods=" ".join(filter(None, [opening, *methods_of(result)])),
    )


def _shared_unit(leads: Sequence[Layer]) -> str:
    return f", {leads[0].unit}" if leads[0].unit and len({layer.unit for layer in leads}) == 1 else ""


def _measure(result: DomainResult, layer: Layer) -> Measure:
    return next(each for each in result.options.measures if each.name == layer.keys["indicator"])


def _whole_groups(result: DomainResult) -> list[Layer]:
    """For each indicator, the groups of `by` in the whole of the newest survey."""
    about, found = replace(result.about(), splits={}, named_by="group", ordered=True), []
    for estimand in about.estimands:
        keys = {"indicator": estimand.name, "method": "direct"}
        rows = rows_of(result.overall, keys).drop_duplicates("group", keep="last")
        found.append(layer_of(about, replace(estimand, target=None), keys, rows))
    return found


def _titled(result: DomainResult, rows: pd.DataFrame) -> pd.DataFrame:
    """With each indicator under its title, and without that column where there is one indicator."""
    titles = {measure.name: measure.title for measure in result.options.measures}
    if len(titles) == 1:
        return rows.drop(columns="indicator", errors="ignore")
    return rows.assign(indicator=rows["indicator"].map(titles))


def _readable(result: DomainResult, rows: pd.DataFrame, place: str) -> pd.DataFrame:
    labels = ["indicator", "group", place, *(["method"] if place == "region" else [])]
    if place == "survey" and len(result.surveys) == 1:
        labels.remove(place)
    return result.for_reading(_titled(result, rows), labels)


def _whole_sample(result: DomainResult, leads: Sequence[Layer], context: Context) -> list[str]:
    """A sentence or two for each indicator. Only the first gives the period."""
    said = []
    for layer in leads:
        rows, per = rows_of(result.overall, dict(layer.keys)), _measure(result, layer).per
        newest = rows.iloc[-1]
        if np.isnan(newest["estimate"]):
            why = "is withheld" if newest.get("flag") == WITHHELD else "cannot be estimated"
            said.append(f"{layer.topic} {why} for the whole sample.")
            continue
        value, lower, upper = (layer.show(newest[name] * per) for name in ("estimate", "lower", "upper"))
        unit, ending = context(layer, "the newer survey" if len(rows) > 1 else "the survey")
        text = f"{layer.topic} was {value}{unit}"
        text += f" ({layer.interval} {lower} to {upper})" if lower and upper else ""
        text += "." if said else f"{ending}."
        if layer.threshold_name:
            text += f" The SDG target is {layer.threshold:g}."
        if len(rows) > 1 and pd.notna(p := newest.get("p_change")):
            change = "more than chance would explain" if p < 0.05 else "within what chance would explain"
            older = layer.show(rows["estimate"].iloc[0] * per)
            change = f"In the older survey it was {older}. The difference is {change} ({p_value(p)})."
            said += [f"{text} {change}"] if said else [text, change]
        else:
            said.append(text)
    return said


def _groups(result: DomainResult, layer: Layer, context: Context) -> str:
    unit, ending = context(layer, "the newer survey" if len(result.surveys) > 1 else "the survey")
    spans = listing((f"{name} {span}" for name, span in layer.spans().items()), 8)
    return f"{layer.topic}{unit}{ending}, by {result._grouping}, with {layer.interval}s: {spans}."


def _gaps(result: DomainResult, layer: Layer, by: str) -> list[str]:
    gaps = rows_of(result.gaps, {"area": WHOLE_SAMPLE, "indicator": layer.keys["indicator"]})
    gaps = gaps.dropna(subset=["gap", "lower", "upper"])
    if gaps.empty:
        return []
    gaps, per = gaps.drop_duplicates("group"), _measure(result, layer).per
    points, spans = " percentage points" if layer.unit == "%" else "", []
    for row in gaps[(gaps["lower"] > 0) | (gaps["upper"] < 0)].itertuples():
        sizes = (abs(row.gap), *sorted(map(abs, (row.lower, row.upper))))
        gap, least, most = (layer.show(size * per).rstrip("%") for size in sizes)
        spans.append(
            f"{row.group} is {gap}{points} {'higher' if row.gap > 0 else 'lower'} ({least} to {most})"
        )
    reference = str(gaps["reference"].iloc[0])
    reference = f"{by} {reference}" if reference.isdigit() else reference
    if not spans:
        return [f"No group clearly differs from {reference}."]
    return [f"These clearly differ from {reference}: {listing(spans)}."]


def methods_of(result: DomainResult) -> list[str]:
    """The sentences on its design and its estimators."""
    options, measure = result.options, result.options.measures[0]
    fields, level = records_of(result.surveys[-1]).columns, f"{options.level * 100:g}%"
    parts = {"cluster": "clusters", "stratum": "strata", "fpc": "finite population"}
    if options.variance_method == "jackknife" and measure.dhs_jackknife:
        del parts["stratum"]
    parts |= {"unit2": "later stages", "calibration": "calibration"}
    read = result.surveys[-1].columns
    design = [words for name, words in parts.items() if name in fields or name in read]
    alone = f"with {nouns(result.surveys[-1])[1]} taken as independent."
    said = [
        f"Weights were post-stratified by {options.post_strata}." if result.post_totals else "",
        f"Sampling variances came from the survey's replicate weights, {read['replicates']}."
        if "replicates" in read
        else f"Sampling variances came from {_VARIANCES[options.variance_method]}, "
        + (f"allowing for the survey's {in_words(design)}." if design else alone),
    ]
    if indirect := [name for name in options.methods if name in DESIGN_BASED and name != "direct"]:
        weights = [
            f"{what} was {'chosen to minimise the estimated MSE' if value == 'auto' else value}"
            for what, value, trait in (
                ("the weight of the older survey", options.alpha, "uses_alpha"),
                ("the weight of the direct part", options.psi, "composite"),
            )
            if options.any_method(trait)
        ]
        said.append(
            f"We used the {in_words(indirect)} estimator{'s' if len(indirect) > 1 else ''} of Zaman (2024)"
        )
        said[-1] += f"; {in_words(weights)}." if weights else "."
    if measure.limits:
        said.append(measure.limits)
    elif options.limits == "textbook":
        said.append(f"The {level} intervals are Wald's, on the design's standard error.")
    elif not all(EVERY_METHOD[name].modelled for name in options.methods):
        shape = "t intervals" if measure.signed else "t intervals, or gamma intervals for a skewed amount,"
        kind, none = f"{shape} on a variance that thin areas pool", ""
        if measure.scale.bounded:
            kind = "score intervals (Wilson 1927) on an effective sample size"
            none = f"no {measure.wording.cases}"
        said.append(
            f"Design-based {level} intervals {'rest on' if measure.as_total else 'are'} {kind}, so that an "
            f"area with {none and f'{none} or '}one cluster is not shown as certain. Such an estimate is "
            f"marked unreliable if it rests on {none and f'{none}, '}one cluster or under {FEWEST_ROWS} "
            f"{measure.wording.counted}."
        )
    if options.any_method("posterior"):
        said.append(_smoothed_method(result))
    if len(result.gaps):
        said.append("The limits of a gap join those of the two groups (Zou and Donner 2008).")
    if not measure.signed:
        said.append(
            f"Any estimate with a coefficient of variation above {LARGEST_CV:.0%} is marked unreliable."
        )
    return said


def _smoothed_method(result: DomainResult) -> str:
    areas, options, wording = result.areas, result.options, result.options.wording
    terms = ["random effects of regions"] if "region" in areas and areas["region"].nunique() > 1 else []
    terms.append(f"{'random' if result.neighbours is None else 'spatially correlated'} effects of areas")
    if (covariates := result.covariates) is not None:
        terms.append(f"the covariates {', '.join(map(str, covariates.columns))}")
    if len(result.surveys) > 1:
        terms.append(
            "national, regional and local changes between the surveys, of which the newer is reported"
        )
    likelihood = "a normal likelihood for each area's direct estimate, with"
    if options.measures[0].scale.bounded:
        counts = f"{wording.cases} and {wording.counted}"
        likelihood = f"a binomial likelihood for each area's design-effective {counts}, with a logit link,"
    target = _BENCHMARKS.get(options.benchmark)
    return (
        f"Smoothed estimates came from a Bayesian area-level model (see Rao and Molina 2015): {likelihood} "
        f"{in_words(terms)}. The variances were integrated out numerically, so the "
        f"{options.level * 100:g}% posterior intervals include their uncertainty. The data "
        "chose the share of outlying areas, which are pulled in less."
    ) + (f" The estimates were benchmarked to {target}." if target else "")
