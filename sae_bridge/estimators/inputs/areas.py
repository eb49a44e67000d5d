"""The list of areas with their regions, and the user's tables by area, all matched by name."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.areas.boundaries import is_map, read_boundaries
from sae_bridge.areas.names import NameMatch, fold, match_names
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files import tables
from sae_bridge.files.spellings import plain_letters
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.survey.records import AnySurvey, Survey, records_of

# The share of their letters that two spellings of one name have in common.
_ALIKE = 0.82


@dataclass(frozen=True)
class KeyedTable:
    """A user's table, with the label of each row and the columns that are not that label."""

    table: tables.Table
    names: list[str]
    columns: list[str]

    def rows_of(
        self, areas: Sequence[str], needed: Iterable[str], notes: list[str], note_spare: bool = True
    ) -> Ints:
        """The row of each area, or −1. A `needed` area must have one."""
        match = match_names(areas, self.names, sides=("the data", self.table.name))
        if lacking := [area for area in needed if area not in match.pairs]:
            raise InputError(
                f"There is no row in {self.table.name} for {counted(len(lacking), 'area')}. "
                f"{replace(match, left_only=tuple(lacking)).leftovers()} Add the rows, or correct the names."
            )
        notes += [*self.table.notes, *match.notes]
        if match.right_only and note_spare:
            notes.append(
                f"Rows of {self.table.name} that match no area are not used: {listing(match.right_only)}."
            )
        return pd.Index(self.names).get_indexer([match.pairs.get(area) for area in areas])

    def named(self, *titles: str | None) -> str | None:
        """The first of these that is a column."""
        found = (tables.match_column(self.columns, title, self.table.name) for title in titles if title)
        return next(filter(None, found), None)


def area_table(
    given: Any, keyword: str, areas: Sequence[str], titles: Sequence[str | None] = ("area",)
) -> KeyedTable:
    """From a file, a DataFrame, a Series or a dict by area, or a list of names."""
    if isinstance(given, Mapping | pd.Series):
        items = list(given.items())
        given = pd.DataFrame(items, columns=[titles[0], "value"])
        # A column of names, as in frame["district"], has nothing in its index.
        if keyword == "areas" and _overlap(given["value"], areas) > _overlap(given[titles[0]], areas):
            given = given[["value"]]
    elif is_map(given):
        boundaries = read_boundaries(given)
        given = pd.DataFrame(boundaries.drop(columns=boundaries.geometry.name))
        given.attrs = boundaries.attrs
    elif isinstance(given, Iterable) and not isinstance(given, str | os.PathLike | pd.DataFrame):
        given = pd.DataFrame({titles[0]: list(given)})
    if isinstance(given, pd.DataFrame) and given.index.names == [None]:
        in_columns = max((_overlap(values, areas) for _, values in given.items()), default=0)
        if _overlap(given.index, areas) > in_columns:
            given = given.rename_axis("area (index)")
    table = tables.as_table(given, keyword, text=titles)
    columns = list(table.frame.columns)
    key = KeyedTable(table, [], columns).named(*titles)
    if key is None or not _overlap(table.frame[key], areas):
        table, key = _best_key(table, areas)
    table = tables.area_rows(table, key, areas, titles)
    table = table._replace(frame=table.frame.reset_index(drop=True))
    names = pd.Index(tables.labels(table, key).astype(object))
    if names.has_duplicates:
        raise InputError(
            f"Column {key!r} of {table.name} repeats "
            f"{listing(map(repr, names[names.duplicated()].unique()))}. Give each name one row."
        )
    return KeyedTable(table, list(names), [column for column in columns if column != key])


def _best_key(table: tables.Table, areas: Sequence[str]) -> tuple[tables.Table, str]:
    """The column with most of the names. Ranks or row numbers can match codes as well as the codes do."""
    found = {str(title): _overlap(values, areas) for title, values in table.frame.items()}
    key = max(found, key=found.__getitem__)
    tied = [title for title, count in found.items() if count == found[key] >= max(len(areas), 3)]
    if len({tuple(fold(tables.label(value)) for value in table.frame[title]) for title in tied}) < 2:
        return table, key
    raise InputError(
        f"Columns {listing(map(repr, tied))} of {table.name} match the areas equally well, in different "
        "orders. Call the one that holds the areas 'area'."
    )


def _overlap(values: Iterable[object], areas: Sequence[str]) -> int:
    return len({fold(tables.label(value)) for value in values} & set(map(fold, areas)))


