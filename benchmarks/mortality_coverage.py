"""How often each design-based method's 95% interval covers the truth, in repeated simulated countries.

python benchmarks/mortality_coverage.py [COUNTRIES]
"""

import sys

import numpy as np
import pandas as pd

import sae_bridge as sb
from sae_bridge.estimators.methods import DESIGN_BASED

# Column: the country's options, the indicator, and the options of `mortality`.
SCENARIOS = {
    "imr": ({}, "imr", {}),
    "nmr": ({}, "nmr", {}),
    "u5mr": ({}, "u5mr", {}),
    "auto weights": ({}, "imr", {"alpha": "auto", "psi": "auto"}),
    "revisited": ({"revisited": True}, "imr", {"revisited": True}),
    "20% fall": ({"fall": 0.2}, "imr", {}),
    "14 districts": ({"districts": 14, "regions": 2}, "imr", {}),
}


def scored(seed: int, scenario: str) -> pd.DataFrame:
    settings, indicator, options = SCENARIOS[scenario]
    country = sb.simulate_country(seed=seed, **settings)
    known = {"areas": country.areas, "auxiliary_means": country.auxiliary_means}
    table = sb.mortality(country.births, indicator, method=DESIGN_BASED, **known, **options).table
    table = table.dropna(subset="estimate")
    truth = table["area"].map(country.truth(indicator))
    error = table["estimate"] - truth
    return table[["method"]].assign(
        scenario=scenario,
        covered=truth.between(table["lower"], table["upper"]),
        wald=error.abs() <= 1.96 * table["se_design"],
        squared_error=error**2,
        mse=table["se"] ** 2,
    )


def main(countries: int) -> None:
    rows = pd.concat(scored(seed, scenario) for scenario in SCENARIOS for seed in range(countries))
    means = rows.groupby(["method", "scenario"], sort=False).mean()
    base = means.xs("imr", level="scenario")
    table = pd.DataFrame(
        {
            "RMSE": np.sqrt(base["squared_error"]) * 1000,
            "Claimed": np.sqrt(base["mse"]) * 1000,
            "Wald": base["wald"] * 100,
            **{name: means.xs(name, level="scenario")["covered"] * 100 for name in SCENARIOS},
        }
    )
    print(f"| Method | {' | '.join(table)} |\n|---|{'--:|' * table.shape[1]}")
    for method, values in table.iterrows():
        print(f"| `{method}` | {' | '.join(f'{value:.1f}' for value in values)} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
