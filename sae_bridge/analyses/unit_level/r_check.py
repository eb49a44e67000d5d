"""The check of `nested_error`."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.unit_level.results import NestedErrorFit
from sae_bridge.rbridge.check import Check, Claim, column_claims, formula_tables
from sae_bridge.rbridge.tolerances import COUNT, FLAT_OPTIMUM, MONTE_CARLO

# R integrates over each cell's distribution, and refits each bootstrap sample.
_MOST_CELLS = 100_000
_MOST_REFITTED = 200 * 20_000


def checks(fit: NestedErrorFit) -> list[Check]:
    work, options, table = fit._workings, fit.call.options, fit.table
    sample, population = work.sample, work.population
    custom, linear = callable(options["indicator"]), options["indicator"] == "mean" and fit.power is None
    unchecked = ["the limits, which no R package gives. Their coverage is measured by simulation."]
    if options["transform"] == "box-cox" and options["power"] is None:
        unchecked.append("the Box–Cox power, which R takes as given.")
    # The smallest areas first, and always one.
    cells = np.bincount(population.area)
    order = np.argsort(cells, kind="stable")
    chosen = np.zeros(len(table), bool)
    chosen[order[: max(int((np.cumsum(cells[order]) <= _MOST_CELLS).sum()), 1)]] = not custom
    claims = [
        *column_claims(
            fit.coefficients, "term", dict.fromkeys(("estimate", "se"), FLAT_OPTIMUM), "coefficient "
        ),
        *(Claim(n, getattr(fit, n), FLAT_OPTIMUM) for n in ("sigma2", "sigma2_e", "loglik", "aic", "bic")),
        *column_claims(
            fit.diagnostics(), "area", {"n": COUNT, "gamma": FLAT_OPTIMUM, "effect": FLAT_OPTIMUM}
        ),
    ]
    if custom:
        unchecked.append("the estimates, as R cannot run a Python function.")
    else:
        claims += column_claims(table[chosen], "area", {"estimate": FLAT_OPTIMUM})
        if not linear:
            claims.append(
                Claim("simulated estimate", table["estimate"][chosen], MONTE_CARLO, table["area"][chosen])
            )
        if not chosen.all():
            unchecked.append(
                f"the estimates of the {(~chosen).sum():,} largest areas, for the census's size."
            )
    draws = options["draws"]
    if linear and draws >= 50 and 200 * len(work.y) <= _MOST_REFITTED:
        with np.errstate(divide="ignore"):  # an area that was sampled in full has no error
            claims.append(Claim("log mse", np.log(table["mse"][chosen]), MONTE_CARLO, table["area"][chosen]))
    elif draws:
        unchecked.append(
            "the MSE, which R repeats only for a plain mean, 50 draws or more and 20,000 records."
        )
    kept = chosen[population.area]
    used = np.full(len(sample.frame), np.nan)
    used[sample.rows] = sample.group + 1
    areas = {"label": table["area"].astype(str), "group": population.group + 1, "size": table["population"]}
    tables = formula_tables(sample.coding, sample.frame) | {
        "rows": pd.DataFrame({"group": used}),
        "areas": pd.DataFrame(areas | {"chosen": chosen}),
    }
    if kept.any():
        tables["cells"] = pd.DataFrame({"area": population.area[kept] + 1, "count": population.count[kept]})
        tables["cell_matrix"] = pd.DataFrame(population.x[kept]).add_prefix("x")
    settings = {name: options[name] for name in ("method", "line", "shift", "census_excludes_sample")} | {
        "indicator": None if custom else options["indicator"],
        "power": fit.power,
        "draws": draws if any(claim.quantity == "log mse" for claim in claims) else None,
    }
    return [
        Check(script="nested_error.R", tables=tables, options=settings, claims=claims, unchecked=unchecked)
    ]
