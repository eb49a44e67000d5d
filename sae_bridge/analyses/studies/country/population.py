"""The simulated country's children: their hazards, the true rates, and surveys drawn from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_bridge.analyses.studies.country.geography import Land

LAST_SURVEY, YEARS_APART, LAST_YEAR = 2022, 5, 2030
# Fieldwork takes the first half of a year, so a survey's five years end a quarter into it, on average.
_INTERVIEW = 0.25
_PERSISTENCE = 0.8  # the correlation of a district's wander from one year to the next
# A Weibull hazard of this shape puts half of infant deaths in the first month.
_SHAPE = 0.28

_MALE_RATIO = 1.15
_SEXES = ["male", "female"]
_RESIDENCES = ["urban", "rural"]
_EDUCATION = ["no education", "primary", "secondary", "higher"]
_EDUCATION_RATIO = np.array([1.0, 0.85, 0.7, 0.55])
_EDUCATION_SHARE = np.array([[0.15, 0.3, 0.4, 0.15], [0.42, 0.36, 0.19, 0.03]])  # urban, rural
_WEALTH = ["poorest", "poorer", "middle", "richer", "richest"]
_WEALTH_RATIO = np.array([1.0, 0.95, 0.85, 0.75, 0.6])
_WEALTH_SHARE = np.array([[0.04, 0.07, 0.14, 0.28, 0.47], [0.27, 0.26, 0.23, 0.16, 0.08]])

_MOTHERS_RATIO = (_EDUCATION_SHARE @ _EDUCATION_RATIO) * (_WEALTH_SHARE @ _WEALTH_RATIO)  # urban, rural

_RECALL = 10  # years: a five-year life table to age five reaches back so far
_SPACING = 30  # months between a mother's chances of a birth
_FERTILITY = 0.6  # the share of those chances that give one


@dataclass(frozen=True, eq=False)
class YearlyHazards:
    """`hazard` is [year, district], as in `Inhabitants`. Each survey records `recall` years of births."""

    years: np.ndarray
    hazard: np.ndarray
    recall: int

    def before_survey(self, back: int) -> np.ndarray:
        """The mean hazard of the five years before the last survey, or the one that is `back` before it."""
        end = LAST_SURVEY - YEARS_APART * back + _INTERVIEW
        overlap = np.minimum(self.years + 1, end) - np.maximum(self.years, end - 5)
        return np.average(self.hazard, axis=0, weights=np.maximum(overlap, 0))


def survey_years(surveys: int, recall: int) -> np.ndarray:
    """From the first birth that any survey records."""
    return np.arange(LAST_SURVEY - YEARS_APART * (surveys - 1) - recall - 1, LAST_YEAR + 1)


def draw_course(
    rng: np.random.Generator, years: np.ndarray, five_year_ratio: np.ndarray, wander: float, stall: int | None
) -> np.ndarray:
    """Hazard ratios [year, district], against the middle of the last survey's five years."""
    stop = np.inf if stall is None else stall + 0.5
    ago = min(LAST_SURVEY + _INTERVIEW - 2.5, stop) - np.minimum(years + 0.5, stop)
    # Drawn backwards, so that more surveys or a longer recall keep the later years' rates.
    own = rng.normal(size=(len(years), len(five_year_ratio)))
    for back in range(1, len(years)):
        own[back] = _PERSISTENCE * own[back - 1] + np.sqrt(1 - _PERSISTENCE**2) * own[back]
    return five_year_ratio ** (ago[:, None] / YEARS_APART) * np.exp(wander * own[::-1])


