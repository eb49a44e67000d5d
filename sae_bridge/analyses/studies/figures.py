"""Figures of comparison studies and cross-validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sae_bridge.analyses.studies.cross_validation.results import CrossValidation
from sae_bridge.analyses.studies.results import Repeated, StudyGrid, StudyResult
from sae_bridge.errors import InputError, check_choice
from sae_bridge.options.option import several
from sae_bridge.report.figures import style
from sae_bridge.report.figures.areas import scatter

_MOST_METHODS = 6
# Beside the best: the estimate that needs no method, and the four of Zaman's Figures 3.1 and 3.2.
_USUAL = ("direct", "s1-direct", "s2-composite-regression", "s3-composite-ratio", "s4-composite-ratio")


def _in_unit(result: Repeated, label: str) -> str:
    return f"{label} {result._measure.unit}".strip()


def _picked(result: Repeated, summary: pd.DataFrame, method: str | Sequence[str] | None) -> list[str]:
    ranked = list(result._ranked(summary)["method"].unique())
    if method is None:
        wanted = dict.fromkeys([ranked[0], *(name for name in _USUAL if name in ranked), *ranked])
        return sorted(list(wanted)[:_MOST_METHODS], key=ranked.index)
    for name in several(method) or [method]:
        check_choice("method", name, ranked)
    return several(method)


def accuracy(study: StudyResult) -> Figure:
    """Error, CV and coverage on the same rows, so that a low CV is never read without its bias."""
    summary, per = study._ranked(study.summary), study._measure.per
    figure, (error, spread, cover) = style.grid(3, sharey=True, width_ratios=(2, 1.1, 1.1))
    figure.set_figheight(1.5 + 0.23 * max(len(summary), 4))
    place, rmse = np.arange(len(summary)), summary["rmse"] * per
    error.barh(place, rmse, 0.6, color=style.BLUE, label="Variance")
    error.barh(
        place, rmse * summary["bias_share"], 0.6, color=style.RED, label="Bias, as its share of the MSE"
    )
    error.errorbar(
        rmse, place, xerr=2 * per * summary["rmse_mcse"].fillna(0), fmt="none", c=style.INK, lw=0.8
    )
    spread.hlines(place, 100 * summary["cv_q1"], 100 * summary["cv_q3"], color=style.PALE, lw=2)
    spread.plot(100 * summary["cv_mean"], place, "o", color=style.INK, ms=4)
    cover.axvline(100 * study.options.level, color=style.GREY, lw=0.8, ls="--")
    cover.plot(100 * summary["coverage"], place, "o", color=style.INK, ms=4)
    error.set(title="Error", xlabel=_in_unit(study, "RMSE"))
    spread.set(title="CV, blind to bias", xlabel="Mean and quartiles, %", xlim=(0, None))
    cover.set(title="Coverage", xlabel="Of the truth, %", xlim=(min(cover.get_xlim()[0], 80), 101))
    for axes in (error, spread, cover):
        style.named_rows(axes, summary["method"])
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def by_area(study: StudyResult, measure: str, *, method: str | Sequence[str] | None = None) -> Figure:
    """Each area's CV against its sample size, or its bias against its true rate."""
    methods, table, per = _picked(study, study.summary, method), study.table, study._measure.per
    sizes = study.areas.set_index("area")["n_newer"]
    figure, all_axes = style.grid(len(methods), height=2.3, sharex=True, sharey=True)
    for axes, name in zip(all_axes, methods, strict=True):
        rows = table[table["method"] == name].set_index("area")
        if measure == "cv":
            scatter(axes, sizes[rows.index], 100 * rows["cv"])
        else:
            scatter(axes, per * rows["truth"], per * rows["bias"])
        axes.axhline(0, color=style.GREY, lw=0.8)
        axes.set_title(style.shortened(name, 26), fontsize=9)
    figure.supxlabel(
        f"{study._records.capitalize()} in the area's sample"
        if measure == "cv"
        else _in_unit(study, "True value")
    )
    figure.supylabel("CV, %" if measure == "cv" else _in_unit(study, "Bias"))
    return figure


