"""The smoothed trend: effective counts, the model's draws, and their benchmarking."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.trend.direct import DirectRates
from sae_bridge.analyses.mortality.trend.draws import Benchmark, Series, outside_rates, to_outside
from sae_bridge.analyses.mortality.trend.inputs import Inputs, Timeline
from sae_bridge.analyses.mortality.trend.model import HazardModel, Shock
from sae_bridge.analyses.mortality.trend.person_time import Counts, PersonTime, effective_counts
from sae_bridge.analyses.mortality.trend.shocks import find_shocks, likely_shocks
from sae_bridge.errors import InputError, check_choice, listing
from sae_bridge.estimators.inputs.population import area_sizes
from sae_bridge.mixed.draws import shares_within
from sae_bridge.mixed.posterior import Posterior
from sae_bridge.notes import doubt, note
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.options.estimators import BENCHMARKS
from sae_bridge.progress import progress_bar

# Sustainable Development Goal 3.2 is to be met by then.
TARGET_YEAR = 2030
# A place with fewer deaths is not benchmarked, and an age group with fewer gets no level of its own.
_FEWEST_DEATHS, _FEWEST_AT_AN_AGE = 25, 10
# A fit with fewer areas × years than this takes about a second, and needs no bar.
_QUICK = 2000
# Among more regions than this, each has too few deaths to show a shock.
_MOST_UNITS = 80
_AGES = ("first month", "rest of infancy", "ages 1 to 4")


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The draws, and what R needs to repeat the fit: each child's effective `weight`, and `theta`'s mode."""

    series: Series
    time: PersonTime
    counts: Counts
    weight: Floats
    theta: dict[str, float]
    shocks: list[Shock]
    terms: pd.DataFrame
    benchmark: str


def smooth(
    timeline: Timeline,
    direct: DirectRates,
    *,
    indicator: Indicator,
    benchmark: Any,
    sizes: Any,
    seed: int,
    progress: bool | None,
) -> Smoothing:
    """`indicator` is the one that outside rates are of."""
    inputs = direct.inputs
    time, geography = timeline.time, inputs.geography
    outside = _outside(benchmark, inputs)
    shares = _shares(inputs, sizes)
    counts, weight, clustering = effective_counts(time, direct.apart)
    if (deaths := counts.deaths.sum()) < _FEWEST_DEATHS:
        if deaths == 0:
            raise InputError(
                "No child of these surveys died before age five in their years, so there is no trend to fit."
            )
        note(
            doubt(f"There are only {deaths:.0f} effective deaths, so the trend rests largely on the priors.")
        )

    unit = geography.region if geography.regions > 1 else np.arange(geography.areas)
    usable = 0 < unit.max() < _MOST_UNITS
    shocks = find_shocks(counts, unit if usable else None)
    _note_shock(shocks, inputs.regions if geography.regions > 1 else list(inputs.areas["area"]), unit)

    rng, last = np.random.default_rng(seed), max(TARGET_YEAR, int(timeline.periods.max()))
    wanted = False if progress is None and geography.areas * len(time.years) < _QUICK else progress
    with progress_bar("Finding the variances", None, wanted) as update:
        model = HazardModel(counts, geography, shocks)
        hazards, posterior = model.posterior(last, rng, update)
    series = Series(hazards, shares)

    if outside is not None:
        used = to_outside(series, indicator, outside)
        note(
            f"The nation's {indicator.name} is scaled to the given rates in {len(used)} of the years from "
            f"{used.index[0]} to {used.index[-1]}. The intervals keep the model's uncertainty, and none of "
            "those rates'."
        )
    elif benchmark != "none":
        _to_direct(Benchmark(hazards, time, direct, rng), inputs, benchmark)
    theta = dict(zip([*model.names, "rho"], map(float, posterior.mode.theta), strict=False))
    terms = _terms(model, posterior, inputs, clustering)
    return Smoothing(
        series, time, counts, weight, theta, shocks, terms, benchmark if outside is None else "outside"
    )


def _note_shock(shocks: list[Shock], names: list[str], unit: Ints) -> None:
    for shock in likely_shocks(shocks):
        place = "" if shock.areas is None else f" in {names[unit[shock.areas.argmax()]]}"
        what = (
            f"shifted suddenly in about {shock.year}"
            if shock.lasting
            else f"stood far above its trend in {shock.year}"
        )
        note(
            f"Mortality{place} probably {what}, and this is not smoothed away. A fault in the data, such as "
            "dates that heap on one year or a border that moved, would look the same."
        )


