"""A trend joins surveys of different programmes."""

import pandas as pd

import sae_bridge as sb


def test_a_survey_in_the_layout_of_mics_gives_the_same_rates(history):
    dhs = history.newer
    mics = pd.DataFrame(
        {
            "HH1": dhs["v021"],
            "stratum": dhs["v022"],
            "wmweight": dhs["v005"] / 1e6,
            "HH7A": dhs["sdist"],
            "WDOI": dhs["v008"],
            "BH4C": dhs["b3"],
            "BH5": dhs["b5"].map({"yes": 1, "no": 2}).astype(int),
            "BH9U": dhs["b6"] // 100,
            "BH9N": dhs["b6"] % 100,
            "BH9C": dhs["b7"],
        }
    )
    older = sb.read_births(history.older, area="sdist")
    expected, found = (
        sb.mortality_trend([older, newer], ["u5mr", "nmr"], method="direct", years=(2013, 2022))
        for newer in (sb.read_births(dhs, area="sdist"), sb.read_births(mics, area="HH7A"))
    )
    assert (expected.overall["estimate"] > 0).all()
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-10)
    pd.testing.assert_frame_equal(found.overall, expected.overall, rtol=1e-10)
