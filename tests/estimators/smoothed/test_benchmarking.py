"""Benchmarks, regional rows, changes and the flag, through the public functions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import sae_bridge as sb
from sae_bridge.estimators.smoothed.estimator import FAR_FROM_DATA


@pytest.fixture(scope="module")
def country():
    return sb.simulate_country(1, districts=40, regions=4, births=6000, clusters=200, new_hotspots=2, shock=2)


def fit(country, method="smoothed", **options):
    sizes = country.areas[["area", "population"]]
    return sb.mortality(country.births, "imr", method=method, areas=country.areas, sizes=sizes, **options)


def added_up(result, country):
    """The nation, and each region."""
    rows = result.table.query("method == 'smoothed'").merge(country.areas[["area", "population"]])
    sums = rows.eval("deaths = estimate * population").groupby("region")[["deaths", "population"]].sum()
    return sums["deaths"].sum() / sums["population"].sum(), sums["deaths"] / sums["population"]


def test_areas_add_up_to_the_nation_and_to_their_regions_rows(country):
    result = fit(country)
    nation, regions = added_up(result, country)
    assert nation == pytest.approx(result.overall["estimate"].iloc[-1], rel=1e-8)
    assert result.regions.set_index("region")["estimate"][regions.index].tolist() == pytest.approx(
        regions.tolist()
    )
    change = result.change.merge(country.areas)
    assert np.average(change["change"], weights=change["population"]) == pytest.approx(
        np.diff(result.overall["estimate"])[0]
    )


def test_a_benchmarked_region_has_its_direct_rate_and_is_as_uncertain(country):
    result = fit(country, ["direct", "smoothed"], benchmark="region")
    direct, smoothed = (rows.set_index("region") for _, rows in result.regions.groupby("method"))
    assert added_up(result, country)[1][direct.index].tolist() == pytest.approx(direct["estimate"].tolist())
    assert (smoothed["se"] > 0.95 * direct["se"]).all()


def test_outside_rates_move_every_area_alike(country):
    plain, moved = fit(country), fit(country, benchmark=0.12)
    assert added_up(moved, country)[0] == pytest.approx(0.12)
    for limit in ("lower", "upper"):
        assert np.ptp(logit(moved.table[limit]) - logit(plain.table[limit])) < 1e-8
    assert moved.change["probability_fell"].tolist() == pytest.approx(
        plain.change["probability_fell"].tolist()
    )
    rates = pd.DataFrame({"region": country.areas["region"].unique()[::-1], "rate": [0.001, 0.05, 0.3, 0.95]})
    assert added_up(fit(country, benchmark=rates), country)[1][rates["region"]].tolist() == pytest.approx(
        rates["rate"].tolist()
    )


def test_the_region_that_worsened_is_seen_to(country):
    regions = fit(country).regions.set_index("region")
    assert regions["change"].idxmax() == country.areas.query("shocked")["region"].iloc[0]
    assert regions["change_lower"].max() > 0


def test_the_flag_marks_estimates_outside_the_direct_interval(country):
    table = fit(country, ["direct", "smoothed"], benchmark=0.05, level=0.9).table
    direct, smoothed = (rows.reset_index() for _, rows in table.groupby("method"))
    outside = (smoothed["estimate"] < direct["lower"]) | (smoothed["estimate"] > direct["upper"])
    assert 0 < outside.sum() < len(outside)
    assert FAR_FROM_DATA.on(smoothed["flag"]).tolist() == outside.tolist()


def test_a_region_with_no_death_is_left_to_the_model_with_a_note():
    births = pd.DataFrame({"area": np.arange(1200) % 12, "time": 20, "event": 0}).eval("region = area // 4")
    births.loc[(births["region"] > 0) & (births.index < 84), ["time", "event"]] = 3, 1
    survey = sb.read_births(births, area="area", region="region", time="time", event="event")
    result = sb.mortality(survey, "imr", method="smoothed", benchmark="region")
    none, *others = result.regions["estimate"]
    assert 0 < none < 0.03
    assert others == pytest.approx([0.07, 0.07])
    assert any("In 1 region" in note for note in result.notes)


@pytest.mark.parametrize("outcome", ["y", "y > 45"])
def test_a_census_is_given_back_and_is_not_far_from_itself(outcome):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"area": (area := rng.integers(12, size=300)), "y": rng.normal(50 + 3 * area, 10)})
    table = sb.estimate(
        sb.read_survey(people, area="area", weight=None), outcome, method="smoothed", population=300
    ).table
    truth = people.eval(outcome).groupby(people["area"]).mean()
    assert table["estimate"].tolist() == pytest.approx(truth.tolist(), rel=1e-5)
    assert not FAR_FROM_DATA.on(table["flag"]).any()


@pytest.mark.parametrize("sign", [1, -1])
def test_ratios_add_up_by_their_denominators_when_sizes_are_given(sign):
    area = np.arange(1200) % 6
    x, truth = sign * np.where(area % 2, 10, 1), np.where(area % 2, 0.2, 0.8)
    y = x * (truth + np.random.default_rng(0).normal(0, 0.02, 1200))
    people = pd.DataFrame({"area": area, "region": area // 2, "x": x, "y": y})
    survey = sb.read_survey(people, area="area", region="region", weight=None)
    sizes = pd.DataFrame({"area": range(6), "size": 1000})
    result = sb.estimate(survey, "y", per="x", method="smoothed", sizes=sizes)
    assert result.table["estimate"].tolist() == pytest.approx(truth[:6], abs=0.01)
    assert result.regions["estimate"].tolist() == pytest.approx([(0.8 + 10 * 0.2) / 11] * 3, abs=0.01)


@pytest.mark.parametrize("reached", [(12, 16), (16, 12)])
def test_a_region_that_one_survey_missed_does_not_move_the_others(reached):
    def survey(areas):
        area, place = np.divmod(np.arange(400 * areas), 400)
        people = pd.DataFrame({"area": area, "region": area // 4, "y": place < np.where(area < 12, 40, 200)})
        return sb.read_survey(people, area="area", region="region", weight=None)

    areas = pd.DataFrame({"area": range(16), "region": np.arange(16) // 4, "size": 1000})
    result = sb.estimate(
        list(map(survey, reached)),
        "y",
        method="smoothed",
        areas=areas[["area", "region"]],
        sizes=areas[["area", "size"]],
    )
    assert result.regions["estimate"][:3].tolist() == pytest.approx([0.1] * 3, abs=0.005)
    assert result.regions["change"][:3].tolist() == pytest.approx([0] * 3, abs=0.005)
    assert any("left out of the average" in note for note in result.notes)


def test_areas_of_all_or_none_add_up_to_the_whole():
    area = np.repeat(np.arange(20), 500)
    weight = np.random.default_rng(0).uniform(0.5, 2, len(area))
    records = pd.DataFrame({"area": area, "region": area // 5, "y": (area > 9) * 1, "w": weight})
    survey = sb.read_survey(records, area="area", region="region", weight="w")
    found = sb.estimate(survey, "y", method="smoothed").table["estimate"]
    assert np.average(found, weights=np.bincount(area, weight)) == pytest.approx(
        weight @ records["y"] / weight.sum()
    )
    assert found.to_numpy() == pytest.approx(np.repeat([0, 1], 10), abs=0.01)


def test_the_spread_between_areas_is_no_error_of_the_benchmark():
    """Areas that lie so far apart borrow nothing, so each has the standard error of its own mean."""
    area = np.repeat(np.arange(5), 400)
    records = pd.DataFrame({"area": area, "y": 3 * area + np.random.default_rng(0).normal(size=len(area))})
    found = sb.estimate(sb.read_survey(records, area="area"), "y", method="smoothed").table
    assert found["se"].to_numpy() == pytest.approx(records.groupby("area")["y"].sem().to_numpy(), rel=0.02)


def test_a_regions_error_allows_for_its_areas_shares_of_the_sample():
    """The areas lie far apart and are no strata, so most of a region's error is in their shares."""
    rng = np.random.default_rng(3)
    area = rng.integers(0, 8, 2400)
    frame = {"area": area, "region": area % 2, "y": 3 * area + rng.normal(size=len(area))}
    result = sb.estimate(sb.read_survey(frame, area="area", region="region"), "y", method="smoothed")
    # Four areas 6 apart have a variance of 45, and the records add 1.
    assert result.regions["se"].tolist() == pytest.approx([(46 / 1200) ** 0.5] * 2, rel=0.1)
    assert result.table["se"].tolist() == pytest.approx([300**-0.5] * 8, rel=0.15)
