"""The cases of survival regression that `validate` checks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.analysis import analyse_survival
from sae_bridge.analyses.survival.comparison import compare_survival
from sae_bridge.analyses.survival.description import describe_survival
from sae_bridge.analyses.survival.regression import survival_model
from sae_bridge.result import Result


def examples() -> Iterator[tuple[str, Result]]:
    """One result of each kind, on 800 simulated children in 40 clusters."""
    rng, n = np.random.default_rng(4), 800
    cluster = rng.integers(40, size=n)
    data = pd.DataFrame(
        {
            "wealth": pd.Categorical.from_codes(rng.integers(3, size=n), ["poor", "middle", "rich"]),
            "age": rng.normal(27, 6, n).round(),
            "cluster": cluster,
            "stratum": cluster % 5,
            "weight": rng.uniform(0.5, 2, n),
        }
    )
    risk = (
        np.exp(-0.3 * data["wealth"].cat.codes - 0.02 * (data["age"] - 27)) * rng.gamma(3, 1 / 3, 40)[cluster]
    )
    death, seen = 120 * (rng.exponential(size=n) / risk) ** 2, rng.integers(1, 60, n)
    data = data.assign(months=np.floor(np.minimum(death, seen)), died=death < seen)
    data["entry"] = np.where(data["months"] > 6, rng.integers(0, 6, n), 0)
    formula = "wealth + age"
    common: dict[str, Any] = {"time": "months", "event": "died", "resolution": 1, "weight": False}
    survey: dict[str, Any] = common | {"weight": "weight", "cluster": "cluster", "stratum": "stratum"}
    yield "Cox, with cox.zph", survival_model(formula, data, **common)
    yield (
        "Cox, Breslow, late entry, survey",
        survival_model(formula, data, ties="breslow", entry="entry", **survey),
    )
    yield "Cox with a frailty", survival_model(formula, data, frailty="cluster", **common)
    yield "Piecewise, late entry", survival_model(formula, data, model="piecewise", entry="entry", **common)
    exact: dict[str, Any] = survey | {"time": "exact", "resolution": None}
    timed = data.assign(exact=np.minimum(death, seen))
    yield "Exact times, survey", compare_survival(formula, timed, models=["weibull", "piecewise"], **exact)
    yield "Kaplan–Meier and log-rank", describe_survival(formula, data, **common)
    yield "Six models compared", compare_survival(formula, data, **common)
    yield "The whole analysis of a survey", analyse_survival(formula, data, **survey)
