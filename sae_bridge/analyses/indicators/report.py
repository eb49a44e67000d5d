"""Any indicator by area, shown."""

from collections.abc import Callable
from dataclasses import replace

from matplotlib.figure import Figure

from sae_bridge.analyses.fay_herriot import report as area
from sae_bridge.analyses.indicators.results import EstimateResult
from sae_bridge.report import domains
from sae_bridge.report.story import Story, in_words

_METHODS = {
    "greg": "The generalised regression (GREG) estimate corrects each area's mean by a regression, in the "
    "whole sample, on predictors whose true means are known (see Rao and Molina 2015).",
    "horvitz-thompson": "The Horvitz–Thompson estimate is an area's weighted total over its known size.",
    "post-stratified-synthetic": "The post-stratified synthetic estimate averages the means of the "
    "post-strata with each area's own shares of them (see Rao and Molina 2015).",
    "sample-size-dependent": "The sample-size-dependent estimate leans on the post-stratified synthetic one "
    "where an area's weights add up to less than its size (see Rao and Molina 2015).",
}


def plots(result: EstimateResult) -> dict[str, Callable[..., Figure]]:
    """Those of the Fay–Herriot fit, where there is a single one."""
    return area.plots(result.fit) if None in result._models else {}


def story(result: EstimateResult) -> Story:
    options, each = result.options, result._each or (result,)
    among = f", where {options.where}" if options.where else ""
    what = in_words([f"the {_in_a_sentence(measure.title)}" for measure in options.measures])
    opening = f"We estimated {what} in each area{among}."
    told = domains.story(
        result,
        title=f"{len(each)} indicators" if result._each else options.measures[0].title,
        opening=opening,
        context=lambda _, survey: ("", f" in {survey}{among}"),
    )
    methods = [opening, *(sentence for one in each for sentence in domains.methods_of(one))]
    methods += [text for name, text in _METHODS.items() if name in options.methods]
    diagnostics = list(told.diagnostics)
    for one in each:
        for place, (group, fit) in enumerate(one._models.items()):
            model = area.story(fit)
            if not place:
                methods += [model.methods, _inputs(one)]
            of = [one.options.measures[0].name if result._each else None, group]
            diagnostics += [
                replace(block, title=": ".join(filter(None, [block.title, *of])))
                for block in (*model.results, *model.diagnostics)
            ]
    return replace(told, methods=" ".join(filter(None, dict.fromkeys(methods))), diagnostics=diagnostics)


def _in_a_sentence(title: str) -> str:
    return title if title.startswith("Gini") else title[0].lower() + title[1:]


def _inputs(result: EstimateResult) -> str:
    said = "The model's sampling variances came from design effects that were pooled across areas."
    if result.options.transform in ("logit", "log"):
        said += " The direct estimates were linearised at the model's own estimates, until those settled."
    return said
