"""The survey's records as arrays: the outcome, the model matrix and each record's area."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.columns import labels_or_gaps
from sae_bridge.files.limits import check_limit
from sae_bridge.files.tables import Source, Table, as_table, column, numbers, with_missing
from sae_bridge.formula import Coding, Formula
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.survey.answers import as_numbers, names_of_codes
from sae_bridge.survey.named_codes import formula_columns
from sae_bridge.survey.records import Survey, first_stage, origin_of, records_of
from sae_bridge.survey.variables import with_variables


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete records, sorted by area and value so that the order of a file's rows changes nothing.

    `frame` holds the formula's columns for all the input's rows, and `rows` are the places of those used.
    """

    y: Floats
    x: Floats
    group: np.ndarray
    areas: pd.Index
    area_column: str
    outcome: str
    coding: Coding
    frame: pd.DataFrame
    rows: np.ndarray
    index: pd.Index
    weight: Floats | None
    clustered: bool

    def only(self, kept: Bools) -> "Sample":
        """These records, with their areas numbered anew."""
        areas, group = np.unique(self.group[kept], return_inverse=True)
        weight = None if self.weight is None else self.weight[kept]
        by_record: dict[str, Any] = {
            "y": self.y[kept],
            "x": self.x[kept],
            "rows": self.rows[kept],
            "weight": weight,
        }
        return replace(self, group=group, areas=self.areas[areas], **by_record)


def read_sample(
    formula: Formula,
    data: Source | Survey,
    area: str | None,
    missing: Mapping[str, Any] | None,
) -> Sample:
    if formula.response is None or formula.response.factor:
        raise InputError("The formula needs an outcome of numbers left of ~, as in 'income ~ age'.")
    if not formula.terms and not formula.intercept:
        raise InputError("The formula has no term. For a mean alone, write 'y ~ 1'.")
    if formula.response.label in formula.covariates:
        raise InputError(f"{formula.response.label} is on both sides of the formula. Take it off the right.")
    table, areas, area, design = _records(formula, data, area, missing)
    # A study's draw was checked as its population.
    checked, computed = (
        not isinstance(data, Survey) or bool(origin_of(data)),
        formula.response.expression.op != "column",
    )
    frame = formula_columns(formula, table, response=computed, checked=checked)
    formula = formula.fitted(frame)
    frame.attrs["missing"] = table.frame.attrs.get("missing", {})
    outcome, y = _outcome(formula, table, frame, checked)
    gaps = {
        formula.response.label if formula.response else "": np.isnan(y),
        listing(formula.lacking(frame)): formula.missing(frame),
        area: areas.isna(),
    }
    if "weight" in design:
        gaps["a weight above 0"] = design["weight"].to_numpy() == 0
    lost = np.any(list(gaps.values()), axis=0)
    if lost.any():
        causes = "; ".join(f"{gap.sum():,} without {name}" for name, gap in gaps.items() if gap.any())
        if lost.all():
            raise InputError(f"No row of {table.name} is complete: {causes}.")
        note(f"{counted(int(lost.sum()), 'row')} of {len(lost):,} left out: {causes}.")
    rows = np.flatnonzero(~lost)
    x, coding = formula.design(frame.iloc[rows])
    areas = areas[rows].remove_unused_categories()
    check_limit(table.name, len(areas.categories), "areas")
    order = np.lexsort((x @ np.sqrt(np.arange(x.shape[1]) + 2), y[rows], areas.codes))
    rows = rows[order]
    weight = design["weight"].to_numpy()[rows] if "weight" in design else None
    return Sample(
        y=y[rows],
        x=x[order],
        group=areas.codes[order].astype(np.intp),
        areas=areas.categories,
        area_column=area,
        outcome=outcome,
        coding=coding,
        frame=frame,
        rows=rows,
        index=data.index if isinstance(data, pd.DataFrame) else frame.index,
        weight=weight if weight is not None and np.ptp(weight) > 0 else None,
        clustered="cluster" in design,
    )


def _records(
    formula: Formula, data: Source | Survey, area: str | None, missing: Mapping[str, Any] | None
) -> tuple[Table, pd.Categorical, str, pd.DataFrame]:
    """The table, each row's area, the name of that column, and a survey's design."""
    design = pd.DataFrame()
    if isinstance(data, Survey):
        design, own = records_of(data), data.columns.get("area", "area")
        has_areas = len(design["area"].cat.categories) > 1
        if area is None and not has_areas:
            raise InputError("The survey has no areas. Name their column with area=.")
        as_read = has_areas and (area is None or area.casefold() == own.casefold())
        survey = first_stage(with_variables(data, [*formula.columns, *([] if as_read else [str(area)])]))
        design = records_of(survey)
        note(*survey.notes)
        table = with_missing(Table(survey.covariates, survey.name), missing)
        if as_read:
            return table, design["area"].array, own, design
    elif area is not None:
        table = as_table(data, needs=[*formula.columns, area], text=[area], missing=missing)
    if area is None:
        raise InputError("Name the column of areas with area=.")
    return table, labels_or_gaps(table, area, "area"), area, design


def _outcome(formula: Formula, table: Table, frame: pd.DataFrame, checked: bool) -> tuple[str, Floats]:
    """The outcome's name and values. Its columns join `frame`."""
    assert formula.response is not None
    name, tree = formula.response.label, formula.response.expression
    if tree.op == "column":
        values = column(table, tree.value)
        frame[tree.value] = y = as_numbers(table, tree.value, "outcome" if checked else "")
        if (known := names_of_codes(table, values)) and ((y < 0) | (y > 1)).any():
            meanings = listing((f"{code:g} is {text}" for text, code in known.items()), 5)
            raise InputError(
                f"The outcome {name} holds categories: {meanings}. For the share in one category, put a "
                f"condition such as I({name} == {next(iter(known))!r}) left of ~. To use the codes as "
                f"amounts, write I({name})."
            )
        return table.variable_labels.get(str(values.name), tree.value), y
    if tree.op == "I" and tree.args[0].op == "column":
        frame[tree.args[0].value] = y = numbers(table, tree.args[0].value, checked=checked)
        return name, y
    complete = ~tree.missing(frame)
    y = np.full(len(frame), np.nan)
    y[complete] = formula.response.numbers(frame[complete])
    if any(str(node.op).startswith(("log", "sqrt")) for node in tree.nodes()):
        note(
            f"The estimates, and any poverty line, are on the scale of {name}. For the outcome's own scale, "
            "put the plain column left of ~, and give census= and transform=."
        )
    return name, y
