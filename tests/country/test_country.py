import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.sparse.csgraph import connected_components

import sae_bridge as sb
from sae_bridge.areas.neighbours import neighbour_matrix


@pytest.fixture(scope="module")
def country():
    return sb.simulate_country()


def test_the_default_is_a_sparse_survey_of_140_districts(country):
    assert country.areas["area"].nunique() == 140
    assert country.areas["region"].nunique() == 8
    for survey in (country.older, country.newer):
        assert (survey["v008"] - survey["b3"] < 60).sum() == pytest.approx(5000, rel=0.04)
        assert (survey["v008"] - survey["b3"]).max() >= 120
        assert 550 < survey["v021"].nunique() <= 560  # a cluster may have no birth
        assert {0, 1} < set(survey.groupby("sdist", observed=False)["v021"].nunique())
        assert survey.groupby("v022", observed=False)["v021"].nunique().min() >= 2
        assert survey["v005"].std() > 0.2 * survey["v005"].mean()


def test_ages_at_death_are_reported_as_dhs_does(country):
    survey = country.newer
    dead = survey[survey["b5"] == "no"]
    assert survey["b7"].notna().equals(survey["b5"] == "no")
    assert (dead["b7"] <= dead["v008"] - dead["b3"]).all()
    unit, number = divmod(dead["b6"], 100)
    assert np.array_equal(dead["b7"], np.select([unit == 1, unit == 2], [0, number], 12 * number))
    assert np.array_equal(unit == 3, dead["b7"] >= 24)
    assert np.array_equal(survey["preterm"] == 1, survey["b20"] < 9)


@pytest.mark.parametrize("frailty", [0, 1])
def test_the_true_rates_are_those_of_the_children(frailty):
    options = {"frailty": frailty, "fall": 0.3, "change_spread": 0.2}
    country = sb.simulate_country(districts=3, regions=1, births=200_000, clusters=100_000, **options)
    for occasion in ("older", "newer"):
        survey = getattr(country, occasion).query("v008 - b3 > 61")
        for indicator, start, end in [("nmr", 0, 1), ("pnmr", 1, 12), ("cmr", 12, 60), ("u5mr", 0, 60)]:
            at_risk = survey[~(survey["b7"] < start)] if indicator == "cmr" else survey
            died = at_risk["b7"].between(start, end, inclusive="left")
            sums = pd.DataFrame({"died": died * at_risk["v005"], "all": at_risk["v005"], "n": 1})
            sums = sums.groupby(at_risk["sdist"], observed=True).sum()
            truth = country.truth(indicator, occasion).to_numpy()
            # Weights and clusters multiply the binomial variance by under 1.5.
            assert (abs(sums["died"] / sums["all"] - truth) < 4 * np.sqrt(1.5 * truth / sums["n"])).all()
    shares = survey.groupby("sdist", observed=True)["preterm"].mean()
    assert shares.to_numpy() == pytest.approx(country.auxiliary_means.to_numpy(), abs=0.006)
    assert country.truth(12).equals(country.truth("imr"))


def test_no_spread_means_one_rate():
    truth = sb.simulate_country(region_spread=0, district_spread=0).truth()
    assert truth.to_numpy() == pytest.approx(0.06, abs=0.001)


def test_the_options_shape_the_district_effects():
    country = sb.simulate_country(districts=1500, region_spread=0, covariate_strength=0.7, fall=0.2)
    effect = np.log(country.truth().to_numpy())
    predictor = country.areas.eval("literacy / 0.12 + facility_births / 0.11")
    assert effect.std() == pytest.approx(0.25, abs=0.025)
    assert np.corrcoef(effect, predictor)[0, 1] == pytest.approx(-np.sqrt(0.7), abs=0.03)
    assert (country.truth() / country.truth(occasion="older")).mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(("spatial", "low", "high"), [(0, -0.1, 0.1), (0.9, 0.45, 0.85)])
def test_spatial_makes_neighbours_alike(spatial, low, high):
    country = sb.simulate_country(districts=400, region_spread=0, spatial=spatial)
    one, other = (country.truth()[list(names)] for names in zip(*country.neighbours, strict=True))
    assert low < np.corrcoef(one, other)[0, 1] < high


@pytest.mark.parametrize("revisited", [False, True])
def test_revisited_clusters_are_the_same_places(revisited):
    country = sb.simulate_country(revisited=revisited)
    older, newer = (s.groupby("v021")[["sdist", "v005"]].first() for s in (country.older, country.newer))
    older, newer = older.align(newer, join="inner")
    assert older.equals(newer) == revisited


def test_a_seed_fixes_the_country_whatever_the_sample(country):
    assert sb.simulate_country(1).newer.equals(country.newer)
    assert sb.simulate_country(1, births=800, clusters=50).true_rates.equals(country.true_rates)
    assert not sb.simulate_country(2).truth().equals(country.truth())


def test_its_call_repeats_it():
    country = sb.simulate_country(3, districts=20, fall=0.1, revisited=True)
    assert sb.simulate_country(**country.call.options).older.equals(country.older)


def test_new_surveys_keep_the_truth(country):
    before = len(country.births[0])
    again = country.resurvey(np.random.default_rng(0).spawn(2), (1000, 3000), (40, 80))
    assert again.true_rates.equals(country.true_rates)
    assert [len(births) for births in again.births] == pytest.approx([2000, 6000], rel=0.06)
    assert [survey["v021"].max() for survey in (again.older, again.newer)] == [40, 80]
    assert len(country.births[0]) == before


