"""Whether a GPS file is the survey's own. Cluster numbers cannot tell, as each round's start at 1."""

from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Table, as_labels, codes, label

# A few clusters are reclassified between the sample's frame and the GPS file.
_MOST_AT_ODDS, _FEWEST_AT_ODDS = 0.1, 3


class Fieldwork(NamedTuple):
    """What a survey or a GPS file says of itself. Any part may be empty.

    `years` are the first and last, in the file's calendar. `region` and `urban` are by cluster number.
    """

    name: str
    country: str
    years: tuple[int, ...]
    region: pd.Series
    urban: pd.Series


def cluster_number(cluster: str) -> str:
    """Cluster 007 of one file is cluster 7 of the other."""
    return str(int(cluster)) if cluster.isdecimal() else cluster


def fieldwork_of(table: Table, sites: pd.Categorical, columns: Mapping[str, str]) -> Fieldwork:
    """`columns` may name the `sample` or country, `year` or `month_code`, `domain` and `residence`."""

    def told(role: str) -> pd.Categorical:
        values = table.frame[columns[role]] if columns.get(role) else pd.Series(np.nan, range(len(sites)))
        return as_labels(values, codes(table, values))

    def whole_numbers(role: str) -> list[int]:
        return [int(text) for text in told(role).categories if text.isdecimal() and int(text) < 9990]

    numbers, first = np.unique(sites.codes, return_index=True)
    clusters = sites.categories[numbers[numbers >= 0]].map(cluster_number)
    region, residence = (
        pd.Series(told(role)[first[numbers >= 0]], clusters, object)[~clusters.duplicated()].dropna()
        for role in ("domain", "residence")
    )
    years = whole_numbers("year") or [1900 + (month - 1) // 12 for month in whole_numbers("month_code")]
    country = label(next(iter(told("sample").categories), ""))[:2].upper()
    # DHS and MICS code urban as 1 and rural as 2. With a 0, the column is someone's own.
    kinds = {"u": 1.0, "r": 0.0} | ({"1": 1.0, "0": 0.0} if "0" in set(residence) else {"1": 1.0, "2": 0.0})
    urban = residence.map(lambda text: kinds.get(text[0].casefold(), np.nan)).dropna()
    span = (min(years), max(years)) if years else ()
    return Fieldwork(
        table.name, country if country.isalpha() and len(country) == 2 else "", span, region, urban
    )


def refuse_another_survey(survey: Fieldwork, gps: Fieldwork) -> None:
    def refuse(fault: str, column: str) -> NoReturn:
        raise InputError(
            f"{gps.name} looks like the GPS file of another survey than {survey.name}: {fault}. Its points "
            f"would put the clusters in the wrong areas. Give this survey's own file. If it is that, remove "
            f"its column of {column}."
        )

    if survey.country and gps.country and survey.country != gps.country:
        refuse(f"its country is {gps.country}, and the survey's {survey.country}", "countries (DHSCC)")
    if survey.years and gps.years:
        # A GPS file has one year, which may be that before or after the interviews.
        spans = [[year + shift for year in survey.years] for shift in _shifts(survey, gps.country)]
        if not any(first - 1 <= gps.years[1] and gps.years[0] <= last + 1 for first, last in spans):
            ours, theirs = (" to ".join(map(str, sorted(set(years)))) for years in (spans[0], gps.years))
            refuse(f"it is of {theirs}, and the interviews were in {ours}", "years (DHSYEAR)")
    urban = pd.concat([survey.urban, gps.urban], axis=1, join="inner", keys=["ours", "theirs"])
    regions = pd.concat([survey.region, gps.region], axis=1, join="inner", keys=["ours", "theirs"])
    # The two files may code the regions differently, and either's may be finer.
    strays = min((_strays(regions, side) for side in regions), key=len)
    if _many(odd := urban.index[urban["ours"] != urban["theirs"]], urban):
        fault = f"{len(odd):,} of {len(urban):,} clusters are urban in one file and rural in the other"
        refuse(f"{fault} ({listing(odd)})", "residence (URBAN_RURA)")
    if _many(strays, regions):
        fault = f"{len(strays):,} of {len(regions):,} clusters lie in other regions ({listing(strays)})"
        refuse(fault, "regions (DHSREGCO)")


def _many(odd: pd.Index, among: pd.DataFrame) -> bool:
    return len(odd) >= max(_FEWEST_AT_ODDS, _MOST_AT_ODDS * len(among))


def _shifts(survey: Fieldwork, country: str) -> list[int]:
    """The years that may have to be added to make the survey's Gregorian, with the likeliest first."""
    year, country = survey.years[0], survey.country or country
    if year < 100:
        own = [1943] if country == "NP" else [1900 if year > 50 else 2000]
    elif year < 1500:
        own = [621]  # Solar Hijri
    elif year > 2045:
        own = [-57, -56]  # Bikram Sambat
    else:
        own = [0, 21, 43] if country in ("AF", "NP") else [0]  # month codes that count from 1300 or 2000
    # Ethiopia's years look like ours, and a file that names no country may be from there.
    return [*own, own[0] + 8] if country in ("ET", "") else own


def _strays(regions: pd.DataFrame, side: str) -> pd.Index:
    """The clusters that the other file parts from most of their region on this side."""
    other = regions.drop(columns=side).iloc[:, 0]
    return regions.index[other != other.groupby(regions[side]).transform(lambda names: names.mode()[0])]
