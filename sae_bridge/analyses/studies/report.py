"""Comparison studies, shown: the findings, the maps and the figures."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sae_bridge.analyses.studies.display import in_unit, named, with_risk
from sae_bridge.analyses.studies.estimators import BASELINE
from sae_bridge.analyses.studies.results import Repeated, StudyGrid, StudyResult
from sae_bridge.errors import InputError, check_choice, counted, listing
from sae_bridge.options.option import several
from sae_bridge.report import style
from sae_bridge.report.figures import scatter
from sae_bridge.report.layers import Layer, by_area
from sae_bridge.report.story import Picture, Story, Table

_CAPTIONS = {
    "accuracy": (
        "The methods compared",
        "RMSE is the typical distance from the truth, and less is better. Its whiskers are two Monte Carlo "
        "errors. Coverage should reach the dashed line.",
    ),
    "sizes": ("Error by sample size", "Methods at their best weights. Whiskers are two Monte Carlo errors."),
    "weights": (
        "Error by weight",
        "At the first sample size. Alpha weighs the older survey, and psi the direct part.",
    ),
    "cv": (
        "CV in each area",
        "Each dot is an area. The CV shows how estimates vary, not how wrong they are.",
    ),
    "bias": ("Bias in each area", "Each dot is an area. A downward slope means a pull toward the middle."),
}
_NO_VERDICT = [
    "The truth here is a survey's own estimate, noise included. That rewards the methods that keep the "
    "noise, so this study cannot say which of those that borrow from other areas or the older survey is "
    "best, or whether their intervals cover enough.",
    "To choose a method for this survey, use cross_validate (sae-bridge cross-validate).",
]
_MOST_METHODS = 6
# Beside the best: the estimate that needs no method, and the four of Zaman's Figures 3.1 and 3.2.
_USUAL = ("direct", "s1-direct", "s2-composite-regression", "s3-composite-ratio", "s4-composite-ratio")

LEADING_PLOT = "accuracy"


def layers(result: StudyResult | StudyGrid) -> list[Layer]:
    """Each method's mean over the draws, the least RMSE first. A grid has too many to map."""
    if isinstance(result, StudyGrid):
        return []
    table, measure, found = result.table, result._measure, []
    for method in result._ranked(result.summary)["method"]:
        rows = table[table["method"] == method]
        rates = measure.per * rows[["mean", "lower", "upper", "truth"]].rename(columns={"mean": "estimate"})
        gaps = result.draws - rows["estimated"]
        flags = [f"no estimate in {counted(gap, 'draw')}" if gap else "" for gap in gaps]
        flags = [own or flag for own, flag in zip(rows.get("flag", [""] * len(rows)), flags, strict=True)]
        shown = rates.assign(area=rows["area"], cv=rows["cv"], flag=flags)
        found.append(
            Layer(
                topic=f"Mean estimate of {named(measure)}",
                variant=method,
                table=by_area(shown, unsampled=gaps < 0, unreliable=gaps > result.draws / 2),
                rows=rows,
                level=result.options.level,
                unit=measure.unit,
                limits="range of draws",
                baseline="truth",
                keys={"method": method},
            )
        )
    return found


def plots(result: StudyResult | StudyGrid) -> dict[str, Callable[..., Figure]]:
    if isinstance(result, StudyResult):
        by_areas = {measure: partial(_scatter_by_area, result, measure) for measure in ("cv", "bias")}
        return {"accuracy": partial(_accuracy, result), **by_areas}
    found: dict[str, Callable[..., Figure]] = {"sizes": partial(_sizes, result)}
    if len(_weighted_rows(result)):
        weights = {"weights": partial(_weights, result)}
        return found | weights if len(result.n) > 1 else weights | found
    return found


def story(result: StudyResult | StudyGrid) -> Story:
    captions = _CAPTIONS
    if not result.exact:
        caution = "Against the survey's own noisy estimates, which counts against every method that borrows."
        captions = captions | {"accuracy": ("Distance from the survey's own estimates", caution)}
    first, *others = (Picture(*captions[kind], draw) for kind, draw in plots(result).items())
    tables = [Table(title, rows) for title, rows in result.overview().tables.items()]
    grid = isinstance(result, StudyGrid)
    return Story(
        findings=_of_grid(result) if isinstance(result, StudyGrid) else _of_study(result),
        opening=[first, *others, *tables] if grid else [first, *tables],
        about_areas=False,
        diagnostics=[] if grid else others,
        methods=_methods(result),
    )


def _of_study(study: StudyResult) -> list[str]:
    summary = study.summary.dropna(subset="rmse").sort_values("rmse", kind="stable").set_index("method")
    if summary.empty:
        return ["No methods can be compared. The notes say why."]
    said = _verdict(study, summary) if study.exact else _without_verdict(study, summary)
    if len(failing := study.summary.query("failed > 0")):
        said.append(f"Some draws failed for {listing(failing['method'])}: see the tables.")
    return said


