"""The surveys' own areas, and after them the other areas of a map."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from sae_bridge.areas.boundaries import match_map
from sae_bridge.errors import InputError
from sae_bridge.estimators.inputs.areas import (
    align,
    area_table,
    area_titles,
    listed_regions,
    under_own_regions,
)
from sae_bridge.survey.records import Survey


def areas_of_map(
    surveys: Sequence[Survey], map: Any, key: str | None, corrections: Any
) -> tuple[pd.DataFrame, list[str]]:
    """A table for `areas`, where the surveys' own keep their names, order and regions; and those added."""
    own = align(surveys, None)[1]
    names = match_map(own["area"], map, key, corrections).names
    if names.left_only:
        # A polygon that is left over may then be one of these under another name.
        raise InputError(f"The map cannot list the areas, as it lacks some. {names.leftovers()}")
    table = pd.DataFrame({"area": [*own["area"], *names.right_only]})
    if "region" in own:
        regions = own.dropna(subset="region").set_index("area")["region"].to_dict()
        with suppress(InputError):  # polygons that share a name: the added areas then have no region
            titles = [key, *area_titles(surveys)] if key else area_titles(surveys)
            listed = area_table(map, "map", [*names.pairs.values()], titles)
            ours = {theirs: area for area, theirs in names.pairs.items()}
            mapped = listed_regions(listed, surveys, [], sole_column=True)
            regions = under_own_regions(regions, {ours.get(a, a): region for a, region in mapped.items()})
        table["region"] = table["area"].map(regions)
    return table, list(names.right_only)
