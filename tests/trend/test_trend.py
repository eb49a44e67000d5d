"""The trend against cases worked by hand, the published life table, the truth and R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb
from sae_bridge.analyses.mortality.births.indicators import INDICATORS
from sae_bridge.analyses.mortality.births.records import january
from sae_bridge.analyses.mortality.trend.direct import DISAGREE
from sae_bridge.analyses.mortality.trend.inputs import PROJECTION, SOME_EXPOSURE, prepare, timeline
from sae_bridge.analyses.mortality.trend.person_time import CUTS, PersonTime, effective_counts
from sae_bridge.analyses.mortality.trend.tables import SHOCK
from sae_bridge.estimators.occasions import Groupings
from sae_bridge.estimators.sample import StackedSample

OUTSIDE = ("covariates", "neighbours", "map_key", "map_names")


def rates(table, indicator="u5mr", column="estimate"):
    return table[table["indicator"] == indicator].pivot(index="area", columns="year", values=column)


def true_reduction(country, first, last):
    rates = [
        np.average(country.truth("u5mr", year=y), weights=country.areas["population"]) for y in (first, last)
    ]
    return np.log(rates[0] / rates[1]) / (last - first)


def person_time(death_from, death_to, age=54):
    """Of one child, born in the middle of July 2010: [deaths or months, year from 2010, band]."""
    values = {
        "birth": january(2010) + 6,
        "interview": january(2010) + 6 + age,
        "death_from": death_from,
        "death_to": death_to,
    }
    first = np.zeros(1, int)
    sample = StackedSample(
        {k: np.array([v]) for k, v in values.items()}, np.ones(1), first, first, first > 0, first
    )
    return PersonTime.of(
        sample, np.arange(2010, 2015), np.array(CUTS, float), np.ones((1, 5), bool)
    ).by_survey[:, 0]


def test_a_living_child_is_followed_through_years_and_ages():
    deaths, months = person_time(np.nan, np.nan)
    assert not deaths.any()
    assert_allclose(months[[0, 1, 4]], [[1, 4.5, 0, 0, 0, 0], [0, 6.5, 5.5, 0, 0, 0], [0, 0, 0, 0, 6.5, 5.5]])


def test_a_death_in_whole_years_is_spread_over_that_year():
    deaths, months = person_time(24, 36)
    # The third year of life has 5.5 months in 2012, and 6.5 in 2013.
    assert_allclose(deaths[2:4, 3], [5.5 / 12, 6.5 / 12])
    assert_allclose(months[2:4, 3], [5.5 - 5.5**2 / 24, 6.5**2 / 24])
    assert deaths.sum() == pytest.approx(1)
    # Interviewed at 28 months, the death lies in four months, of which the last half is not followed.
    assert person_time(24, 36, 28)[0].sum() == pytest.approx(3.5 / 4)
    assert_allclose(person_time(2 / 30, 3 / 30)[:, 0, 0], [1, 0.5])


def test_a_calendar_period_has_the_published_life_tables_rate(shared):
    """DHS.rates::chmort(PeriodEnd = "2010-07") gives 192.03. Six months later, it ends at a new year."""
    frame = sb.read_table(shared / "data/dhs_model/births.dta")
    births = sb.read_births(frame.assign(b3=frame["b3"] + 6, v008=frame["v008"] + 6))
    found = sb.mortality_trend(births, years=(2006, 2010), method="direct").overall
    assert 1000 * found["estimate"].item() == pytest.approx(192.03, abs=0.005)


def test_a_period_that_ends_just_before_the_interviews_lacks_no_deaths():
    """Each month's births die at the quantiles of a constant hazard, so every year has the same true rate.

    Births and interviews are in the middle of their months.
    """
    interview, hazard = int(january(2016)) + 1, 0.004
    birth = np.repeat(np.arange(interview - 96, interview), 500)
    # Each month's quantiles are shifted, so that rounding to whole deaths cancels within a year.
    shift = (5 * birth % 12 + 0.5) / 12
    age = -np.log1p(-(np.tile(np.arange(500), 96) + shift) / 500) / hazard
    dead = birth + age < interview
    frame = pd.DataFrame(
        {"b3": birth, "v008": interview, "b5": 1 - dead, "b7": np.where(dead, age // 1, np.nan)}
    )
    births = sb.read_births(frame.assign(area="a"), area="area", weight=False, cluster=False)
    found = sb.mortality_trend(births, "cmr", years=(2014, 2015), step=1, method="direct").overall
    rates = [
        sb.mortality(births, "cmr", period=12, before=m).table["estimate"].item() for m in (0, 1, 3, 6, 11)
    ]
    assert_allclose(-np.log1p(-np.array([*found["estimate"], *rates])) / (48 * hazard), 1, atol=0.01)


def test_r_repeats_the_steps_that_end_near_the_interviews(live_r):
    births = sb.simulate_country(districts=2, regions=1, births=600, clusters=24).births[-1]
    assert sb.cross_check(
        sb.mortality_trend(births, "imr", years=(2021, 2022), step=1, method="direct")
    ).agrees


def test_a_direct_step_that_runs_past_the_surveys_is_flagged(history):
    found = sb.mortality_trend(history.births, years=(2015, 2024), method="direct").overall
    assert list(SOME_EXPOSURE.on(found["flag"])) == [False, True]


def test_the_smoothed_rates_are_near_the_truth(history, trend):
    found = rates(trend.table).loc[:, :2021]
    truth = pd.DataFrame({year: history.truth("u5mr", year=year) for year in found}).loc[found.index]
    lower, upper = (rates(trend.table, column=name).loc[:, :2021] for name in ("lower", "upper"))
    assert ((lower <= truth) & (truth <= upper)).mean(axis=None) > 0.85
    assert np.log(found / truth).abs().mean(axis=None) < 0.1
    assert (upper / lower).median(axis=None) < 1.6
    change = trend.change(2008, 2020, of="overall").iloc[0]
    assert change["lower"] < true_reduction(history, 2008, 2020) < change["upper"] < change["lower"] + 0.03
    assert change["probability_fell"] > 0.99


def test_indicators_and_places_add_up(history, trend):
    for table in (trend.table, trend.regions, trend.overall):
        assert_allclose(rates(table, "nmr") + rates(table, "pnmr"), rates(table, "imr"), rtol=1e-5)
        assert_allclose((1 - rates(table, "imr")) * (1 - rates(table, "cmr")), 1 - rates(table), atol=2e-4)
        assert table["estimate"].between(table["lower"], table["upper"]).all()
    areas = history.areas.set_index("area")
    deaths, people = rates(trend.table).mul(areas["population"], axis=0), areas["population"]
    assert_allclose(deaths.sum() / people.sum(), rates(trend.overall).iloc[0], rtol=1e-5)
    by_region = deaths.groupby(areas["region"]).sum().div(people.groupby(areas["region"]).sum(), axis=0)
    assert_allclose(by_region, rates(trend.regions), rtol=1e-5)


def test_later_years_are_flagged_projections(history, trend):
    assert PROJECTION.on(trend.table["flag"]).equals(trend.table["year"] > 2022)
    assert set(trend.change(2010, 2024, of="overall")["flag"]) == {PROJECTION}
    assert PROJECTION.on(trend.projection["flag"]).all()
    nation = trend.projection.query("scope == 'overall'").set_index("indicator")
    truth = np.average(history.truth("u5mr", year=2030), weights=history.areas["population"])
    assert nation.loc["u5mr", "lower"] < truth < nation.loc["u5mr", "upper"]
    assert nation.loc["u5mr", "se"] > rates(trend.overall, column="se").iloc[0][2020]
    assert nation["target"].dropna().to_dict() == {"u5mr": 0.025, "nmr": 0.012}
    assert nation["probability_met"].notna().equals(nation["target"].notna())
    met = trend.projection.dropna(subset="target")
    assert (met.loc[met["lower"] > met["target"], "probability_met"] <= 0.025).all()


def test_one_seed_gives_one_result_in_any_order(history):
    first, again, other = (
        sb.mortality_trend(history.births[1:][::order], seed=seed)
        for order, seed in [(1, 1), (-1, 1), (1, 2)]
    )
    pd.testing.assert_frame_equal(first.table, again.table, check_exact=True)
    pd.testing.assert_frame_equal(
        first.change(), pickle.loads(pickle.dumps(again)).change(), check_exact=True
    )
    assert not first.table["lower"].equals(other.table["lower"])
    assert_allclose(first.table["estimate"], other.table["estimate"], rtol=0.01)


def test_benchmarking_removes_the_towns_bias_and_adds_no_noise():
    towns = {"urban_ratio": 0.25, "urban_oversampling": 10}
    births = sb.simulate_country(
        districts=60, regions=1, births=3000, clusters=120, history=10, **towns
    ).births
    direct, plain, nation = (
        sb.mortality_trend(births, years=(2014, 2021), step=1, **options).overall["estimate"]
        for options in ({"method": "direct"}, {"benchmark": "none"}, {})
    )
    assert plain.mean() < 0.93 * direct.mean()
    assert nation.mean() == pytest.approx(direct.mean(), rel=0.03)
    assert np.diff(np.log(nation), 2).std() < 0.3 * np.diff(np.log(direct), 2).std()


def test_an_age_group_without_deaths_keeps_an_honest_upper_limit():
    frame = sb.simulate_country(districts=2, regions=1, births=500, clusters=30, history=10).newer
    births, options = sb.read_births(frame[~(frame["b7"] >= 12)]), {"years": (2012, 2021), "step": 10}
    plain, nation = (sb.mortality_trend(births, "cmr", benchmark=to, **options) for to in ("none", "nation"))
    assert nation.overall["upper"].item() == pytest.approx(plain.overall["upper"].item(), rel=0.3)
    assert any("at all ages together" in note for note in nation.notes)


def test_surveys_of_one_cluster_do_not_disagree_for_want_of_a_variance(history):
    surveys = [sb.read_births(frame.assign(v021=1, v022=1)) for frame in (history.older, history.newer)]
    alone = [sb.read_births(frame, cluster=False, stratum=False) for frame in (history.older, history.newer)]
    found, expected = (sb.mortality_trend(each, method="direct").agreement for each in (surveys, alone))
    assert found["upper"].item() == pytest.approx(expected["upper"].item(), rel=1e-3)


def test_benchmarks_by_region_and_to_outside_rates(history):
    births, years = history.births[1:], (2010, 2019)
    direct = sb.mortality_trend(births, years=years, method="direct", step=10).regions
    regions = sb.mortality_trend(births, years=years, benchmark="region", step=10).regions
    assert_allclose(regions["estimate"], direct["estimate"], rtol=0.04)
    assert_allclose(regions["se"], direct["se"], rtol=0.3)
    given = pd.DataFrame({"rate": [0.2, 0.1], "Year": [2010.5, 2018.5]})
    outside = rates(sb.mortality_trend(births, years=years, benchmark=given).overall).iloc[0]
    assert_allclose(outside[[2010, 2018]], [0.2, 0.1], rtol=1e-4)
    assert outside[2014] == pytest.approx(0.02**0.5, rel=0.08)


def test_outside_rates_far_from_the_surveys_are_refused_unless_they_name_the_indicator():
    births = sb.simulate_country(districts=4, regions=2, births=600, clusters=24).births[1]
    with pytest.raises(sb.InputError, match="column of rates is called 'u5mr'"):
        sb.mortality_trend(births, "u5mr", benchmark={2018: 0.02})
    found = sb.mortality_trend(births, "u5mr", benchmark=pd.DataFrame({"year": [2018], "U5MR": [0.02]}))
    assert rates(found.overall)[2018].item() == pytest.approx(0.02, rel=1e-4)


def test_a_crisis_and_a_regions_shift_are_not_smoothed_away(live_r):
    options = {"districts": 4, "regions": 4, "births": 6000, "clusters": 200, "history": 10}
    country = sb.simulate_country(crisis=2013, crisis_ratio=2, shock=2.5, **options)
    trend = sb.mortality_trend(country.births, years=(2010, 2021))
    truth = pd.DataFrame({year: country.truth("u5mr", year=year) for year in (2012, 2013, 2015, 2019)})
    assert_allclose(rates(trend.table).loc[truth.index, truth.columns], truth, rtol=0.25)
    flagged = trend.table[SHOCK.on(trend.table["flag"])]
    assert (flagged["year"] == 2013).sum() == 4
    assert flagged.query("year > 2015")["area"].tolist() == country.areas.query("shocked")["area"].tolist()
    assert sb.cross_check(trend).agrees


def test_surveys_that_disagree_are_named(history, trend):
    assert not trend.agreement["disagree"].any()
    older, newer = history.older, history.newer
    newer = newer[(newer["b5"] == "yes") | (newer["caseid"] % 2 == 0)]
    with pytest.warns(
        sb.AnalysisWarning, match=r"survey 1 \(2017\) and survey 2 \(2022\) disagree about 2009 to 2017"
    ):
        found = sb.mortality_trend(
            [sb.read_births(older), sb.read_births(newer)], method="direct", years=(2013, 2022)
        )
    assert found.agreement["lower"].item() < 0.52 < found.agreement["upper"].item()
    assert DISAGREE.on(found.overall["flag"]).tolist() == [True, False]


def test_a_direct_change_by_hand(history):
    trend = sb.mortality_trend(history.births, years=(2005, 2019), method="direct")
    first, _, last = trend.overall["estimate"]
    change = trend.change(2006, 2019, of="overall")
    assert change["annual_reduction"].item() == pytest.approx(np.log(first / last) / 10)
    assert change["lower"].item() < true_reduction(history, 2007, 2017) < change["upper"].item()


@pytest.mark.parametrize("frailty", [0, 0.4])
def test_the_clusters_variance_is_found_and_kept_out_of_the_trend(frailty):
    options = {"districts": 30, "births": 6000, "clusters": 400, "history": 15, "urban_ratio": 1}
    inputs = prepare(sb.simulate_country(frailty=frailty, **options).births, None, **dict.fromkeys(OUTSIDE))
    time = timeline(inputs, [INDICATORS["u5mr"]], None, 1).time
    counts, _, (_, on_trend) = effective_counts(time, Groupings(inputs.sample, inputs.geography))
    clusters = [
        survey.records.groupby("area", observed=False)["cluster"].nunique() for survey in inputs.surveys
    ]
    # The mean of k clusters' frailties has a kth of their variance, and a little more if their sizes differ.
    found = np.expm1(counts.variance) * [count[inputs.areas["area"]] for count in clusters]
    assert found.mean() == pytest.approx(1.2 * frailty, rel=0.25, abs=0.03)
    assert on_trend.max() < 1.3
