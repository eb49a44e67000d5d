"""The check of the smoothed method's model against `mgcv`, at the variances that the result reports."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sae_bridge.estimators.smoothed.posterior import AreaPosterior
from sae_bridge.mixed.laplace import Binomial, Normal
from sae_bridge.mixed.posterior_mode import Fit
from sae_bridge.numeric.arrays import divide
from sae_bridge.rbridge.check import Check, column_claims
from sae_bridge.rbridge.tolerances import OPTIMUM

# mgcv holds full matrices, and takes minutes beyond this.
_MOST_AREAS = 400


def unchecked(fits: Mapping[str, AreaPosterior]) -> list[str]:
    if not fits:
        return []
    said = [
        "the smoothed method's published numbers. No R package integrates over the variances, allows for "
        "outliers and benchmarks as it does, so mgcv can check its model only at given variances."
    ]
    if _too_large(fits):
        said.append(f"that model too, which with over {_MOST_AREAS} areas is too large for mgcv.")
    return said


def _too_large(fits: Mapping[str, AreaPosterior]) -> bool:
    return any(len(posterior.region) > _MOST_AREAS for posterior in fits.values())


def checks(fits: Mapping[str, AreaPosterior], tables: Mapping[str, pd.DataFrame]) -> list[Check]:
    """`tables` are those of `area_tables`. The log marginal likelihood is known up to a constant, so
    the check compares its change when each random effect's standard deviation is halved.
    """
    areas = tables["areas"]
    if not fits or _too_large(fits):
        return []
    rows = pd.concat(_rows(name, posterior, areas["area"]) for name, posterior in fits.items())
    spreads = [
        (
            name,
            effect.name,
            posterior.terms[f"sd({effect.name})"][0] / posterior.data.unit,
            posterior.dependence,
        )
        for name, posterior in fits.items()
        for effect in posterior.central.model.estimated
    ]
    gains = pd.DataFrame({"fit": list(fits), "evidence": [_gain(posterior) for posterior in fits.values()]})
    claims = column_claims(rows, "label", {"mode": OPTIMUM, "sd": OPTIMUM}, "smoothed ")
    claims += column_claims(gains, "fit", {"evidence": OPTIMUM}, "smoothed ")
    first = next(iter(fits.values()))
    inputs = {
        **tables,
        "areas": pd.DataFrame({"region": first.region}),
        "rows": rows.drop(columns=["mode", "sd"]),
        "spreads": pd.DataFrame(spreads, columns=["fit", "effect", "sd", "dependence"]),
    }
    options = {"binomial": isinstance(first.data.likelihood, Binomial)}
    return [Check(name="given variances", script="smoothed.R", tables=inputs, options=options, claims=claims)]


def _rows(name: str, posterior: AreaPosterior, areas: pd.Series) -> pd.DataFrame:
    data, central = posterior.data, posterior.central
    match data.likelihood:
        case Binomial(events, weight):
            value = divide(events, weight)
        case Normal(value, weight):
            pass
    labels = [f"{area} | {name} | {t + 1}" for t in range(len(data.sampled)) for area in areas]
    found = {"mode": central.predictor, "sd": np.sqrt(central.gaussian.variance()[0])}
    return pd.DataFrame(
        {"fit": name, "label": labels, "value": value, "weight": weight, "offset": data.offset} | found
    )


def _gain(posterior: AreaPosterior) -> float:
    central = posterior.central
    halved = Fit(central.model, central.likelihood, central.theta - np.log(2), central.predictor, 1e-6)
    return central.evidence - halved.evidence