def sizes(grid: StudyGrid, *, method: str | Sequence[str] | None = None) -> Figure:
    """Each method at its best weights, against the size of the sample."""
    best, order = grid.best, sorted(grid.n, key=lambda n: (sum(n), n))
    figure, axes = style.single()
    methods, per = _picked(grid, best, method), grid._measure.per
    lines: list[Any] = []
    for number, name in enumerate(methods):
        rows = best[best["method"] == name].set_index(["n_older", "n_newer"])
        rows = rows.reindex([n if len(n) == 2 else (0, *n) for n in order])
        errors = 2 * per * rows["rmse_mcse"].fillna(0)
        look = style.line_style(number)
        lines.append(axes.errorbar(range(len(order)), per * rows["rmse"], errors, marker="o", ms=4, **look))
    if grid.target_rmse is not None:
        lines.append(axes.axhline(per * grid.target_rmse, color=style.GREY, lw=0.8))
        methods.append("target")
    axes.set_xticks(range(len(order)), ["\n+ ".join(f"{part:,}" for part in n) for n in order])
    axes.set(
        xlabel=f"{grid._records.capitalize()} in the sample", ylabel=_in_unit(grid, "RMSE"), ylim=(0, None)
    )
    axes.grid(axis="y")
    figure.legend(lines, [style.shortened(name) for name in methods], loc="outside right upper")
    return figure


def excess(result: CrossValidation) -> Figure:
    """Each method's MSE above the best one's, with its limits."""
    rows, scale = result._ranked().dropna(subset="rank"), result.options.measures[0].per ** 2
    figure, axes = style.single(1.6 + 0.25 * max(len(rows), 4))
    place = np.arange(len(rows))
    axes.axvline(0, color=style.GREY, lw=0.8)
    kinds = (
        ("The least error", place == 0, style.INK, "D"),
        ("Can't be told from it", ~rows["distinct"] & (place > 0), style.BLUE, "o"),
        ("Clearly worse", rows["distinct"], style.RED, "s"),
    )
    for label, chosen, colour, marker in kinds:
        if len(own := rows.loc[chosen, ["excess_mse", "lower", "upper"]] * scale):
            axes.hlines(place[chosen], own["lower"], own["upper"], color=colour, lw=1.2)
            axes.plot(own["excess_mse"], place[chosen], marker, color=colour, ms=5, label=label)
    style.named_rows(axes, rows["method"])
    axes.set_xlabel(f"MSE above the best, in {result._squared_unit()}")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def weighted_rows(grid: StudyGrid) -> pd.DataFrame:
    """At the first sample size, the rows of the methods whose weights vary."""
    table = grid.table
    table = table[
        (table["n_older"] == table["n_older"].iloc[0]) & (table["n_newer"] == table["n_newer"].iloc[0])
    ]
    return table[table.duplicated("method", keep=False)]


def weights(grid: StudyGrid, *, method: str | Sequence[str] | None = None) -> Figure:
    """RMSE against α with a line for each ψ, or against ψ where α does not vary."""
    table = weighted_rows(grid)
    if table.empty:
        raise InputError("No method of this grid was tried at more than one weight. Try plot('sizes').")
    methods, per = _picked(grid, table, method), grid._measure.per
    figure, all_axes = style.grid(len(methods), height=2.5, sharey=True)
    for axes, name in zip(all_axes, methods, strict=True):
        rows = table[table["method"] == name]
        across, within = ("alpha", "psi") if rows["alpha"].nunique() > 1 else ("psi", "alpha")
        tried = sorted(rows[across].unique(), key=lambda weight: 2 if weight == "auto" else weight)
        for number, (weight, line) in enumerate(rows.groupby(within, dropna=False, sort=False)):
            rmse = per * line.set_index(across)["rmse"].reindex(tried)
            label = None if pd.isna(weight) else f"{within} {weight}"
            look, numbers = style.line_style(number), len(tried) - ("auto" in tried)
            axes.plot(range(numbers), rmse.iloc[:numbers], label=label, **look)
            axes.plot(range(len(tried)), rmse, "o", ms=3, color=look["color"])
        axes.set_xticks(range(len(tried)), [str(weight) for weight in tried], fontsize=8)
        axes.set_title(style.shortened(name, 26), fontsize=9)
        axes.set_xlabel(across)
        axes.grid(axis="y")
        if rows[within].notna().any():
            axes.legend(fontsize=7)
    figure.supylabel(_in_unit(grid, "RMSE"))
    return figure
