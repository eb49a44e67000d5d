"""Survival models against live R, over model × weights × clusters × ties × late entry.

python benchmarks/survival_agreement.py
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import sae_bridge as sb
from sae_bridge.rbridge.bridge import cross_check_each

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
MODELS = ("cox", "exponential", "weibull", "gompertz", "lognormal", "loglogistic", "piecewise")


def model_survey(every=1):
    """The last five years, with deaths in intervals. A third of those seen at 3 months enter late."""
    table = sb.read_table(DATA / "dhs_model" / "births.dta").query(f"v008 - b3 < 60 and v002 % {every} == 0")
    seen = np.where(table["b5"] == "no", table["b7"], table["v008"] - table["b3"])
    table["entered"] = np.where((seen >= 3) & (table["v002"] % 3 == 0), 2, 0)
    births = sb.read_births(table, keep=["v190", "b4", "bord", "entered"])
    designs = [{"weight": False}, {}], [{"cluster": False, "stratum": False}, {}]
    return "v190 + bord", births, {}, *designs


def skelleftea(every=1):
    """Exact times. Weights and late entry are made up from the ids; the clusters are the real mothers."""
    table = sb.read_table(DATA / "skelleftea" / "child.rda")
    table = table[table["m.id"] % every == 0].copy()
    table["weight"] = 0.5 + table["id"] % 7 / 3
    table["entered"] = np.where((table["exit"] > 1) & (table["id"] % 3 == 0), 0.5, 0)
    designs = [{"weight": False}, {"weight": "weight"}], [{}, {"cluster": "m.id"}]
    return "sex + socBranch + m.age", table, {"time": "exit", "event": "event"}, *designs


def grid(formula, data, common, weights, clusters, half=None):
    """Every model under Efron's ties, and Cox's under Breslow's too, for each design and entry.

    Half 0 or 1 of the eight cells still has every pair of choices.
    """
    for cell, (weight, cluster, entry) in enumerate(product(weights, clusters, [{}, {"entry": "entered"}])):
        if half not in (None, cell.bit_count() % 2):
            continue
        options = common | weight | cluster | entry
        yield sb.compare_survival(formula, data, models=MODELS, **options)
        yield sb.survival_model(formula, data, ties="breslow", **options)


def worst(checks):
    """The largest differences, in the units of their tolerances: standard errors, and relative."""
    rows = pd.concat([check.table for check in checks])
    share = rows["difference"].abs() / rows["tolerance"]
    kinds = {" estimate": 1e-4, " se": 1e-3, " variance": 1e-2}
    largest = {end: unit * share[rows["quantity"].str.endswith(end)].max() for end, unit in kinds.items()}
    return ",".join(f"{end} {value:.1e}" for end, value in largest.items() if not np.isnan(value))


if __name__ == "__main__":
    for name, case, group in [("model survey", model_survey(), "v021"), ("Skellefteå", skelleftea(), "m.id")]:
        frailties = [
            sb.survival_model(*case[:2], frailty=group, ties=ties, entry=entry, weight=False, **case[2])
            for ties, entry in product(["efron", "breslow"], [None, "entered"])
        ]
        for kind, results in [("grid", list(grid(*case))), ("frailty", frailties)]:
            checks = cross_check_each(results, timeout=None)
            agreed = sum(check.agrees for check in checks)
            print(f"{name}, {kind}: {agreed} of {len(checks)} agree; worst{worst(checks)}", flush=True)