@dataclass(frozen=True, eq=False)
class Inhabitants:
    """Arrays by district. `hazard[occasion]` is the children's mean cumulative hazard at 12 months.

    `urban_ratio` then moves it between towns and the countryside, and so between districts.
    """

    geography: Land
    people: np.ndarray
    urban: np.ndarray
    preterm: np.ndarray
    hazard: np.ndarray
    frailty: float
    preterm_ratio: float
    urban_ratio: float | None
    urban_oversampling: float | None
    history: YearlyHazards | None

    def _kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """Every kind of child: its share [district, residence, kind], and its hazard ratio."""
        residence = np.column_stack([self.urban, 1 - self.urban])
        mother = np.einsum("dr,re,rw->drew", residence, _EDUCATION_SHARE, _WEALTH_SHARE)
        gestation = np.column_stack([1 - self.preterm, self.preterm])
        share = np.einsum("drew,dg,s->drewgs", mother, gestation, [0.5, 0.5])
        ratio = np.einsum(
            "e,w,g,s->ewgs", _EDUCATION_RATIO, _WEALTH_RATIO, [1, self.preterm_ratio], [_MALE_RATIO, 1]
        )
        return share.reshape(len(share), 2, -1), ratio.ravel()

    def baseline(self) -> np.ndarray:
        """[district, residence]: the multiple of `hazard` for a child whose ratios and frailty are 1."""
        share, ratio = self._kinds()
        mean = (share.sum(axis=1) @ ratio)[:, None]
        if self.urban_ratio is None:
            return np.ones(2) / mean
        place = np.array([self.urban_ratio, 1]) / _MOTHERS_RATIO
        return place / mean / np.average((share @ ratio / mean) @ place, weights=self.people)

    def risk(self, age: float, hazard: np.ndarray) -> np.ndarray:
        """F(age) by district, by the gamma frailty's Laplace transform."""
        share, ratio = self._kinds()
        total = (hazard[:, None] * self.baseline())[:, :, None] * ratio * (age / 12) ** _SHAPE
        if self.frailty > 0:
            total = np.log1p(self.frailty * total) / self.frailty
        return (share * -np.expm1(-total)).sum(axis=(1, 2))


@dataclass(frozen=True, eq=False)
class DrawnClusters:
    """A sample of clusters. `residence` is 0 for urban and 1 for rural."""

    district: np.ndarray
    residence: np.ndarray
    weight: np.ndarray
    frailty: np.ndarray


def draw_surveys(
    population: Inhabitants,
    streams: Sequence[np.random.Generator],
    births: Sequence[int],
    clusters: Sequence[int],
    revisited: bool,
) -> list[pd.DataFrame]:
    """Each argument has an entry for each survey, the oldest first."""
    samples = [draw_clusters(rng, population, count) for rng, count in zip(streams, clusters, strict=True)]
    return [
        draw_survey(
            rng,
            population,
            samples[-1 if revisited else occasion],
            len(streams) - 1 - occasion,
            births[occasion],
        )
        for occasion, rng in enumerate(streams)
    ]


