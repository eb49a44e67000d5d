"""The cases of the nested-error model that `validate` checks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level.api import nested_error
from sae_bridge.result import Result


def examples() -> Iterator[tuple[str, Result]]:
    """Both methods, each indicator and each transform. One area is unsampled."""
    rng = np.random.default_rng(1)
    area = np.repeat(np.arange(12), 60)
    people = pd.DataFrame({"area": area, "school": rng.integers(0, 13, len(area))})
    level = 7 + 0.08 * people["school"] + rng.normal(0, 0.3, 12)[area]
    people["income"] = np.exp(rng.normal(level, 0.5))
    sample = people[(rng.random(len(area)) < 0.2) & (area > 0)]
    means = people.groupby("area").agg(school=("school", "mean"), N=("school", "size")).reset_index()
    rest: dict[str, Any] = {"census": people.drop(sample.index), "census_excludes_sample": True}
    cases: dict[str, dict[str, Any]] = {
        "Means, REML": {"means": means, "size": "N", "draws": 100},
        "Means, ML": {"means": means, "method": "ml"},
        "Poverty rate, log": {**rest, "indicator": "poverty-rate", "line": 1200, "transform": "log"},
        "Poverty gap, Box–Cox": {**rest, "indicator": "poverty-gap", "line": 1200, "transform": "box-cox"},
        "Mean, Box–Cox": {"census": people, "transform": "box-cox", "power": 0.25, "shift": 100},
    }
    for name, options in cases.items():
        yield name, nested_error("income ~ school", sample, area="area", **{"draws": 0, **options})
