"""Maps as the page shows them: each outline written once, and used by every panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sae_bridge.report.layers import Layer
from sae_bridge.report.maps import panels

if TYPE_CHECKING:
    from sae_bridge.report.maps.atlas import Atlas


@dataclass(frozen=True)
class MapRow:
    """Panels that pan and zoom together. `letters` are (letter, polygon, name), where names don't fit."""

    title: str
    caption: str
    panels: Sequence[tuple[panels.Panel, Any]]
    named: bool = False
    letters: Sequence[tuple[str, int, str]] = ()
    #: Its values are in a table too, so it is left off paper.
    repeats: bool = False

    @property
    def one_scale(self) -> bool:
        return len({panel.scale for panel, _ in self.panels}) == 1

    @property
    def marks(self) -> dict[str, str]:
        used = {mark for _, paint in self.panels for mark in paint["mark"]}
        return {mark: words for mark, words in panels.MARKS.items() if mark in used}


def _row(atlas: "Atlas", title: str, caption: str, shown: list[panels.Panel], **labels: Any) -> MapRow:
    return MapRow(title, caption, [(panel, panel.paint(atlas.areas)) for panel in shown], **labels)


def first_map(atlas: "Atlas", lead: Layer, lettered: Sequence[tuple[str, str]]) -> MapRow | None:
    """The estimates alone, with a letter on each area that the first page lists."""
    panel = panels.estimate_and_uncertainty(lead)[0]
    letters = [(letter, atlas.areas.index(area), area) for letter, area in lettered if area in atlas.areas]
    return None if panel.one_colour else _row(atlas, lead.title, "", [panel], letters=letters)


def map_rows(atlas: "Atlas", layers: Sequence[Layer], *, alone: bool) -> list[MapRow]:
    """The maps of one topic, which may be `alone` on the page. The findings stand for any of one colour."""
    lead, rows = layers[0], []
    highest = lead.table["estimate"].dropna().sort_values(ascending=False, kind="stable").index[:5]
    # An area that is off the map leaves a gap in the numbers, and promotes no other.
    letters = [
        (x, atlas.areas.index(a), f"{a} (unreliable)" if lead.table.loc[a, "unreliable"] else a)
        for x, a in zip("12345", highest, strict=False)
        if a in atlas.areas
    ]
    estimate, margin = panels.estimate_and_uncertainty(lead)
    if not estimate.one_colour:
        caption = "Where the margin of error is large, the estimate's colour may mislead."
        if margin.one_colour:
            typical = lead.show(lead.margin.median())
            caption = f"The margin of error is about {typical} in every {lead.noun}." if typical else ""
        pair = [estimate] if margin.one_colour else [estimate, margin]
        labels = {"named": True, "letters": () if atlas.names_fit else letters}
        rows.append(_row(atlas, lead.title, caption, pair, **labels))
    if len(beside := panels.side_by_side(layers)) > 1 and not all(panel.one_colour for panel in beside):
        caption = "A colour means the same in every panel."
        if beside[0].title == "direct":
            caption += " A direct estimate uses its area's own sample alone, so chance moves it more."
        rows.append(
            _row(
                atlas, f"{lead.topic}, side by side", caption, beside, repeats=not alone and len(layers) == 1
            )
        )
    if "exceedance" in lead.table and not (above := panels.exceedance(lead))[0].one_colour:
        caption = "Near 50%, the data cannot tell on which side an area lies."
        title = f"{lead.topic} against {lead.threshold_name or 'the threshold'}"
        rows.append(_row(atlas, title, caption, above))
    return rows


def svg_path(rings: Sequence[np.ndarray]) -> str:
    """In steps from point to point, which are short to write."""
    parts = []
    for ring in rings:
        steps = np.diff(ring[:-1], axis=0)
        if moves := " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())):
            parts.append(f"M{ring[0, 0]} {ring[0, 1]}l{moves.replace(' -', '-')}z")
    return "".join(parts)
