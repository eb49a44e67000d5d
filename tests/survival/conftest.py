import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb


@pytest.fixture(scope="session")
def benchmark():
    """The functions of a script in benchmarks/, so that a test is the smaller run of the same code."""
    folder = Path(__file__).resolve().parents[2] / "benchmarks"
    return lambda name: SimpleNamespace(**runpy.run_path(str(folder / f"{name}.py")))


@pytest.fixture(scope="session")
def survey_file(shared):
    return shared / "data" / "dhs_model" / "births.dta"


@pytest.fixture(scope="session")
def births(survey_file):
    return sb.read_births(survey_file, keep=["v106", "v190", "b4", "bord"])


@pytest.fixture(scope="session")
def recent(survey_file):
    """The model survey's last five years as a plain table, made without read_births."""
    table = sb.read_table(survey_file).query("v008 - b3 < 60").reset_index(drop=True)
    died = table["b5"] == "no"
    months = np.where(died, table["b7"], table["v008"] - table["b3"])
    design = {"v005": "sampling", "v021": "psu", "v022": "layer"}
    table = table.rename(columns=design)[[*design.values(), "v190", "b4", "bord"]]
    return table.assign(months=months, died=died.astype(int), mid=months + 0.5 * died)


@pytest.fixture
def small():
    rng, n = np.random.default_rng(7), 400
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "c": rng.integers(40, size=n)}
    )
    death, seen = 20 * rng.weibull(0.8, n) * np.exp(-0.4 * data["x"]), rng.uniform(5, 60, n)
    time = np.minimum(death, seen)
    late = np.where(rng.random(n) < 0.4, time * rng.random(n), 0)
    return data.assign(
        t=time, k=np.floor(time), d=(death < seen).astype(int), w=rng.uniform(0.5, 3, n), e=late
    )


@pytest.fixture(scope="session")
def in_r(rscript, tmp_path_factory):
    """Runs code on tables, each under its keyword, and returns the list `out` that the code fills."""

    def run(code, **tables):
        folder, reads = tmp_path_factory.mktemp("r"), []
        for name, table in tables.items():
            coded = {c: table[c].cat.codes.map("L{}".format) for c in table.select_dtypes("category")}
            table.assign(**coded).to_csv(folder / f"{name}.csv", index=False)
            reads.append(f"{name} <- read.csv('{name}.csv', stringsAsFactors = TRUE)")
        start = ["setwd(commandArgs(TRUE))", "library(survival)", "out <- list()", *reads]
        end = "jsonlite::write_json(lapply(out, unname), 'out.json', digits = NA, na = 'null')"
        rscript("\n".join([*start, code, end]), folder)
        return {k: np.array(v, dtype=float) for k, v in json.loads((folder / "out.json").read_text()).items()}

    return run