def draw_clusters(rng: np.random.Generator, population: Inhabitants, count: int) -> DrawnClusters:
    """Strata are regions by residence. By default small strata, and so towns, are oversampled."""
    region = population.geography.region
    residents = population.people * np.array([population.urban, 1 - population.urban])
    strata = [
        (residence, np.flatnonzero(region == code)) for code in np.unique(region) for residence in (0, 1)
    ]
    totals = np.array([residents[residence, own].sum() for residence, own in strata])
    least = min(2, count // len(strata))
    times = population.urban_oversampling
    claim = totals**0.6 if times is None else totals * np.resize([times, 1], len(strata))
    quota = np.cumsum(claim) / np.sum(claim) * (count - least * len(strata))
    taken = least + np.diff(np.round(quota).astype(int), prepend=0)
    district = [
        np.sort(rng.choice(own, number, p=residents[residence, own] / total))
        for (residence, own), number, total in zip(strata, taken, totals, strict=True)
    ]
    # The noise stands for a frame that is out of date, and for non-response.
    weight = np.repeat(totals / taken, taken) * rng.lognormal(0, 0.2, count)
    variance = population.frailty
    return DrawnClusters(
        district=np.concatenate(district),
        residence=np.repeat([residence for residence, _ in strata], taken),
        weight=weight / weight.mean(),
        frailty=rng.gamma(1 / variance, variance, count) if variance > 0 else np.ones(count),
    )


def draw_survey(
    rng: np.random.Generator, population: Inhabitants, clusters: DrawnClusters, back: int, births: int
) -> pd.DataFrame:
    """Birth histories in DHS layout, with about `births` in the last five years. `back` is 0 for the last."""
    history = population.history
    recall = 12 * (history.recall if history else _RECALL)
    count = len(clusters.district)
    mothers = round(births * _SPACING / (60 * _FERTILITY))
    home = np.sort(rng.integers(count, size=mothers))
    education = _pick(rng, _EDUCATION_SHARE[clusters.residence[home]])
    wealth = _pick(rng, _WEALTH_SHARE[clusters.residence[home]])
    fieldwork = _january(LAST_SURVEY - YEARS_APART * back) + rng.uniform(0, 6, count)

    chances = np.arange(-1, recall // _SPACING + 2) * _SPACING
    ages = rng.uniform(0, _SPACING, (mothers, 1)) + chances + rng.uniform(-9, 9, (mothers, len(chances)))
    born = (ages > 0) & (ages < recall + 1) & (rng.random(ages.shape) < _FERTILITY)
    mother, age = np.nonzero(born)[0], ages[born]
    cluster = home[mother]
    district, residence = clusters.district[cluster], clusters.residence[cluster]
    female = rng.random(len(age)) < 0.5
    preterm = rng.random(len(age)) < population.preterm[district]

    hazard = population.baseline()[district, residence] * clusters.frailty[cluster]
    hazard *= (_EDUCATION_RATIO[education] * _WEALTH_RATIO[wealth])[mother]
    hazard *= np.where(female, 1, _MALE_RATIO) * np.where(preterm, population.preterm_ratio, 1)
    endurance = rng.exponential(size=len(age))
    if history:
        lifetime = _lifetimes(history, district, fieldwork[cluster] - age, endurance / hazard)
    else:
        lifetime = 12 * (endurance / (hazard * population.hazard[1 - back, district])) ** (1 / _SHAPE)
    dead = lifetime < age
    b6, b7 = np.full((2, len(age)), np.nan)
    b6[dead], b7[dead] = _as_reported(lifetime[dead])

    geography = population.geography
    region = geography.region[district]
    interview, birth = fieldwork[cluster].astype(int), (fieldwork[cluster] - age).astype(int)
    strata = [f"{name} {place}" for name in geography.region_names for place in _RESIDENCES]
    labelled = pd.Categorical.from_codes
    return pd.DataFrame(
        {
            "caseid": mother + 1,
            "v005": np.round(1e6 * clusters.weight).astype(int)[cluster],
            "v008": interview,
            "v021": cluster + 1,
            "v022": labelled(2 * region + residence, strata),
            "v024": labelled(region, geography.region_names),
            "v025": labelled(residence, _RESIDENCES),
            "v106": labelled(education[mother], _EDUCATION),
            "v190": labelled(wealth[mother], _WEALTH),
            "sdist": labelled(district, geography.district_names),
            "b3": birth,
            "b4": labelled(female.astype(int), _SEXES),
            "b5": labelled((~dead).astype(int), ["no", "yes"]),
            "b6": b6,
            "b7": b7,
            "b8": np.where(dead, np.nan, (interview - birth) // 12),
            "b20": np.where(preterm, 8, 10) - (rng.random(len(age)) < np.where(preterm, 0.25, 0.9)),
            "preterm": preterm.astype(int),
        }
    )


def _january(year: int) -> int:
    """Its month code."""
    return 12 * (year - 1900) + 1


def _lifetimes(
    history: YearlyHazards, district: np.ndarray, birth: np.ndarray, endurance: np.ndarray
) -> np.ndarray:
    """The age in months at which each child's hazard, summed over calendar years, reaches its endurance."""
    lifetime, left, reached = np.full(len(birth), np.inf), endurance.copy(), np.zeros(len(birth))
    for year, hazards in zip(history.years, history.hazard, strict=True):
        hazard = hazards[district]
        by_end = (np.maximum(_january(year + 1) - birth, 0) / 12) ** _SHAPE
        met = hazard * (by_end - reached)
        dies = (left >= 0) & (left < met)
        lifetime[dies] = 12 * (reached[dies] + left[dies] / hazard[dies]) ** (1 / _SHAPE)
        left, reached = left - met, by_end
    return lifetime


def _pick(rng: np.random.Generator, shares: np.ndarray) -> np.ndarray:
    """A category for each row of shares."""
    return (rng.random((len(shares), 1)) > shares.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _as_reported(months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`b6` and `b7`: days in the first month, months to age two, and then years."""
    b6 = np.select([months < 1, months < 24], [100 + months * 30 // 1, 200 + months // 1], 300 + months // 12)
    return b6, np.where(months < 24, months // 1, months // 12 * 12)
