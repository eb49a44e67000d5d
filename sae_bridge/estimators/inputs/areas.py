"""The areas of an analysis and their regions, from its surveys and the user's list."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import product
from typing import Any

import pandas as pd

from sae_bridge.areas.boundaries import is_map
from sae_bridge.areas.keyed import Areas, Keyed
from sae_bridge.areas.names import NameMatch, match_names
from sae_bridge.errors import InputError
from sae_bridge.files.spellings import plain_letters
from sae_bridge.notes import note
from sae_bridge.survey.records import AnySurvey, Survey, records_of

# The share of their letters that two spellings of one name have in common.
_ALIKE = 0.82


def areas_of(
    surveys: Sequence[AnySurvey], listed: Any, covariates: Any = None
) -> tuple[tuple[AnySurvey, ...], Areas, Keyed | None]:
    """The surveys under common labels, all areas, and the table of covariates as it was read.

    `listed` is the keyword `areas`. Without it, the unsampled areas of the covariates are areas too.
    """
    surveys, names = _under_common_labels(surveys, listed=listed is not None)
    titles, region_titles = (
        [role, *(s.columns.get(role) for s in surveys[::-1])] for role in ("area", "region")
    )
    areas = Areas(names, titles, region_titles=region_titles)
    if listed is not None:
        source = areas.read(listed, "areas")
        spelling = dict(zip(names, areas.align(source, "areas", extra="ignore").names, strict=True))
        surveys = [_relabelled(survey, spelling) for survey in surveys]
        areas = replace(areas, names=source.names, regions=areas.regions_in(source, sole_column=True))

    regions, surveyed = dict(areas.regions), _survey_regions(surveys)
    if regions and surveyed and is_map(listed):
        if _grouped_otherwise(surveyed, regions):
            note("The survey and the map group the areas into different regions. The survey's are used.")
            regions = under_own_regions(surveyed, regions)
        else:
            regions |= under_own_regions(surveyed, regions)
    elif regions and _grouped_otherwise(surveyed, regions):
        note("The survey and areas group the areas into different regions. Those of areas are used.")
    areas = replace(areas, regions=regions or surveyed)

    table = None if covariates is None else areas.read(covariates, "covariates")
    if table and listed is None and not (match := match_names(names, table.names)).left_only:
        known = areas.regions_in(table, sole_column=False)
        added = {name: known[name] for name in match.right_only if name in known}
        areas = replace(areas, names=[*names, *match.right_only], regions=_joined(surveyed, added))
    return tuple(surveys), areas, table


def _under_common_labels(given: Sequence[AnySurvey], *, listed: bool) -> tuple[list[AnySurvey], list[str]]:
    """Older surveys take the spellings of newer ones. Returns all their areas too, the newest's first."""
    surveys = list(given)
    names = _labels(surveys[-1])
    for place in reversed(range(len(surveys) - 1)):
        older, newer = surveys[place : place + 2]
        sides = (
            ("the older survey", "the newer survey") if len(surveys) == 2 else (older.name, "later surveys")
        )
        match = match_names(_labels(older), names, sides=sides)
        if not match.pairs:
            raise InputError(
                f"No area of {older.name} has the label of one in {newer.name}. "
                f"{match.leftovers()} Check that both use the same areas, and give rename= for labels that "
                "changed."
            )
        note(*match.notes)
        # With `areas`, every name must be on that list, so none can be a misspelling.
        if not listed and (match.left_only or match.right_only):
            _refuse_respelled(match)
            note(f"Some areas are in one survey only. {match.leftovers()} If two are the same, use rename.")
        surveys[place] = _relabelled(older, match.pairs)
        names = list(dict.fromkeys([*names, *_labels(surveys[place])]))
    return surveys, names


def _refuse_respelled(match: NameMatch) -> None:
    """An area that two surveys spell differently would get two rows, each from half of its records."""
    for older, newer in product(match.left_only, match.right_only):
        words = [set(re.findall(r"\w+", plain_letters(name))) for name in (older, newer)]
        # Shared words are no evidence: North and South Waziristan are two districts.
        first, second = ("".join(sorted(own - (words[0] & words[1]))) for own in words)
        if not re.search(r"\d", first + second) and SequenceMatcher(None, first, second).ratio() >= _ALIKE:
            raise InputError(
                f"{older!r} is only in {match.sides[0]}, and {newer!r} only in {match.sides[1]}. If they are "
                f"one area, read the older survey with rename={{{older!r}: {newer!r}}}. If they are two, "
                "list all the areas in areas."
            )


def _labels(survey: Survey) -> list[str]:
    return list(records_of(survey)["area"].cat.categories)


def _relabelled(survey: AnySurvey, labels: Mapping[str, str]) -> AnySurvey:
    if all(old == new for old, new in labels.items()):
        return survey
    records = survey.records
    records["area"] = records["area"].cat.rename_categories(labels)
    regions = {labels.get(area, area): region for area, region in survey.area_regions.items()}
    return replace(survey, records=records, area_regions=regions)


def _survey_regions(surveys: Sequence[Survey]) -> dict[str, str]:
    """From the newer survey, and from the older for the areas that only it has."""
    regions: dict[str, str] = {}
    for survey in surveys[::-1]:
        listed = survey.area_regions
        own = {area: listed[area] for area in _labels(survey) if area in listed}
        regions = _joined(regions, own) if survey is not surveys[-1] else own
    return regions


def _grouped_otherwise(regions: dict[str, str], others: dict[str, str]) -> bool:
    """Whether they differ by more than the regions' names."""
    pairs = {(region, others[area]) for area, region in regions.items()}
    return any(len(set(names)) < len(pairs) for names in zip(*pairs, strict=True))


def under_own_regions(own: dict[str, str], mapped: dict[str, str]) -> dict[str, str]:
    """`own`, and each other area whose region on the map lies within one of those of `own`."""
    homes: dict[str, set[str]] = {}
    for area, region in own.items():
        if not pd.isna(mapped.get(area)):
            homes.setdefault(mapped[area], set()).add(region)
    return {a: min(homes[r]) for a, r in mapped.items() if len(homes.get(r, ())) == 1} | own


def _joined(regions: dict[str, str], others: dict[str, str]) -> dict[str, str]:
    """Add the regions of further areas, spelled as in `regions`. Without regions there is nothing to join."""
    if not regions:
        return regions
    spelling = match_names(others.values(), regions.values()).pairs
    return {area: spelling.get(region, region) for area, region in others.items()} | regions
