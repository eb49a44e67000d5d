"""A simulated country with its surveys and known true rates, for the demo, the docs and the tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from sae_bridge.analyses.studies.country.geography import Land, draw_geography
from sae_bridge.analyses.studies.country.keywords import MOST_BIRTHS
from sae_bridge.analyses.studies.country.population import (
    LAST_SURVEY,
    YEARS_APART,
    Inhabitants,
    YearlyHazards,
    draw_course,
    draw_surveys,
    survey_years,
)
from sae_bridge.analyses.studies.country.results import Country
from sae_bridge.errors import InputError
from sae_bridge.options.table import OPTIONS, public
from sae_bridge.provenance import Call


@public
def simulate_country(
    seed: int = 1,
    *,
    districts: int = 140,
    regions: int = 8,
    births: int = 5000,
    clusters: int = 560,
    imr: float = 0.062,
    region_spread: float = 0.25,
    district_spread: float = 0.25,
    frailty: float = 0.1,
    fall: float = 0.0,
    change_spread: float = 0.0,
    revisited: bool = False,
    spatial: float = 0.0,
    covariate_strength: float = 0.5,
    preterm_ratio: float = 4.0,
    urban_ratio: float | None = None,
    urban_oversampling: float | None = None,
    shock: float = 1.0,
    hotspots: int = 0,
    new_hotspots: int = 0,
    hotspot_ratio: float = 3.0,
    history: int | None = None,
    surveys: int = 2,
    wander: float = 0.0,
    stall: int | None = None,
    crisis: int | None = None,
    crisis_ratio: float = 1.5,
) -> Country:
    """Draw a country, and surveys of it that are five years apart. The last is in 2022.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> older, newer = country.births
    >>> truth = country.truth("imr")
    """
    call = Call.of("simulate_country", locals())
    _check_together(call.options)

    # A stream for each part, so that a change of sample size keeps the same country.
    land, people, first, second, events, *fieldwork = np.random.default_rng(seed).spawn(3 + surveys)
    geography = draw_geography(land, districts, regions)
    illiteracy, home_births, unexplained = _district_scores(people, geography, spatial)
    explained = (illiteracy + home_births) / np.sqrt(2)
    effect = np.sqrt(covariate_strength) * explained + np.sqrt(1 - covariate_strength) * unexplained
    log_ratio = region_spread * people.normal(size=regions)[geography.region] + district_spread * effect
    hazard = -np.log1p(-imr) * np.exp(log_ratio)
    earlier = hazard / (1 - fall) * np.exp(change_spread * people.normal(size=districts))
    shocked = geography.region == events.integers(regions)
    place = events.permutation(districts)
    hotspot = np.select([place < hotspots, place < hotspots + new_hotspots], ["old", "new"], "no")
    lasting = np.where(hotspot == "old", hotspot_ratio, 1)
    recent = np.where(hotspot == "new", hotspot_ratio, 1) * np.where(shocked, shock, 1)
    by_occasion, past = lasting * np.array([earlier, hazard * recent]), None
    if history is not None:
        years = survey_years(surveys, history)
        course = lasting * hazard * draw_course(events, years, earlier / hazard, wander, stall)
        course[years >= LAST_SURVEY - YEARS_APART] *= recent
        course[years == crisis] *= crisis_ratio
        past = YearlyHazards(years, course, history)
        by_occasion = np.array([past.before_survey(1), past.before_survey(0)])
    population = Inhabitants(
        geography=geography,
        people=np.round(people.lognormal(np.log(200_000), 0.5, districts), -2),
        urban=expit(logit(0.28) - 0.4 * illiteracy + 0.5 * people.normal(size=districts)),
        preterm=expit(logit(0.1) + 0.15 * effect + 0.15 * people.normal(size=districts)),
        hazard=by_occasion,
        frailty=frailty,
        preterm_ratio=preterm_ratio,
        urban_ratio=urban_ratio,
        urban_oversampling=urban_oversampling,
        history=past,
    )
    streams = [*fieldwork[::-1], first, second]
    *before, older, newer = draw_surveys(
        population, streams, [births] * surveys, [clusters] * surveys, revisited
    )
    areas = pd.DataFrame(
        {
            "area": geography.district_names,
            "region": np.array(geography.region_names, dtype=object)[geography.region],
            "population": population.people.astype(int),
            "literacy": np.clip(0.55 - 0.12 * illiteracy, 0, 1).round(3),
            "facility_births": np.clip(0.6 - 0.11 * home_births, 0, 1).round(3),
            "urban": population.urban,
            "preterm": population.preterm,
        }
    )
    if shock != 1:
        areas["shocked"] = shocked
    if hotspots or new_hotspots:
        areas["hotspot"] = hotspot
    return Country(
        older=older, newer=newer, areas=areas, call=call, _population=population, _earlier=(*before,)
    )


def _check_together(options: Mapping[str, Any]) -> None:
    districts, regions, clusters = (options[name] for name in ("districts", "regions", "clusters"))
    if regions > districts:
        raise InputError(f"regions={regions} must be at most the number of districts, {districts}.")
    if clusters < 2 * regions:
        raise InputError(f"clusters={clusters} must be at least two for each region, so {2 * regions}.")
    if options["hotspots"] + options["new_hotspots"] > districts:
        raise InputError(f"hotspots= and new_hotspots= must add up to at most the {districts} districts.")
    if options["history"] is None:
        for name in ("surveys", "wander", "stall", "crisis"):
            if options[name] != OPTIONS["simulate_country"][name].default:
                raise InputError(f"{name}={options[name]} needs a history. Add history=25, say.")
        return
    first = survey_years(options["surveys"], options["history"])[0]
    for name in ("stall", "crisis"):
        if options[name] is not None and options[name] < first:
            raise InputError(f"{name}={options[name]} is before the history's first year, {first}.")
    if options["births"] * options["surveys"] * options["history"] > 20 * MOST_BIRTHS:
        raise InputError(
            f"births= gives over {4 * MOST_BIRTHS:,} children in all the surveys. Ask for fewer."
        )


def _district_scores(rng: np.random.Generator, geography: Land, spatial: float) -> np.ndarray:
    """Three independent fields over the districts, each with a mean variance of 1."""
    scores = rng.normal(size=(3, len(geography.region)))
    if spatial == 0:
        return scores
    links = geography.adjacency().toarray()
    mixing = np.linalg.inv(np.eye(len(links)) - spatial * links / links.sum(axis=1, keepdims=True))
    return scores @ mixing.T / np.sqrt((mixing**2).sum(axis=1).mean())
