"""The population's covariates, from a table of means or from a census, matched to the sample's areas."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level.sample import Sample
from sae_bridge.areas.keyed import Areas, Keyed
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.limits import check_limit
from sae_bridge.files.tables import (
    Source,
    Table,
    as_table,
    codes,
    column,
    covariates,
    find_column,
    labels,
    match_column,
    numbers,
    with_missing,
)
from sae_bridge.formula import Coding
from sae_bridge.notes import collecting, doubt, note, noted, reworded
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.numeric.grouped import number_patterns
from sae_bridge.survey.named_codes import with_named_codes
from sae_bridge.survey.variables import carried

_ROWS_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class AreaPopulations:
    """The areas to estimate, and their units in cells that share an area and a row of the model matrix.

    `names`, `size` and `group` are by area. A size is infinite where none was given, and `group` is the
    area's number in the sample, or −1. `area`, `x` and `count` are by cell.
    """

    names: np.ndarray
    size: Floats
    group: np.ndarray
    area: np.ndarray
    x: Floats
    count: Floats
    excludes_sample: bool = False

    def of_areas(self, by_group: Floats) -> Floats:
        """Values for the sample's areas, on the last axis, as values for these. An unsampled area has 0."""
        return np.where(self.group < 0, 0, by_group[..., self.group])

    def without_records(self, lost: np.ndarray, n: np.ndarray) -> "AreaPopulations":
        """As if each of the sample's areas had `lost` so many of its `n` records. The rest are renumbered."""
        group = np.append(np.where(lost < n, np.cumsum(lost < n) - 1, -1), -1)[self.group]
        size = self.size - self.of_areas(lost) if self.excludes_sample else self.size
        return replace(self, group=group, size=size)

    def places(self, sample: Sample) -> np.ndarray:
        """Each record's area among these, or −1."""
        place = np.full(len(sample.areas) + 1, -1)
        place[self.group] = np.arange(len(self.group))
        return place[sample.group]


def from_means(
    source: Source, size: str | None, sample: Sample, missing: Mapping[str, Any] | None
) -> AreaPopulations:
    key = sample.area_column
    given = as_table(source, "means", needs=[key, size], text=[key])
    keyed = Areas(list(sample.areas), [key]).read(given, "means")
    table = with_missing(keyed.table, {**sample.frame.attrs["missing"], **(missing or {})})
    areas = np.array(keyed.names, object)
    x = _mean_matrix(table, areas, sample)
    if size is None:
        sizes = np.full(len(areas), np.inf)
        note("No size was given, so the sample is taken to be a negligible part of each area.")
    elif (empty := ~((sizes := numbers(table, size, "size", checked=True)) > 0)).any():
        raise InputError(
            f"Column {size!r} of {table.name} gives no population for {_named(areas[empty])}. Fill it in, "
            "or leave out those rows."
        )
    names, group = _as_given(table, keyed.key, areas), _groups(keyed, sample)
    found = AreaPopulations(
        names, sizes, group, np.arange(len(areas)), x, np.where(np.isinf(sizes), 1, sizes)
    )
    return _checked(found, sample, table.name)


def _mean_matrix(table: Table, areas: np.ndarray, sample: Sample) -> Floats:
    """The mean of a function is not the function of the mean, so each column needs a mean of its own."""
    coding, titles = sample.coding, list(table.frame.columns)
    used = sample.frame.iloc[sample.rows]
    x = np.ones((len(areas), len(coding.names)))
    derived: dict[int, list[str]] = {}
    for place, (name, pieces) in enumerate(zip(coding.names, coding.columns, strict=True)):
        if not pieces:
            continue
        trees = [coding.formula.variables[index].expression for index, _ in pieces]
        needs = [each for tree in trees for each in tree.columns()]
        levels = coding.levels[pieces[0][0]]
        indicator = levels in (("False", "True"), ("0", "1")) and levels and pieces[0][1] == levels[1]
        plain = len(trees) == 1 and trees[0].op == "column" and (levels is None or indicator)
        title = match_column(titles, name, table.name)
        if title or plain:
            title = title or find_column(titles, needs[0], table.name)
            x[:, place] = numbers(table, title, checked=True)
            if (gaps := np.isnan(x[:, place])).any():
                raise InputError(
                    f"Column {title!r} of {table.name} is blank for {_named(areas[gaps])}. Fill it in, or "
                    "leave out those rows."
                )
        elif (used[list(set(needs))].groupby(sample.group).nunique() == 1).all(axis=None):
            derived[place] = needs
        else:
            raise InputError(
                f"{table.name} has no column {name!r}. That term varies within areas, so it needs its own "
                "mean, which for a category is its share. Add a column of that name, or give census=."
            )
    if derived:
        # These terms are the same for all of an area's units. Any record can stand in for the others.
        frame = used.iloc[np.zeros(len(areas), int)].set_axis(table.frame.index)
        own = _covariates(table, [name for needs in derived.values() for name in needs], sample)
        frame[list(own)] = own
        x[:, list(derived)] = _matrix(coding, frame, table.name)[:, list(derived)]
    return x


