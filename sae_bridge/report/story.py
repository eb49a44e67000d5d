"""What a report says about a result, apart from how the page looks.

An analysis's `report.py` may define `layers`, `plots` and `story`. An `AreaResult` needs none of them.
Plots by area are the default, unless the result has the kind that the module names as `LEADING_PLOT`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from sae_bridge.errors import counted, listing
from sae_bridge.estimators.flags import LARGEST_CV
from sae_bridge.headings import chance
from sae_bridge.parts import part_of
from sae_bridge.report.layers import Layer, layers
from sae_bridge.result import Result
from sae_bridge.withholding import WITHHELD

CV_RULE = f"A positive estimate with a coefficient of variation above {LARGEST_CV:.0%} is marked unreliable."


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    draw: Callable[[], Figure]


@dataclass(frozen=True, eq=False)
class Table:
    title: str
    rows: pd.DataFrame
    caption: str = ""


Block = Picture | Table


@dataclass(frozen=True, kw_only=True)
class Story:
    """A result by area gets its maps, intervals and tables from its layers, between `opening` and `results`.

    `findings` come in order of importance, as the first page takes those that fit. They include those of the
    `lead` layer, by default the first; the page finds the other topics' own. `when` gives the calendar years.
    The first page shows the lead's map, or else the first picture of `opening`, which always comes first
    where the result is not `about_areas`.

    `methods` cites works by their keys in `references.WORKS`, and the page lists those that it finds.
    """

    findings: Sequence[str]
    opening: Sequence[Block] = ()
    results: Sequence[Block] = ()
    diagnostics: Sequence[Block] = ()
    methods: str
    title: str | None = None
    when: str = ""
    lead: Layer | None = None
    about_areas: bool = True
    first_topic_only: bool = False


def layers_of(result: Result) -> list[Layer]:
    return getattr(part_of(result, "report"), "layers", layers)(result)


def plots_of(result: Result) -> dict[str, Callable[..., Figure]]:
    """The result's own kinds of plot, besides those by area."""
    return getattr(part_of(result, "report"), "plots", lambda _: {})(result)


def story_of(result: Result) -> Story:
    return getattr(part_of(result, "report"), "story", _plain_story)(result)


def _plain_story(result: Result) -> Story:
    lead = layers_of(result)[0]
    return Story(findings=findings(lead, f"{lead.variant} estimates"), methods=CV_RULE)


