"""The size and power of the design's tests, where a covariate rests on few deaths or few clusters.

python benchmarks/survival_small_samples.py
"""

from contextlib import suppress
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import sae_bridge as sb
from sae_bridge.analyses.survival import estimate

OPTIONS = {"time": "months", "event": "died", "resolution": 1}
OPTIONS |= {"weight": "weight", "cluster": "cluster", "stratum": "stratum"}
# How many samples of each kind of survey, and its shape.
SURVEYS = {
    "100 clusters of 25": (1000, {"clusters": 100}),
    "400 clusters of 25": (300, {"clusters": 400, "weights": 0.2}),
    "100 clusters of 25, most die, strong clustering": (300, {"clusters": 100, "risk": 1.2, "spread": 0.8}),
}


def survey(rng, clusters, size=25, risk=0.13, spread=0.4, weights=0.5, effect=0.3):
    """`rare` is held by 1% of the children, `four` and `twenty` by so many clusters. Only `half` matters."""
    cluster = np.repeat(np.arange(clusters), size)
    n = len(cluster)
    half = rng.integers(2, size=n)
    hazard = risk * np.exp(spread * rng.normal(size=clusters)[cluster] + effect * (half - 0.5))
    death, seen = 60 * (rng.exponential(size=n) / hazard) ** (1 / 0.3), rng.integers(1, 61, n)
    return pd.DataFrame(
        {
            "rare": (rng.random(n) < 0.01) * 1,
            "four": (cluster < 4) * 1,
            "twenty": (cluster >= clusters - 20) * 1,
            "half": half,
            "cluster": cluster,
            "stratum": cluster % 10,
            "weight": rng.lognormal(0, weights, clusters)[cluster],
            "months": np.floor(np.minimum(death, seen)),
            "died": death < seen,
        }
    )


def tests(data, every=True):
    """Each test's p, beside the p of the plain sandwich. A sample that has no fit gives no test of one."""
    formula, tables = "rare + four + twenty + half", {}
    if every:
        tables["log-rank"] = sb.describe_survival("rare + four + twenty", data, **OPTIONS).tests
    # lifelines would only confirm the maximum, at several times the cost.
    with suppress(sb.InputError), mock.patch.object(estimate, "_MOST_ROWS", 0):
        fit = sb.survival_model(formula, data, **OPTIONS)
        tables |= {"Wald": fit.coefficients, "proportional hazards": fit.ph_test()}
        if every:
            tables["likelihood ratio"] = fit.anova("twenty + half").head(1).assign(term="both")
            tables["Wald, Weibull"] = sb.survival_model(
                formula, data, model="weibull", **OPTIONS
            ).coefficients
        tables["log time"] = fit.time_interactions()
    for test, table in tables.items():
        for row in table.itertuples():
            chisq, df = (row.chisq, row.df) if "chisq" in table else ((row.estimate / row.se) ** 2, 1)
            yield test, row.term.partition(":")[0], row.p, stats.chi2.sf(chisq, df)


def p_values(rng, samples, every=True, **shape):
    rows = [row for _ in range(samples) for row in tests(survey(rng, **shape), every)]
    return pd.DataFrame(rows, columns=["test", "term", "p", "plain"]).query("term != 'Intercept'")


def rejections(found):
    """Percentages. Those of rejections are among the tests that were given."""
    given = found.dropna(subset="p")
    shares = {"withheld": found["p"].isna(), "at 5%": given["p"] < 0.05, "at 0.1%": given["p"] < 0.001}
    shares |= {"plain at 5%": found["plain"] < 0.05, "plain at 0.1%": found["plain"] < 0.001}
    return 100 * pd.DataFrame(shares).astype(float).groupby([found["test"], found["term"]]).mean()


if __name__ == "__main__":
    for name, (samples, shape) in SURVEYS.items():
        table = rejections(p_values(np.random.default_rng(1), samples, **shape))
        print(f"{name}\n{table.round(1).to_string()}\n", flush=True)
