"""Which records are one area."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb

pytestmark = pytest.mark.filterwarnings("error::sae_bridge.errors.AnalysisWarning")
ROW = np.arange(120)
WOMEN = pd.DataFrame(
    {
        "v005": 1e6,
        "v021": ROW // 5,
        "v024": np.where(ROW < 60, "Benue", "Nasarawa"),
        "v025": np.where(ROW // 5 % 2, "urban", "rural"),
        "district": np.array(["Obi", "Oju", "Keffi", "Obi"])[ROW // 30],
    }
)


def sizes(frame, **options):
    return sb.read_survey(frame, **options).records["area"].value_counts().to_dict()


@pytest.mark.parametrize("region", [None, "v024"])
def test_one_name_in_two_regions_is_two_areas(region):
    expected = {"Obi (Benue)": 30, "Obi (Nasarawa)": 30, "Oju": 30, "Keffi": 30}
    assert sizes(WOMEN, area="district", region=region) == expected


def test_namesakes_can_be_merged_and_residence_is_no_namesake():
    assert sizes(WOMEN, area="district", rename={"Obi (Benue)": "Obi", "Obi (Nasarawa)": "Obi"})["Obi"] == 60
    assert sizes(WOMEN, area="v025") == {"urban": 60, "rural": 60}
    with pytest.raises(sb.InputError, match="must lie in one region"):
        sizes(WOMEN[:91], area="district", region="v024")


def test_case_and_spacing_make_no_second_area_but_an_accent_may():
    frame = pd.DataFrame({"a": ["Dera Bugti", "Dera Bugti", "DERA-BUGTI", "derabugti.", "Son La", "Sơn Là"]})
    with pytest.raises(sb.InputError, match="spelled almost alike"):
        sizes(frame, area="a")
    assert sizes(frame, area="a", rename={"Sơn Là": "Son La"}) == {"Dera Bugti": 4, "Son La": 2}
    assert len(sizes(frame, area="a", rename={"Sơn Là": "Sơn Là"})) == 3


def test_clusters_numbered_within_areas_need_the_areas_as_strata():
    frame = pd.DataFrame({"a": ROW // 12, "ea": 1 + ROW % 3})
    with pytest.raises(sb.InputError, match="as a stratum too"):
        sizes(frame, area="a", cluster="ea")
    assert sb.read_survey(frame, area="a", cluster="ea", stratum="a").records["cluster"].nunique() == 30
