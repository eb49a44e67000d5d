"""A fit as it is saved: made again without the small areas' direct estimates, which it would give back."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.design import response_of
from sae_bridge.analyses.fay_herriot.estimates import AreaLevelFit
from sae_bridge.analyses.fay_herriot.fitting import fit_rows
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.errors import InputError, counted
from sae_bridge.files.tables import Table, column
from sae_bridge.flags import flag_column
from sae_bridge.formula import parse_formula
from sae_bridge.notes import Note, Topic, collecting, noted
from sae_bridge.numeric.arrays import Bools
from sae_bridge.provenance import Call
from sae_bridge.withholding import PREDICTED, WITHHELD, blanked


@collecting()
def refitted(fit: AreaLevelFit, notes: tuple[str, ...], small: Bools) -> dict[str, Any] | None:
    """The fields of the fit to the other direct estimates, or None if they have no fit."""
    formula, table = parse_formula(fit.options.formula), Table(fit.data, "the data")
    try:
        fields = fit_rows(formula, table, Rows.of(fit.table), fit.options, fit.neighbours, withheld=small)
    except InputError:
        return None
    data, blank = fit.data, fields["_model"].matrix.blank
    data[column(table, response_of(formula)).name] = fields["table"]["direct"].to_numpy()
    fields["model_scale"].loc[blank] = np.nan
    earlier = [note for note in notes if note not in fit._model.notes]
    return fields | {"table": blanked(fields["table"], blank), "data": data, "notes": (*earlier, *noted())}


def marked(fields: dict[str, Any], small: Bools) -> dict[str, Any]:
    """A refit's fields, with the flags and the note that say what was done."""
    table = fields["table"]
    blank = table["estimate"].isna().to_numpy()
    flags = flag_column({WITHHELD: small, PREDICTED: small & ~blank}, table["flag"].mask(small, ""))
    note = (
        "The saved numbers differ from the printed ones: the model was fitted again without "
        f"{counted(int(small.sum()), 'withheld direct estimate')}, which the whole fit would give back."
    )
    if blank.any():
        note += f" The others cannot predict {Rows.of(table).named(blank)}, which is left blank."
    return fields | {"table": table.assign(flag=flags), "notes": (*fields["notes"], Note(note, Topic.SAVED))}


def without_fit(fit: AreaLevelFit, notes: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a copy that has no number left."""
    note = "No estimate is saved: without the withheld direct estimates, the model has no fit."
    return {
        "table": blanked(fit.table, np.ones(len(fit.table), bool)),
        "coefficients": fit.coefficients[["term"]].reindex(columns=fit.coefficients.columns),
        "model_scale": fit.model_scale * np.nan,
        "data": fit.data[:0],
        **dict.fromkeys(("components", "component_se"), dict.fromkeys(fit.components, np.nan)),
        **dict.fromkeys(("sigma2", "loglik", "aic", "bic"), np.nan),
        "rho": None,
        "notes": (*(note for note in notes if note not in fit._model.notes), Note(note, Topic.SAVED)),
    }


def without_data(call: Call) -> Call:
    """run.json would store a table of areas that was given in memory, with its direct estimates."""
    inputs = dict(call.inputs)
    if isinstance(inputs.get("self"), Call):
        inputs["self"] = without_data(inputs["self"])
    if isinstance(inputs.get("data"), pd.DataFrame):
        inputs["data"] = object()
    return replace(call, inputs=inputs)
