import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb


@pytest.fixture(scope="session")
def corn(shared):
    """Battese, Harter and Fuller's segments, and their counties' means under the same names."""
    folder = shared / "data" / "sae_examples"
    names = {
        "CountyIndex": "County",
        "PopnSegments": "N",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    means = sb.read_table(folder / "cornsoybeanmeans.rda").rename(columns=names)
    return sb.read_table(folder / "cornsoybean.rda"), means


@pytest.fixture
def people():
    """Eight towns of 150."""
    rng = np.random.default_rng(3)
    town = np.repeat(np.arange(8), 150)
    frame = pd.DataFrame(
        {
            "town": np.array(["Ash", "Birch", "Cedar", "Elm", "Fir", "Oak", "Pine", "Yew"])[town],
            "age": rng.integers(20, 60, len(town)),
            "job": rng.choice(["farm", "shop", "mill"], len(town)),
        }
    )
    level = 6 + 0.02 * frame["age"] + 0.3 * (frame["job"] == "mill") + rng.normal(0, 0.3, 8)[town]
    return frame.assign(income=np.exp(rng.normal(level, 0.4)))


@pytest.fixture
def sample(people):
    """A fifth of each town but Yew."""
    return people[people["town"] != "Yew"].iloc[::5]


@pytest.fixture
def means(people):
    return people.groupby("town").agg(age=("age", "mean"), N=("age", "size")).reset_index()
