"""A survey's variables, which are loaded when an analysis asks for them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from sae_bridge.errors import InputError
from sae_bridge.files.labelled import Codes, add_labelled
from sae_bridge.files.tables import Table, codes, column, covariates, find_column, match_column
from sae_bridge.provenance import InputFile
from sae_bridge.survey.answers import without_special_codes
from sae_bridge.survey.records import AnySurvey, origin_of
from sae_bridge.survey.subsamples import weighted_for


def carried(table: Table, names: Sequence[str], programme: str, notes: list[str]) -> pd.DataFrame:
    """Some columns under the names asked for, with "no answer" as a gap, and the codes of their labels."""
    frame, lost = covariates(without_special_codes(table, names, programme, notes), names)
    notes += lost
    frame = frame.reset_index(drop=True)
    known = {name: codes(table, column(table, name)) for name in names if frame[name].dtype == "category"}
    if any(known.values()):
        frame.attrs = frame.attrs | {"codes": Codes(known)}
    return frame


def with_variables(survey: AnySurvey, names: Iterable[str]) -> AnySurvey:
    """The survey with these columns, and no others, as its `covariates`. Call it before taking any rows."""
    names, kept, origin = list(dict.fromkeys(names)), survey.covariates, origin_of(survey)
    in_kept = {name: title for name in names if (title := match_column(list(kept), name, survey.name))}
    frame = pd.DataFrame({name: kept[title] for name, title in in_kept.items()}, index=kept.index)
    frame.attrs = {
        key: Codes({name: found[title] for name, title in in_kept.items() if title in found})
        for key, found in kept.attrs.items()
        if isinstance(found, dict)
    }
    notes: list[str] = []
    if others := [name for name in names if name not in in_kept]:
        try:
            titles = [find_column(survey.variables, name, survey.name) for name in others]
        except InputError as error:
            if origin and (isinstance(origin.call.inputs["source"], InputFile) or not survey._outcomes):
                raise
            raise InputError(f"{error} To use another column, read it with keep=[...].") from None
        assert origin is not None
        more = carried(origin.table(list(dict.fromkeys(titles))), others, origin.programme, notes)
        add_labelled(frame, more)
    survey = weighted_for(survey, names)
    return replace(survey, covariates=frame[names], notes=tuple(dict.fromkeys([*survey.notes, *notes])))
