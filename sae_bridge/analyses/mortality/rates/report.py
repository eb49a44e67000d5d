"""Child mortality by area, shown."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from sae_bridge.analyses.mortality.births.indicators import parse_indicator
from sae_bridge.analyses.mortality.rates.results import MortalityCurve, MortalityResult
from sae_bridge.errors import InputError, check_choice, counted, listing, suggestion
from sae_bridge.options.option import several
from sae_bridge.report import domains, style
from sae_bridge.report.layers import Layer
from sae_bridge.report.story import Picture, Story, Table, in_words
from sae_bridge.result import rows_of

_PER = 1000
_RISKS = {
    "life-table": "the synthetic-cohort life table of the Demographic and Health Surveys (Croft et al. 2018)",
    "km": "the weighted product-limit method (Kaplan and Meier 1958)",
    "ecdf": "the weighted share of children who had died, leaving out living children below the age "
    "(Zaman 2024), which is biased upward",
}

LEADING_PLOT = "curve"


def plots(result: MortalityResult) -> dict[str, Callable[..., Figure]]:
    return {"curve": partial(_curves, result)} if isinstance(result, MortalityCurve) else {}


def _curves(
    result: MortalityResult,
    *,
    method: str | None = None,
    group: str | None = None,
    areas: Sequence[str] | None = None,
) -> Figure:
    """`areas` get a colour and a band, and any others a thin grey line."""
    method = method or next(iter(result.about().splits["method"]))
    check_choice("method", method, result.options.methods)
    table, overall = rows_of(result.table, {"method": method}).astype({"area": str}), result.overall
    if result.options.by is not None:
        group = str(table["group"].iloc[0] if group is None else group)
        check_choice("group", group, list(table["group"].astype(str).unique()))
        table, overall = (rows[rows["group"].astype(str) == group] for rows in (table, overall))
    table = table.sort_values("age", kind="stable")
    curves = dict(list(table.groupby("area", sort=False)))
    if areas is None:
        areas = list(curves) if len(curves) <= 6 else []
    named = [str(area) for area in several(areas)]
    if unknown := [area for area in named if area not in curves]:
        raise InputError(
            f"This result has no area {listing(map(repr, unknown))}.{suggestion(unknown[0], curves)}"
        )
    figure, axes = style.single(4.6)
    others = table.pivot(index="age", columns="area", values="estimate").drop(columns=named)
    if not others.empty:
        axes.plot(
            others.index, others * _PER, color=style.PALE, lw=0.6, alpha=0.7, rasterized=len(curves) > 300
        )
    lines = []
    for number, area in enumerate(named):
        age, estimate, lower, upper = (curves[area][name] for name in ("age", "estimate", "lower", "upper"))
        look = style.line_style(number)
        axes.fill_between(age, lower * _PER, upper * _PER, color=look["color"], alpha=0.1, lw=0, zorder=2)
        lines += axes.plot(age, estimate * _PER, marker="o", ms=3, zorder=3, **look)
    names = [style.shortened(area) for area in named]
    if not others.empty:
        whole = overall.drop_duplicates("indicator", keep="last")
        ages = [parse_indicator(name).end for name in whole["indicator"]]
        lines += [*axes.plot(ages, whole["estimate"] * _PER, color=style.INK, lw=2, zorder=4), axes.lines[0]]
        names += ["Whole sample", counted(others.shape[1], "other area" if named else "area")]
    figure.legend(lines, names, loc="outside right upper")
    axes.set(xlabel="Age in months", ylabel=f"Dead before this age, per 1,000 ({method})", ylim=(0, None))
    if result.options.by is not None:
        axes.set_title(f"{result.options.by}: {group}")
    axes.grid(axis="y")
    return figure


def story(result: MortalityResult) -> Story:
    options, curve = result.options, isinstance(result, MortalityCurve)
    titles = [measure.title for measure in options.measures]
    years = [options.calendar_years(survey) for survey in result.surveys]

    def context(layer: Layer, survey: str) -> tuple[str, str]:
        among = "children alive at age 1" if layer.keys["indicator"] == "cmr" else "births"
        period = options.period_in_words(survey)
        past = options.period or options.before or options.period_end
        if years[-1]:
            ending = (
                f" in {years[-1]}, {period}" if past else f" among all births in {survey}, of {years[-1]}"
            )
        else:
            ending = f" in {period}" if past else f" among all births in {survey}"
        return f" per 1,000 {among}", ending

    subject = "mortality by age" if curve else in_words(titles).lower()
    told = domains.story(
        result,
        title=titles[0] if len(titles) == 1 else "Child mortality",
        opening=f"We estimated {subject} for {options.period_in_words()} by {_RISKS[options.risk]}.",
        context=context,
        first_only=curve,
    )
    older = f", drawing also on {years[0]}" if len(years) > 1 and years[0] else ""
    told = replace(told, when=years[-1] and years[-1] + older)
    if not curve:
        return told
    caption = (
        "Up to six areas are named, with their intervals as bands. With more, each grey line is an area."
    )
    return replace(
        told,
        about_areas=False,
        opening=[Picture("Mortality by age", caption, partial(_curves, result))],
        results=[Table(title, rows) for title, rows in result.overview().tables.items()],
    )
