"""The checks of `cross_validate`: the scores, the held-out estimates, and one fold's fit from its rows."""

from dataclasses import replace

import pandas as pd

from sae_bridge.analyses.studies.cross_validation.results import CrossValidation
from sae_bridge.analyses.studies.r_check import replayed, with_replay
from sae_bridge.rbridge.check import Check, column_claims
from sae_bridge.rbridge.tolerances import COUNT, VARIANCE

_LIMITS = dict.fromkeys(("se", "lower", "upper"), VARIANCE)


def checks(result: CrossValidation) -> list[Check]:
    """R scores Python's estimates, so the user's own methods take part too."""
    estimates, held_out = result.estimates, result.held_out
    claims = column_claims(result.summary, "method", {"excess_mse": VARIANCE, "rank": COUNT} | _LIMITS)
    claims += column_claims(
        result.differences, ["method", "other"], {"difference": VARIANCE} | _LIMITS, "pair "
    )
    claims += column_claims(result.table, ["area", "method"], {"squared_gap": VARIANCE})
    scores = Check(
        name="scores",
        script="cross_validation.R",
        tables={
            "estimates": estimates[["fold", "method", "area", "estimate"]],
            "held_out": held_out[["fold", "area", "direct"]],
        },
        options={"level": result.options.level},
        claims=claims,
        unchecked=[
            "the estimates after the first fold, and those of your own methods. R scores Python's.",
        ],
    )
    return with_replay(
        [scores, _held_out(result)], "fold 1", result._plan, (), estimates[estimates["fold"] == 1]
    )


def _held_out(result: CrossValidation) -> Check:
    """Each fold of each area is an area of its own."""
    source, survey, held = result._plan.source, result.surveys[-1], result.held_out
    count, records = len(source.areas), survey.records.drop(columns="region", errors="ignore")
    names = [
        f"{area}, fold {fold} (part {place})"
        for place, (fold, area) in enumerate(held[["fold", "area"]].values)
    ]
    area = pd.Index(source.areas["area"]).get_indexer(records["area"])
    records["area"] = pd.Categorical.from_codes(
        ((result.fold - 1) * count + area + 1) * (area >= 0) - 1, names
    )
    columns = {role: title for role, title in survey.columns.items() if role != "region"}
    parts = replace(survey, records=records, columns=columns, area_regions={})
    means = (held["direct"].to_numpy().reshape(-1, count) / source.factor).ravel()
    ours = pd.DataFrame({"area": names, "method": "direct", "estimate": means})
    keywords = {name: value for name, value in source.quantity.keywords.items() if name != "statistic"}
    return replayed("held out", source.quantity.function, [parts], keywords, ours)
