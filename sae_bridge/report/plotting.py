"""`result.plot()`."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from sae_bridge.errors import InputError, check_choice, suggestion
from sae_bridge.report.figures import areas as area_figures
from sae_bridge.report.figures import style
from sae_bridge.report.layers import Layer, chosen
from sae_bridge.report.maps import panels
from sae_bridge.report.story import layers_of, plots_of
from sae_bridge.result import Result

_MAP_OPTIONS = ("map", "map_key", "map_names")
# A curve, a comparison of models and a study have areas too, but are about something else.
_AHEAD_OF_AREAS = {"curve", "aic", "accuracy", "trend"}
_MAP_KINDS = ("map", "side-by-side", "exceedance")


def plot(result: Result, kind: str | None = None, *, ax: Any = None, **options: Any) -> Figure:
    """The figure of that kind, or with `ax` the figure that holds it. With a map, that is the default."""
    draw = partial(_plot, result, kind, options)
    return draw() if ax is None else style.on_axes(ax, draw)


def _plot(result: Result, kind: str | None, options: dict[str, Any]) -> Figure:
    options = {name: value for name, value in options.items() if value is not None}
    layers, own = layers_of(result), plots_of(result)
    by_area = ["intervals", "shrinkage", *_MAP_KINDS] if layers else []
    kinds = [*own, *by_area] if own.keys() & _AHEAD_OF_AREAS else [*by_area, *own]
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
    from sae_bridge.report.figures.maps import maps
    from sae_bridge.report.maps.atlas import Atlas

    lead = layers[0]
    if map is None:
        raise InputError(f"The plot {kind!r} needs boundaries: give map=, a file or a GeoDataFrame.")
    if kind == "exceedance" and "exceedance" not in lead.table:
        raise InputError("There is no chance of exceeding to map. Use method='smoothed' with a threshold.")
    atlas = Atlas.of(layers, map, key, corrections)
    if kind == "side-by-side":
        return maps(atlas, panels.side_by_side(layers), lead.topic)
    shown = panels.estimate_and_uncertainty(lead) if kind == "map" else panels.exceedance(lead)
    return maps(atlas, shown[:1] if style.is_hosted() else shown, lead.title)