def _without_verdict(study: StudyResult, summary: pd.DataFrame) -> list[str]:
    """The direct estimate aims at the survey's own, so its figures alone stand."""
    if BASELINE not in summary.index or study.truth == "pooled":
        return list(_NO_VERDICT)
    row = summary.loc[BASELINE]
    return [
        *_NO_VERDICT,
        f"Over {counted(study.draws, 'draw')}, {BASELINE} missed the whole survey's estimate for an area by "
        f"{in_unit(study._measure, row['rmse'])} (root mean squared error), and its intervals held it "
        f"{row['coverage']:.0%} of the time.",
    ]


def _verdict(study: StudyResult, summary: pd.DataFrame) -> list[str]:
    best, name, level, measure = summary.iloc[0], summary.index[0], study.options.level, study._measure
    said = [
        f"Over {counted(study.draws, 'draw')}, {name} came closest to the truth: it missed an area's "
        f"{measure.wording.quantity} by {in_unit(measure, best['rmse'])} (root mean squared error)."
    ]
    rest = summary.iloc[1:]
    others = [
        f"{other} {in_unit(measure, rest.loc[other, 'rmse'])}"
        for other in rest.index[:2].union(rest.index.intersection(["direct"]), sort=False)
    ]
    if others:
        said.append(f"For comparison: {listing(others)}.")
        close = rest["rmse"] - best["rmse"] < 2 * np.hypot(rest["rmse_mcse"], best["rmse_mcse"])
        if close.any():
            said[-1] += f" Its lead over {listing(rest.index[close])} is within two Monte Carlo errors."
    if pd.notna(best["coverage"]):
        said.append(
            f"The {level * 100:g}% intervals of {name} held the truth {best['coverage']:.0%} of the time."
        )
    if len(short := summary.index[summary["coverage"] < level - 0.05]):
        said.append(f"Intervals fell more than five points short of {level * 100:g}% for {listing(short)}.")
    if (
        not measure.signed
        and summary["cv_mean"].notna().any()
        and (steadiest := summary["cv_mean"].idxmin()) != name
    ):
        row = summary.loc[steadiest]
        said.append(
            f"A low CV is not accuracy: {steadiest} has the lowest ({row['cv_mean']:.0%}), but its error is "
            f"{in_unit(measure, row['rmse'])}, and bias makes up {row['bias_share']:.0%} of its mean squared "
            "error."
        )
    return said


def _of_grid(grid: StudyGrid) -> list[str]:
    best = grid.best.dropna(subset="rmse").sort_values("rmse", kind="stable")
    if best.empty:
        return ["No methods can be compared. The notes say why."]
    if not grid.exact:
        direct = grid.needed[grid.needed["method"] == BASELINE]
        return _NO_VERDICT + [
            f"The target is first met by {_setting(grid, row)}." for _, row in direct.iterrows()
        ]
    said = [f"The least error was that of {_setting(grid, best.iloc[0])}."]
    if grid.target_rmse is not None or grid.target_cv is not None:
        needed = grid.needed.assign(n=lambda rows: rows["n_older"] + rows["n_newer"]).sort_values(
            ["n", "rmse"]
        )
        met = (
            f"The smallest sample tried that meets the target is for {_setting(grid, needed.iloc[0])}."
            if len(needed)
            else ""
        )
        said.append(met or "No method meets the target at any size tried.")
    return [
        *said,
        "The best of many settings on the same draws looks a little better than it would on new ones.",
    ]


def _setting(grid: StudyGrid, row: pd.Series) -> str:
    size = " + ".join(f"{row[name]:,}" for name in ("n_older", "n_newer") if row[name])
    weights = "".join(f", {name} {row[name]}" for name in ("alpha", "psi") if pd.notna(row[name]))
    error = in_unit(grid._measure, row["rmse"])
    return f"{row['method']} with {size} {grid._records}{weights}: an RMSE of {error}"


def _methods(result: StudyResult | StudyGrid) -> str:
    options = result.options
    population, samples, truth, *_ = (fact.partition(": ")[2] for fact in result.overview().facts)
    return (
        f"We compared estimators of {with_risk(options)} by "
        f"repeated sampling, after Zaman (2024). The population was {population}. We took "
        f"{samples.partition('. Seed')[0]}, with seed {result.seed}, and every method saw the same draws. "
        f"The truth was {truth}. For each area and method we found the bias, the mean squared error, the "
        f"coefficient of variation and the coverage of {options.level * 100:g}% intervals, and summarised "
        "them over the same areas for every method, with Monte Carlo errors."
    )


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


def _accuracy(study: StudyResult) -> Figure:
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


def _scatter_by_area(
    study: StudyResult, measure: str, *, method: str | Sequence[str] | None = None
) -> Figure:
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


def _sizes(grid: StudyGrid, *, method: str | Sequence[str] | None = None) -> Figure:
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


def _weighted_rows(grid: StudyGrid) -> pd.DataFrame:
    """At the first sample size, the rows of the methods whose weights vary."""
    table = grid.table
    table = table[
        (table["n_older"] == table["n_older"].iloc[0]) & (table["n_newer"] == table["n_newer"].iloc[0])
    ]
    return table[table.duplicated("method", keep=False)]


def _weights(grid: StudyGrid, *, method: str | Sequence[str] | None = None) -> Figure:
    """RMSE against α with a line for each ψ, or against ψ where α does not vary."""
    table = _weighted_rows(grid)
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
