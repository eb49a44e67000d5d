"""What makes two studies the same one. It depends on no path, file format or version of any library."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.records import Births, records_of
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.survey.records import BLANKED, Survey

_COLUMNS = ("area", "time", "event", "weight", "birth", "interview", "cluster", "stratum", "id", "auxiliary")


def options_of(plan: StudyPlan) -> dict[str, Any]:
    """As JSON gives them back."""
    source, options = plan.source, plan.source.options
    found = {
        # Earlier checkpoints have no unknown.
        **{k: v for k, v in source.quantity.keywords.items() if k != "unknown" or v},
        "methods": list(dict.fromkeys(e.name for e in plan.estimators[: plan.shown])),
        "alpha": list(dict.fromkeys(e.alpha for e in plan.estimators if e.alpha is not None)),
        "psi": list(dict.fromkeys(e.psi for e in plan.estimators if e.psi is not None)),
        "n": plan.sizes,
        "draws": plan.draws,
        "seed": plan.seed,
        "unit": source.unit,
        "design": source.design,
        "truth": source.truth_is,
    }
    if not source.quantity.of_births:
        classes = [own["post_strata"] for own in source.for_models.get("for_method", {}).values()]
        found |= {"predictors": source.for_models["predictors"], "post_strata": classes[:1]}
    if source.design == "pps":
        found["per_cluster"] = vars(source)["frames"][0].take
    for name in ("variance_method", "level", "slope", "revisited"):
        found[name] = getattr(options, name)
    return json.loads(json.dumps(found))


def data_checksum(plan: StudyPlan) -> str:
    """Of the population, and of all that is known of its areas."""
    source, geography = plan.source, plan.source.geography
    parts: list[Any] = [source.areas["area"], pd.factorize(geography.region)[0], source.truth]
    parts += [geography.auxiliary_mean, geography.covariates]
    if geography.neighbours is not None:
        links = np.column_stack(geography.neighbours.nonzero())
        parts.append(np.unique(np.sort(links, axis=1), axis=0))
    return _checksum([*parts, *_columns(plan, source.surveys)])


def draw_checksum(plan: StudyPlan) -> str:
    """Of the first sample, which changes if the random numbers do."""
    return _checksum(_columns(plan, plan.source.drawn(plan.seed, 0, plan.sizes[0])))


def _columns(plan: StudyPlan, surveys: Sequence[Survey]) -> Iterator[Any]:
    for survey in surveys:
        records = records_of(survey)
        for name in _COLUMNS:
            # Format 1 holds the checksum of the file's own month codes.
            shifted = name in ("birth", "interview") and isinstance(survey, Births) and survey.dated
            yield records[name] - vars(survey)["_calendar_shift"] if shifted else records.get(name)
        if plan.own or not plan.source.quantity.of_births:
            yield from (
                values for name, values in survey.covariates.items() if not str(name).endswith(BLANKED)
            )


def _checksum(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        values = np.asarray([] if part is None else part).ravel()
        digest.update(f"{len(values)};".encode())
        if values.dtype.kind not in "biuf":
            values, labels = pd.factorize(values)
            digest.update(json.dumps([str(label) for label in labels]).encode())
        # Seven digits: parsers and sums differ in the sixteenth. Adding 0 turns −0 into 0.
        mantissa, exponent = np.frexp(np.nan_to_num(values.astype(float), nan=-np.pi))
        digest.update(
            (np.ldexp(mantissa.astype(np.float32).astype(float), exponent) + 0.0).astype("<f8").tobytes()
        )
    return digest.hexdigest()
