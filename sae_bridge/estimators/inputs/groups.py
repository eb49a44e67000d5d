"""The groups of `by`, and the part of a table by area that belongs to one."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.areas.keyed import Areas
from sae_bridge.areas.names import fold, match_names
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.files import tables
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Bools, Ints
from sae_bridge.survey.records import Survey

MOST_GROUPS = 100


def group_codes(surveys: Sequence[Survey], by: str, used: Bools) -> tuple[Ints, list[str]]:
    """Each row's group or −1, and the labels of the groups in which a row of the newest survey is `used`."""
    labels: list[str] = []
    codes: list[Ints] = []
    for survey in surveys[::-1]:
        own, used = used[-len(survey) :], used[: -len(survey)]
        table = tables.Table(survey.covariates, survey.name)
        groups = tables.as_labels(table.frame[by], tables.codes(table, table.frame[by]))
        present = list(groups[own].remove_unused_categories().categories)
        labels = labels or present
        if not present or len(present) > MOST_GROUPS:
            raise InputError(
                f"by={by!r} has {counted(len(present), 'group')} among the rows of {survey.name} that count. "
                f"Choose a column with 1 to {MOST_GROUPS}, or cut it into classes first."
            )
        match = match_names(present, labels, sides=(f"{by} of {survey.name}", "the newer survey"))
        if not match.pairs:
            raise InputError(f"The surveys share no group of {by}. {match.leftovers()} Label them alike.")
        if match.left_only and match.right_only:
            raise InputError(
                f"Each survey has a group of {by} that the other lacks. {match.leftovers()} If they are the "
                "same group, label them alike. If not, blank the older survey's label."
            )
        if match.left_only or match.right_only:
            note(f"Some groups of {by} are in one survey only. {match.leftovers()}")
        place = pd.Index(labels).get_indexer([match.pairs.get(label) for label in groups.categories])
        codes.insert(0, np.append(place, -1)[groups.codes])
        if blank := int((groups.isna() & own).sum()):
            note(f"{by} is missing for {counted(blank, *nouns(survey)[:2])} of {survey.name}: in no group.")
    return np.concatenate(codes), labels


def tables_by_group(given: Any, keyword: str, by: str, groups: list[str], areas: Areas) -> list[Any]:
    """Each group's rows of a table whose column of groups is called as `by` is, or `group`."""
    if given is None:
        return [None] * len(groups)
    if isinstance(given, pd.Series) and given.index.nlevels > 1:
        given = given.to_frame("value")
    column = None
    if isinstance(given, pd.DataFrame | str | os.PathLike):
        table = tables.as_table(given, keyword, text=areas.titles)
        titles = (tables.match_column(list(table.frame), title, table.name) for title in (by, "group"))
        column = next(filter(None, titles), None)
    if column is None:
        raise InputError(
            f"With by={by!r}, {keyword} needs a row for each area and group, and a column {by!r}. If an "
            "area's value holds for each of its groups, repeat it."
        )
    labels = tables.as_labels(table.frame[column], tables.codes(table, table.frame[column]))
    folded, frame = np.array([fold(tables.label(name)) for name in labels]), table.frame.drop(columns=column)
    if lacking := [repr(group) for group in groups if fold(group) not in folded]:
        raise InputError(
            f"Column {column!r} of {table.name} has no row for the group {listing(lacking)}. Add its rows."
        )
    return [table._replace(frame=frame[folded == fold(group)]) for group in groups]