def from_census(source: Source, excludes_sample: bool, sample: Sample) -> AreaPopulations:
    key, needs = sample.area_column, sample.coding.formula.covariates

    def pick(titles: list[str], name: str) -> list[str]:
        return list(dict.fromkeys(find_column(titles, wanted, name) for wanted in (key, *needs)))

    # Picking from a DataFrame would copy it.
    table = as_table(
        source, "the census", text=[key], pick=None if isinstance(source, pd.DataFrame) else pick
    )
    table = with_missing(table, sample.frame.attrs["missing"])
    titles = pick(list(table.frame.columns), table.name)
    cell = number_patterns(_comparable(table.frame[title]) for title in titles)
    # Cells are numbered as they first appear.
    first = np.flatnonzero(np.diff(np.maximum.accumulate(cell), prepend=-1))
    merged = len(first) < len(cell) / 2
    count = np.bincount(cell).astype(float) if merged else np.ones(len(cell))

    def read(rows: Table) -> tuple[pd.Categorical, Floats]:
        areas = labels(rows, key, "area", respell=True)
        return areas, _matrix(sample.coding, _covariates(rows, list(needs), sample), rows.name)

    cells = table._replace(frame=table.frame.iloc[first]) if merged else table
    try:
        areas, x = read(cells)
    except InputError:
        if merged:
            read(table)  # for a message that counts rows, not cells
        raise
    check_limit(table.name, len(areas.categories), "areas")
    names, area = areas.categories.to_numpy(), areas.codes.astype(np.intp)
    group = _groups(Keyed(Table(pd.DataFrame({key: names}), table.name), key, list(names), [], []), sample)
    found = AreaPopulations(
        _as_given(cells, key, names), np.bincount(area, count), group, area, x, count, excludes_sample
    )
    if excludes_sample:
        found = replace(found, size=found.size + found.of_areas(np.bincount(sample.group)))
    return _checked(found, sample, table.name)


def _comparable(values: pd.Series) -> np.ndarray:
    if values.dtype == "category":
        return values.cat.codes.to_numpy() + np.int64(1)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf" and not values.hasnans:
        return values.to_numpy()
    return pd.factorize(values)[0]


def _covariates(table: Table, names: list[str], sample: Sample) -> pd.DataFrame:
    """What is a category in the sample is one here too."""
    columns = {}
    # One column at a time, and no copy of those that were right as they stood: a census is large.
    for name in dict.fromkeys(names):
        own, kind = column(table, name), sample.frame[name].dtype.kind
        categories = [name] if kind == "O" or name in sample.coding.formula.categories else []
        trees = [v.expression for v in sample.coding.formula.variables]
        with collecting() as more:
            if any(tree.named(name) for tree in trees):
                loaded = Table(carried(table, [name], None, categories), table.name)
                values = with_named_codes(trees, loaded)[name].set_axis(own.index)
            elif kind == "b" and own.dtype.kind in "iuf" and own.isin([0, 1]).all():
                values = own.astype(bool)
            elif kind in "iuf" and own.dtype.kind == "O" and not categories:
                values = pd.Series(numbers(table, name, checked=True), own.index)
            else:
                values = covariates(table, [name], categories)[name]
        note(*(reworded(text, f"In {table.name}: {text}") for text in more if text not in noted()))
        columns[name] = own if own.dtype.kind in "iuf" and values.equals(own) else values
    return pd.DataFrame(columns, index=table.frame.index, copy=False)


