"""The keywords of `mortality_trend`."""

from typing import Any, Literal, get_args

from sae_bridge.analyses.mortality.rates.keywords import MORTALITY
from sae_bridge.errors import InputError
from sae_bridge.options.option import Choice, Kind, Number, Option, table_of_areas
from sae_bridge.options.shared import AREAS, COVARIATES, LEVEL, NEIGHBOURS, PROGRESS, SEED

TrendMethod = Literal["smoothed", "direct"]
Scope = Literal["areas", "regions", "overall"]

YEAR = Number(1900, 2060, whole=True, rule="be a calendar year from 1900 to 2060")


class _Years(Kind):
    metavar = "FIRST-LAST"

    def check(self, keyword: str, value: Any) -> list[int]:
        if isinstance(value, list) and len(value) > 2 and all(type(year) is int for year in value):
            value = [value[0], value[-1]] if value == list(range(value[0], value[0] + len(value))) else value
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(
                f"{keyword} takes the first and the last year, as (2000, 2019), or 2000-2019 in a command."
            )
        first, last = (YEAR.check(keyword, year) for year in value)
        if first > last:
            raise InputError(f"{keyword} must have the earlier year first: {last}, then {first}.")
        return [first, last]

    def parse(self, text: str) -> Any:
        return [YEAR.parse(part) for part in text.translate(str.maketrans("–,:", "---")).split("-")]


OPTIONS = {
    "mortality_trend": {
        "births": MORTALITY["births"].but(
            doc="What `read_births` gave, or a list of any number of them in any order."
        ),
        "indicator": MORTALITY["indicator"],
        "years": Option(
            _Years(),
            None,
            "Both ends count. By default, all the years that the surveys recall.",
            doc="The first and the last. By default, all that the surveys recall. Later ones are projected.",
        ),
        "method": Option(Choice(get_args(TrendMethod)), "smoothed", "A model, or the pooled life table."),
        "step": Option(
            Number(1, 50, whole=True), None, "Years in a row of the table: 1 for smoothed, 5 for direct."
        ),
        "level": LEVEL,
        "areas": AREAS,
        "covariates": COVARIATES,
        **NEIGHBOURS,
        "benchmark": table_of_areas(
            "For smoothed: nation, region, none, or a file of years and national rates.",
            "nation",
            metavar="NAME|FILE",
            doc="For smoothed: 'nation', 'region', 'none', or national rates by year.",
        ),
        "sizes": table_of_areas(
            "For smoothed: each area's births, to add areas up. By default, from the weights."
        ),
        "seed": SEED,
        "progress": PROGRESS,
    }
}
