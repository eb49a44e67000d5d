"""The tables of docs/which-estimator-wins.md: `python benchmarks/which_estimator_wins.py`."""

from collections.abc import Iterable

import pandas as pd

import sae_bridge as sb

DRAWS = 200
FAVOURITE = "s2-composite-regression"
COUNTRIES = {
    "Default": {},
    "Hazard fell 50%": {"fall": 0.5, "change_spread": 0.2},
    "Strong auxiliary": {"preterm_ratio": 50},
    "Unlike districts": {"district_spread": 0.8},
    "Four times the sample": {"births": 20_000, "clusters": 2240},
    "That, and the fall": {"births": 20_000, "clusters": 2240, "fall": 0.5, "change_spread": 0.2},
}
SHOWN = ["smoothed", "synthetic", "composite", "s2-synthetic", "s2-composite", "s1-direct", "s4-regression"]
SHOWN += [FAVOURITE, "s2-direct", "s3-regression", "direct", "s2-ratio"]


def show(title: str, table: pd.DataFrame) -> None:
    def line(cells: Iterable[object]) -> str:
        return f"| {' | '.join(map(str, cells))} |"

    rows = [line([name, *cells]) for name, *cells in table.itertuples()]
    print(
        title, "", line(["", *table]), "|---" + "|--:" * table.shape[1] + "|", *rows, "", sep="\n", flush=True
    )


def readable(summary: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "RMSE": (summary["rmse"] * 1000).map("{:.1f}".format),
        "±": (summary["rmse_mcse"] * 1000).map("{:.1f}".format),
        "Bias": (summary["bias"] * 1000).map("{:z.1f}".format),
        "Bias²/MSE": summary["bias_share"].map("{:.0%}".format),
        "Mean CV": summary["cv_mean"].map("{:.1%}".format),
        "Coverage": summary["coverage"].map("{:.1%}".format),
        "Width": (summary["width"] * 1000).map("{:.0f}".format),
    }
    return pd.DataFrame(columns).set_axis("`" + summary["method"] + "`")


def main() -> None:
    summaries = {}
    for name, options in COUNTRIES.items():
        result = sb.study(sb.simulate_country(**options), "imr", draws=DRAWS)
        summaries[name] = result.summary.sort_values("rmse")
    show("The default country", readable(summaries["Default"]))

    rmse = pd.DataFrame({name: s.set_index("method")["rmse"] for name, s in summaries.items()}) * 1000
    others = rmse.drop("smoothed")
    table = rmse.loc[SHOWN].map("{:.1f}".format).rename(index="`{}`".format)
    table.loc["Best but `smoothed`"] = "`" + others.idxmin() + "`"
    table.loc["`smoothed` is lower by"] = (1 - rmse.loc["smoothed"] / others.min()).map("{:.0%}".format)
    table.loc["Its coverage"] = [
        f"{s.set_index('method')['coverage']['smoothed']:.1%}" for s in summaries.values()
    ]
    table.loc["The favourite's rank of 20"] = rmse.rank().loc[FAVOURITE].map("{:.0f}".format)
    table.loc["Largest ± in the column"] = [
        f"{s.set_index('method')['rmse_mcse'][SHOWN].max() * 1000:.1f}" for s in summaries.values()
    ]
    show("RMSE in other countries", table)

    by_alpha = {}
    for name in ("Default", "Hazard fell 50%"):
        country, alphas = sb.simulate_country(**COUNTRIES[name]), [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, "auto"]
        grid = sb.study_grid(country, "imr", alpha=alphas, methods=FAVOURITE, draws=DRAWS).table
        by_alpha[name] = (grid.set_index("alpha")["rmse"] * 1000).map("{:.1f}".format)
    show("The favourite's RMSE by α", pd.DataFrame(by_alpha).T)

    surveys = sb.simulate_country(births=24_000, clusters=2400).births
    thesis = sb.study(surveys, "imr", n=5000, risk="ecdf", draws=DRAWS)
    print(f"Populations of {thesis.population[0]:,} and {thesis.population[1]:,} children")
    show("The thesis's own design", readable(thesis.summary.sort_values("rmse")))


if __name__ == "__main__":
    main()
