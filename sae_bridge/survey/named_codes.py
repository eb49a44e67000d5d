"""Columns as expressions and formulas see them: a code that one names is an answer."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, counted, listing
from sae_bridge.files.columns import bare_codes, declared, declaring, refuse_codes, vouched_for
from sae_bridge.files.covariates import refuse_numbers_as_text
from sae_bridge.files.tables import Table, label
from sae_bridge.formula import Formula
from sae_bridge.formula.expression import Expression
from sae_bridge.formula.expression.tree import SEARCHES
from sae_bridge.notes import note
from sae_bridge.survey.answers import ON_PREMISES, refuse_other_unit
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


def _named(name: str, trees: Sequence[Expression], beside: Sequence[Expression]) -> list[Any]:
    """The codes that are answers here. Those named `beside` count too, unless they would be amounts."""
    searched = all(use.op in SEARCHES for tree in trees for use in tree.uses(name))
    return [member for tree in (*trees, *(beside if searched else ())) for member in tree.named(name)]


def with_named_codes(
    trees: Sequence[Expression], table: Table, beside: Sequence[Expression] = ()
) -> pd.DataFrame:
    """Their columns, from a table that was `carried`, with the codes that they name put back."""
    names = dict.fromkeys(name for tree in trees for name in tree.columns())
    columns = {name: table.frame[name] for name in names if name in table.frame}
    for name, values in columns.items():
        known = table.frame.attrs.get("meanings", {}).get(name, {})
        named, blanked = _named(name, trees, beside), table.frame.get(name + BLANKED)
        uses = [use for tree in trees for use in tree.uses(name)]
        seeks_gaps = any(use.op == "is.na" or (use.op == "%in%" and None in use.value) for use in uses)
        # Water on the premises takes 0 minutes, but a limit such as hv204 < 996 is about its code.
        bounds = [bound for tree in trees for bound in tree.bounds(name) if bound[1] >= 900]
        if blanked is not None and any(test(0, limit) != test(ON_PREMISES, limit) for test, limit in bounds):
            named += list(blanked[values.notna()].dropna().unique())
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
        columns[name] = values
    frame = pd.DataFrame(columns, index=table.frame.index)
    frame.attrs = table.frame.attrs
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
    beside: Sequence[Expression] = (),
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
        refuse_other_unit(values, [limit for _, limit in tree.bounds(name)])
        if values.dtype.kind not in "iuf" or vouched_for(table, name):
            continue
        named, given = _named(name, (tree, *named_by), beside), declared(table, name) or []
        found = values.to_numpy(float, na_value=np.nan)
        suspects = [code for code in bare_codes(table, name, found) if round(code, 4) not in named]
        if uses and all(use.op in SEARCHES for use in uses):
            # Among categories, 96 is "other".
            suspects = [code for code in suspects if code < 0 or code % 10 not in (4, 5, 6)]
        if suspects and matters(name, values.mask(np.isin(found, suspects))):
            remark = f" If 88 means none, write ifelse({name} == 88, 0, {name})." if 88 in suspects else ""
            refuse_codes(table, name, found, suspects, remark)
        blanked = table.frame.get(name + BLANKED)
        for text, code in frame.attrs.get("meanings", {}).get(name, {}).items():
            if blanked is None or not _ZERO.fullmatch(text.strip()) or code in given or text in given:
                continue
            coded = (blanked == code) & values.isna()
            # A selection that leaves the code out as it is written means to do so.
            if all(matters(name, values.mask(coded, other)) for other in ((0, code) if selects else (0,))):
                raise Ambiguous(
                    f"{name} has the code {label(code)}, labelled {text!r}. If that is 0, write "
                    f"ifelse({name} == {label(code)}, 0, {name}) for {name}. To leave it out, read the data "
                    f"with {declaring(name, [*given, code])}.",
                    missing={name: [code]},
                )
