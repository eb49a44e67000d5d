"""Child mortality through time, shown."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from sae_bridge.analyses.mortality.births.indicators import Indicator, parse_indicator
from sae_bridge.analyses.mortality.trend import figures as trends
from sae_bridge.analyses.mortality.trend.direct import disagreements
from sae_bridge.analyses.mortality.trend.results import MortalityTrend, period_labels
from sae_bridge.errors import InputError, counted, listing, suggestion
from sae_bridge.headings import chance
from sae_bridge.options.option import several
from sae_bridge.report.layers import Layer, layer_of
from sae_bridge.report.layers import layers as area_layers
from sae_bridge.report.story import Block, Picture, Story, Table, findings, in_words
from sae_bridge.result import Estimand

_PER = 1000
_MOST_PANELS = 40

LEADING_PLOT = "trend"


def _of(table: pd.DataFrame, indicator: Indicator) -> pd.DataFrame:
    return table[table["indicator"] == indicator.name] if len(table) else table


def layers(result: MortalityTrend) -> list[Layer]:
    """For each indicator: a few periods, and then the change."""
    if result.table["area"].nunique() == 1:
        return []
    found, periods, changes = [], area_layers(result), result._changes()
    for indicator in result._indicators:
        found += [layer for layer in periods if layer.keys["indicator"] == indicator.name]
        if len(changes):
            found.append(
                _change_layer(result, _of(changes[changes["scope"] == "areas"], indicator), indicator)
            )
    return found


def _change_layer(result: MortalityTrend, rows: pd.DataFrame, indicator: Indicator) -> Layer:
    """As a change, not a reduction, so that darker means worse on every map."""
    chances = {"Chance of a fall": rows["probability_fell"]}
    if len(met := _projected(result, indicator, "areas").dropna(subset="target")):
        chances["Chance of meeting the SDG target"] = met["probability_met"].set_axis(rows.index)
    shown = rows.assign(
        estimate=-rows["annual_reduction"],
        lower=-rows["upper"],
        upper=-rows["lower"],
        **{name: values.map(chance, na_action="ignore").fillna("") for name, values in chances.items()},
    )
    about = replace(
        result.about(),
        splits={"year": {"change": f"{rows['first_year'].iloc[0]} to {rows['last_year'].iloc[0]}"}},
        overall=pd.DataFrame({"estimate": [0.0]}),
        overall_name="no change",
        counts={name: name for name in chances},
    )
    estimand = Estimand(f"Change in {indicator.title.lower()}", unit="in % a year", per=100, signed=True)
    layer = layer_of(about, estimand, {"indicator": indicator.name, "year": "change"}, shown)
    return replace(layer, rows=rows.drop(columns="scope"))


def _projected(result: MortalityTrend, indicator: Indicator, scope: str) -> pd.DataFrame:
    rows = _of(result.projection, indicator)
    return rows[rows["scope"] == scope] if len(rows) else pd.DataFrame({"estimate": [], "target": []})


def plots(result: MortalityTrend) -> dict[str, Callable[..., Figure]]:
    regional = {"regions": partial(_regions, result)} if len(result.regions) else {}
    return {"trend": partial(_national, result), **regional, "areas": partial(_areas, result)}


def _chosen(result: MortalityTrend, name: str | float | None) -> tuple[Indicator, str]:
    indicator = result._indicators[0] if name is None else parse_indicator(name)
    if indicator not in result._indicators:
        raise InputError(
            f"This result has no indicator {name!r}. It has {listing(i.name for i in result._indicators)}."
        )
    return indicator, f"{indicator.title} per 1,000"


def _national(result: MortalityTrend, *, indicator: str | float | None = None) -> Figure:
    wanted, label = _chosen(result, indicator)
    tables = _of(result.overall, wanted), _of(result.by_survey, wanted), _projected(result, wanted, "overall")
    return trends.national(*tables, result._last_observed, label, result.method)


def _regions(result: MortalityTrend, *, indicator: str | float | None = None) -> Figure:
    wanted, label = _chosen(result, indicator)
    rows, overall = _of(result.regions, wanted), _of(result.overall, wanted)
    if rows["area"].nunique() > _MOST_PANELS:
        return trends.bundles(rows, overall, label)
    return trends.panels(rows, overall, result._last_observed, label)


def _areas(
    result: MortalityTrend, *, indicator: str | float | None = None, areas: Sequence[str] | None = None
) -> Figure:
    """Named `areas`, or a few, get a panel each. Many are drawn by region."""
    wanted, label = _chosen(result, indicator)
    rows, overall = _of(result.table, wanted), _of(result.overall, wanted)
    if areas is not None:
        named, known = [str(area) for area in several(areas)], set(rows["area"].astype(str))
        if unknown := [area for area in named if area not in known]:
            raise InputError(
                f"This result has no area {listing(map(repr, unknown))}.{suggestion(unknown[0], known)}"
            )
        rows = rows[rows["area"].astype(str).isin(named)] if named else rows
    if rows["area"].nunique() <= (16 if areas is None else _MOST_PANELS):
        return trends.panels(rows, overall, result._last_observed, label)
    regions = _of(result.regions, wanted)
    return trends.bundles(rows, regions if 1 < regions["area"].nunique() <= _MOST_PANELS else overall, label)


def story(result: MortalityTrend) -> Story:
    lead, changes, shown = result._indicators[0], result._changes(), layers(result)
    said = [sentence for indicator in result._indicators for sentence in _whole(result, indicator, changes)]
    if shown:
        if len(changes):
            said.append(_where_it_fell(_of(changes[changes["scope"] == "areas"], lead), lead))
        said += findings(shown[0], f"estimates of {lead.title.lower()} for {shown[0].variant}")
    overall = result.overall
    opening: list[Block] = []
    for indicator in result._indicators:
        caption = (
            f"The line and its band are the estimate and its {result.level * 100:g}% interval. Each mark is "
            "one survey's own direct rate for a period of five years."
        )
        opening.append(
            Picture(
                f"{indicator.title} through time",
                caption,
                partial(_national, result, indicator=indicator.name),
            )
        )
    if result.regions["area"].nunique() > 1:
        caption = "Each region, in blue, against the overall rate."
        opening.append(Picture(f"{lead.title} by region", caption, partial(_regions, result)))
    if shown:
        caption = (
            "A blue line is an area. The other line is its region where the panels are regions, and else "
            "the overall rate."
        )
        opening.append(Picture(f"{lead.title} by area", caption, partial(_areas, result)))
    tables = [Table(title, rows, "Per 1,000.") for title, rows in result.overview().tables.items()]
    diagnostics = [
        Table(
            "Do the surveys agree?",
            result.agreement,
            "The ratio is the newer one's mortality over the older's, in their common years.",
        ),
        Table("The smoothed model", result.model, "On the scale of the log hazard."),
    ]
    return Story(
        title=f"{lead.title if len(result._indicators) == 1 else 'Child mortality'} through time",
        when="–".join(dict.fromkeys(map(str, (overall["year"].min(), overall["last_year"].max())))),
        findings=[*said, *disagreements(result.agreement)],
        opening=opening,
        results=tables,
        diagnostics=[table for table in diagnostics if len(table.rows)],
        methods=_methods(result),
    )


def _whole(result: MortalityTrend, indicator: Indicator, changes: pd.DataFrame) -> list[str]:
    def span(row: pd.Series, scale: float = _PER, name: str = "estimate", digits: int = 0) -> str:
        return "{} ({} to {})".format(
            *(f"{row[key] * scale:z.{digits}f}" for key in (name, "lower", "upper"))
        )

    rows = result._observed(_of(result.overall, indicator))
    if rows.empty:
        return [f"{indicator.title} cannot be estimated for these years."]
    ends = rows.iloc[[0, -1]].drop_duplicates("year")
    rates = [
        f"{span(row)} in {label}"
        for (_, row), label in zip(ends.iterrows(), period_labels(ends), strict=True)
    ]
    verb = "was" if ends["year"].iloc[0] <= result._last_observed else "is projected to be"
    said = [
        f"{indicator.title} per 1,000 {verb} {in_words(rates)}. The brackets hold {result.level * 100:g}% "
        "intervals."
    ]
    if len(changes):
        for _, row in (
            _of(changes[changes["scope"] == "overall"], indicator)
            .dropna(subset="annual_reduction")
            .iterrows()
        ):
            said[0] += (
                f" The annual rate of reduction was {span(row, 100, 'annual_reduction', 1)} per cent, and "
                f"the chance that it fell is {chance(row['probability_fell'])}."
            )
    for _, row in _projected(result, indicator, "overall").dropna(subset="target").iterrows():
        said.append(
            f"If the recent trend goes on, it will be {span(row)} in {row['year']}. That gives a chance of "
            f"{chance(row['probability_met'])} of meeting the SDG target of {row['target'] * _PER:g}. This "
            "is a projection."
        )
    return said


def _where_it_fell(changes: pd.DataFrame, indicator: Indicator) -> str:
    fell = changes.set_index("area")["probability_fell"].dropna().sort_values(kind="stable")
    rose, unsure = fell.index[fell <= 0.1], fell.index[(fell > 0.1) & (fell < 0.9)]
    said = (
        f"The chance that {indicator.title.lower()} fell is at least 90% in "
        f"{int((fell >= 0.9).sum()) or 'none'} of {counted(len(fell), 'area')}."
    )
    if len(rose):
        said += f" It probably rose in {listing(rose)}."
    if len(unsure):
        said += (
            f" In {counted(len(unsure), 'area')} the data cannot tell; a fall is least likely in "
            f"{listing(unsure[:5])}."
        )
    return said


def _methods(result: MortalityTrend) -> str:
    inputs, level = result._inputs, f"{result.level * 100:g}%"
    subject = in_words([indicator.title for indicator in result._indicators]).lower()
    opening = (
        f"We estimated {subject} by calendar period from the birth histories of "
        f"{counted(len(inputs.surveys), 'survey')}"
    )
    if (smoothing := result._smoothing) is None:
        return (
            f"{opening}, by the synthetic-cohort life table (Croft et al. 2018) on their pooled weighted "
            f"deaths and exposure. Variances came from Taylor linearisation (Lumley 2004), and the {level} "
            "intervals are score intervals (Wilson 1927) on an effective sample size."
        )
    terms = ["a second-order random walk for each of three age groups", "an effect of each year"]
    if smoothing.shocks:
        terms.append("an allowance for the sudden changes that the data suggested")
    terms += [
        f"each {unit}'s level, slope, age pattern and autoregressive departures"
        for unit in ("region", "area")
        if unit in smoothing.theta
    ]
    if "area spatial" in smoothing.theta:
        terms.append("an intrinsic conditional autoregression among neighbours")
    if inputs.covariates is not None:
        terms.append(f"the covariates {', '.join(map(str, inputs.covariates.columns))}")
    benchmarks = {
        "nation": " The rates were benchmarked to the weighted deaths of the whole sample.",
        "region": " The rates were benchmarked to the weighted deaths of each region.",
        "outside": " The rates were benchmarked to national rates from another source.",
    }
    return (
        f"{opening}, with a Bayesian piecewise-exponential survival model (after Mercer et al. 2015) on "
        "weighted deaths and exposure, scaled to effective counts, with a random effect for the clusters "
        f"that each survey drew in each area. The log hazard had {in_words(terms)}. The {level} intervals "
        "come from joint draws of Laplace's approximation to the posterior, "
        "integrated over the variances." + benchmarks.get(smoothing.benchmark, "")
    )
