"""The smoothed method against the truth of simulated countries: the tables of docs/methods/smoothed.md.

python benchmarks/smoothed_accuracy.py [hard | ordinary] [COUNTRIES]
"""

import sys
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import sae_bridge as sb
from sae_bridge.estimators.smoothed.estimator import FAR_FROM_DATA

# Near the middle of the true rates, so that both sides of each threshold are tested.
THRESHOLDS = {"nmr": 0.032, "imr": 0.062, "u5mr": 0.095}


@dataclass(frozen=True)
class Scenario:
    """`country` goes to `simulate_country`; `using` names what the model is given of it.

    `options` go to `mortality`, and `judged` picks the districts that the scenario is about.
    """

    country: dict = field(default_factory=dict)
    indicator: str = "imr"
    surveys: int = 2
    using: tuple[str, ...] = ()
    options: dict = field(default_factory=dict)
    judged: str = "area == area"
    countries: int = 100


LARGE = {"births": 50_000, "clusters": 2800}
SCENARIOS = {
    "Default country": Scenario(),
    "No spread between districts": Scenario({"district_spread": 0}),
    "Twice the spread": Scenario({"district_spread": 0.5, "region_spread": 0.5}),
    "A 20% fall between surveys": Scenario({"fall": 0.2}),
    "Districts change on their own (SD 0.25)": Scenario({"change_spread": 0.25}),
    "Revisited clusters": Scenario({"revisited": True}),
    "Three regions": Scenario({"regions": 3}),
    "Under-five mortality": Scenario(indicator="u5mr"),
    "Neonatal mortality": Scenario(indicator="nmr"),
    "One survey": Scenario(surveys=1),
    "With covariates": Scenario(using=("covariates",)),
    "Spatial country (ρ 0.9)": Scenario({"spatial": 0.9}),
    "Spatial country, with neighbours": Scenario({"spatial": 0.9}, using=("neighbours",)),
    "Default country, with neighbours": Scenario(using=("neighbours",)),
    "Ten times the births": Scenario(LARGE),
    "Ten times the births, own change": Scenario(LARGE | {"change_spread": 0.25}),
}

# A survey of a DHS's size, in which towns are oversampled and have less mortality.
PLAIN = {"districts": 120, "births": 14_000, "imr": 0.05, "region_spread": 0.2, "district_spread": 0.2}
PLAIN |= {"frailty": 0.094, "urban_ratio": 0.65, "urban_oversampling": 2}
TOWNS = PLAIN | {
    "districts": 600,
    "clusters": 2800,
    "births": 70_000,
    "urban_ratio": 0.5,
    "urban_oversampling": 4,
}
HARD = {
    "Plain": Scenario(PLAIN),
    "Plain, benchmarked to regions": Scenario(PLAIN, options={"benchmark": "region"}),
    "One region's hazard doubles": Scenario(PLAIN | {"shock": 2}, judged="shocked", countries=40),
    "Three districts have three times the hazard": Scenario(
        PLAIN | {"hotspots": 3}, judged="hotspot != 'no'"
    ),
    "The same, in the newer survey only": Scenario(PLAIN | {"new_hotspots": 3}, judged="hotspot != 'no'"),
    "Towns sampled four times over at half the hazard": Scenario(TOWNS, surveys=1, countries=12),
    "The same, not benchmarked": Scenario(TOWNS, surveys=1, countries=12, options={"benchmark": "none"}),
}


def districts(scenario: Scenario, countries: int) -> pd.DataFrame:
    """The smoothed tables of the countries with seeds 1, 2, ..., with the truth and the direct `rival`."""
    tables = []
    for seed in range(1, countries + 1):
        country = sb.simulate_country(seed, **scenario.country)
        rival = "s2-direct" if scenario.surveys == 2 else "direct"
        result = sb.mortality(
            country.births[-scenario.surveys :],
            scenario.indicator,
            method=["smoothed", rival],
            areas=country.areas[["area", "region"]],
            threshold=THRESHOLDS[scenario.indicator],
            revisited=scenario.country.get("revisited", False),
            **{name: getattr(country, name) for name in scenario.using},
            **scenario.options,
        )
        table, truth = result.table.set_index("area"), country.truth(scenario.indicator)
        rows = table[table["method"] == "smoothed"].assign(
            seed=seed,
            truth=truth,
            true_rank=truth.rank(ascending=False),
            worst=truth.rank(pct=True) > 0.9,
            judged=country.areas.eval(scenario.judged).set_axis(country.areas["area"]),
            rival=table.loc[table["method"] == rival, "estimate"],
        )
        rows["covered"] = rows["truth"].between(rows["lower"], rows["upper"])
        rows["flagged"] = FAR_FROM_DATA.on(rows["flag"])
        rows["change_covered"] = np.nan
        if scenario.surveys == 2:
            change, true_change = (
                result.change.set_index("area"),
                truth - country.truth(scenario.indicator, "older"),
            )
            rows["change_covered"] = true_change[change.index].between(change["lower"], change["upper"])
        rows["region_covered"] = regions_covered(result, country.areas.assign(truth=truth.to_numpy()))
        tables.append(rows)
    return pd.concat(tables, ignore_index=True)