def _matrix(coding: Coding, frame: pd.DataFrame, name: str) -> Floats:
    x = np.empty((len(frame), len(coding.names)), order="F")
    try:
        coding.formula.require_complete(frame)
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            x[start : start + _ROWS_AT_ONCE] = coding.matrix(frame.iloc[start : start + _ROWS_AT_ONCE])
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
    return x


def _as_given(table: Table, key: str, areas: np.ndarray) -> np.ndarray:
    """Whole numbers stay numbers, so that results merge with the user's table."""
    values = column(table, key)
    whole = values.dtype.kind in "iuf" and not codes(table, values)
    if whole and all(re.fullmatch(r"-?\d{1,18}", name) for name in areas):
        return areas.astype(np.int64)
    return areas


def _named(areas: np.ndarray) -> str:
    return f"{counted(len(areas), 'area')} ({listing(areas, 8)})"


def _groups(population: Keyed, sample: Sample) -> np.ndarray:
    """Each of the population's areas as its number in the sample, or −1."""
    sampled, name = Areas(list(sample.areas), [population.key]), population.table.name
    # With as many rows as sampled areas, one that has no row could be an unsampled one under another name.
    needed = None if len(population.names) >= len(sampled.names) else ()
    spellings = sampled.align(population, name, needed=needed, extra="ignore").names
    number = {spelling: place for place, spelling in enumerate(spellings)}
    group = np.array([number.get(area, -1) for area in population.names])
    if (group < 0).all():
        raise InputError(
            f"No area of the sample ({listing(sampled.names)}) is in {name} ({listing(population.names)}). "
            "Name them alike in both."
        )
    if len(lacking := sample.areas[np.array(spellings) == ""]):
        note(
            f"There is no population in {name} for {counted(len(lacking), 'sampled area')}: "
            f"{listing(lacking, 15)}. Those records inform the fit, but their areas get no estimate."
        )
    if (group < 0).any():
        note(f"The covariates alone predict {_named(np.array(population.names)[group < 0])}, with no sample.")
    return group


def _checked(population: AreaPopulations, sample: Sample, name: str) -> AreaPopulations:
    if (short := population.size < population.of_areas(np.bincount(sample.group))).any():
        raise InputError(
            f"The population in {name} is smaller than the sample for {_named(population.names[short])}. "
            "Give the number of units in the whole of each area."
        )
    count = np.bincount(population.area, population.count)
    means = np.array([np.bincount(population.area, population.count * x) for x in population.x.T]).T
    overall, means = means.sum(axis=0) / count.sum(), means / count[:, None]
    low, high = sample.x.min(axis=0), sample.x.max(axis=0)
    middle, half = (low + high) / 2, (high - low) / 2 + 1e-9 * np.abs(high)
    # One area may well lie a little beyond the sample, but not the whole population.
    far = np.abs(means - middle) > np.where(np.abs(overall - middle) > half, half, 2 * half)
    # The sample's own areas cannot lie there, though an unsampled one may be unlike them all.
    wrong = far & (population.group >= 0)[:, None]
    binary = ((sample.x == 0) | (sample.x == 1)).all(axis=0)
    wrong |= binary & ((means < -1e-9) | (means > 1 + 1e-9))

    def outside(cells: Bools) -> str:
        return (
            f"The mean of {listing(np.array(sample.coding.names)[cells.any(axis=0)])} in {name} lies outside "
            f"the sample's whole range for {_named(population.names[cells.any(axis=1)])}."
        )

    if wrong.any():
        raise InputError(
            f"{outside(wrong)} Either the two differ in their unit or codes, or the sample does not cover "
            "this population. Convert one to the other, with shares from 0 to 1, or leave out that term."
        )
    if far.any():
        note(doubt(f"{outside(far)} With no sample there, the model extrapolates. Check the unit."))
    return population
