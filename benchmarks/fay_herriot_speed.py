"""Fay–Herriot fits against R's sae: `python benchmarks/fay_herriot_speed.py`.

A number after it scales the areas: 0.25 takes a quarter of them.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Comparison, Workload, best_time, run_r
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sae_bridge as sb

PLAIN, SPATIAL, SPACE_TIME = "Fay–Herriot with MSE", "Spatial with MSE", "Space-time fit"
TOLERANCE = 1e-3  # sae is timed at its default precision
# Areas, occasions, least ratio, aim, and sae's call.
JOBS = {
    PLAIN: (3000, 1, 500, 1000, "mseFH(y ~ x1 + x2, v, data = d)"),
    SPATIAL: (1024, 1, 10, 80, "mseSFH(y ~ x1 + x2, v, W, data = d)"),
    SPACE_TIME: (144, 5, 10, 30, "eblupSTFH(y ~ x1 + x2, nrow(W), 5, v, W, data = d)"),
}
PEER = """
a <- commandArgs(TRUE); d <- read.csv(a[1])
if (file.exists(a[2])) {{
  links <- as.matrix(read.csv(a[2])); W <- matrix(0, max(links), max(links))
  W[links] <- 1; W <- W / rowSums(W)
}}
fit <- timed(sae::{call})
answer <- list(estimate = c(fit$eblup))
if (!is.null(fit$mse)) answer <- list(estimate = c(fit$est$eblup), mse = fit$mse)
write.csv(answer, a[3], row.names = FALSE)
"""


def simulate(job: str, scale: float = 1) -> tuple[pd.DataFrame, list[tuple[int, int]] | None]:
    """Direct estimates, and for the jobs with a map the neighbours on a square lattice."""
    areas, occasions = round(JOBS[job][0] * scale), JOBS[job][1]
    rng = np.random.default_rng(1)
    effect, pairs = rng.normal(size=areas), None
    if job != PLAIN:
        side = round(areas**0.5)
        one_way = [(i, i + 1) for i in range(areas - 1) if (i + 1) % side]
        one_way += [(i, i + side) for i in range(areas - side)]
        links = np.array(one_way + [pair[::-1] for pair in one_way])
        weights = sparse.csc_array((1 / np.bincount(links[:, 0])[links[:, 0]], links.T))
        effect = spsolve(sparse.eye_array(areas, format="csc") - 0.5 * weights, effect)
        pairs = [(int(i) + 1, int(j) + 1) for i, j in links]
    effect = np.repeat(effect, occasions)
    if occasions > 1:
        lags = np.abs(np.subtract.outer(range(occasions), range(occasions)))
        effect += (rng.normal(size=(areas, occasions)) @ np.linalg.cholesky(0.4**lags).T).ravel()
    rows = len(effect)
    x1, x2, v = rng.normal(size=rows), rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    y = 20 + x1 - x2 + effect + np.sqrt(v) * rng.normal(size=rows)
    area, time = np.divmod(np.arange(rows), occasions)
    return pd.DataFrame({"area": area + 1, "time": time + 1, "y": y, "x1": x1, "x2": x2, "v": v}), pairs


def prepare(job: str, scale: float = 1) -> Callable[[], object]:
    """Our side: the public function, from a DataFrame, with its MSE in every job."""
    data, pairs = simulate(job, scale)
    occasion = "time" if job == SPACE_TIME else None
    return partial(
        sb.fay_herriot, "y ~ x1 + x2", data, variance="v", area="area", neighbours=pairs, occasion=occasion
    )


def peer(job: str, scale: float) -> tuple[float, pd.DataFrame]:
    data, pairs = simulate(job, scale)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("data.csv", "pairs.csv", "answer.csv")]
        data.to_csv(files[0], index=False)
        if pairs:
            pd.DataFrame(pairs).to_csv(files[1], index=False)
        seconds = run_r(PEER.format(call=JOBS[job][4]), *files, needs=("sae",))
        return seconds, pd.read_csv(files[2])


def compare(scale: float = 1) -> Iterator[Comparison]:
    for job, (areas, occasions, at_least, aim, _) in JOBS.items():
        theirs, answer = peer(job, scale)
        ours = prepare(job, scale)
        np.testing.assert_allclose(ours().table[answer.columns], answer, rtol=TOLERANCE)
        size = f"{round(areas * scale):,} areas" + f" × {occasions}" * (occasions > 1)
        yield Comparison(job, size, "sae", best_time(ours), theirs, at_least, aim)


def workloads() -> Iterator[Workload]:
    yield from (Workload(job, partial(prepare, job)) for job in JOBS)
    yield Workload(f"{PLAIN}: 100,000 areas", lambda scale: prepare(PLAIN, scale * 100_000 / JOBS[PLAIN][0]))


if __name__ == "__main__":
    for row in compare(*map(float, sys.argv[1:2])):
        ratio = row.theirs / row.ours
        print(f"{row.job}, {row.size}: {row.ours:.4f} s against {row.theirs:.2f} s, {ratio:.0f}×")
