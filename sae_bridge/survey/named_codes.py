"""Columns as expressions and formulas see them: a code that one names is an answer."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.columns import bare_codes, declared, refuse_codes
from sae_bridge.files.covariates import refuse_numbers_as_text
from sae_bridge.files.tables import Table, label
from sae_bridge.formula import Formula
from sae_bridge.formula.expression import Expression
from sae_bridge.notes import note
from sae_bridge.survey.answers import in_hundredths
from sae_bridge.survey.records import BLANKED
from sae_bridge.survey.variables import NOT_CHOSEN, carried

_ZERO = re.compile(r"none|zero|aucune?|ningun[oa]|nenhuma?|less than (1|one)\b.*", re.IGNORECASE)


def formula_columns(
    formula: Formula, table: Table, *, response: bool = False, checked: bool = True
) -> pd.DataFrame:
    """The columns of a formula's right side, or of both sides. A study's draw is not `checked`."""
    variables = [*formula.variables, *([formula.response] if response and formula.response else [])]
    trees = [variable.expression for variable in variables]
    names = formula.columns if response else formula.covariates
    texts = [*formula.categories, *(name for tree in trees for name in tree.text_columns())]
    loaded = Table(carried(table, names, None, texts), table.name)
    frame = with_named_codes(trees, loaded)
    for variable in variables if checked else ():
        tree = variable.expression.resolved(frame)
        tree.refuse_slips(frame)
        if tree.op == "column" and not variable.factor:
            refuse_numbers_as_text(frame[tree.value])
        if tree.op != "column" or not variable.factor:
            refuse_unclear_codes(tree, loaded, frame, named_by=trees)
    frame.index = table.frame.index
    return frame


def with_named_codes(trees: Sequence[Expression], table: Table) -> pd.DataFrame:
    """Their columns, from a table that was `carried`, with the codes that they name put back."""
    names = dict.fromkeys(name for tree in trees for name in tree.columns())
    frame = table.frame[[name for name in names if name in table.frame]].copy()
    for name in list(frame):
        values, known = frame[name], frame.attrs.get("meanings", {}).get(name, {})
        named = [member for tree in trees for member in tree.named(name)]
        blanked = table.frame.get(name + BLANKED)
        seeks_gaps = None in named or any(use.op == "is.na" for tree in trees for use in tree.uses(name))
        if NOT_CHOSEN in known and not seeks_gaps:
            blank = values.isna() if blanked is None else values.isna() & blanked.isna()
            values = pd.Series(pd.Categorical(values, [NOT_CHOSEN, *values.dropna().unique()]), values.index)
            values = values.mask(blank, NOT_CHOSEN)
            note(
                f"{name} is one of several choices, so a blank is no. That includes those who were never "
                "asked: where= can leave them out."
            )
        if blanked is not None and named:
            keys = {_key(member) for member in named}
            keys |= {_key(part) for pair in known.items() if keys & set(map(_key, pair)) for part in pair}
            found = [code for code in blanked.dropna().unique() if _key(code) in keys]
            if found:
                values = _put_back(values, blanked, found)
                note(
                    f"Where an expression names {listing(map(label, found))} of {name}, that is an answer, "
                    f"in {counted(int(blanked.isin(found).sum()), 'row')}."
                )
        frame[name] = values
    return frame


def _key(code: object) -> str:
    return f"{code:.6g}" if isinstance(code, float | np.floating) and code % 1 else label(code).casefold()


def _put_back(values: pd.Series, blanked: pd.Series, found: list[object]) -> pd.Series:
    rows = blanked.isin(found)
    if values.dtype == "category":
        values = values.cat.add_categories([code for code in found if code not in values.cat.categories])
        return values.mask(rows, blanked.astype(object).where(rows))
    if blanked.dtype.kind in "iuf":
        return values.astype(float).mask(rows, blanked.astype(float).round(4))
    return values.astype(object).mask(rows, blanked.astype(object))


def refuse_unclear_codes(
    tree: Expression,
    table: Table,
    frame: pd.DataFrame,
    rows: np.ndarray | slice = slice(None),
    *,
    named_by: Sequence[Expression] = (),
    selects: bool = False,
) -> None:
    """Refuse a code that could be read in two ways, if that alters the expression in these rows.

    One that `selects` leaves a row out whether it is false or missing there.
    """

    def matters(name: str, other: pd.Series) -> bool:
        fitted = tree.fitted(frame)
        one, another = (fitted.floats(data)[rows] for data in (frame, frame.assign(**{name: other})))
        return ((one == 1) != (another == 1)).any() if selects else not np.array_equal(one, another, True)

    for name in tree.columns():
        values, uses = frame[name], tree.uses(name)
        limits = [a.args[0] if a.op == "negate" else a for use in uses if use.is_condition for a in use.args]
        if any(0 < a.value <= 6 for a in limits if a.op == "number") and in_hundredths(values):
            raise InputError(
                f"{name} holds 100 times the z-score, so 2 standard deviations below the median is -200. "
                f"Write {name} < -200, or {name} / 100 < -2."
            )
        if values.dtype.kind not in "iuf" or declared(table, name) is not None:
            continue
        named = [member for each in (tree, *named_by) for member in each.named(name)]
        found = values.to_numpy(float, na_value=np.nan)
        suspects = [code for code in bare_codes(table, name, found) if round(code, 4) not in named]
        if uses and all(use.op in ("==", "!=", "%in%") for use in uses):
            # Among categories, 96 is "other".
            suspects = [code for code in suspects if code < 0 or code % 10 not in (4, 5, 6)]
        if suspects and matters(name, values.mask(np.isin(found, suspects))):
            refuse_codes(table, name, found, suspects)
        blanked = table.frame.get(name + BLANKED)
        for text, code in frame.attrs.get("meanings", {}).get(name, {}).items():
            if blanked is None or not _ZERO.fullmatch(text.strip()):
                continue
            if matters(name, values.mask((blanked == code) & values.isna(), 0)):
                raise InputError(
                    f"{name} has the code {label(code)}, labelled {text!r}. If that is 0, write "
                    f"ifelse({name} == {label(code)}, 0, {name}) for {name}. To leave it out, read the data "
                    f"with missing={{{name!r}: [{label(code)}]}}."
                )
