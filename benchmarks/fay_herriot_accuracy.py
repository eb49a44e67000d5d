"""How the Fay–Herriot MSEs compare with simulated ones: `python benchmarks/fay_herriot_accuracy.py`."""

import numpy as np
import pandas as pd

import sae_bridge as sb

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


if __name__ == "__main__":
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
