"""Figures of estimates by area, readable with four areas or with thousands."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sae_bridge.report.layers import Layer
from sae_bridge.report.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    MANY_POINTS,
    PALE,
    RED,
    is_hosted,
    is_narrow,
    named_rows,
    shortened,
    single,
)

_SIDES = {1: (RED, "Clearly above"), 0: (GREY, "Not clearly different"), -1: (BLUE, "Clearly below")}


def intervals(layer: Layer, most_named: int = 60) -> Figure:
    """The areas in order of their estimates. Of many, only those at the two ends are named."""
    table = layer.in_order().dropna(subset="estimate")
    named = len(table) <= most_named or layer.ordered
    figure, axes = single(1.5 + 0.17 * max(len(table), 5) if named else 3.2 if is_narrow() else 4.6)
    place = np.arange(len(table)) + (not named)
    colours = [_SIDES[side][0] for side in table["side"]]
    doubtful = (table["unreliable"] | table["unsampled"]).to_numpy()
    many = len(table) > MANY_POINTS
    thickness = float(np.clip(260 / max(len(table), 1), 0.45, 1.5))
    bars, rule = (axes.hlines, axes.axvline) if named else (axes.vlines, axes.axhline)
    bars(place, table["lower"], table["upper"], colors=colours, lw=thickness, alpha=0.55, rasterized=many)
    hollow = doubtful & (len(table) <= 250)
    x, y = (table["estimate"], place) if named else (place, table["estimate"])
    axes.scatter(
        x,
        y,
        s=float(np.clip(1300 / max(len(table), 1), 2, 22)),
        facecolors=np.where(hollow, "white", colours),
        edgecolors=colours,
        linewidths=0.8,
        zorder=3,
        rasterized=many,
    )
    keys = []
    if not math.isnan(layer.reference):
        name = f"{layer.reference_name.removeprefix('the ').capitalize()}, {layer.show(layer.reference)}"
        keys.append(rule(layer.reference, color=INK, lw=0.8, ls="--", label=name))
        shown = [_SIDES[side] for side in _SIDES if (table["side"] == side).any()]
        keys += [Line2D([], [], color=colour, marker="o", ms=4, label=words) for colour, words in shown]
    if layer.threshold_name:
        name = layer.target.removeprefix("the ")
        keys.append(rule(layer.threshold, color=COLOURS[2], lw=1, ls="-.", label=name))
    if hollow.any():
        keys.append(
            Line2D([], [], color=GREY, marker="o", mfc="w", ms=4, ls="", label="Unreliable or predicted")
        )
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=2 if len(keys) == 4 else 3)
    label = f"{shortened(layer.label, 70)}, with {layer.interval}"
    if named:
        named_rows(axes, table.index)
        axes.set_xlabel(label)
    else:
        axes.set(xlabel=f"{len(table):,} {layer.noun}s, from the highest estimate to the lowest")
        axes.set_xlim(-0.01 * len(table), 1.01 * len(table) + 1)
        axes.set_title(label, fontweight="normal", fontsize=9)
        axes.grid(axis="y")
        if not (is_narrow() or is_hosted()):
            _name_the_ends(axes, layer, table["estimate"])
    return figure


def _name_the_ends(axes: Axes, layer: Layer, ranked: pd.Series) -> None:
    for top, heading, end in ((1.0, "Highest", ranked.head(8)), (0.46, "Lowest", ranked.tail(8))):
        lines = [f"{layer.show(value)}  {shortened(name, 22)}" for name, value in end.items()]
        axes.text(1.03, top, heading, transform=axes.transAxes, va="top", fontsize=8, fontweight="bold")
        axes.text(1.03, top - 0.055, "\n".join(lines), transform=axes.transAxes, va="top", fontsize=8)


def shrinkage(layer: Layer) -> Figure:
    """Each area's estimate against its baseline. The three that differ most are named."""
    table = layer.table.dropna(subset=[layer.baseline, "estimate"])
    baseline, estimate = table[layer.baseline], table["estimate"]
    figure, axes = single(3.4 if is_narrow() else 4.4)
    scatter(axes, baseline, estimate)
    if len(table):
        axes.axline((estimate.median(),) * 2, slope=1, color=PALE, label="Equal", zorder=0)
        axes.legend(loc="upper left")
    name_points(axes, baseline, estimate, (baseline - estimate).abs())
    axes.set(
        xlabel=f"{layer.baseline.capitalize()} {layer.unit}".strip(),
        ylabel=f"Estimate {layer.unit} ({layer.variant})",
    )
    return figure


def scatter(axes: Axes, x: pd.Series, y: pd.Series) -> None:
    size = float(np.clip(3000 / max(len(x), 1), 4, 24))
    axes.scatter(x, y, s=size, color=BLUE, alpha=0.65, linewidths=0, rasterized=len(x) > MANY_POINTS)
    axes.grid()


def name_points(axes: Axes, x: pd.Series, y: pd.Series, interest: pd.Series) -> None:
    """Name up to three of the most interesting points, where the names would not collide."""
    axes.autoscale_view()
    taken: list[np.ndarray] = []
    for row in np.argsort(-interest.to_numpy(), kind="stable")[:3]:
        point = (x.iloc[row], y.iloc[row])
        spot = axes.transLimits.transform(point)
        if interest.iloc[row] > 0 and all((np.abs(spot - other) > (0.35, 0.06)).any() for other in taken):
            taken.append(spot)
            side, shift = ("right", -5) if spot[0] > 0.5 else ("left", 5)
            name = shortened(x.index[row], 24)
            axes.annotate(name, point, (shift, 2), textcoords="offset points", ha=side, fontsize=8)
