"""The tables of docs/methods/fay-herriot.md: `python benchmarks/fay_herriot_accuracy.py [TABLE ...]`."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sae_bridge as sb
from sae_bridge.notes import is_doubtful

AREAS, SIDE = 64, 8
PAIRS = [(i, i + 1) for i in range(AREAS) if (i + 1) % SIDE] + [(i, i + SIDE) for i in range(AREAS - SIDE)]


def simulate(
    sigma2: float, samples: int, *, rho: float | None = None, occasions: int = 1, **options: object
) -> dict[str, float]:
    """The mean estimated MSE over the simulated one, and the coverage of 95% limits.

    Sampling variances run from 0.5 to 1.5. With occasions, the AR(1) effect has variance 1 and ρ = 0.5.
    """
    rng = np.random.default_rng(1)
    rows = AREAS * occasions
    area, time = np.divmod(np.arange(rows), occasions)
    x, variance = rng.normal(size=rows), rng.permutation(np.linspace(0.5, 1.5, rows))
    weights = np.zeros((AREAS, AREAS))
    weights[tuple(np.transpose(PAIRS))] = 1
    weights = (weights + weights.T) / (weights + weights.T).sum(axis=1, keepdims=True)
    spread = np.sqrt(sigma2) * np.linalg.inv(np.eye(AREAS) - (rho or 0) * weights)
    in_time = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(occasions), range(occasions))))
    options |= {"neighbours": None if rho is None else PAIRS, "occasion": "time" if occasions > 1 else None}
    estimated = simulated = covered = 0.0
    for _ in range(samples):
        truth = x + (spread @ rng.normal(size=AREAS))[area]
        if occasions > 1:
            truth += (rng.normal(size=(AREAS, occasions)) @ in_time.T).ravel()
        y = truth + np.sqrt(variance) * rng.normal(size=rows)
        data = pd.DataFrame({"area": area, "time": time, "x": x, "y": y, "v": variance})
        table = sb.fay_herriot("y ~ x", data, variance="v", area="area", **options).table
        estimated += table["mse"].mean()
        simulated += ((table["estimate"] - truth) ** 2).mean()
        covered += ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
    return {"ratio": estimated / simulated, "coverage": covered / samples}


def mse() -> None:
    models = {method: ({"method": method}, 1000) for method in ("reml", "ml", "fh", "adjusted", "bayes")}
    models |= {
        "spatial": ({"rho": 0.5}, 300),
        "Rao–Yu": ({"occasions": 4}, 100),
        "space-time": ({"rho": 0.5, "occasions": 4}, 100),
    }
    for name, (options, samples) in models.items():
        found = [simulate(sigma2, samples, **options) for sigma2 in (0, 0.5, 2)]
        print(
            f"| {name} | {samples:,} |",
            *(f"{f['ratio']:.2f}, {f['coverage']:.1%} |" for f in found),
            flush=True,
        )


def errors(fit: object, truth: np.ndarray) -> np.ndarray:
    """By area: the squared error, the estimated MSE, whether the limits cover, and whether the fit warned."""
    table, warned = fit.table, np.full(len(truth), any(map(is_doubtful, fit.notes)))
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.column_stack([(table["estimate"] - truth) ** 2, table["mse"], covered, warned])


def schools(samples: int = 200) -> None:
    """County means of `api00`, from simple random samples of 400 of California's schools."""
    from harness import run_r  # the tests load this file without its folder on the path

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "apipop.csv")
        run_r(
            "data(api, package = 'survey'); write.csv(apipop, commandArgs(TRUE)[1])", file, needs=("survey",)
        )
        population = pd.read_csv(file)
    counties, rng = population.groupby("cname")[["api00", "meals"]].mean(), np.random.default_rng(1)
    smoothed = {"variance": "v", "sample_size": "n", "smooth_variance": True}
    fits = {"Pooled by hand": {"variance": "pooled"}, "Smoothed": smoothed}
    fits |= {f"Smoothed, {method}": smoothed | {"method": method} for method in ("adjusted", "bayes")}
    found = []
    for _ in range(samples):
        own = population.sample(400, random_state=rng).groupby("cname")["api00"].agg(["mean", "var", "size"])
        rows = counties.assign(y=own["mean"], n=own["size"], v=(own["var"] / own["size"]).fillna(0))
        rows["pooled"] = (own["var"] * (own["size"] - 1)).sum() / (own["size"] - 1).sum() / rows["n"]
        truth = rows["api00"].to_numpy()
        found.append([errors(sb.fay_herriot("y ~ meals", rows, **o), truth) for o in fits.values()])
    for name, by_sample in zip(fits, np.mean(found, axis=2).transpose(1, 0, 2), strict=True):
        squared, _, covered, warned = by_sample.T
        print(f"| {name} | {squared.mean() ** 0.5:.1f} | {covered.mean():.0%} | {warned.mean():.0%} |")


def outliers(samples: int = 200) -> None:
    """100 areas with σ² = 1 and ψ from 0.5 to 1.5, of which five are `shift` off the regression."""
    fits = {
        "reml": {},
        "robust": {"method": "robust"},
        "robust, corrected": {"method": "robust", "max_shift": 1},
    }
    far = np.arange(100) < 5
    for shift in (0, 8):
        rng, found = np.random.default_rng(1), []
        for _ in range(samples):
            x, v = rng.normal(size=100), rng.uniform(0.5, 1.5, 100)
            truth = x + rng.normal(size=100) + shift * far
            rows = pd.DataFrame({"x": x, "v": v, "y": truth + v**0.5 * rng.normal(size=100)})
            found.append(
                [errors(sb.fay_herriot("y ~ x", rows, variance="v", **o), truth) for o in fits.values()]
            )
        for name, by_area in zip(fits, np.mean(found, axis=0), strict=True):
            parts = (by_area[part].mean(axis=0) for part in (~far, far))
            print(
                f"| {shift} | {name} |",
                *(f"{p[0] ** 0.5:.2f}, {p[1] ** 0.5:.2f}, {p[2]:.0%} |" for p in parts),
            )


def few(samples: int = 500) -> None:
    """The robust fit's pseudo-linear MSE by the number of areas, with σ² = 1 and no outlier."""
    for areas in (15, 30, 60):
        rng, found = np.random.default_rng(1), []
        for _ in range(samples):
            x, v = rng.normal(size=areas), rng.uniform(0.5, 1.5, areas)
            truth = x + rng.normal(size=areas)
            rows = pd.DataFrame({"x": x, "v": v, "y": truth + v**0.5 * rng.normal(size=areas)})
            fits = (sb.fay_herriot("y ~ x", rows, variance="v", method=m) for m in ("reml", "robust"))
            found.append([errors(fit, truth) for fit in fits])
        print(f"| {areas} |", *(f"{p[1] / p[0]:.2f}, {p[2]:.0%} |" for p in np.mean(found, axis=(0, 2))))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.AnalysisWarning)
    for table in (mse, schools, outliers, few):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
