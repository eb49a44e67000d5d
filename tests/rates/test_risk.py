"""Tiny cases of each risk, worked by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sae_bridge as sb


def rate(births, *arguments, **options):
    return sb.mortality(births, *arguments, **options).table["estimate"].to_list()


def test_life_table_cohorts(dated):
    # Band [0, 1). Months ago 61: half. 30: whole. 1: half the exposure, the whole death. 0 and 62: nothing.
    births = dated((30, None), (61, 0), (1, 0), (0, 0), (62, 0), (30, None), (1, None), (61, None))
    table = sb.mortality(births, "nmr").table
    assert table["estimate"].item() == pytest.approx((0.5 + 1) / (2 + 4 * 0.5))
    assert (table["n"].item(), table["deaths"].item()) == (6, 2)


def test_a_short_period_that_ends_at_the_interview_is_not_weighted_as_a_reports_is(dated):
    """The child born last month has half the exposure. Its death counts as a half, or in a report as 1."""
    births = dated((1, 0), (5, None))
    short, report = (sb.mortality(births, "nmr", period=months) for months in (59, 60))
    assert [found.table["estimate"].item() for found in (short, report)] == pytest.approx(
        [0.5 / 1.5, 1 / 1.5]
    )
    assert [any("DHS.rates" in note for note in found.notes) for found in (short, report)] == [True, False]


def test_a_child_born_before_the_period_dies_in_it(dated):
    # In [24, 36) all three have full exposure, and one dies.
    assert rate(dated((70, 24), (65, None), (40, None)), "u5mr") == pytest.approx([1 / 3])


def test_a_file_of_recent_births_alone_is_noted(dated):
    for oldest, noted in ((59, True), (60, True), (62, False)):
        notes = sb.mortality(dated((oldest, None), (30, 0)), "imr").notes
        assert any("full birth history" in note for note in notes) == noted


def test_an_age_inside_a_band_takes_a_constant_hazard(dated):
    result = sb.mortality(dated((40, 15), (40, None), (40, None), (40, None)), 18)
    assert result.table["estimate"].item() == pytest.approx(1 - 0.75**0.5)
    assert any("constant hazard" in note for note in result.notes)


def test_a_band_probability_is_at_most_one(dated):
    assert rate(dated((1, 0)), "nmr") == [1]


def test_ages_past_five_years_take_yearly_bands(dated):
    assert rate(dated((100, 72), (100, None), (30, None)), 84) == pytest.approx([0.5])


def test_a_band_without_exposure_leaves_the_rate_missing(dated):
    births = dated((5, None), (8, 0), (70, None), (40, None), area=["young", "young", "all", "all"])
    row = sb.mortality(births, "u5mr").table.set_index("area").loc["young"]
    assert np.isnan(row[["estimate", "se", "lower", "upper", "se_design"]].astype(float)).all()
    assert "no exposure" in row["flag"]


def test_kaplan_meier_with_ties_and_greenwoods_variance(cohort):
    # At 0, one of 6 dies. At 3, one of 5, the child censored at 3 among them. The death at 12 is too late.
    births = cohort(time=[12, 3, 0, 20, 3, 7], event=[1, 0, 1, 0, 1, 0])
    table = sb.mortality(births, ["imr", "pnmr", "cmr"]).table
    assert table["estimate"].to_list() == pytest.approx([1 / 3, 1 / 3 - 1 / 6, 1 / 2])
    assert table["se_design"][0] == pytest.approx(2 / 3 * np.sqrt(1 / 30 + 1 / 20))


def test_kaplan_meier_flags_a_curve_carried_forward(cohort):
    table = sb.mortality(cohort(time=[0, 3, 5], event=[1, 0, 0]), "imr").table
    assert table["estimate"].item() == pytest.approx(1 / 3)
    assert "no child followed to 12 months" in table["flag"].item()


def test_ecdf_leaves_out_the_young_and_has_the_binomial_variance(cohort):
    births = cohort(time=[12, 3, 0, 20, 3, 12, 11], event=[1, 0, 1, 0, 1, 0, 0])
    row = sb.mortality(births, "imr", risk="ecdf").table.iloc[0]
    assert (row["estimate"], row["se_design"] ** 2) == pytest.approx((0.4, 0.4 * 0.6 / 5))


@pytest.mark.parametrize(("population", "sizes"), [(60, (40, 20)), ({"b": 5, "a": 9}, (9, 5))])
def test_finite_population_correction(cohort, population, sizes):
    births = cohort(area=list("aaaabb"), time=[0, 20, 20, 20, 0, 20], event=[1, 0, 0, 0, 1, 0])
    table = sb.mortality(births, "imr", risk="ecdf", population=population).table
    a, b = sizes
    expected = [3 / 16 / 4 * (a - 4) / (a - 1), 1 / 4 / 2 * (b - 2) / (b - 1)]
    assert (table["se_design"] ** 2).to_list() == pytest.approx(expected)


def test_wilsons_interval_in_a_simple_random_sample(cohort):
    # Newcombe's textbook cases: 0 of 20, and 15 of 148.
    dead = np.r_[np.zeros(20), np.ones(15), np.zeros(133)]
    table = sb.mortality(cohort(area=["a"] * 20 + ["b"] * 148, time=20 - 20 * dead, event=dead), "imr").table
    assert table[["lower", "upper"]].round(4).to_numpy().tolist() == [[0, 0.1611], [0.0624, 0.1605]]


@pytest.mark.parametrize("risk", ["life-table", "km", "ecdf"])
@pytest.mark.parametrize("indicator", ["imr", "pnmr", "cmr"])
@pytest.mark.parametrize("post", [{}, {"post_strata": "b4", "post_totals": {"male": 700, "female": 300}}])
def test_the_jackknife_equals_dropping_each_cluster(country, risk, indicator, post, monkeypatch):
    monkeypatch.setattr("sae_bridge.survey.design._JACKKNIFE_BLOCK", 40)
    frame = country.newer[country.newer["v021"].isin(country.newer["v021"].unique()[:6])]

    def table(rows, **options):
        births = sb.read_births(rows, keep=["b4"])
        return sb.mortality(births, indicator, risk=risk, period=120, **post, **options).table.iloc[0]

    whole = table(frame, variance_method="jackknife")
    replicates = np.array([table(frame[frame["v021"] != c])["estimate"] for c in frame["v021"].unique()])
    assert whole["se_design"] ** 2 == pytest.approx(5 / 6 * np.sum((replicates - whole["estimate"]) ** 2))


children = st.lists(
    st.tuples(
        st.sampled_from("abc"), st.floats(0, 70), st.booleans(), st.floats(0.01, 100), st.integers(1, 6)
    ),
    min_size=1,
    max_size=40,
)


@given(children, st.sampled_from(["taylor", "jackknife"]))
def test_the_direct_curve_rises_and_lies_within_its_limits(cohort, rows, variance_method):
    births = cohort(pd.DataFrame(rows, columns=["area", "time", "event", "weight", "cluster"]))
    table = sb.mortality_curve(births, [0.5, 1, 7, 12, 60], variance_method=variance_method).table
    assert (table.groupby("area")["estimate"].diff().dropna() >= -1e-12).all()
    assert table.eval("0 <= lower <= estimate <= upper <= 1 and se > 0 and lower < upper").all()


def test_the_life_table_curve_rises_through_the_named_rates(country):
    curve = sb.mortality_curve(country.births[1], range(1, 61)).table
    assert (curve.groupby("area")["estimate"].diff().dropna() >= -1e-12).all()
    assert not curve["flag"].str.contains("falls").any()
    np.testing.assert_allclose(curve.query("age == 12")["estimate"], rate(country.births[1], "imr"))
