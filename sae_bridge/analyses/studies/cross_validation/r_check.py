"""The checks of `cross_validate`: the held-out estimates, and one fold's fit from its rows."""

from dataclasses import replace

import pandas as pd

from sae_bridge.analyses.studies.cross_validation.results import CrossValidation
from sae_bridge.analyses.studies.r_check import replayed, with_replay
from sae_bridge.rbridge.check import NO_PACKAGE, Check, Headline


def checks(result: CrossValidation) -> list[Check]:
    return with_replay(
        [_held_out(result)],
        "fold 1",
        result._plan,
        (),
        result.estimates[result.estimates["fold"] == 1],
        [f"the scores, and their differences. {NO_PACKAGE}", "the estimates after the first fold."],
        Headline("methods' scores and ranks", len(result.summary)),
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