@pytest.mark.parametrize(("districts", "regions"), [(2, 1), (2, 2), (9, 9), (30, 3), (140, 8), (700, 36)])
@pytest.mark.parametrize("seed", [1, 2])
def test_the_map_is_valid_and_agrees_with_the_neighbours(seed, districts, regions):
    country = sb.simulate_country(seed, districts=districts, regions=regions)
    polygons, names = country.map.geometry.to_numpy(), country.areas["area"].to_numpy()
    assert shapely.is_valid(polygons).all()
    assert shapely.coverage_is_valid(polygons)
    touching = shapely.STRtree(polygons).query(polygons, predicate="touches")
    assert set(zip(*names[touching], strict=True)) == set(country.neighbours)
    links = neighbour_matrix(country.neighbours, list(names))
    assert connected_components(links)[0] == 1
    members = country.areas.groupby("region").indices.values()
    assert [connected_components(links[own][:, own])[0] for own in members] == [1] * regions


def test_the_files_read_back_as_the_same_births(country, tmp_path):
    paths = country.save(tmp_path / "new")
    for name, births in zip(("older", "newer"), country.births, strict=True):
        read = sb.read_births(paths[name], area="sdist", region="v024", auxiliary="preterm")
        pd.testing.assert_frame_equal(read.records, births.records)
    assert sb.read_table(paths["areas"])["area"].tolist() == country.map["area"].tolist()
    assert len(sb.read_boundaries(paths["map"])) == 140
    again = country.save(tmp_path / "again")
    assert all(paths[name].read_bytes() == again[name].read_bytes() for name in paths)
    with pytest.raises(sb.InputError, match="folder"):
        country.save(paths["areas"])


def test_it_cannot_be_changed_and_pickles(country):
    del country.newer["b3"]
    country.map.drop(columns="area", inplace=True)
    copy = pickle.loads(pickle.dumps(country))
    assert "b3" in copy.newer
    assert "area" in copy.map


@pytest.mark.parametrize(
    "options",
    [
        {"seed": -1},
        {"districts": 2.5},
        {"regions": 141},
        {"clusters": 3},
        {"births": 10**12},
        {"revisited": "no"},
        {"imr": 62},
        {"fall": "20%"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(sb.InputError, match=f"^{next(iter(options))}="):
        sb.simulate_country(**options)


@pytest.mark.parametrize("arguments", [("imrr",), (-1,), ("imr", 2)])
def test_an_unknown_truth_is_refused(country, arguments):
    with pytest.raises(sb.InputError):
        country.truth(*arguments)


def test_the_children_of_a_history_die_at_each_years_true_rate():
    options = {"history": 12, "surveys": 3, "fall": 0.25, "crisis": 2008, "crisis_ratio": 2, "stall": 2014}
    country = sb.simulate_country(districts=2, regions=1, births=60_000, clusters=30_000, **options)
    assert [1900 + (survey["v008"].min() - 1) // 12 for survey in country.surveys] == [2012, 2017, 2022]
    children = pd.concat(country.surveys).query("v008 - b3 > 13")
    year, month = divmod(children["b3"] - 1, 12)
    # Those born in January spend nearly all their infancy in one calendar year.
    for indicator, age, born in [("nmr", 1, month < 11), ("imr", 12, month == 0)]:
        died = (children["b7"] < age)[born].groupby(
            [1900 + year[born], children["sdist"][born]], observed=True
        )
        found = died.agg(["mean", "size"])
        truth = np.array([country.truth(indicator, year=y)[area] for y, area in found.index])
        assert np.mean((found["mean"] - truth) ** 2 * found["size"] / truth) < 1.6
    nmr = {year: country.truth("nmr", year=year).iloc[0] for year in (2007, 2008, 2009, 2014, 2025)}
    assert nmr[2008] / np.sqrt(nmr[2007] * nmr[2009]) == pytest.approx(2, rel=0.06)
    assert nmr[2014] / nmr[2009] == pytest.approx(0.75, rel=0.02)
    assert nmr[2014] == nmr[2025] == pytest.approx(country.truth("nmr").iloc[0])


def test_shocks_and_hotspots_multiply_the_hazard_where_and_when_they_say(country):
    changed = sb.simulate_country(shock=2, hotspots=3, new_hotspots=4)
    areas = changed.areas
    assert areas["hotspot"].value_counts().to_dict() == {"no": 133, "new": 4, "old": 3}
    assert areas.groupby("region")["shocked"].mean().sort_values().tolist() == [0] * 7 + [1]
    older = np.where(areas["hotspot"] == "old", 3, 1)
    newer = np.where(areas["hotspot"] == "no", 1, 3) * np.where(areas["shocked"], 2, 1)
    for occasion, ratio in [("older", older), ("newer", newer)]:
        found = changed.truth(1e-9, occasion) / country.truth(1e-9, occasion)
        assert found.to_numpy() == pytest.approx(ratio, rel=0.01)


def test_towns_are_oversampled_and_have_their_own_hazard():
    country = sb.simulate_country(births=50_000, clusters=10_000, urban_ratio=0.5, urban_oversampling=4)
    survey = country.newer.query("v008 - b3 > 1").assign(died=lambda rows: rows["b7"] == 0)
    means = survey.groupby("v025", observed=True)[["v005", "died"]].mean()
    assert (means.loc["urban"] / means.loc["rural"]).tolist() == pytest.approx([0.25, 0.5], rel=0.15)
    nation = np.average(country.truth("nmr"), weights=country.areas["population"])
    assert np.average(survey["died"], weights=survey["v005"]) == pytest.approx(nation, rel=0.08)


@pytest.mark.parametrize("options", [{"surveys": 3}, {"crisis": 1950, "history": 10}, {"hotspots": 141}])
def test_options_that_do_not_fit_together_are_named(options):
    with pytest.raises(sb.InputError, match=f"^{next(iter(options))}="):
        sb.simulate_country(**options)
