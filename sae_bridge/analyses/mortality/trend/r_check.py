"""The check of `mortality_trend`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from sae_bridge.analyses.mortality.rates.r_check import children_table
from sae_bridge.analyses.mortality.trend.inputs import Inputs
from sae_bridge.analyses.mortality.trend.model import HazardModel
from sae_bridge.analyses.mortality.trend.results import MortalityTrend
from sae_bridge.analyses.mortality.trend.smoothed import Smoothing
from sae_bridge.estimators.sample import KnownAreas
from sae_bridge.rbridge.check import Check, Claim, column_claims, key_columns, row_labels
from sae_bridge.rbridge.tolerances import ARITHMETIC, OPTIMUM, VARIANCE

_DIRECT = {"estimate": ARITHMETIC, "se_design": VARIANCE}
# R's time grows with the rates that it is asked for, and with the cube of the model's coefficients.
_MOST_RATES, _MOST_COEFFICIENTS = 1500, 600


def checks(result: MortalityTrend) -> list[Check]:
    inputs, own = result._inputs, result.by_survey
    children = children_table(inputs.surveys).assign(
        area=inputs.sample.area + 1, region=inputs.geography.region[inputs.sample.area] + 1, whole=1
    )
    by = ["survey", "indicator", "years_before"]
    numbers = pd.Index(inputs.names).get_indexer(own["survey"]) + 1
    tables = {
        "children": children,
        "indicators": pd.DataFrame(map(asdict, result._indicators)),
        "by_survey": own[by].assign(survey=numbers, label=row_labels(own, by)),
    }
    claims = column_claims(own, by, _DIRECT, "each survey's ")
    unchecked = [
        "the intervals of direct rates, the changes, and the agreement of the surveys. No R package has them."
    ]
    options: dict[str, Any] = {}
    if result._smoothing is None:
        parts = {"whole": result.overall, "region": result.regions, "area": result.table}
        pooled = pd.concat(
            rows.assign(scope=scope, unit=pd.factorize(rows["area"])[0] + 1)
            for scope, rows in parts.items()
            if len(rows)
        )
        if len(pooled) > _MOST_RATES:
            unchecked.append(
                f"all but the first {_MOST_RATES:,} direct rates, for the time that they would take."
            )
        pooled, by = pooled.head(_MOST_RATES), ["scope", *key_columns(result)]
        tables["pooled"] = pooled[["scope", "unit", "indicator", "year", "last_year"]].assign(
            label=row_labels(pooled, by)
        )
        claims += column_claims(pooled, by, _DIRECT)
    else:
        claims += _model(inputs, result._smoothing, tables, options, unchecked)
    return [Check(script="trend.R", tables=tables, options=options, claims=claims, unchecked=unchecked)]


def _model(
    inputs: Inputs,
    smoothing: Smoothing,
    tables: dict[str, pd.DataFrame],
    options: dict[str, Any],
    unchecked: list[str],
) -> list[Claim]:
    """The model at the variances' mode, on as many areas as mgcv's dense algebra can take."""
    time, whole = smoothing.time, inputs.geography
    counts = smoothing.counts
    # Region by region, so that few regions' effects are needed; sampled ones first.
    order = np.lexsort([whole.region, ~counts.months.any(axis=(0, 2, 3))])
    levels = (np.arange(whole.areas) + 2 + np.maximum.accumulate(pd.factorize(whole.region[order])[0])) * (
        len(time.years) + 5 + len(inputs.surveys)
    )
    kept = np.sort(order[: max(np.count_nonzero(levels <= _MOST_COEFFICIENTS), 1)])
    unchecked.append(
        "the smoothed rates themselves. mgcv repeats the model's fit at the most probable variances, but "
        "not the integration over them, the benchmarking or the projection."
    )
    if len(kept) < whole.areas:
        unchecked.append(
            f"the fit of all {whole.areas:,} areas together, which is too large for mgcv. Both sides fit "
            f"{len(kept)} of them."
        )
    covariates = (
        None
        if whole.covariates is None
        else whole.covariates[kept][:, np.ptp(whole.covariates[kept], axis=0) > 0]
    )
    neighbours = None if whole.neighbours is None else sparse.csr_array(whole.neighbours)[kept][:, kept]
    part = KnownAreas(pd.factorize(whole.region[kept])[0], covariates=covariates, neighbours=neighbours)
    shocks = [s if s.areas is None else replace(s, areas=s.areas[kept]) for s in smoothing.shocks]
    model = HazardModel(counts.take(kept), part, shocks)
    # Some of the areas may have a regional effect that all of them together lack.
    fit = model.fit_at(smoothing.theta, tolerance=1e-8)
    known = dict(zip([*model.names, "rho"], fit.theta, strict=False))

    names = inputs.areas["area"].to_numpy()[kept]
    place = pd.Series(np.arange(1.0, len(kept) + 1), kept).reindex(inputs.sample.area).to_numpy()
    deaths = {name: inputs.sample.variables[name] for name in ("death_from", "death_to")}
    tables["children"] = tables["children"].assign(modelled=place, effective=smoothing.weight, **deaths)
    tables["areas"] = pd.DataFrame({"area": names, "region": part.region + 1})
    tables["variance"] = pd.DataFrame(model.counts.variance.T).add_prefix("survey")
    survey, year = np.nonzero(time.used)
    tables["used"] = pd.DataFrame({"survey": survey + 1, "year": time.years[year]})
    if model.covariates is not None:
        tables["covariates"] = pd.DataFrame(covariates).add_prefix("x")
    if neighbours is not None and neighbours.nnz:
        tables["links"] = pd.DataFrame(np.transpose(neighbours.nonzero()) + 1, columns=["from", "to"])
    if shocks:
        tables["shocks"] = pd.DataFrame(
            [(s.year, s.lasting, s.probability) for s in shocks], columns=["year", "lasting", "probability"]
        )
        tables["shocked"] = pd.DataFrame(
            [np.ones(len(kept), bool) if s.areas is None else s.areas for s in shocks]
        ).T.add_prefix("by")
    effects = fit.model.effects
    options |= {
        "effects": [effect.name for effect in effects],
        "sds": [effect.sd or float(np.exp(known[effect.name])) for effect in effects],
        "rho": float(expit(known.get("rho", 0))),
        "years": time.years.tolist(),
        "cuts": time.cuts.tolist(),
    }
    area, year, band = model.cells
    labels = [
        f"{a} | {y} | {b:g}" for a, y, b in zip(names[area], time.years[year], time.cuts[band], strict=True)
    ]
    return [
        Claim("effective deaths", model.likelihood.events, ARITHMETIC, labels),
        Claim("effective months", model.counts.months.sum(axis=0)[model.cells], ARITHMETIC, labels),
        Claim("log hazard", fit.predictor, OPTIMUM, labels),
        Claim("se of log hazard", np.sqrt(fit.gaussian.variance()), OPTIMUM, labels),
    ]
