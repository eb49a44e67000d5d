import pandas as pd
import pytest

import sae_bridge as sb


@pytest.fixture(scope="session")
def cohort():
    """Births from a table of time and event; each other column plays the part that it is named for."""

    def read(frame=None, **columns):
        frame = pd.DataFrame(columns) if frame is None else frame
        return sb.read_births(
            frame,
            **{name: name for name in frame if name != "sex"},
            keep=frame.filter(["sex"]).columns.tolist(),
        )

    return read


@pytest.fixture(scope="session")
def dated():
    """Births in DHS layout from (months ago, age at death or None), all interviewed in month 1400."""

    def read(*children, area="a"):
        ago, age = zip(*children, strict=True)
        frame = pd.DataFrame({"b3": [1400 - months for months in ago], "b7": pd.array(age, "Float64")})
        return sb.read_births(
            frame.assign(b5=frame["b7"].isna() * 1, v008=1400, area=area),
            area="area",
            weight=False,
            cluster=False,
        )

    return read


@pytest.fixture(scope="session")
def country():
    return sb.simulate_country(seed=1, districts=30, regions=3, births=1500, clusters=120)
