"""The cases of `estimate` that `validate` checks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.indicators.api import estimate
from sae_bridge.result import Result
from sae_bridge.survey.reading import read_survey


def households(seed: int) -> pd.DataFrame:
    """Sixty clusters in ten areas. One stratum has a single cluster, and some incomes are missing."""
    random, cluster = np.random.default_rng(seed), np.repeat(np.arange(60), 6)
    area = random.integers(10, size=60)[cluster]
    members, owner = 1 + random.poisson(3, 360), random.integers(2, size=360)
    income = np.exp(area / 8 + random.normal(0, 0.2, 60)[cluster] + random.normal(owner / 2, 0.5))
    return pd.DataFrame(
        {
            "area": area,
            "region": area // 5,
            "cluster": cluster,
            "stratum": np.where(cluster == 0, 4, cluster % 4),
            "weight": random.uniform(20, 60, 60)[cluster],
            "frame": np.where(cluster == 0, 30, 100),
            "members": members,
            "owner": owner,
            "income": np.where(random.random(360) < 0.05, np.nan, income),
        }
    )


def examples() -> Iterator[tuple[str, Result]]:
    """Every statistic, kind of design and kind of method."""
    design: dict[str, Any] = {role: role for role in ("area", "region", "weight", "cluster", "stratum")}
    older, newer = (read_survey(households(seed), **design, auxiliary="members") for seed in (1, 2))
    finite = read_survey(households(2), **design, fpc="frame")
    owners: dict[str, Any] = {"post_strata": "owner", "post_totals": {0: 7000, 1: 8000}}
    yield (
        "Proportion in a subpopulation, by group",
        estimate(newer, "income < 2", where="members > 1", by="owner"),
    )
    yield (
        "Total, finite population",
        estimate(finite, "income", where="!is.na(income)", statistic="total", method=["direct", "composite"]),
    )
    yield "Ratio, post-stratified", estimate(newer, "income", per="members", **owners)
    two: Any = ["s1-direct", "s2-composite-regression", "s4-ratio", "smoothed"]
    means = dict.fromkeys(range(10), 4.0)
    yield "Mean, two surveys", estimate([older, newer], "income", method=two, auxiliary_means=means)
    yield (
        "Records to logit Fay–Herriot",
        estimate(newer, "income < 2", method="fay-herriot", fit_method="reml"),
    )
    sizes = pd.DataFrame({"area": range(10), "0": np.arange(400, 1000, 60), "1": 700})
    sized: Any = ["horvitz-thompson", "post-stratified-synthetic", "sample-size-dependent"]
    yield (
        "Known sizes",
        estimate(newer, "income", where="!is.na(income)", method=sized, sizes=sizes, post_strata="owner"),
    )
