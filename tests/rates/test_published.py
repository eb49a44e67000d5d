"""The DHS model survey against its own report."""

import pandas as pd
import pytest

import sae_bridge as sb

INDICATORS = ["nmr", "pnmr", "imr", "cmr", "u5mr"]


def test_all_fifteen_rates_and_errors(shared):
    published = pd.read_csv(shared / "reference/dhs_model_published.csv")
    path = shared / "data/dhs_model/births.dta"
    total = sb.mortality(sb.read_births(path), INDICATORS, variance_method="jackknife").table
    by_residence = sb.mortality(
        sb.read_births(path, area="v025"), INDICATORS, period=120, variance_method="jackknife"
    ).table
    ours = pd.concat([total, *(by_residence.query("area == @area") for area in ("urban", "rural"))])
    assert list((ours["estimate"] * 1000).round(3)) == list(published["R"])
    assert list((ours["se_design"] * 1000).round(3)) == list(published["SE"])


def test_a_region_equals_dhs_rates_on_its_renumbered_clusters(shared):
    # DHS.rates 0.9.2: chmort(rows, JK = "Yes", Period = 120) on region 2, with v021 renumbered 1 to 57.
    births = sb.read_births(shared / "data/dhs_model/births.dta", area="v024")
    table = sb.mortality(births, INDICATORS, period=120, variance_method="jackknife").table
    found = (table.loc[table["area"] == table["area"][1], ["estimate", "se_design"]] * 1000).round(2)
    assert list(found["estimate"]) == [46.17, 69.47, 115.64, 68.80, 176.48]
    assert list(found["se_design"]) == [5.71, 5.84, 8.34, 7.29, 10.23]


@pytest.fixture(scope="module")
def model_survey(shared):
    return sb.read_births(shared / "data/dhs_model/births.dta")


def test_ecdf_is_biased_upward_and_says_so(model_survey):
    km, ecdf = (sb.mortality(model_survey, "imr", risk=risk) for risk in ("km", "ecdf"))
    assert km.table["n"].item() == 5968
    assert [round(result.table["estimate"].item() * 1000) for result in (km, ecdf)] == [87, 103]
    left_out = 5968 - ecdf.table["n"].item()
    assert any(f"{left_out:,} living children" in note and "biased upward" in note for note in ecdf.notes)


def test_ecdf_refuses_an_age_that_no_living_child_reached(model_survey):
    with pytest.raises(sb.InputError, match=r"no living child.*60 months"):
        sb.mortality(model_survey, "u5mr", risk="ecdf")


def test_kaplan_meier_names_the_life_table_past_two_years(model_survey):
    assert any("life table" in note for note in sb.mortality(model_survey, "u5mr", risk="km").notes)
    assert not any("life table" in note for note in sb.mortality(model_survey, "imr", risk="km").notes)


def test_a_stratum_with_one_cluster_is_named(model_survey):
    assert any("one cluster (25)" in note for note in sb.mortality(model_survey).notes)
