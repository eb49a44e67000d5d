"""A births file or table to checked `Births`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from sae_bridge.data import layouts
from sae_bridge.data.births import Births
from sae_bridge.data.history import read_history, refuse_rows, yes_or_no
from sae_bridge.data.labelled import means_missing
from sae_bridge.data.limits import check_limit
from sae_bridge.data.names import Corrections, corrections_for, fold
from sae_bridge.data.placement import place_births
from sae_bridge.data.tables import (
    Source,
    Table,
    as_table,
    codes,
    column,
    covariates,
    find_column,
    first_rows,
    label,
    labels,
    numbers,
)
from sae_bridge.errors import InputError, check_choice, counted, listing
from sae_bridge.provenance import Call

WHOLE_SAMPLE = "All"
Design = str | Literal[False] | None


def read_births(
    source: Source,
    *,
    area: str | None = None,
    region: str | None = None,
    keep: Sequence[str] | None = None,
    rename: Corrections | None = None,
    birth: str | None = None,
    interview: str | None = None,
    alive: str | None = None,
    age_at_death: str | None = None,
    current_age: str | None = None,
    current_age_unit: Literal["months", "years"] | None = None,
    time: str | None = None,
    event: str | None = None,
    weight: Design = None,
    cluster: Design = None,
    stratum: Design = None,
    id: str | Sequence[str] | None = None,
    auxiliary: str | None = None,
    auxiliary_below: float | None = None,
    coordinates: Source | None = None,
    boundaries: Source | None = None,
    sheet: str | None = None,
) -> Births:
    """Read and check one survey's births, from a path or a DataFrame.

    DHS, MICS and IPUMS-DHS columns are found in any letter case, and keywords override them. Other surveys
    name `alive` and `age_at_death` with `birth` and `interview`, or with `current_age` and its unit; or else
    `time` and `event`. Ages are in months. `weight`, `cluster` or `stratum=False` does without that column.
    With `coordinates` and `boundaries`, clusters are placed on the map, and `area` is the map's column.
    """
    kept, ids = _names(keep, "keep"), _names(id, "id")
    given = {
        "area": area, "region": region, "birth": birth, "interview": interview, "alive": alive,
        "age_at_death": age_at_death, "current_age": current_age, "time": time, "event": event,
        "weight": weight, "cluster": cluster, "stratum": stratum, "auxiliary": auxiliary,
    }
    options = given | {"keep": kept or None, "id": ids or None, "sheet": sheet}
    options |= {"current_age_unit": current_age_unit, "auxiliary_below": auxiliary_below}  # type: ignore[dict-item]
    _check_options(options, coordinates, boundaries)
    if coordinates is not None:
        given["area"] = None

    def pick(titles: list[str], name: str) -> list[str]:
        roles = layouts.find_roles(titles, name, given)[1]
        extra = [
            find_column(titles, n, name, role) for role, names in (("keep", kept), ("id", ids)) for n in names
        ]
        return list(dict.fromkeys([*(title for found in roles.values() for title in found), *extra]))

    loaded = as_table(source, "the births table", pick=pick, text=[area, region, *ids], sheet=sheet)
    layout, roles = layouts.find_roles(list(loaded.frame.columns), loaded.name, given)
    columns = _usable(loaded, roles, given)
    layouts.refuse_known_mistakes(columns, loaded.name, current_age_unit)
    notes = [*loaded.notes, _design_note(layout, columns)]
    table, weights = _weighted(loaded, columns, notes)

    records: dict[str, Any] = {"weight": weights, **read_history(table, columns, current_age_unit, notes)}
    records |= _design(table, columns, notes)
    if ids:
        records["id"] = _identifiers(table, ids)
        columns["id"] = ", ".join(column(table, title).name for title in ids)
    if "auxiliary" in columns:
        records["auxiliary"] = _auxiliary(table, columns["auxiliary"], auxiliary_below, notes)
    if coordinates is not None:
        areas = _placed(table, columns, coordinates, boundaries, str(area), notes)
        columns["area"] = str(area)
    else:
        areas = _areas(table, columns.get("area"), notes)
    if rename is not None:
        areas = _renamed(areas, rename, table.name, notes)
    check_limit(table.name, len(areas.categories), "areas")
    if "region" in columns:
        records["region"] = _regions(table, columns["region"], areas, coordinates is not None, notes)

    placed = ~areas.isna()
    carried, lost = covariates(table._replace(frame=table.frame[placed]), kept)
    frame = pd.DataFrame({"area": areas, **records}, copy=False)[placed].reset_index(drop=True)
    for title in frame.columns[frame.dtypes == "category"]:
        frame[title] = frame[title].cat.remove_unused_categories()
    inputs = {"source": loaded.frame if isinstance(source, pd.DataFrame) else source, "rename": rename}
    return Births(
        records=frame,
        covariates=carried.reset_index(drop=True),
        columns={role: title for role, title in columns.items() if role in options},
        name=table.name,
        notes=(*notes, *lost),
        call=Call.of(
            "read_births",
            inputs | {"coordinates": coordinates, "boundaries": boundaries},
            {keyword: value for keyword, value in options.items() if value is not None},
        ),
    )


def _names(given: Any, keyword: str) -> list[str]:
    try:
        return list(dict.fromkeys([] if given is None else [given] if isinstance(given, str) else given))
    except TypeError:
        raise InputError(f"{keyword} must be the name of a column, or a list of names.") from None


def _check_options(options: Mapping[str, Any], coordinates: Any, boundaries: Any) -> None:
    if (options["current_age"] is None) != (options["current_age_unit"] is None):
        raise InputError(
            "current_age and current_age_unit ('months' or 'years') go together. DHS's b8 is in years."
        )
    if options["current_age"] is not None:
        check_choice("current_age_unit", options["current_age_unit"], ("months", "years"))
    below = options["auxiliary_below"]
    if below is not None and (options["auxiliary"] is None or not isinstance(below, Real) or below != below):
        raise InputError(
            "auxiliary_below is a number at which to cut the column that auxiliary names. Give both."
        )
    if (coordinates is None) != (boundaries is None) or (coordinates is not None and options["area"] is None):
        raise InputError(
            "To place clusters in areas, give all of coordinates (the GPS file), boundaries (the map) and area "
            "(the map's column of names)."
        )


def _usable(table: Table, roles: Mapping[str, list[str]], given: Mapping[str, Any]) -> dict[str, str]:
    """One column a role. DHS leaves a design column that does not apply blank, or 0 throughout."""
    columns = {}
    for role, titles in roles.items():
        if role in layouts.DESIGN and given[role] is None:
            titles = [t for t in titles if not {label(v) for v in table.frame[t].unique()[:3]} <= {"", "0"}]
        if titles:
            columns[role] = titles[0]
    if "sample" in columns and len(samples := table.frame[columns["sample"]].unique()) > 1:
        raise InputError(
            f"There are several surveys in {table.name}: {listing(samples)}. Read each by itself."
        )
    return columns


def _design_note(layout: str | None, columns: Mapping[str, str]) -> str:
    parts = [f"{role} {columns[role]}" if role in columns else f"no {role}" for role in layouts.DESIGN]
    simple = "" if columns.keys() & set(layouts.DESIGN) else ", so the births count as a simple random sample"
    return f"{f'{layout} layout' if layout else 'Design'}: {', '.join(parts)}{simple}."


def _weighted(table: Table, columns: Mapping[str, str], notes: list[str]) -> tuple[Table, np.ndarray]:
    """The rows with a weight above 0, still under their own row numbers, and their weights."""
    if "weight" not in columns:
        return table, np.ones(len(table.frame))
    title = columns["weight"]
    weights = numbers(table, title)
    remedy = "Correct the weights, or give 0 to leave a birth out."
    refuse_rows(table, title, weights < 0, "has a negative weight", remedy)
    refuse_rows(table, title, np.isnan(weights), "has no weight", remedy)
    if not weights.any():
        raise InputError(
            f"Every weight in column {title!r} of {table.name} is 0. Name another, or give weight=False."
        )
    if not weights.all():
        notes.append(
            f"Births with a weight of 0 were left out, in {first_rows(column(table, title), weights == 0)}."
        )
        table, weights = table._replace(frame=table.frame[weights > 0]), weights[weights > 0]
    # DHS stores six decimals without the point.
    return table, weights / 1e6 if title.casefold() == "v005" and weights.mean() > 1e4 else weights


def _design(table: Table, columns: Mapping[str, str], notes: list[str]) -> dict[str, pd.Categorical]:
    design = {role: labels(table, columns[role]) for role in ("cluster", "stratum") if role in columns}
    if len(design) == 2:
        clusters, strata = design["cluster"], design["stratum"]
        size = len(clusters.categories)
        position, pairs = pd.factorize(strata.codes.astype(np.int64) * size + clusters.codes, sort=True)
        if len(pairs) > size:
            repeats = np.bincount(pairs % size) > 1
            notes.append(
                f"{counted(int(repeats.sum()), 'cluster number')} of {columns['cluster']} found in several strata, "
                f"and taken as a different cluster in each: {listing(clusters.categories[repeats])}."
            )
            names = [
                f"{clusters.categories[c]} in stratum {strata.categories[s]}"
                if repeats[c]
                else clusters.categories[c]
                for s, c in zip(*np.divmod(pairs, size), strict=True)
            ]
            design["cluster"] = pd.Categorical.from_codes(position, names)
    return design


def _identifiers(table: Table, titles: list[str]) -> np.ndarray:
    parts = []
    for title in titles:
        position, distinct = pd.factorize(column(table, title))
        parts.append(np.array([*map(label, distinct), ""], object)[position])
        refuse_rows(table, title, parts[-1] == "", "is blank", "Every child needs an id.")
    ids = parts[0]
    for part in parts[1:]:
        ids = ids + "/" + part
    remedy = "An id must name one child. In DHS files that takes two columns: id=['caseid', 'bord']."
    refuse_rows(table, titles[0], pd.Series(ids).duplicated(keep=False), "repeats an id", remedy)
    return ids


def _auxiliary(table: Table, title: str, below: float | None, notes: list[str]) -> np.ndarray:
    position, distinct = pd.factorize(column(table, title))
    answers = [yes_or_no(text) for text in map(label, distinct[:20]) if not means_missing(text)]
    if answers and not np.isnan(answers).any():
        values = np.array([*(yes_or_no(label(value)) for value in distinct), np.nan])[position]
        notes.append(f"The auxiliary {title} is 1 for yes and 0 for no.")
    else:
        values = numbers(table, title)
        if column(table, title).dtype == "category" and codes(table, column(table, title)):
            notes.append(f"The auxiliary {title} is labelled, and its codes were used as numbers.")
    if np.isnan(values).all():
        raise InputError(f"Column {title!r} of {table.name} is blank throughout. Name another auxiliary.")
    if np.isnan(values).any():
        notes.append(f"The auxiliary {title} is missing for {counted(int(np.isnan(values).sum()), 'birth')}.")
    if title.casefold() == "v214":
        notes.append(
            "v214 is the length of the mother's current pregnancy. The child's own gestation is b20."
        )
    if below is None:
        return values
    notes.append(f"The auxiliary is 1 where {title} is below {float(below):g}, and 0 elsewhere.")
    return np.where(np.isnan(values), np.nan, values < below)


def _areas(table: Table, title: str | None, notes: list[str]) -> pd.Categorical:
    if title is None:
        return pd.Categorical.from_codes(np.zeros(len(table.frame), int), [WHOLE_SAMPLE])
    areas = labels(table, title)
    names, known = list(areas.categories), codes(table, column(table, title))
    check_limit(table.name, len(names), "areas")
    if bare := [name for name in names if name.isdecimal()]:
        notes.append(
            f"{title} has no labels for {counted(len(bare), 'code')} ({listing(bare)}), so the codes name those areas. "
            "Codes can change between surveys."
        )
    if twins := [name for name in names if name in known and name.endswith(f" ({label(known[name])})")]:
        notes.append(f"Codes of {title} that share a label are separate areas: {listing(twins, 10)}.")
    spellings = Counter(map(fold, names))
    if alike := [repr(name) for name in names if spellings[fold(name)] > 1]:
        notes.append(
            f"These are separate areas, though spelled almost alike: {listing(alike, 10)}. rename merges them."
        )
    if unsure := [repr(name) for name in names if means_missing(name) or name == "NA"]:
        notes.append(
            f"{listing(unsure)} in {title} was taken as the name of an area, not as a missing value."
        )
    return areas


def _placed(
    table: Table, columns: Mapping[str, str], coordinates: Any, boundaries: Any, key: str, notes: list[str]
) -> pd.Categorical:
    # GPS files go by the cluster number v001, from which the sampling unit v021 can differ.
    title = columns.get("site") or columns.get("cluster")
    if title is None:
        raise InputError(
            f"There is no cluster number in {table.name} to look up in the GPS file. Name it with cluster."
        )
    known = codes(table, column(table, title))
    sites = labels(table, title).rename_categories(lambda name: label(known.get(name, name)))
    areas, found = place_births(sites, title, coordinates, boundaries, key)
    notes += found
    return areas


def _renamed(areas: pd.Categorical, rename: Corrections, name: str, notes: list[str]) -> pd.Categorical:
    new, unused = corrections_for(areas.categories, rename, name)
    notes += unused
    if new:
        notes.append(
            f"{counted(len(new), 'area')} renamed: {listing(f'{a!r} to {b!r}' for a, b in new.items())}."
        )
    position, names = pd.factorize(areas.categories.map(lambda old: new.get(old, old)))
    return pd.Categorical.from_codes(np.append(position, -1)[areas.codes], names)


def _regions(
    table: Table, title: str, areas: pd.Categorical, placed: bool, notes: list[str]
) -> pd.Categorical:
    """One region an area. Displaced clusters can straddle a border, and there the majority decides."""
    regions = labels(table, title)
    pairs = pd.DataFrame({"area": areas.codes, "region": regions.codes})[~areas.isna()]
    found = pairs.groupby(["area", "region"]).size().sort_values(ascending=False, kind="stable").reset_index()
    split = found[found["area"].duplicated(keep=False)]
    if len(split):
        shown = listing(
            f"{areas.categories[area]} ({' and '.join(regions.categories[rows['region']])})"
            for area, rows in split.groupby("area")
        )
        if not placed:
            raise InputError(
                f"Each area must lie in one region, but in {table.name} these have several values of {title!r}: "
                f"{shown}. If they are different areas, give them different names. Otherwise correct the region, "
                "or leave region out."
            )
        notes.append(f"Areas with clusters from several regions went to the region of most births: {shown}.")
    home = found.drop_duplicates("area").set_index("area")["region"].reindex(areas.codes, fill_value=-1)
    return pd.Categorical.from_codes(home.to_numpy(), regions.categories)
