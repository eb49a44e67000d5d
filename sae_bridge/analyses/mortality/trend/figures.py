"""Rates through time: the nation against its surveys, and a panel for each region or area."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sae_bridge.report import style

_PER = 1000


def _middles(rows: pd.DataFrame) -> np.ndarray:
    """A year's tick marks its middle."""
    return (rows["year"] + rows["last_year"]).to_numpy() / 2


def _line(axes: Axes, rows: pd.DataFrame, observed: int, colour: str, label: str = "") -> None:
    """With its band, and dashed where it is a projection."""
    x, y = _middles(rows), rows["estimate"].to_numpy() * _PER
    seen = (rows["year"] <= observed).to_numpy()
    axes.fill_between(x, rows["lower"] * _PER, rows["upper"] * _PER, color=colour, alpha=0.15, lw=0)
    axes.plot(x[seen], y[seen], color=colour, lw=1.6, marker="o" if len(x) < 9 else "", ms=3, label=label)
    later = slice(max(seen.sum() - 1, 0), None)
    axes.plot(x[later], y[later], color=colour, lw=1.2, ls="--")


def _finish(axes: Axes, ticks: int, top: float | None = None) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
    axes.set_ylim(0, top)
    axes.grid(axis="y")


def national(
    overall: pd.DataFrame,
    surveys: pd.DataFrame,
    projection: pd.DataFrame,
    observed: int,
    label: str,
    method: str,
) -> Figure:
    """`projection` is the nation's row, if it has one."""
    figure, axes = style.single(4.4)
    _line(axes, overall, observed, style.INK, f"All surveys, {method}")
    near = surveys["midpoint"].between(overall["year"].min() - 1, overall["last_year"].max() + 2)
    for number, (name, rows) in enumerate(surveys[near].groupby("survey", sort=False)):
        # Surveys five years apart have the same periods, so each is moved aside a little.
        x, colour = rows["midpoint"] - 0.5 + 0.15 * (number % 3 - 1), style.COLOURS[number % 6]
        axes.vlines(x, rows["lower"] * _PER, rows["upper"] * _PER, color=colour, lw=1)
        axes.plot(
            x, rows["estimate"] * _PER, "osD^v"[number % 5], color=colour, ms=4.5, label=style.shortened(name)
        )
    for row in projection.itertuples():
        if row.year > max(observed, overall["last_year"].max()):
            axes.vlines(row.year, row.lower * _PER, row.upper * _PER, color=style.GREY, lw=1, ls=":")
            axes.plot(row.year, row.estimate * _PER, "o", color=style.INK, mfc="white", label="Projection")
        if not np.isnan(row.target):
            axes.axhline(row.target * _PER, color=style.GREY, lw=0.8, ls="-.", label="SDG target")
    axes.set_ylabel(label)
    # A projection's interval can be wide enough to flatten all else.
    highest = pd.concat(
        [overall.loc[overall["year"] <= observed, "upper"], surveys["upper"], projection["estimate"]]
    )
    _finish(axes, 10, min(axes.get_ylim()[1], 1.3 * _PER * highest.max()))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def panels(rows: pd.DataFrame, overall: pd.DataFrame, observed: int, label: str) -> Figure:
    """A panel for each unit of `rows`, with its interval, against the nation."""
    units = rows.groupby("area", sort=False)
    figure, all_axes = style.grid(len(units), 4 if len(units) > 6 else 3, 1.7, sharex=True, sharey=True)
    for axes, (name, own) in zip(all_axes, units, strict=True):
        _line(axes, own, observed, style.BLUE)
        axes.plot(_middles(overall), overall["estimate"] * _PER, color=style.GREY, lw=0.8)
        axes.set_title(style.shortened(name, 22), fontsize=9)
    _finish_all(figure, all_axes, rows, label)
    return figure


def bundles(rows: pd.DataFrame, leads: pd.DataFrame, label: str) -> Figure:
    """A thin line for each area, in a panel for each row of `leads`: its region, or the nation."""
    units = leads.groupby("area", sort=False)
    figure, all_axes = style.grid(len(units), 4 if len(units) > 6 else 3, 1.9, sharex=True, sharey=True)
    home = (
        rows["region"].astype(object).where(rows["region"].notna(), rows["area"])
        if len(units) > 1
        else pd.Series(leads["area"].iloc[0], rows.index)
    )
    for axes, (name, lead) in zip(all_axes, units, strict=True):
        lines = rows.loc[home == name, "estimate"].to_numpy().reshape(-1, len(lead)).T * _PER
        many = len(rows) > 4 * style.MANY_POINTS
        axes.plot(
            _middles(lead),
            lines,
            color=style.BLUE,
            lw=0.5,
            alpha=0.5,
            marker="." if len(lead) < 3 else "",
            rasterized=many,
        )
        axes.plot(_middles(lead), lead["estimate"] * _PER, color=style.INK, lw=1.6)
        axes.set_title(style.shortened(name, 22), fontsize=9)
    _finish_all(figure, all_axes, rows.assign(upper=rows["estimate"]), label)
    return figure


def _finish_all(figure: Figure, all_axes: list[Axes], rows: pd.DataFrame, label: str) -> None:
    top = 1.05 * _PER * min(rows["upper"].max(), 1.5 * rows["estimate"].max())
    for axes in all_axes:
        _finish(axes, 3 if len(all_axes) > 1 else 10, top if top > 0 else None)
    figure.supylabel(label)