def values_by_name(
    given: Any,
    keyword: str,
    names: Sequence[str],
    needed: Iterable[str],
    notes: list[str],
    *,
    keys: Sequence[str | None],
    titles: Sequence[str | None],
) -> Floats:
    """A number for each name, NaN where it is not `needed` and not given."""
    if isinstance(given, Real | list | tuple | np.ndarray):
        raise InputError(f"{keyword} must give its numbers by name: a Series, a dict, a DataFrame or a file.")
    source, needed = area_table(given, keyword, names, keys), list(needed)
    column = source.columns[0] if len(source.columns) == 1 else source.named(*titles)
    if column is None:
        raise InputError(
            f"{source.table.name} must have a column of names and one of numbers, or a column called "
            f"{' or '.join(repr(title) for title in titles if title)}. It has: "
            f"{listing(source.table.frame.columns, 10)}."
        )
    if len({source.named(title) for title in titles} - {None}) > 1:
        notes.append(f"{keyword} was taken from column {column!r} of {source.table.name}.")
    values = np.append(tables.numbers(source.table, column, None, notes), np.nan)[
        source.rows_of(names, needed, notes)
    ]
    if blank := [name for name in needed if np.isnan(values[names.index(name)])]:
        raise InputError(
            f"Column {column!r} of {source.table.name} is blank for {listing(blank)}. Fill it in."
        )
    return values


def area_titles(surveys: Sequence[Survey]) -> list[str | None]:
    """What the column of area names may be called in a table."""
    return ["area", *(survey.columns.get("area") for survey in surveys[::-1])]


def align(
    surveys: Sequence[AnySurvey], areas: Any, further: Any = None
) -> tuple[tuple[AnySurvey, ...], pd.DataFrame, list[str]]:
    """The surveys under common labels; every area, with its region where any is known; and notes.

    `further` is another table by area. Without `areas`, its unsampled areas get rows too.
    """
    notes: list[str] = []
    surveys = list(surveys)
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
        notes += match.notes
        # With `areas`, every name must be on that list, so none can be a misspelling.
        if areas is None and (match.left_only or match.right_only):
            _refuse_respelled(match)
            notes.append(
                f"Some areas are in one survey only. {match.leftovers()} If two are the same, use rename."
            )
        surveys[place] = _relabelled(older, match.pairs)
        names = list(dict.fromkeys([*names, *_labels(surveys[place])]))

    regions: dict[str, str] = {}
    if areas is not None:
        listed = area_table(areas, "areas", names, area_titles(surveys))
        rows = listed.rows_of(names, names, notes, note_spare=False)
        surveys = [
            _relabelled(s, dict(zip(names, (listed.names[row] for row in rows), strict=True)))
            for s in surveys
        ]
        names, regions = listed.names, listed_regions(listed, surveys, notes, sole_column=True)
    surveyed = _survey_regions(surveys)
    if regions and surveyed and is_map(areas):
        if _grouped_otherwise(surveyed, regions):
            notes.append(
                "The survey and the map group the areas into different regions. The survey's are used."
            )
            regions = under_own_regions(surveyed, regions)
        else:
            regions = regions | under_own_regions(surveyed, regions)
    elif regions and _grouped_otherwise(surveyed, regions):
        notes.append("The survey and areas group the areas into different regions. Those of areas are used.")
    regions = regions or surveyed
    if areas is None and further is not None:
        listed = area_table(further, "covariates", names, area_titles(surveys))
        match = match_names(names, listed.names)
        if not match.left_only:
            names += match.right_only
            known = listed_regions(listed, surveys, notes, sole_column=False)
            regions = _joined(regions, {name: known[name] for name in match.right_only if name in known})

    table = pd.DataFrame({"area": names})
    if regions:
        table["region"] = [regions.get(name) for name in names]
    return tuple(surveys), table, notes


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


def listed_regions(
    listed: KeyedTable, surveys: Sequence[Survey], notes: list[str], *, sole_column: bool
) -> dict[str, str]:
    column = listed.named("region", *(survey.columns.get("region") for survey in surveys[::-1]))
    if column is None and sole_column and len(listed.columns) == 1:
        values = listed.table.frame[listed.columns[0]]
        if values.nunique() < len(values):
            column = listed.columns[0]
            notes += [f"Column {column!r} of {listed.table.name} is taken as the regions."] * (
                column != "value"
            )
    if column is None:
        return {}
    return dict(zip(listed.names, tables.labels(listed.table, column, None, notes), strict=True))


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


def region_codes(areas: pd.DataFrame) -> Ints:
    """An area whose region is unknown is a region of its own."""
    if "region" not in areas:
        return np.zeros(len(areas), np.intp)
    codes, known = pd.factorize(areas["region"])
    unknown = codes < 0
    codes[unknown] = len(known) + np.arange(unknown.sum())
    return codes
