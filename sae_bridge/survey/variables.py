"""A survey's variables, which are loaded when an analysis asks for them."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError
from sae_bridge.files.answers import means_missing
from sae_bridge.files.columns import ONLY, declared
from sae_bridge.files.covariates import tidied
from sae_bridge.files.labelled import Codes, add_labelled
from sae_bridge.files.tables import Table, codes, column, find_column, label, match_column
from sae_bridge.formula.expression import is_missing
from sae_bridge.notes import collecting, note, noted
from sae_bridge.provenance import InputFile
from sae_bridge.survey.answers import AGE_AT_FIRST_SEX, standard_range, without_special_codes
from sae_bridge.survey.records import BLANKED, AnySurvey, origin_of
from sae_bridge.survey.subsamples import weighted_for

# The answer of those who left one of several choices blank.
NOT_CHOSEN = "not chosen"


def carried(
    table: Table,
    names: Sequence[str],
    programme: str | None,
    categories: Collection[str] = (),
) -> pd.DataFrame:
    """Some columns under the names asked for, with "no answer" as a gap. A plain table has no `programme`.

    The codes that were taken out stay in a column beside each, for an expression that names them. In `attrs`,
    "meanings" has every label's code.
    """
    standard = table if programme is None else without_special_codes(table, names, programme)
    frame = tidied(standard, names, categories)
    attrs = {key: Codes() for key in ("codes", "meanings", "missing")}
    for name in names:
        raw, values = column(table, name), frame[name]
        if values.dtype == "category":
            attrs["codes"][name] = codes(table, raw)
        attrs["meanings"][name] = table.frame.attrs.get("meanings", {}).get(raw.name) or _meanings(table, raw)
        given = declared(table, raw.name)
        if programme is not None and given != [] and (known := standard_range(raw.name, programme)):
            given = [*(given or ()), ONLY]  # its layout has settled the rest
            if known.names == AGE_AT_FIRST_SEX:
                attrs["meanings"][name] = {"not had sex": 0} | attrs["meanings"][name]
        if given is not None:
            attrs["missing"][name] = given
        changed = values.isna().to_numpy()
        if raw.dtype.kind in "iuf":
            changed = changed | (raw != values).fillna(False).to_numpy(bool)
        if f"{raw.name}{BLANKED}" in table.frame:
            frame[name + BLANKED] = table.frame[f"{raw.name}{BLANKED}"]
        elif changed.any() and (changed := changed & ~is_missing(raw)).any():
            frame[name + BLANKED] = raw.where(changed)
    frame.attrs = frame.attrs | {key: found for key, found in attrs.items() if found}
    frame.index = pd.RangeIndex(len(frame))
    return frame


def _meanings(table: Table, values: pd.Series) -> dict[str, Any]:
    """Each label's code. MICS gives each of several choices a column, with its letter or a blank."""
    known = codes(table, values)
    if not known and values.dtype.kind == "O":
        levels = values.cat.categories if values.dtype == "category" else pd.factorize(values)[1][:4]
        if values.dtype == "category" or len(levels) < 4:
            known = {text: text for text in map(label, levels) if text}
    answers = [code for text, code in known.items() if not means_missing(text) and code != "?"]
    # The column for "no response" has nothing but a question mark.
    marks = answers or [code for code in known.values() if code == "?"]
    if len(marks) == 1 and re.fullmatch("[A-Z?]", str(marks[0])) and np.any(is_missing(values)):
        return known | {NOT_CHOSEN: ""}
    return known


@collecting()
def with_variables(survey: AnySurvey, names: Iterable[str], gaps_of: Collection[str] = ()) -> AnySurvey:
    """The survey with these columns, and no others, as its `covariates`. Call it before taking any rows.

    `gaps_of` are those of which the analysis asks only whether they are missing.
    """
    names, kept, origin = list(dict.fromkeys(names)), survey.covariates, origin_of(survey)
    names = [name for name in names if not name.endswith(BLANKED)]
    in_kept = {name: title for name in names if (title := match_column(list(kept), name, survey.name))}
    frame = pd.DataFrame({name: kept[title] for name, title in in_kept.items()}, index=kept.index)
    for name, title in in_kept.items():
        for source in (*([origin.blanked] if origin else []), kept):
            if title + BLANKED in source:
                frame[name + BLANKED] = source[title + BLANKED]
    frame.attrs = {
        key: Codes({name: found[title] for name, title in in_kept.items() if title in found})
        for key, found in kept.attrs.items()
        if isinstance(found, dict)
    }
    if others := [name for name in names if name not in in_kept]:
        try:
            titles = [find_column(survey.variables, name, survey.name) for name in others]
        except InputError as error:
            if origin and (isinstance(origin.call.inputs["source"], InputFile) or not survey._outcomes):
                raise
            raise InputError(f"{error} To use another column, read it with keep=[...].") from None
        assert origin is not None
        table = origin.table(list(dict.fromkeys(titles)))
        add_labelled(frame, carried(table, others, origin.programme))
    survey = weighted_for(survey, names, gaps_of)
    names += [name for name in frame if name.endswith(BLANKED)]
    note(*survey.notes)
    return replace(survey, covariates=frame[names], notes=noted())