def in_words(items: Sequence[object]) -> str:
    """'a, b and c'."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


_LIKELY = 0.9


def findings(layer: Layer, subject: str) -> list[str]:
    """The range, the areas that stand out, and how far to trust them. `subject` names the estimates."""
    known = layer.table["estimate"].dropna().sort_values(ascending=False)
    if known.empty:
        return [f"No {layer.noun} has an estimate. The flags and notes say why."]
    if len(known) == 1:
        said = [f"The estimate for {known.index[0]} is {layer.spans()[known.index[0]]}."]
    elif known.nunique() == 1:
        said = [f"All {len(known):,} {layer.noun}s have the same estimate, {layer.show(known.iloc[0])}."]
    else:
        lowest, highest = (_extreme(layer, known, end) for end in (-1, 0))
        said = [
            f"Across {counted(len(known), layer.noun)}, the {subject} run from {lowest} "
            f"to {highest.removesuffix(',')}. The brackets hold {layer.interval}s."
        ]
        limited = layer.in_order().dropna(subset=["estimate", "lower", "upper"]).index
        if not math.isnan(layer.reference) and len(limited):
            said.append(_standing_out(layer, layer.side[limited]))
    if not math.isnan(layer.threshold):
        said.append(_against_threshold(layer))
    return [*said, *_cautions(layer), *layer.remarks]


def _extreme(layer: Layer, known: pd.Series, end: int) -> str:
    name, tied = known.index[end], int((known == known.iloc[end]).sum()) - 1
    span = layer.spans()[name]
    if layer.table.loc[name, "unreliable"]:
        span = f"{span.removesuffix(')')}, unreliable)"
    place = f"{layer.noun} {name}" if name.isdigit() else f"the {name} group" if layer.ordered else name
    return f"{span} in {place}" + (f", equalled in {counted(tied, f'other {layer.noun}')}," if tied else "")


def _standing_out(layer: Layer, side: pd.Series) -> str:
    noun, reference = layer.noun, f"{layer.reference_name} ({layer.show(layer.reference)})"
    above, below, unclear = side.index[side > 0], side.index[side < 0], int((side == 0).sum())
    if unclear == len(side):
        return f"No {noun} is clearly above or below {reference}, so their order may be due to chance."
    said = []
    for names, words, none in (
        (above, f"above {reference}", f"No {noun}"),
        (below if layer.ordered else below[::-1], "below it", "None"),
    ):
        subject = f"{counted(len(names), noun)} {'is' if len(names) == 1 else 'are'}"
        said.append(
            f"{subject} clearly {words}: {listing(names)}." if len(names) else f"{none} is clearly {words}."
        )
    if unclear:
        said.append(f"In the other {counted(unclear, noun).removeprefix('1 ')}, the interval includes it.")
    # Shrunken estimates stray less often, so this count holds for direct ones only.
    by_chance = round(len(side) * (1 - layer.level))
    if layer.variant == "direct" and by_chance > 1:
        said.append(f"If all {noun}s were alike, about {by_chance:,} would stand out by chance.")
    return " ".join(said)


def _against_threshold(layer: Layer) -> str:
    """Which areas exceed the threshold: by the posterior probability, or else by the interval."""
    table, noun = layer.in_order().dropna(subset="estimate"), layer.noun
    if "exceedance" in table:
        chances = table["exceedance"].sort_values(ascending=False, kind="stable")
        above, below = chances.index[chances >= _LIKELY], chances.index[chances <= 1 - _LIKELY]
        opening = f"The chance of being above {layer.target} is"
        if len(above) == len(table):
            return f"{opening} at least {_LIKELY:.0%} in every {noun}."
        if not len(above):
            highest = f"It is highest in {chances.index[0]}, at {chance(chances.iloc[0])}."
            return f"{opening} under {_LIKELY:.0%} in every {noun}. {highest}"
        rest = f" It is {1 - _LIKELY:.0%} or less in {len(below):,}." if len(below) else ""
        return f"{opening} at least {_LIKELY:.0%} in {counted(len(above), noun)}: {listing(above)}.{rest}"
    high, low = int((table["lower"] > layer.threshold).sum()), table.index[table["upper"] < layer.threshold]
    if high == len(table):
        return f"Every {noun} is clearly above {layer.target}."
    met = f"{len(low):,} clearly below it: {listing(low)}" if len(low) else "none clearly below it"
    are = f"{high:,} {'is' if high == 1 else 'are'}"
    return f"Of {counted(len(table), noun)}, {are} clearly above {layer.target}, and {met}."


def _cautions(layer: Layer) -> list[str]:
    table, noun, said = layer.table, layer.noun, []
    if count := int(table["unreliable"].sum()):
        said.append(f"The estimate is unreliable in {counted(count, noun)}: quote it only with its interval.")
    withheld, blank = WITHHELD.on(table["flag"]), table["estimate"].isna()
    if count := int((table["unsampled"] & ~withheld).sum()):
        said.append(f"In {counted(count, noun)} with no sample, the estimate is a prediction from others.")
    if count := int((withheld & ~blank).sum()):
        said.append(
            f"To protect respondents, the estimate in {counted(count, noun)} is a prediction from others."
        )
    if count := int((withheld & blank).sum()):
        said.append(f"To protect respondents, the estimate is withheld for {counted(count, noun)}.")
    if count := int((blank & ~withheld).sum()):
        said.append(f"There is no estimate for {counted(count, noun)}.")
    return [" ".join(said)] if said else []