def regions_covered(result, areas: pd.DataFrame) -> float:
    regions = result.regions.query("method == 'smoothed'").set_index("region")
    sums = areas.eval("deaths = truth * population").groupby("region")[["deaths", "population"]].sum()
    return (
        (sums["deaths"] / sums["population"])[regions.index]
        .between(regions["lower"], regions["upper"])
        .mean()
    )


def accuracy(rows: pd.DataFrame) -> dict[str, float]:
    """Errors per 1,000 over the districts that both methods estimate; coverage in % over all."""
    both = rows.dropna(subset="rival")
    error, rival_error = (1000 * (both[name] - both["truth"]) for name in ("estimate", "rival"))
    covered = 100 * rows["covered"]
    return {
        "bias": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "rival": np.sqrt((rival_error**2).mean()),
        "ratio": np.sqrt((error**2).sum() / (rival_error**2).sum()),
        "coverage": covered.mean(),
        "coverage_error": covered.groupby(rows["seed"]).mean().sem(),
        "worst_coverage": covered[rows["worst"]].mean(),
        "named_coverage": covered[rows.groupby("seed")["estimate"].rank(pct=True) > 0.9].mean(),
        "change_coverage": 100 * rows["change_covered"].mean(),
        "region_coverage": 100 * rows["region_covered"].mean(),
        "rank_coverage": 100 * rows["true_rank"].between(rows["rank_lower"], rows["rank_upper"]).mean(),
    }


def calibration(rows: pd.DataFrame) -> pd.DataFrame:
    """By band of stated probability: its mean, and the share of districts truly above the threshold."""
    bands = pd.cut(rows["exceedance"], [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], include_lowest=True)
    outcomes = pd.DataFrame({"stated": rows["exceedance"], "observed": rows["truth"] > rows["threshold"]})
    return outcomes.groupby(bands, observed=True).mean()


def ordinary(countries: int = 15) -> None:
    print(
        "| Scenario | Bias | RMSE | Direct RMSE | Ratio | Coverage | Worst tenth | Highest tenth | Ranks "
        "| Changes | Regions |"
    )
    print("|---" + "|--:" * 10 + "|")
    line = "{bias:+.1f} | {rmse:.1f} | {rival:.1f} | {ratio:.2f} | {coverage:.1f} ± {coverage_error:.1f}"
    results = {}
    for name, scenario in SCENARIOS.items():
        results[name] = districts(scenario, countries)
        found = accuracy(results[name])
        others = [f"{found[f'{of}_coverage']:.0f}" for of in ("worst", "named", "rank", "change", "region")]
        print(f"| {name} | {line.format(**found)} | {' | '.join(others)} |".replace(" nan ", " "), flush=True)
    print(f"\nExceedance in the default country\n{calibration(results['Default country']).round(2)}")


def hard(countries: int | None = None) -> None:
    print(
        "| Country | Countries | True | Estimate | RMSE | Coverage | Worst tenth "
        "| Covered or flagged | Others flagged |"
    )
    print("|---" + "|--:" * 8 + "|")
    for name, scenario in HARD.items():
        rows = districts(scenario, countries or scenario.countries)
        judged = rows[rows["judged"]]
        found, others = accuracy(judged), rows if rows["judged"].all() else rows[~rows["judged"]]
        rmse = np.sqrt(((judged["estimate"] - judged["truth"]) ** 2).mean())
        figures = [
            str(rows["seed"].nunique()),
            *(f"{1000 * value:.1f}" for value in (judged["truth"].mean(), judged["estimate"].mean(), rmse)),
            f"{found['coverage']:.1f} ± {found['coverage_error']:.1f}",
            f"{accuracy(rows)['worst_coverage']:.0f}",
            f"{100 * (judged['covered'] | judged['flagged']).mean():.0f}",
            f"{100 * others['flagged'].mean():.1f}",
        ]
        print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    parts = {"hard": hard, "ordinary": ordinary}
    for part in sys.argv[1:2] or parts:
        parts[part](*map(int, sys.argv[2:]))
