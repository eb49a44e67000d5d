"""From the arrays of a single draw to labelled rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae_bridge.estimators.direct import DirectEstimate, pooled_correlation
from sae_bridge.estimators.estimates import Estimates
from sae_bridge.estimators.flags import area_flags, samples_used
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.scales import SizedEstimate
from sae_bridge.estimators.totals import as_totals
from sae_bridge.numeric.arrays import Floats, divide
from sae_bridge.numeric.intervals import coefficient_of_variation, normal_limits
from sae_bridge.survey.records import Survey

Columns = dict[str, Any]
_LIMITED = ("estimate", "se", "lower", "upper")


def area_rows(occasions: Occasions, method: str, estimates: Estimates, areas: pd.DataFrame) -> pd.DataFrame:
    measure, options, kind = occasions.measure, occasions.options, EVERY_METHOD[method]
    newer, sizes = occasions.newer.area.direct, occasions.geography.sizes
    numbers = {name: getattr(estimates, name)[0] for name in (*_LIMITED, "se_design")}
    numbers = _reported(occasions, numbers, occasions.newer.area, sizes, own=method == "direct")
    cv = coefficient_of_variation(numbers["se"], numbers["estimate"])
    columns: Columns = {
        "area": areas["area"],
        **{name: numbers[name] for name in _LIMITED},
        "cv": cv,
        "se_design": numbers["se_design"],
        **_counts(occasions, [sample.area.direct for sample in samples_used(occasions, kind)]),
        "flag": area_flags(occasions, kind, estimates, cv),
        "indicator": measure.name,
        "method": method,
        "direct": newer.value[0]
        * (1 if not measure.as_total else newer.weight[0] if sizes is None else sizes),
    }
    if "region" in areas:
        columns["region"] = areas["region"]
    threshold = measure.threshold if options.threshold is None else options.threshold
    # A model's ranks and chances are those of the means.
    further = {} if measure.as_total and kind.modelled else estimates.columns(threshold, options.level)
    tally = _tally(occasions, [sample.area.direct for sample in samples_used(occasions, kind)])
    return pd.DataFrame(columns | measure.labels() | further | tally)


def _reported(
    occasions: Occasions, means: Columns, sized: SizedEstimate, sizes: Floats | None, *, own: bool
) -> Columns:
    measure, level, found = occasions.measure, occasions.options.level, means
    if measure.as_total:
        found = as_totals(means, sized, sizes, level, signed=measure.signed, own=own)
    if occasions.options.limits == "textbook":
        lower, upper = normal_limits(found["estimate"], found["se_design"], level)
        found = found | {"se": found["se_design"], "lower": lower, "upper": upper}
    return found


def _counts(occasions: Occasions, directs: Sequence[DirectEstimate]) -> Columns:
    counts = {"n": sum(direct.n[0].astype(int) for direct in directs)}
    if occasions.measure.scale.bounded:
        counts[occasions.measure.wording.cases] = sum(direct.cases[0].astype(int) for direct in directs)
    return counts


def _tally(occasions: Occasions, directs: Sequence[DirectEstimate]) -> Columns:
    """The births of the period. A life table's `n` also counts the older children who lived through it."""
    if not (name := occasions.measure.wording.tally):
        return {}
    counts = []
    for direct in directs:
        part = direct.subsample
        # A child in both surveys has no weight in the older part of the pooled sample.
        once = (part.weight > 0) | ~occasions.parts.contributes[part.rows]
        inside = True if part.inside is None else part.inside
        counts.append(direct.sum(occasions.parts.reference[part.rows] & once & inside)[0].astype(int))
    return {name: sum(counts)}


def _direct_columns(occasions: Occasions, sized: SizedEstimate, sizes: Floats | None) -> Columns:
    direct = sized.direct
    errors = occasions.measure.scale.errors(direct.value, sized.unit, 0.0, occasions.options.level, sized)
    numbers = {name: values[0] for name, values in zip(_LIMITED, (direct.value, *errors), strict=True)}
    numbers["se_design"] = np.where(np.isnan(direct.value[0]), np.nan, np.sqrt(direct.variance[0]))
    counts = _counts(occasions, [direct]) | _tally(occasions, [direct])
    return _reported(occasions, numbers, sized, sizes, own=True) | counts


def region_rows(occasions: Occasions, method: str, estimates: Estimates, areas: pd.DataFrame) -> pd.DataFrame:
    """The method's own rows, or else the direct ones. An area whose region is unknown is in none."""
    newer, geography = occasions.newer, occasions.geography
    sizes = None if geography.sizes is None else np.bincount(geography.region, geography.sizes)
    columns = direct = _direct_columns(occasions, newer.region, sizes)
    if own := estimates.regions():
        own = _reported(occasions, own, newer.region, sizes, own=False)
        columns = direct | own | {"se_design": direct["se_design"]}
    names = areas["region"].dropna().unique()
    labels = {
        "indicator": occasions.measure.name,
        "method": method if own else "direct",
        "direct": direct["estimate"],
    }
    rows = pd.DataFrame(columns | labels)[: len(names)]
    return pd.concat([pd.DataFrame({"region": names}), rows], axis=1)


def overall_rows(occasions: Occasions, surveys: Sequence[Survey]) -> pd.DataFrame:
    """The whole sample's direct estimate in each survey, and the test of a change between them."""
    wholes = [occasion.whole for occasion in occasions.surveys]
    rows: list[Columns] = []
    size = None if occasions.geography.sizes is None else occasions.geography.sizes.sum(keepdims=True)
    for occasion, (survey, whole) in enumerate(zip(surveys, wholes, strict=True), 1):
        labels = {"indicator": occasions.measure.name, "occasion": occasion, "survey": survey.name}
        numbers = _direct_columns(occasions, whole, size)
        rows.append(labels | {name: values.item() for name, values in numbers.items()})
    if occasions.two:
        older, newer = (shown_statistic(occasions, whole) for whole in wholes)
        correlation = pooled_correlation(older, newer).item()
        if occasions.options.limits == "textbook":
            covariance = older.deviations.covariance(newer.deviations)
            correlation = divide(covariance, np.sqrt(older.variance * newer.variance)).item()
        (f1, se1), (f2, se2) = ((row["estimate"], row["se"]) for row in rows)
        spread = np.sqrt(max(se1**2 + se2**2 - 2 * correlation * se1 * se2, 1e-300))
        rows[1]["p_change"] = 2 * ndtr(-abs(f2 - f1) / spread)
    return pd.DataFrame(rows)


def shown_statistic(occasions: Occasions, sized: SizedEstimate) -> DirectEstimate:
    """With known sizes, a total is a multiple of the mean, and errs as that does."""
    on_weights = occasions.measure.as_total and occasions.geography.sizes is None
    return sized.direct.total if on_weights else sized.direct
