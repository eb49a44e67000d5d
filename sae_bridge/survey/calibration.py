"""Weights that reproduce known totals (Deville and Särndal 1992)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_bridge.errors import InputError, listing
from sae_bridge.files.columns import labels_or_gaps
from sae_bridge.files.tables import Table, codes, column, label, labels, numbers, refuse_rows
from sae_bridge.notes import Note, Topic, note, noted
from sae_bridge.numeric.arrays import Bools, Floats, divide
from sae_bridge.provenance import Call
from sae_bridge.survey.design import Calibrated
from sae_bridge.survey.records import Survey, records_of
from sae_bridge.survey.variables import with_variables

_STEPS, _MET = 100, 1e-9
_EVERY_RECORD = "Calibration needs it for every record. Fill it in, or calibrate on other columns."


def calibrated(survey: Survey, totals: Mapping[str, Any], method: str) -> Survey:
    if survey._outcomes:
        raise InputError("Births are not calibrated. Give post_strata and post_totals to the analysis.")
    if survey._calibrated is not None:
        raise InputError(f"{survey.name} is already calibrated. Give all the totals in one call.")
    table = Table(with_variables(survey, totals).covariates, survey.name)
    before = records_of(survey)["weight"].to_numpy()
    parts = [
        (_categories if isinstance(known, Mapping) else _amount)(table, name, known, before > 0)
        for name, known in totals.items()
    ]
    sums = {name: sum(known.values()) for name, known in totals.items() if isinstance(known, Mapping)}
    if sums and np.ptp(list(sums.values())) > _MET * max(sums.values()):
        found = listing(f"{total:,.10g} for {name}" for name, total in sums.items())
        raise InputError(f"The totals cannot all be reached: they add up to {found}. Make them agree.")
    x, known = sparse.hstack([part[0] for part in parts], format="csr"), pd.concat(p[1] for p in parts)
    # With columns of one size, a tolerance means the same for all.
    size = np.sqrt(before @ x**2 / before.sum())
    x, known = sparse.csr_array(x * divide(1.0, size)), known / np.where(size > 0, size, 1)
    after = _weights(x, before, known, method, survey.name)
    if (negative := (after <= 0) & (before > 0)).any():
        raise InputError(
            f"To reach the totals of {listing(totals)}, linear calibration gives {negative.sum():,} of the "
            "records a weight below 0. Give method='raking', or check that the totals are of this population."
        )
    replicates = survey._replicates
    if replicates is not None:
        change = np.empty_like(replicates.change)
        for place, name in enumerate(replicates.names):
            own = _weights(x, before * (1 + replicates.change[:, place]), known, method, f"replicate {name}")
            change[:, place] = divide(own, after, 1.0) - 1
        replicates = replace(replicates, change=change)
    ratios = after[before > 0] / before[before > 0]
    text = (
        f"The weights are calibrated ({method}) to the totals of {listing(totals)}, which multiplies them by "
        f"{ratios.min():.3g} to {ratios.max():.3g}."
    )
    note(*survey.notes, Note(text, Topic.DESIGN))
    return replace(
        survey,
        records=records_of(survey).assign(weight=after),
        columns={"weight": "(calibrated)"} | survey.columns | {"calibration": ", ".join(totals)},
        notes=noted(),
        call=Call.of(".calibrate", {"self": survey, "totals": totals, "method": method}),
        _replicates=replicates,
        _calibrated=Calibrated(x, before, after),
    )


def _amount(table: Table, name: str, total: float, used: Bools) -> tuple[sparse.csr_array, pd.Series]:
    values = numbers(table, name, checked=True)
    refuse_rows(table, name, np.isnan(values) & used, "is missing", _EVERY_RECORD)
    return sparse.csr_array(np.where(used, values, 0)[:, None]), pd.Series({name: float(total)})


def _categories(
    table: Table, name: str, totals: Mapping[Any, float], used: Bools
) -> tuple[sparse.csr_array, pd.Series]:
    """A category may be named by its label, in any letter case, or by its code."""
    refuse_rows(table, name, labels_or_gaps(table, name).isna() & used, "is missing", _EVERY_RECORD)
    found = labels(table._replace(frame=table.frame[used]), name, respell=True).remove_unused_categories()
    names = list(found.categories)
    meant = {label(code): text for text, code in codes(table, column(table, name)).items()}
    meant |= {text.casefold(): text for text in names} | {text: text for text in names}
    known: dict[str, float] = {}
    for key, total in totals.items():
        text = meant.get(label(key)) or meant.get(label(key).casefold(), label(key))
        if text in known:
            raise InputError(f"The totals of {name} name {text} twice. Give it once.")
        known[text] = total
    if empty := [text for text, total in known.items() if total and text not in names]:
        raise InputError(
            f"{table.name} has no sample where {name} is {listing(empty)}, so that total cannot be reached. "
            f"Its categories are {listing(names, 10)}. Merge an empty one with another."
        )
    if lacking := [text for text in names if not known.get(text, 0) > 0]:
        raise InputError(f"The totals of {name} need a number above 0 for {listing(lacking)}, in the sample.")
    at, shape = (np.flatnonzero(used), found.codes), (len(used), len(names))
    known = {f"{name} {text}": float(known[text]) for text in names}
    return sparse.csr_array((np.ones(len(found)), at), shape=shape), pd.Series(known)


def _weights(x: sparse.csr_array, before: Floats, known: pd.Series, method: str, whose: str) -> Floats:
    """Newton's method for λ in Σ d·F(xλ)·x = totals, where F(u) is 1 + u, or for raking exp(u)."""
    totals, raking = known.to_numpy(), method == "raking"
    weight, size = before, np.maximum(np.abs(totals), 1e-3 * np.abs(totals).max())
    for _ in range(_STEPS if raking else 3):
        if (np.abs(totals - weight @ x) <= _MET * size / 100).all():
            break
        slope = weight if raking else before
        cross = (x.T @ (x * slope[:, None])).toarray()
        step = x @ np.linalg.lstsq(cross, totals - weight @ x, rcond=1e-12)[0]
        # A full step would overshoot where the weights are far too small.
        weight = weight * np.exp(step / max(1, np.abs(step).max() / 2)) if raking else weight + before * step
    missed = ~(np.abs(totals - weight @ x) <= 10 * _MET * size)
    if missed.any():
        empty = np.abs(before) @ abs(x) == 0
        cause = (
            "It has no sample there. Merge that category with another."
            if empty.any()
            else "Check them and their units against the sample, or merge small categories."
        )
        names = known.index[empty if empty.any() else missed]
        raise InputError(f"No weights of {whose} reach the totals of {listing(names, 10)}. {cause}")
    return weight