def _outside(benchmark: Any, inputs: Inputs) -> pd.Series | None:
    if isinstance(benchmark, str) and (benchmark in BENCHMARKS or not os.path.splitext(benchmark)[1]):
        check_choice("benchmark", benchmark, BENCHMARKS)
        if benchmark == "region" and not inputs.regions:
            raise InputError(
                "benchmark='region' needs regions. Give region= to read_births, or list them in areas."
            )
        return None
    if not isinstance(benchmark, str | os.PathLike | dict | pd.Series | pd.DataFrame):
        raise InputError(
            f"benchmark={benchmark!r} must be {listing(map(repr, BENCHMARKS))}, or national rates by year, "
            "such as {2000: 0.11, 2019: 0.06}."
        )
    return outside_rates(benchmark)


def _to_direct(benchmark: Benchmark, inputs: Inputs, scope: str) -> None:
    region, deaths = inputs.geography.region, benchmark.deaths
    if deaths.sum() < _FEWEST_DEATHS:
        note(f"The trend is not benchmarked, as the surveys have under {_FEWEST_DEATHS} deaths.")
        return
    by_age = bool(deaths.sum(axis=0).min() >= _FEWEST_AT_AN_AGE)
    benchmark.to_direct(region >= 0, by_age=by_age)
    ages = "in each age group" if by_age else f"at all ages together, as one has under {_FEWEST_AT_AN_AGE}"
    note(
        f"The rates are benchmarked to the weighted deaths of the whole sample: {ages}, and in their "
        "straight-line trend, but not year by year."
    )
    if scope == "region":
        enough = np.bincount(region, deaths.sum(axis=1)) >= _FEWEST_DEATHS
        for code in np.flatnonzero(enough):
            benchmark.to_direct(region == code, by_age=False)
        left = listing(np.array(inputs.regions)[~enough])
        note(
            "Each region's level and straight-line trend are then benchmarked to its own"
            + (f", but for those with under {_FEWEST_DEATHS} deaths: {left}." if left else ".")
        )


def _shares(inputs: Inputs, sizes: Any) -> dict[str, Floats]:
    """For each scope, the weights [unit, area] that add the areas up."""
    names, sample = inputs.known.names, inputs.sample
    if sizes is not None:
        births = area_sizes(sizes, inputs.surveys, inputs.known)
    else:
        births = np.bincount(sample.area, sample.weight, len(names))
        if len(names) > 1:
            unsampled = ", so the unsampled ones count for nothing. Give sizes to include them"
            ending = unsampled if 0 in births else ""
            note(f"Areas are added up by their weighted births in the surveys{ending}.")
    groups = {"region": inputs.geography.region} if inputs.regions else {}
    groups["whole"] = np.zeros(len(names), int)
    return {scope: shares_within(group, births).toarray() for scope, group in groups.items()}


def _terms(model: HazardModel, posterior: Posterior, inputs: Inputs, clustering: Floats) -> pd.DataFrame:
    """Slopes at the variances' mode, before benchmarking; SDs and ρ over the nodes."""
    labels = {"slope": [f"change per decade, {ages}" for ages in _AGES]}
    if model.covariates is not None and inputs.covariates is not None:
        labels["covariates"] = [f"{name}, per SD" for name in inputs.covariates.columns]
    levels = np.r_[tuple(posterior.mode.model.levels[name] for name in labels)]
    mean, variance = posterior.mode.moments(levels)
    rows = list(
        zip([name for names in labels.values() for name in names], mean, np.sqrt(variance), strict=True)
    )
    for k, values in enumerate(posterior.theta.T):
        name, values = (
            (f"SD of {model.names[k]}", np.exp(values)) if k < len(model.names) else ("rho", expit(values))
        )
        centre = posterior.weight @ values
        rows.append((name, centre, np.sqrt(posterior.weight @ (values - centre) ** 2)))
    for name, effects in zip(inputs.names, clustering.T, strict=True):
        rows += [
            (f"design effect on a {on}, {name}", effect, np.nan)
            for on, effect in zip(("level", "trend"), effects, strict=True)
        ]
    return pd.DataFrame(rows, columns=["term", "estimate", "se"])
