"""The area and region of each record."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.areas.fieldwork import fieldwork_of
from sae_bridge.areas.gps import place_births
from sae_bridge.areas.names import corrections_for
from sae_bridge.errors import Ambiguous, InputError, counted, listing
from sae_bridge.files.answers import means_missing
from sae_bridge.files.columns import labels_or_gaps
from sae_bridge.files.limits import check_limit
from sae_bridge.files.spellings import one_spelling, spelled_alike
from sae_bridge.files.tables import Table, as_labels, codes, column, label
from sae_bridge.notes import collecting, note

WHOLE_SAMPLE = "All"
_TYPED = str.maketrans("‘’‐–—", "''---")
# With fewer records than this in a region, an area's name there is more likely a slip than a second area.
_FEWEST_OF_A_NAMESAKE = 5


def read_areas(
    table: Table, columns: Mapping[str, str], given: Mapping[str, Any], unit: str
) -> pd.Categorical:
    """Each row's area, or a gap, by the keywords `area`, `coordinates`, `boundaries` and `rename`."""
    if given["coordinates"] is not None:
        areas = _placed(table, columns, given, unit)
    else:
        areas = _named(table, columns)
    new: dict[str, str] = {}
    if given["rename"] is not None:
        new = corrections_for(areas.categories, given["rename"], table.name)
    if "area" in columns and not codes(table, column(table, columns["area"])):
        _refuse_alike(areas.categories.difference(list(new)), columns["area"], table.name)
    if new:
        shown = listing(f"{a!r} to {b!r}" for a, b in new.items())
        note(f"{counted(len(new), 'area')} renamed: {shown}.")
        areas = _merged(areas, areas.categories.map(lambda old: new.get(old, old)))
    check_limit(table.name, len(areas.categories), "areas")
    return areas


def _named(table: Table, columns: Mapping[str, str]) -> pd.Categorical:
    if (title := columns.get("area")) is None:
        return pd.Categorical.from_codes(np.zeros(len(table.frame), int), [WHOLE_SAMPLE])
    areas = labels_or_gaps(table, title)
    check_limit(table.name, len(areas.categories), "areas")
    if not (known := codes(table, column(table, title))):
        areas = _namesakes_apart(_in_one_case(areas, title), table, columns)
    names = list(areas.categories)
    if bare := [name for name in names if name.isdecimal()]:
        note(
            f"{title} has no labels for {counted(len(bare), 'code')} ({listing(bare)}), so the codes name "
            "those areas. Codes can change between surveys."
        )
    if twins := [name for name in names if name in known and name.endswith(f" ({label(known[name])})")]:
        note(f"Codes of {title} that share a label are separate areas: {listing(twins, 10)}.")
    return areas


def _refuse_alike(names: pd.Index, title: str, name: str) -> None:
    """An accent may tell two places apart, or have been left off."""
    if groups := spelled_alike(pd.Series(names[names.str.len() > 3], dtype=object)):
        first, second = groups[0][:2]
        raise Ambiguous(
            f"Column {title!r} of {name} has areas that are spelled almost alike: "
            f"{listing(' and '.join(map(repr, group)) for group in groups)}. If they are one area, give "
            f"rename={{{second!r}: {first!r}}}. If they are two, give rename={{{second!r}: {second!r}}}.",
            rename={spelling: spelling for group in groups for spelling in group[1:]},
        )


def _namesakes_apart(areas: pd.Categorical, table: Table, columns: Mapping[str, str]) -> pd.Categorical:
    """A name that has records in several regions is an area in each, as "Obi (Benue)"."""
    title = columns.get("region") or columns.get("domain")
    if not title or title == columns["area"]:
        return areas
    with collecting():
        regions = as_labels(one_spelling(pd.Series(labels_or_gaps(table, title))))
    rows = pd.DataFrame({"area": areas.codes, "region": regions.codes})[~areas.isna() & ~regions.isna()]
    sizes = rows.value_counts().groupby("area")
    spread = sizes.size() > 1
    # Codes, and classes such as urban and rural that every region has, are not the names of places.
    if not spread.any() or spread.sum() > len(spread) / 2 or len(spread) < rows["region"].nunique() - 1:
        return areas
    split = spread.index[spread & (sizes.min() >= _FEWEST_OF_A_NAMESAKE)]
    split = split[[not (name.isdecimal() or means_missing(name)) for name in areas.categories[split]]]
    twins = rows[rows["area"].isin(split)]
    if twins.empty or np.isin(areas.codes[regions.isna()], split).any():
        return areas
    names = np.array(areas, object)
    names[twins.index] = areas.categories[twins["area"]] + " (" + regions.categories[twins["region"]] + ")"
    note(
        f"Areas of one name in different regions ({title}) are kept apart: "
        f"{listing(pd.unique(names[twins.index]), 10)}. rename merges them."
    )
    order = pd.Series(areas.codes).groupby(names).first().sort_values(kind="stable")
    return pd.Categorical(names, pd.Index(order.index, dtype=object))


