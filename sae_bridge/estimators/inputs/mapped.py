"""The surveys' own areas, and after them the other areas of a map."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from sae_bridge.areas.boundaries import match_map
from sae_bridge.errors import InputError
from sae_bridge.estimators.inputs.areas import areas_of, under_own_regions
from sae_bridge.notes import collecting
from sae_bridge.survey.records import Survey


@collecting()
def areas_of_map(
    surveys: Sequence[Survey], map: Any, key: str | None, corrections: Any
) -> tuple[pd.DataFrame, list[str]]:
    """A table for `areas`, where the surveys' own keep their names, order and regions; and those added."""
    own = areas_of(surveys, None)[1]
    names = match_map(own.names, map, key, corrections).names
    if names.left_only:
        # A polygon that is left over may then be one of these under another name.
        raise InputError(f"The map cannot list the areas, as it lacks some. {names.leftovers()}")
    regions = dict(own.regions)
    if regions:
        with suppress(InputError):  # polygons that share a name: the added areas then have no region
            polygons = replace(own, names=[*names.pairs.values()], titles=[key or "area", *own.titles])
            mapped = own.regions_in(polygons.read(map, "map"), sole_column=True)
            ours = {theirs: area for area, theirs in names.pairs.items()}
            regions = under_own_regions(regions, {ours.get(a, a): region for a, region in mapped.items()})
    return replace(own, names=[*own.names, *names.right_only], regions=regions).frame(), list(
        names.right_only
    )
