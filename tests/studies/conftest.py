import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.cli import main


@pytest.fixture
def command(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(map(str, arguments)))
        return ended.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def country():
    return sb.simulate_country(3, districts=12, regions=3, births=1200, clusters=60, imr=0.12)


@pytest.fixture(scope="session")
def surveys(country):
    return country.births


@pytest.fixture(scope="session")
def table_of():
    """Births with no dates from text such as {"A": "1001"}: a 1 died at two months, a 0 lived to 60."""

    def read(deaths, **columns):
        died = np.array([int(child) for children in deaths.values() for child in children])
        area = [name for name, children in deaths.items() for _ in children]
        frame = pd.DataFrame({"area": area, "time": np.where(died, 2, 60), "died": died, **columns})
        return sb.read_births(
            frame, area="area", time="time", event="died", **{role: role for role in columns}
        )

    return read


@pytest.fixture(scope="session")
def identical():
    def check(one, other):
        assert one.tables().keys() == other.tables().keys()
        for name, table in one.tables().items():
            pd.testing.assert_frame_equal(table, other.tables()[name], check_exact=True)
        assert one.notes == other.notes

    return check
