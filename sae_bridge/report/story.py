"""What a report says about a result, apart from how the page looks.

An analysis's `report.py` may define `layers`, `plots` and `story`. An `AreaResult` needs none of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from sae_bridge.estimators.flags import LARGEST_CV
from sae_bridge.parts import part_of
from sae_bridge.report.findings import findings
from sae_bridge.report.layers import Layer, layers
from sae_bridge.result import Result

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
