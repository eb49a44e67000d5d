"""Simulations with a known truth: the bias, the coverage and the width that a default call gives.

python benchmarks/scenarios.py [SAMPLES] [WORD]      prints the table, or the rows whose names hold the word

A scenario takes a random generator, and returns a result's rows with their `truth`. It may mark `hard` rows.
"""

import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import sae_bridge as sb
from sae_bridge.estimators.methods import DESIGN_BASED


def estimated(frame, truth, **options):
    """The default call, on whichever design columns the frame has."""
    design = {name: name for name in ("area", "weight", "cluster", "stratum", "fpc") if name in frame}
    result = sb.estimate(sb.read_survey(frame, **design), "y", **options)
    if "area" not in frame:
        return result.overall.assign(truth=truth)
    return result.table.assign(truth=np.asarray(truth)[result.table["area"].astype(int)])


def _firms():
    random = np.random.default_rng(0)
    size = np.sort(random.lognormal(3, 1.2, 5000))
    return pd.DataFrame({"size": size, "y": size * random.gamma(25, 1 / 25, 5000)})


FIRMS, SIZE_CUTS = _firms(), [2000, 3500, 4400, 4850]


def by_size(random, n=40, areas=0, statistic="total"):
    """Drawn in proportion to size, with replacement. Each area is a stratum."""
    firms = FIRMS.assign(stratum=np.arange(len(FIRMS)) % max(areas, 1))
    share = firms["size"] / firms.groupby("stratum")["size"].transform("sum")
    rows = firms.assign(weight=1 / (n * share)).groupby("stratum")
    rows = pd.concat(part.iloc[random.choice(len(part), n, p=share[part.index])] for _, part in rows)
    truth = firms.groupby("stratum")["y"].agg("sum" if statistic == "total" else "mean")
    if areas:
        return estimated(rows.assign(area=rows["stratum"]), truth, statistic=statistic)
    return estimated(rows, truth[0], statistic=statistic)


def size_strata(random, n=60, areas=0, above=None, statistic="mean"):
    firms = FIRMS.assign(stratum=np.searchsorted(SIZE_CUTS, FIRMS.index, "right"))
    if above:
        firms["y"] = 1.0 * (firms["y"] > above)
    if areas:
        firms["area"] = firms.index % areas
    cells = ["stratum", "area"][: 1 + bool(areas)]
    firms["stratum"] = firms.groupby(cells).ngroup()
    firms["fpc"] = firms.groupby("stratum")["y"].transform("size")
    rows = firms.groupby("stratum").sample(n, random_state=random).eval(f"weight = fpc / {n}")
    truth = (firms.groupby("area")["y"] if areas else firms["y"]).agg(
        "sum" if statistic == "total" else "mean"
    )
    return estimated(rows, truth, statistic=statistic)


def cut_size_strata(random):
    """Firms in 40 areas that the sample ignores, so an area's largest are often missed."""
    firms = FIRMS.assign(stratum=np.searchsorted(SIZE_CUTS, FIRMS.index, "right"), area=FIRMS.index % 40)
    firms["weight"] = firms.groupby("stratum")["y"].transform("size") / 40
    rows = firms.groupby("stratum").sample(40, random_state=random)
    return estimated(rows, firms.groupby("area")["y"].mean())


def simple(random, n=200, spread=0.0):
    """Unequal weights, if any, have nothing to do with the outcome."""
    return estimated(pd.DataFrame({"y": random.normal(size=n), "weight": random.lognormal(0, spread, n)}), 0)


def incomes(random, n=100):
    return estimated(pd.DataFrame({"y": random.lognormal(-0.5, 1, n)}), 1)


def clustered(random, clusters=30, strata=1, proportion=False):
    cluster = np.repeat(np.arange(clusters), 25)
    stratum = cluster % strata
    level = np.linspace(-1, 1, strata)[stratum] * (strata > 1) + random.normal(0, 0.6, clusters)[cluster]
    y = 1.0 * (random.random(len(level)) < expit(level)) if proportion else random.normal(level)
    return estimated(pd.DataFrame({"y": y, "cluster": cluster, "stratum": stratum}), 0.5 * proportion)


def unequal_clusters(random):
    """A fifth of the areas, the hard ones, have 2 clusters of 60. The rest have 15 of 6."""
    truth, large = random.uniform(0.2, 0.5, 50), np.arange(50) < 10
    area = np.repeat(np.arange(50), np.where(large, 2, 15))
    risk = random.beta(9 * truth[area], 9 * (1 - truth[area]))
    cluster = np.repeat(np.arange(len(area)), np.where(large[area], 60, 6))
    y = 1.0 * (random.random(len(cluster)) < risk[cluster])
    rows = estimated(pd.DataFrame({"y": y, "cluster": cluster, "area": area[cluster]}), truth)
    return rows.assign(hard=rows["area"].astype(int) < 10)


