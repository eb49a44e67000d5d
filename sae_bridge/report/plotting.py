"""`result.plot()`, and maps as Matplotlib figures."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from sae_bridge.errors import InputError, check_choice, listing, suggestion
from sae_bridge.parts import part_of
from sae_bridge.report import figures as area_figures
from sae_bridge.report import style
from sae_bridge.report.layers import Layer, chosen
from sae_bridge.report.maps import (
    MARKS,
    NO_ESTIMATE,
    Atlas,
    Panel,
    Scale,
    estimate_and_uncertainty,
    exceedance,
    side_by_side,
)
from sae_bridge.report.story import layers_of, plots_of
from sae_bridge.result import Result

_MAP_OPTIONS = ("map", "map_key", "map_names")
_MAP_KINDS = ("map", "side-by-side", "exceedance")


def plot(result: Result, kind: str | None = None, *, ax: Any = None, **options: Any) -> Figure:
    """The figure of that kind, or with `ax` the figure that holds it. With a map, that is the default."""
    draw = partial(_plot, result, kind, options)
    return draw() if ax is None else style.on_axes(ax, draw)


def _plot(result: Result, kind: str | None, options: dict[str, Any]) -> Figure:
    options = {name: value for name, value in options.items() if value is not None}
    layers, own = layers_of(result), plots_of(result)
    by_area = ["intervals", "shrinkage", *_MAP_KINDS] if layers else []
    leading = getattr(part_of(result, "report"), "LEADING_PLOT", None)
    kinds = [*own, *by_area] if leading in own else [*by_area, *own]
    if kind is None:
        kind = "map" if layers and "map" in options else kinds[0]
    check_choice("kind", kind, kinds)
    with style.house_style():
        if kind in own:
            _check_options(kind, options, list(inspect.signature(own[kind]).parameters))
            return own[kind](**options)
        _check_options(kind, options, [*layers[0].keys, *(_MAP_OPTIONS if kind in _MAP_KINDS else ())])
        map_options = [options.pop(name, None) for name in _MAP_OPTIONS]
        picked = chosen(layers, options)
        if kind in _MAP_KINDS:
            return _map(kind, picked, *map_options)
        if kind == "shrinkage" and picked[0].baseline not in picked[0].table:
            raise InputError("This result has no direct estimates to draw. Plot the fit that it came from.")
        draw: Callable[[Layer], Figure] = getattr(area_figures, kind)
        return draw(picked[0])


def _check_options(kind: str, given: dict[str, Any], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            takes = f"It takes {', '.join(known)}." if known else "It takes none."
            raise InputError(f"The plot {kind!r} has no option {name!r}.{suggestion(name, known)} {takes}")


def _map(kind: str, layers: list[Layer], map: Any, key: str | None, corrections: Any) -> Figure:
    lead = layers[0]
    if map is None:
        raise InputError(f"The plot {kind!r} needs boundaries: give map=, a file or a GeoDataFrame.")
    if kind == "exceedance" and "exceedance" not in lead.table:
        raise InputError("There is no chance of exceeding to map. Use method='smoothed' with a threshold.")
    atlas = Atlas.of(layers, map, key, corrections)
    if kind == "side-by-side":
        return draw_maps(atlas, side_by_side(layers), lead.topic)
    shown = estimate_and_uncertainty(lead) if kind == "map" else exceedance(lead)
    return draw_maps(atlas, shown[:1] if style.is_hosted() else shown, lead.title)


_HATCHES = {"unreliable": "/////", "unsampled": "...."}
# The inches that a panel needs for its names.
_NAMED = 2.2


def draw_maps(atlas: Atlas, panels: Sequence[Panel], *titles: str) -> Figure:
    """Panels side by side. Neighbours that have the same scale share one key."""
    columns = min(len(panels), 2 if len(panels) == 4 else 3 if len(panels) < 10 else 4)
    height = style.WIDTH / max(columns, 1.6) * atlas.height / atlas.width + 0.3
    figure, all_axes = style.grid(len(panels), columns, height)
    paths = [Path.make_compound_path(*(Path(r, closed=True) for r in o.rings)) for o in atlas.outlines]
    marks = set()
    for axes, panel in zip(all_axes, panels, strict=True):
        marks |= _draw(axes, atlas, paths, panel, len(panels) == 1)
        if (
            axes.get_position(original=True).width * axes.figure.bbox.width > _NAMED * axes.figure.dpi
            and atlas.names_fit
        ):
            _write_names(axes, atlas)
    figure.suptitle("\n".join(style.shortened(title, 76) for title in titles), x=0.01, ha="left")
    for scale, pairs in groupby(zip(all_axes, panels, strict=True), lambda pair: pair[1].scale):
        _colour_key(figure, [axes for axes, _ in pairs], scale)
    keys = [
        Patch(fc="white" if m in _HATCHES else NO_ESTIMATE, ec=style.GREY, hatch=_HATCHES.get(m), label=words)
        for m, words in MARKS.items()
        if m in marks
    ]
    # A figure has no notes, so it must say for itself that it is not the whole result.
    if absent := atlas.match.names.left_only:
        words = f"Not on the map: {listing((style.shortened(name, 18) for name in absent), 2)}"
        keys.append(Patch(fc="none", ec="none", label=words))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=3 if len(keys) < 4 else 2)
    figure.set_figheight(
        height * -(-len(panels) // columns) + 0.65 + 0.2 * len(titles) + (0.3 if keys else 0)
    )
    return figure


def _draw(axes: Axes, atlas: Atlas, paths: list[Path], panel: Panel, alone: bool) -> set[str]:
    paint = panel.paint(atlas.areas)
    border = 0.4 if len(paths) < 300 else 0.2
    axes.add_collection(PathCollection(paths, facecolors=list(paint["colour"]), ec=style.GREY, lw=border))
    for (mark, dark), rows in paint[paint["mark"].isin(_HATCHES)].groupby(["mark", "dark"]):
        ink = "#ffffffee" if dark else "#1d2733cc"
        marked = [paths[row] for row in rows.index]
        axes.add_collection(PathCollection(marked, fc="none", ec=ink, lw=0, hatch=_HATCHES[mark]))
    axes.set(xlim=(0, atlas.width), ylim=(atlas.height, 0), aspect="equal")
    axes.set_title(style.shortened(panel.title, 70 if alone else 44), loc="center", fontweight="normal")
    axes.set_axis_off()
    return set(paint["mark"])


def _write_names(axes: Axes, atlas: Atlas) -> None:
    halo = [withStroke(linewidth=1.8, foreground="white")]
    for name, outline in zip(atlas.names, atlas.outlines, strict=True):
        if outline.zoom_to_fit(name) <= 1:
            text = style.shortened(name)
            axes.text(*outline.centre, text, ha="center", va="center", fontsize=6, path_effects=halo)


def _colour_key(figure: Figure, above: list[Axes], scale: Scale) -> None:
    classes = len(scale.colours)
    colours = ScalarMappable(BoundaryNorm(np.arange(classes + 1), classes), ListedColormap(scale.colours))
    bar = figure.colorbar(
        colours, ax=above, location="bottom", shrink=0.85 if len(above) == 1 else 0.5, aspect=30, pad=0.02
    )
    bar.set_ticks(range(1, classes), labels=scale.ticks, fontsize=8)
    bar.minorticks_off()
    bar.set_label(style.shortened(scale.label, 56))
    bar.ax.spines["outline"].set_visible(False)
