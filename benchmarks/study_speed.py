"""A study's draw of sixteen estimators against one by R's survey: `python benchmarks/study_speed.py`."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import Comparison, Workload, best_time, run_r

import sae_bridge as sb
from sae_bridge.estimators.methods import DESIGN_BASED

JOB = "A study draw, sixteen estimators against one"
SIXTEEN = [name for name, method in DESIGN_BASED.items() if method.two_occasions]
DRAWS, PEER_DRAWS = 200, 5
# The share dead, as in Zaman's study, is the one risk that svyby gives. R's time leaves out the drawing.
PEER = """
a <- commandArgs(TRUE); d <- read.csv(a[1])
one <- function(rows) {
  survey::svyby(~died, ~area, survey::svydesign(~1, weights = ~weight, data = rows), survey::svymean)
}
samples <- split(d, d$draw)
invisible(one(samples[[1]]))
found <- timed(lapply(samples, one))
write.csv(do.call(rbind, Map(cbind, draw = names(found), found)), a[2], row.names = FALSE)
"""


def prepare(scale: int = 1) -> Callable[..., Any]:
    """The whole public call on one core, with intervals and summaries. `scale` multiplies the draws."""
    surveys = sb.simulate_country(births=24_000, clusters=2400).births
    options = {"n": (5000, 5000), "risk": "ecdf", "jobs": 1}
    return partial(sb.study, surveys, "imr", methods=SIXTEEN, draws=DRAWS * scale, **options)


def compare() -> Iterator[Comparison]:
    ours = prepare()
    few = ours(methods=["direct"], draws=PEER_DRAWS)
    rows = pd.concat(
        few.sample(draw).births[1].records.assign(draw=draw) for draw in range(1, PEER_DRAWS + 1)
    )
    rows["died"] = (rows["event"] & (rows["time"] < 12)).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        sent, returned = Path(folder, "samples.csv"), Path(folder, "answer.csv")
        rows[["draw", "area", "weight", "died"]].to_csv(sent, index=False)
        theirs = run_r(PEER, sent, returned, needs=("survey",))
        both = few.estimates().dropna().merge(pd.read_csv(returned), on=["draw", "area"], how="outer")
    np.testing.assert_allclose(both["estimate"], both["died"], atol=1e-12)
    size = "140 districts, 5,000 + 5,000 children"
    yield Comparison(JOB, size, "survey", best_time(ours, 3) / DRAWS, theirs / PEER_DRAWS, 30, 100)


def workloads() -> Iterator[Workload]:
    yield Workload(JOB, prepare)


if __name__ == "__main__":
    for row in compare():
        print(
            f"{row.job}: {row.ours * 1000:.1f} ms against {row.theirs * 1000:.0f} ms, "
            f"{row.theirs / row.ours:.0f}×"
        )
