"""The smoothed method against the truth of simulated countries: the tables of docs/methods/smoothed.md.

python benchmarks/smoothed_accuracy.py [COUNTRIES]
"""

import sys
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import sae_bridge as sb

# Near the middle of the true rates, so that both sides of each threshold are tested.
THRESHOLDS = {"nmr": 0.032, "imr": 0.062, "u5mr": 0.095}


@dataclass(frozen=True)
class Scenario:
    """`country` goes to `simulate_country`; `using` names what the model is given of it."""

    country: dict = field(default_factory=dict)
    indicator: str = "imr"
    surveys: int = 2
    using: tuple[str, ...] = ()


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


def districts(scenario: Scenario, countries: int) -> pd.DataFrame:
    """The smoothed tables of the countries with seeds 1, 2, ..., with the truth and the direct `rival`."""
    tables = []
    for seed in range(1, countries + 1):
        country = sb.simulate_country(seed, **scenario.country)
        rival = "s2-direct" if scenario.surveys == 2 else "direct"
        table = sb.mortality(
            country.births[-scenario.surveys :],
            scenario.indicator,
            method=["smoothed", rival],
            areas=country.areas[["area", "region"]],
            threshold=THRESHOLDS[scenario.indicator],
            revisited=scenario.country.get("revisited", False),
            **{name: getattr(country, name) for name in scenario.using},
        ).table.set_index("area")
        truth = country.truth(scenario.indicator)
        tables.append(
            table[table["method"] == "smoothed"].assign(
                seed=seed,
                truth=truth,
                true_rank=truth.rank(ascending=False),
                rival=table.loc[table["method"] == rival, "estimate"],
            )
        )
    return pd.concat(tables, ignore_index=True)


def accuracy(rows: pd.DataFrame) -> dict[str, float]:
    """Errors per 1,000 over the districts that both methods estimate; coverage in % over all."""
    both = rows.dropna(subset="rival")
    error, rival_error = (1000 * (both[name] - both["truth"]) for name in ("estimate", "rival"))
    covered = 100 * rows["truth"].between(rows["lower"], rows["upper"])
    return {
        "bias": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "rival": np.sqrt((rival_error**2).mean()),
        "ratio": np.sqrt((error**2).sum() / (rival_error**2).sum()),
        "coverage": covered.mean(),
        "coverage_error": covered.groupby(rows["seed"]).mean().sem(),
        "rank_coverage": 100 * rows["true_rank"].between(rows["rank_lower"], rows["rank_upper"]).mean(),
    }


def calibration(rows: pd.DataFrame) -> pd.DataFrame:
    """By band of stated probability: its mean, and the share of districts truly above the threshold."""
    bands = pd.cut(rows["exceedance"], [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], include_lowest=True)
    outcomes = pd.DataFrame({"stated": rows["exceedance"], "observed": rows["truth"] > rows["threshold"]})
    return outcomes.groupby(bands, observed=True).mean()


def main(countries: int) -> None:
    print("| Scenario | Bias | RMSE | Direct RMSE | Ratio | Coverage, % | Rank coverage, % |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    line = "{bias:+.1f} | {rmse:.1f} | {rival:.1f} | {ratio:.2f} | {coverage:.1f} ± {coverage_error:.1f}"
    results = {}
    for name, scenario in SCENARIOS.items():
        results[name] = districts(scenario, countries)
        figures = accuracy(results[name])
        print(f"| {name} | {line.format(**figures)} | {figures['rank_coverage']:.1f} |", flush=True)
    print(f"\nExceedance in the default country\n{calibration(results['Default country']).round(2)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
