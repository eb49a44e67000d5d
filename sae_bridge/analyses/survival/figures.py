"""Figures of survival analyses."""

from collections.abc import Mapping, Sequence
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.comparison import SurvivalComparison
from sae_bridge.analyses.survival.description import SurvivalDescription, groupings
from sae_bridge.analyses.survival.display import TITLES, with_limits
from sae_bridge.analyses.survival.fit import SurvivalFit
from sae_bridge.analyses.survival.paper import coefficient_labels, term_labels
from sae_bridge.analyses.survival.residuals import evenly
from sae_bridge.errors import InputError, check_choice
from sae_bridge.report import style
from sae_bridge.withholding import flagged

_MOST_PANELS, _FEWEST_DEATHS = 12, 3
_MOST_GROUPS, _MOST_RATIOS, _MOST_POINTS = 7, 60, 600


def _terms(known: Sequence[str], term: str | None) -> list[str]:
    if term is None:
        return list(known)[:_MOST_PANELS]
    check_choice("term", term, list(known))
    return [term]


def _time_label(cohort: Cohort) -> str:
    records = cohort.records
    named = (
        records.are_births or records.time_unit in records.labels or records.time_unit.casefold() == "time"
    )
    label = style.shortened(records.time_label, 50)
    return label[0].upper() + label[1:] if named else f"Time ({label})"


def coefficient_names(fit: SurvivalFit) -> dict[str, str]:
    """'Wealth index: richest', where the file has variable labels."""
    matrix = fit._estimate.matrix
    rows = coefficient_labels(matrix.cohort, matrix.coding).dropna()
    labelled = bool(matrix.cohort.records.labels.keys() & set(matrix.cohort.formula.covariates))
    return {
        term: f"{name}: {category}".removesuffix(": per unit") if labelled else term
        for name, category, term in rows.to_numpy()
    }


def _say_if_cut(figure: Figure, shown: int, known: int, term: str | None) -> None:
    if term is None and shown < known:
        figure.suptitle(f"The first {shown} of {known} terms", x=0.01, ha="left")


def _last_seen(description: SurvivalDescription) -> dict[tuple[str, str], float]:
    """A curve runs on past its last death, to the end of its group's follow-up."""
    time = description._cohort.people.time
    return {
        (term, name): time[group == code].max(initial=0)
        for term, group, names in groupings(description._cohort)
        for code, name in enumerate(names)
    }


def curves(description: SurvivalDescription, *, term: str | None = None) -> Figure:
    """Kaplan–Meier curves, a panel for each covariate. Bands are drawn for up to three groups."""
    table, groups = description.curves, description.table
    known = list(groups["term"].unique())
    terms = _terms(known if term else known[1:] or known, term)
    figure, all_axes = style.grid(len(terms), columns=2, height=2.9, sharex=True, sharey=True)
    cohort = description._cohort
    ends, titles = _last_seen(description), term_labels(cohort)
    for axes, name in zip(all_axes, terms, strict=True):
        own = groups[groups["term"] == name].dropna(subset="risk")
        named = own.loc[own.index.isin(own["n"].nlargest(_MOST_GROUPS).index), "group"].tolist()
        of_term = table[table["term"] == name]
        lines: list[Line2D] = []
        for group in own["group"]:
            rows = of_term[of_term["group"] == group]
            rows = rows.iloc[evenly(len(rows), _MOST_POINTS)]
            time = [0, *rows["time"], ends[name, group]]
            steps = np.vstack([np.ones(3), rows[["survival", "lower", "upper"]].to_numpy(float)])
            alive, lower, upper = np.vstack([steps, steps[-1]]).T
            if group not in named:
                axes.step(time, alive, where="post", color=style.PALE, lw=0.4, zorder=1)
                continue
            look = style.line_style(len(lines))
            lines += axes.step(time, alive, where="post", lw=1.3, **look)
            if len(own) <= 3:
                axes.fill_between(time, lower, upper, step="post", color=look["color"], alpha=0.12, lw=0)
        heading = f"The largest of {len(own)} groups" if len(named) < len(own) else None
        axes.legend(lines, [style.shortened(group, 24) for group in named], fontsize=8, title=heading)
        axes.set_title(style.shortened(titles.get(name, name), 40))
        if own.empty:
            axes.text(0.5, 0.5, "Withheld", transform=axes.transAxes, ha="center", color=style.GREY)
        axes.grid(axis="y")
    figure.supxlabel(_time_label(cohort))
    figure.supylabel("Share surviving" if cohort.records.are_births else "Share free of the event")
    _say_if_cut(figure, len(terms), len(known) - 1, term)
    return figure


def ratios(fit: SurvivalFit) -> Figure:
    """A forest plot, in the metric of the fit's coefficients."""
    table = fit.ratios.loc[lambda rows: rows["metric"] == fit.metric].dropna(subset="ratio")
    if table.empty:
        raise InputError("This model has no covariates, so it has no ratios. Try plot('hazards').")
    rows = table.head(_MOST_RATIOS)
    figure, axes = style.single(1.3 + 0.24 * max(len(rows), 3))
    place = np.arange(len(rows))
    ratio, lower, upper = (rows[name].clip(1e-12, 1e12) for name in ("ratio", "lower", "upper"))
    colours = np.where((lower > 1) | (upper < 1), style.BLUE, style.GREY).tolist()
    axes.hlines(place, lower, upper, colors=colours, lw=1.5)
    axes.scatter(ratio, place, c=colours, s=24, zorder=3)
    axes.axvline(1, color=style.INK, lw=0.8, ls="--")
    axes.set(xscale="log", xlabel=f"{fit.metric.capitalize()} ratio, with {fit.level * 100:g}% interval")
    style.plain_log(axes.xaxis)
    style.named_rows(axes, rows["term"].map(coefficient_names(fit)))
    texts = with_limits(rows["ratio"], rows["lower"], rows["upper"])
    for row, text in enumerate([] if style.is_narrow() else texts):
        axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), va="center")
    cut = f": the first {len(rows)} of {len(table)} terms" if len(rows) < len(table) else ""
    axes.set_title(f"{TITLES[fit.model]} model{cut}")
    return figure