def _in_one_case(areas: pd.Categorical, title: str) -> pd.Categorical:
    """Case, spacing and typography tell no two places apart, though an accent may. Short codes stay."""
    names = areas.categories
    plain = (unicodedata.normalize("NFKC", name).translate(_TYPED).casefold().rstrip(".") for name in names)
    joined = (re.sub(r"(?<=[^\W\d])[-_. ]+(?=[^\W\d])", "", key) for key in plain)
    keys = pd.Index([key if len(name) > 3 else name for name, key in zip(names, joined, strict=True)])
    if not keys.has_duplicates:
        return areas
    uses = pd.Series(np.bincount(areas.codes + 1, minlength=len(names) + 1)[1:], names)
    usual = pd.Index(uses.groupby(keys).transform("idxmax"))
    shown = listing(f"{old!r} as {new!r}" for old, new in zip(names, usual, strict=True) if old != new)
    note(f"{title} spells an area in several ways, taken as one: {shown}.")
    return _merged(areas, usual)


def _merged(areas: pd.Categorical, new: pd.Index) -> pd.Categorical:
    position, names = pd.factorize(new)
    return pd.Categorical.from_codes(np.append(position, -1)[areas.codes], names)


def without_unknown(areas: pd.Categorical, title: str, may_be_missing: bool) -> pd.Categorical:
    """A label such as "Missing" is no area. Births must have one, so there it stays."""
    unknown = list(filter(means_missing, areas.categories))
    if unknown and may_be_missing:
        note(f"{listing(map(repr, unknown))} in {title} was taken as no area.")
        areas, unknown = areas.remove_categories(unknown), []
    if unsure := [*unknown, *areas.categories.intersection(["NA"])]:
        shown = listing(map(repr, unsure))
        note(f"{shown} in {title} was taken as the name of an area, not as a missing value.")
    return areas


def _placed(table: Table, columns: Mapping[str, str], given: Mapping[str, Any], unit: str) -> pd.Categorical:
    # GPS files go by the cluster number v001, from which the sampling unit v021 can differ.
    title = columns.get("site") or columns.get("cluster")
    if title is None:
        raise InputError(
            f"There is no cluster number in {table.name} to look up in the GPS file. Name it with cluster."
        )
    known = codes(table, column(table, title))
    sites = labels_or_gaps(table, title).rename_categories(lambda name: label(known.get(name, name)))
    numbered = ~sites.isna()
    survey = fieldwork_of(table, sites, columns)
    regions = (
        fieldwork_of(table, sites, {"domain": columns["region"]}).region if "region" in columns else None
    )
    areas = place_births(
        sites[numbered],
        title,
        given["coordinates"],
        given["boundaries"],
        given["area"],
        unit,
        survey,
        regions,
    )
    position = np.full(len(sites), -1)
    position[numbered] = areas.codes
    return pd.Categorical.from_codes(position, areas.categories)


def with_empty_areas(areas: pd.Categorical, weights: np.ndarray, unit: str) -> pd.Categorical:
    """An area keeps its label when it loses its last record, so that it gets a row in the results."""
    counts = np.bincount(areas.codes + 1, weights > 0, len(areas.categories) + 1)[1:]
    empty = areas.categories[counts == 0]
    if names := [name for name in empty if not means_missing(name)]:
        note(
            f"No {unit} with a weight above 0 is left in {counted(len(names), 'area')}, which "
            f"{'counts' if len(names) == 1 else 'count'} as not sampled: {listing(names, 10)}."
        )
    return areas.remove_categories(empty.difference(names)) if len(names) < len(empty) else areas


def regions_of(
    table: Table, title: str, areas: pd.Categorical, used: np.ndarray, placed: bool
) -> dict[str, str]:
    """One region an area, from its `used` rows if it has any. Displaced clusters go by the majority."""
    coded = bool(codes(table, column(table, title)))
    regions = as_labels(one_spelling(pd.Series(labels_or_gaps(table, title), name=title), merge=not coded))
    known = np.zeros(len(areas), bool)
    known[used] = True
    sampled = np.isin(areas.codes, areas.codes[known])
    known = (known | ~sampled) & ~areas.isna() & ~regions.isna()
    pairs = pd.DataFrame({"area": areas.codes[known], "region": regions.codes[known]})
    found = pairs.groupby(["area", "region"]).size().sort_values(ascending=False, kind="stable").reset_index()
    split = found[found["area"].duplicated(keep=False) & found["area"].isin(areas.codes[sampled])]
    if len(split):
        shown = listing(
            f"{areas.categories[area]} ({' and '.join(regions.categories[rows['region']])})"
            for area, rows in split.groupby("area")
        )
        if not placed:
            raise InputError(
                f"Each area must lie in one region, but in {table.name} these have several values of "
                f"{title!r}: {shown}. If they are different areas, give them different names. Otherwise "
                "correct the region, or leave region out."
            )
        note(f"Areas with clusters from several regions went to the region of most records: {shown}.")
    home = found.drop_duplicates("area").sort_values(["region", "area"])
    if len(lacking := np.setdiff1d(areas.codes[used], [-1, *home["area"]])):
        raise InputError(
            f"Column {title!r} of {table.name} is blank throughout {listing(areas.categories[lacking])}. "
            "Fill it in, or leave region out."
        )
    if blank := int((regions.isna() & ~areas.isna())[used].sum()):
        note(f"{title} is blank in {counted(blank, 'row')}, where the area's region was taken.")
    return dict(zip(areas.categories[home["area"]], regions.categories[home["region"]], strict=True))


def by_area(areas: pd.Categorical, regions: Mapping[str, str]) -> pd.Categorical:
    """Each row's region. They keep the order of `regions`."""
    names = pd.Index(list(dict.fromkeys(regions.values())), dtype=object)
    home = np.append(names.get_indexer(areas.categories.map(regions.get)), -1)
    return pd.Categorical.from_codes(home[areas.codes], names).remove_unused_categories()
