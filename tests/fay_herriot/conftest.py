import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def districts():
    """Prevalence in 36 districts on a 6 × 6 lattice, in three regions."""
    rng = np.random.default_rng(3)
    row, column = np.divmod(np.arange(36), 6)
    x, n = rng.normal(size=36), rng.integers(60, 400, 36)
    truth = 1 / (1 + np.exp(1.5 - 0.4 * x - 0.4 * np.sin(row + column / 2) - 0.25 * rng.normal(size=36)))
    p = rng.binomial(n, truth) / n
    names = {"name": [f"D{i}" for i in range(36)], "region": np.repeat(["east", "north", "south"], 12)}
    people = rng.integers(1000, 9000, 36)
    return pd.DataFrame(names | {"p": p, "v": p * (1 - p) / n, "n": n, "x": x, "people": people})


@pytest.fixture
def pairs():
    links = [(i, i + 1) for i in range(35) if (i + 1) % 6] + [(i, i + 6) for i in range(30)]
    return [(f"D{a}", f"D{b}") for a, b in links]


@pytest.fixture
def panel(districts):
    """The same districts in 2001, 2002, 2003 and 2005."""
    rng = np.random.default_rng(4)
    rounds, drift = [], 0.04 * rng.normal(size=36)
    for year in range(2001, 2006):
        drift = 0.5 * drift + 0.035 * rng.normal(size=36)
        noise = np.sqrt(districts["v"]) * rng.normal(size=36)
        rounds.append(districts.assign(year=year, p=0.2 + districts["p"] + drift + noise))
    return pd.concat(rounds, ignore_index=True).query("year != 2004").reset_index(drop=True)