def cox_snell(fits: Mapping[str, SurvivalFit]) -> Figure:
    figure, all_axes = style.grid(len(fits), sharex=True, sharey=True)
    for axes, (model, fit) in zip(all_axes, fits.items(), strict=True):
        check = fit.cox_snell()
        axes.axline((0, 0), slope=1, color=style.GREY, lw=0.8, ls="--")
        axes.step(check.curve["residual"], check.curve["cumulative_hazard"], where="post", color=style.BLUE)
        axes.set_title(TITLES[model])
        axes.text(0.04, 0.96, f"Distance {check.distance:.3f}", transform=axes.transAxes, va="top")
    figure.supxlabel("Cox–Snell residual")
    figure.supylabel("Cumulative hazard of the residuals")
    return figure


def hazards(source: SurvivalFit | SurvivalComparison) -> Figure:
    table = source.hazards().dropna(axis="columns", how="all")
    if isinstance(source, SurvivalFit):
        table = table.rename(columns={"fitted": source.model})
    table = table.where(table > 0)
    figure, axes = style.single()
    if "observed" in table:
        axes.step(table["time"], table["observed"], where="mid", color=style.PALE, lw=3.5, label="Observed")
    for number, model in enumerate(table.columns.intersection(TITLES, sort=False)):
        axes.plot(table["time"], table[model], label=TITLES[model], lw=1.3, **style.line_style(number))
    cohort = source._estimate.matrix.cohort if isinstance(source, SurvivalFit) else source._cohort
    unit = "month" if cohort.records.are_births else "unit of time"
    axes.set(yscale="log", xlabel=_time_label(cohort), ylabel=f"Hazard per {unit}")
    # A model that fits badly can fall by many powers of ten, and would squash the rest.
    if "observed" in table and table["observed"].notna().any():
        axes.set_ylim(bottom=max(axes.get_ylim()[0], table["observed"].min() / 20))
    style.plain_log(axes.yaxis)
    axes.grid(axis="y")
    axes.legend()
    return figure


def schoenfeld(fit: SurvivalFit, *, term: str | None = None) -> Figure:
    if fit.ratios.empty:
        raise InputError("This model has no covariates, so it has no Schoenfeld residuals.")
    return _over_time(fit, fit.schoenfeld(), term)


def schoenfeld_means(fit: SurvivalFit) -> Figure:
    """Without the residuals of single deaths: the mean in each band of time, and two standard errors."""
    table = fit.schoenfeld()
    table = table[~table["term"].isin(flagged(fit.coefficients)["term"])]
    edges = np.array([0, *fit._estimate.matrix.cohort.cuts])
    bands = table.groupby(["term", np.searchsorted(edges, table["time"], side="right") - 1], sort=False)
    rows = bands[["smooth", "estimate"]].first().assign(margin=2 * bands["residual"].sem())
    rows = rows.where(bands.size() >= _FEWEST_DEATHS).reset_index(level=0)
    rows = rows.assign(time=edges[rows.index])
    last = rows.groupby("term", sort=False).tail(1)
    end = np.append(edges, MaxNLocator().tick_values(0, table["time"].max())[-1])[last.index + 1]
    return _over_time(fit, pd.concat([rows, last.assign(time=end)]), None)


def _over_time(fit: SurvivalFit, table: pd.DataFrame, term: str | None) -> Figure:
    known = list(table["term"].unique())
    terms, titles = _terms(known, term), coefficient_names(fit)
    figure, all_axes = style.grid(len(terms), height=2.1, sharex=True)
    for axes, name in zip(all_axes, terms, strict=True):
        rows = table[table["term"] == name]
        some = rows.iloc[evenly(len(rows), _MOST_POINTS)]
        if "margin" in some:
            ends = some["smooth"] - some["margin"], some["smooth"] + some["margin"]
            axes.fill_between(some["time"], *ends, step="post", color=style.RED, alpha=0.12, lw=0)
        else:
            axes.scatter(some["time"], some["residual"], s=5, color=style.PALE, linewidths=0, rasterized=True)
        axes.axhline(rows["estimate"].max(), color=style.INK, lw=0.8, ls="--")
        axes.step(some["time"], some["smooth"], where="post", color=style.RED, lw=1.5)
        axes.set_title(fill(style.shortened(titles[name], 52), 28), fontsize=9)
    figure.supxlabel(_time_label(fit._estimate.matrix.cohort))
    figure.supylabel("Log hazard ratio (scaled Schoenfeld residual)")
    _say_if_cut(figure, len(terms), len(known), term)
    return figure


def aic(comparison: SurvivalComparison) -> Figure:
    ranked = comparison.table.dropna(subset="rank")
    if ranked.empty:
        raise InputError("No model is ranked: Cox's partial likelihood can't be compared by AIC.")
    return style.behind_the_best(ranked["model"].map(TITLES), ranked["delta_aic"])