def spending(random, spenders=0.1, clusters=5, size=20, sd=1.0):
    """Log-normal amounts. The hard areas are the top fifth."""
    truth, area = random.lognormal(3, 0.5, 50), np.repeat(np.arange(50), clusters)
    cluster = np.repeat(np.arange(len(area)), size)
    mean = (truth[area] * random.lognormal(-0.08, 0.4, len(area)))[cluster]
    y = (
        mean
        / spenders
        * (random.random(len(mean)) < spenders)
        * random.lognormal(-(sd**2) / 2, sd, len(mean))
    )
    frame = pd.DataFrame({"y": y, "area": area[cluster]} | ({"cluster": cluster} if size > 1 else {}))
    rows = estimated(frame, truth)
    return rows.assign(hard=rows["truth"] > np.quantile(truth, 0.8))


def unlike_spreads(random):
    """Eight records to an area, whose SDs differ widely. The hard areas have the largest."""
    sd, area = random.lognormal(0, 1, 50), np.repeat(np.arange(50), 8)
    rows = estimated(pd.DataFrame({"y": random.normal(0, sd[area]), "area": area}), np.zeros(50))
    return rows.assign(hard=sd[rows["area"].astype(int)] > np.quantile(sd, 0.8))


def oversampled_towns(random):
    """Towns are drawn four times as often, and differ by 2.5 logits. Hard areas' samples are all towns."""
    area = np.repeat(np.arange(100), 100)
    town = random.random(len(area)) < random.beta(2, 6, 100)[area]
    risk = expit(0.5 - 2.5 * town + random.normal(0, 0.4, 100)[area] + random.normal(0, 0.3, len(area)))
    chance = np.where(town, 4, 1) * 0.017
    drawn = np.repeat(np.flatnonzero(random.random(len(area)) < chance), 20)
    frame = pd.DataFrame({"area": area, "stratum": area // 20 * 2 + town, "weight": 1 / chance}).iloc[drawn]
    frame = frame.assign(cluster=drawn, y=1.0 * (random.random(len(drawn)) < risk[drawn]))
    rows = estimated(frame, risk.reshape(100, -1).mean(axis=1))
    return rows.assign(hard=~rows["area"].astype(int).isin(area[drawn][~town[drawn]]))


def country(random, indicator="imr", method=("direct", "composite", "s2-composite"), land=(), **options):
    """Two surveys of 140 districts, unless `land` says otherwise."""
    made = sb.simulate_country(seed=int(random.integers(2**31)), **dict(land))
    known = {"areas": made.areas, "auxiliary_means": made.auxiliary_means}
    table = sb.mortality(made.births, indicator, method=method, **known, **options).table
    return table.assign(truth=table["area"].map(made.truth(indicator)))


@cache
def _apipop():
    """California's schools, in clusters of up to four of one school district."""
    from harness import run_r

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "apipop.csv")
        run_r('data(api, package = "survey"); write.csv(apipop, commandArgs(TRUE))', file, needs=("survey",))
        frame = pd.read_csv(file).rename(columns={"api.stu": "tested"})
    frame = frame[["cname", "dnum", "api00", "enroll", "tested", "meals"]].sort_values(["cname", "dnum"])
    place = frame.groupby(["cname", "dnum"]).cumcount() // 4
    return frame.assign(cluster=frame.groupby(["cname", "dnum", place]).ngroup(), school=range(len(frame)))


def schools(random, outcome="api00", unit="school", covariate=True, **options):
    """About 400 schools, in the counties that they reach. The hard ones are the tenth farthest out."""
    everyone = _apipop()
    weight, units = len(everyone) / 400, everyone[unit].nunique()
    rows = everyone[everyone[unit].isin(random.choice(units, round(units / weight), replace=False))]
    cluster = None if unit == "school" else unit
    survey = sb.read_survey(rows.assign(weight=weight), area="cname", weight="weight", cluster=cluster)
    values = everyone.assign(y=everyone.eval(outcome), x=everyone.get(options.get("per"), 1))
    sums = values.dropna(subset=["y", "x"]).groupby("cname")[["y", "x"]].sum()
    truth = sums["y"] / (1 if "statistic" in options else sums["x"])
    far = (truth - truth.median()).abs().rank(pct=True) > 0.9
    if covariate:
        options["covariates"] = everyone.groupby("cname")[["meals"]].mean()
    table = sb.estimate(survey, outcome, method=["direct", "smoothed", "fay-herriot"], **options).table
    return table.assign(truth=table["area"].map(truth), hard=table["area"].map(far)).query("n > 0")


WHOLE_SAMPLES = {
    "Mean, simple random": simple,
    "Mean, 12 records": partial(simple, n=12),
    "Mean, unequal weights": partial(simple, spread=0.8),
    "Mean, 100 log-normal incomes": incomes,
    "Total, 40 drawn by size": by_size,
    "Mean, 300 drawn by size": partial(by_size, n=300, statistic="mean"),
    "Mean, five size strata": size_strata,
    "Total, five size strata": partial(size_strata, statistic="total"),
    "Proportion, five size strata": partial(size_strata, above=30),
    "Mean, 30 clusters": clustered,
    "Mean, 2 clusters in each of 8 strata": partial(clustered, clusters=16, strata=8),
    "Proportion, 30 clusters": partial(clustered, proportion=True),
    "Proportion, 2 clusters in each of 15 strata": partial(clustered, strata=15, proportion=True),
    "Proportion, 4 clusters": partial(clustered, clusters=4, proportion=True),
}
SCENARIOS = WHOLE_SAMPLES | {
    "Areas: totals, 8 drawn by size": partial(by_size, n=8, areas=20),
    "Areas: means, 3 from each size stratum": partial(size_strata, n=3, areas=10),
    "Areas: means, cutting the size strata": cut_size_strata,
    "Areas: unlike spreads": unlike_spreads,
    "Areas: unequal clusters": unequal_clusters,
    "Areas: spending by one in ten": spending,
    "Areas: spending by one in ten, 15 clusters": partial(spending, clusters=15),
    "Areas: incomes, 3 clusters": partial(spending, spenders=1, clusters=3, sd=0.8),
    "Areas: incomes, 35 records": partial(spending, spenders=1, clusters=35, size=1, sd=0.8),
    "Areas: incomes, 100 records": partial(spending, spenders=1, clusters=100, size=1, sd=0.8),
    "Areas: oversampled towns": oversampled_towns,
    "Schools: mean score": schools,
    "Schools: mean score, no covariate": partial(schools, covariate=False),
    "Schools: mean score, clustered": partial(schools, unit="cluster"),
    "Schools: share under 600": partial(schools, outcome="api00 < 600"),
    "Schools: share under 450": partial(schools, outcome="api00 < 450"),
    "Schools: total enrolment": partial(schools, outcome="enroll", statistic="total", unknown="no"),
    "Schools: tested per pupil": partial(schools, outcome="tested", per="enroll"),
    "Mortality: imr": partial(country, method=list(DESIGN_BASED)),
    "Mortality: imr, textbook limits": partial(country, method="direct", limits="textbook"),
    "Mortality: nmr": partial(country, indicator="nmr"),
    "Mortality: u5mr": partial(country, indicator="u5mr"),
    "Mortality: auto weights": partial(country, method="s2-composite", alpha="auto", psi="auto"),
    "Mortality: revisited": partial(country, method="s1-direct", land={"revisited": True}, revisited=True),
    "Mortality: 20% fall": partial(country, method="s1-direct", land={"fall": 0.2}),
    "Mortality: 14 districts": partial(
        country, method=["direct", "synthetic", "s2-composite"], land={"districts": 14, "regions": 2}
    ),
}


def score(scenario, samples):
    """By method. The bias, the median `se` and the median width are in units of the real RMSE."""
    random = np.random.default_rng(1)
    rows = pd.concat([scenario(random) for _ in range(samples)], ignore_index=True).dropna(subset="estimate")
    rows = rows.assign(
        error=rows["estimate"] - rows["truth"],
        width=rows["upper"] - rows["lower"],
        covered=100.0 * rows["truth"].between(rows["lower"], rows["upper"]),
        method=rows.get("method", "direct"),
    )
    hard = rows["covered"].where(rows["hard"]) if "hard" in rows else np.nan
    by = rows.assign(square=rows["error"] ** 2, hard=hard).groupby("method", sort=False)
    rmse = np.sqrt(by["square"].mean())
    relative = by.agg({"error": "mean", "se": "median", "width": "median"}).div(rmse, axis=0)
    return pd.concat([rmse.rename("rmse"), relative, by[["covered", "hard"]].mean()], axis=1)


def main(samples=1000, word=""):
    """A scenario by area takes a tenth of the samples."""
    warnings.simplefilter("ignore", sb.AnalysisWarning)
    print("| Scenario | Method | RMSE | Bias | Median `se` | Width | Covered, % | In hard areas, % |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name, scenario in SCENARIOS.items():
        if word in name:
            found = score(scenario, int(samples) // (1 if name in WHOLE_SAMPLES else 10))
            for method, (rmse, bias, se, width, covered, hard) in found.iterrows():
                cells = f"{float(f'{rmse:.3g}'):,g} | {bias:z.2f} | {se:.2f} | {width:.1f} | {covered:.1f}"
                print(f"| {name} | `{method}` | {cells} | {'' if np.isnan(hard) else f'{hard:.0f}'} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
