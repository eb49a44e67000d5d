import pytest

import sae_bridge as sb


@pytest.fixture(scope="session")
def history():
    """Small enough for a fit to take a moment. Mortality falls by 4.5% a year."""
    options = {"districts": 9, "regions": 3, "births": 2500, "clusters": 120, "spatial": 0.5}
    return sb.simulate_country(history=12, surveys=3, fall=0.2, **options)


@pytest.fixture(scope="session")
def trend(history):
    sizes = history.areas.set_index("area")["population"]
    indicators = ["u5mr", "nmr", "pnmr", "imr", "cmr"]
    known = {"areas": history.areas, "neighbours": history.neighbours, "sizes": sizes}
    return sb.mortality_trend(history.births, indicators, years=(2005, 2024), **known)
