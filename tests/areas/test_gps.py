"""Clusters placed on a map. On the equator, 0.01 degrees is 1.11 km."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import sae_bridge as sb
from sae_bridge.areas.boundaries import match_map

MAP = geopandas.GeoDataFrame(
    {"name": ["West", "East"]}, geometry=[shapely.box(30, -1, 31, 1), shapely.box(31, -1, 32, 1)], crs=4326
)
# Deep inside; urban and rural 3.3 km from the border; no position; 4.5 km and 55 km outside the map.
GPS = pd.DataFrame(
    {
        "DHSCLUST": [1.0, 2, 3, 4, 5, 6],
        "LONGNUM": [30.5, 30.97, 31.03, 0, 32.04, 32.5],
        "LATNUM": 0.0,
        "URBAN_RURA": list("RURRRR"),
    }
)
BIRTHS = pd.DataFrame({"b3": 1300, "v008": 1400, "b5": 1, "b7": np.nan, "v001": range(1, 7), "x": range(6)})
BIRTHS = BIRTHS.assign(v021=7 - BIRTHS["v001"], v005=1_000_000)


@pytest.mark.parametrize("in_files", [False, True])
def test_clusters_are_placed_and_doubts_counted(tmp_path, in_files):
    gps, boundaries = GPS, MAP
    if in_files:
        gps, boundaries = tmp_path / "gps.shp", tmp_path / "map.gpkg"
        points = geopandas.points_from_xy(GPS["LONGNUM"], GPS["LATNUM"], crs=4326)
        geopandas.GeoDataFrame(GPS[["DHSCLUST", "URBAN_RURA"]], geometry=points).to_file(gps)
        MAP.to_crs(32636).to_file(boundaries)
    births = sb.read_births(BIRTHS, coordinates=gps, boundaries=boundaries, area="NAME", keep=["x"])
    assert list(births.records["area"]) == ["West", "West", "East", "East"]
    assert (
        births.covariates["x"].tolist() == [0, 1, 2, 4] and len(births.records["cluster"].cat.categories) == 4
    )
    notes = "\n".join(births.notes)
    assert "km) went to the nearest area: 5." in notes
    assert "with no position left out: 4." in notes and "10 km outside the map left out: 6." in notes
    assert "1 of 4 clusters could have been moved" in notes and notes.endswith("rural): 3.")


def test_an_area_with_no_cluster_is_named_and_can_keep_its_row():
    births = sb.read_births(BIRTHS.head(2), coordinates=GPS, boundaries=MAP, area="name")
    assert "No cluster lies in 1 area of the map: East." in " ".join(births.notes)
    table = sb.mortality(births, "imr", risk="km", period=None, areas=MAP).table
    assert table.set_index("area")["n"].to_dict() == {"West": 2, "East": 0}


def test_an_area_goes_to_the_region_of_most_births():
    frame = pd.concat([BIRTHS, BIRTHS.head(1)]).assign(v024=list("abbbbba"))
    births = sb.read_births(frame, coordinates=GPS, boundaries=MAP, area="name", region="v024")
    assert list(births.records["region"]) == list("aabba") and "West (a and b)" in births.notes[-1]


@pytest.mark.parametrize(
    ("gps", "message"),
    [
        (GPS.assign(LONGNUM=GPS["LATNUM"], LATNUM=GPS["LONGNUM"]), "not swapped"),
        (GPS.assign(DHSCLUST=GPS["DHSCLUST"] + 100), "this survey's GPS file"),
        (GPS.assign(DHSCLUST=[1, 1, 3, 4, 5, 6]), "Cluster 1 has several positions"),
        (GPS.assign(LONGNUM=500_000), "not in degrees"),
        (GPS.drop(columns="LATNUM"), "needs a cluster number"),
        (MAP.assign(DHSCLUST=[1, 2]), "not points"),
    ],
)
def test_bad_coordinates(gps, message):
    with pytest.raises(sb.InputError, match=message):
        sb.read_births(BIRTHS, coordinates=gps, boundaries=MAP, area="name")


def test_a_town_drawn_on_top_of_its_district_gets_its_clusters():
    town = geopandas.GeoDataFrame({"name": ["Town"]}, geometry=[shapely.box(30.4, -0.1, 30.6, 0.1)], crs=4326)
    births = sb.read_births(BIRTHS.head(2), coordinates=GPS, boundaries=pd.concat([MAP, town]), area="name")
    assert list(births.records["area"]) == ["Town", "West"]
    assert "overlap at 1 cluster (1)" in " ".join(births.notes)


CLUSTER = np.arange(40)
POINTS = pd.DataFrame(
    {
        "DHSCC": "ZZ",
        "DHSYEAR": 2018.0,
        "DHSCLUST": CLUSTER + 1,
        "DHSREGCO": CLUSTER // 20 + 1,
        "URBAN_RURA": np.where(CLUSTER % 3, "R", "U"),
        "LONGNUM": 30.5 + CLUSTER // 10,
        "LATNUM": 0.5,
    }
)
WOMEN = pd.DataFrame(
    {
        "v000": "ZZ7",
        "v001": CLUSTER + 1,
        "v005": 1_000_000,
        "v007": 2017 + CLUSTER % 2,
        "v024": np.where(CLUSTER < 20, "West", "East"),
        "v025": np.where(CLUSTER % 3, 2, 1),
        "y": CLUSTER // 10,
    }
)


def row_of(names, **columns):
    boxes = [shapely.box(30 + k, 0, 31 + k, 1) for k in range(len(names))]
    return geopandas.GeoDataFrame({"name": list(names), **columns}, geometry=boxes, crs=4326)


def placed(women=WOMEN, points=POINTS, shapes=None, **options):
    shapes = row_of("ABCD") if shapes is None else shapes
    return sb.read_survey(women, coordinates=points, boundaries=shapes, area="name", **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"DHSYEAR": 2013}, "of 2013, and the interviews were in 2017 to 2018"),
        ({"DHSYEAR": 2025}, "of 2025"),
        ({"DHSCC": "KE"}, "its country is KE"),
        ({"URBAN_RURA": np.roll(POINTS["URBAN_RURA"], 1)}, "urban in one file and rural in the other"),
        ({"DHSREGCO": np.roll(POINTS["DHSREGCO"], 5)}, "10 of 40 clusters lie in other regions"),
    ],
)
def test_another_surveys_points_are_refused(change, message):
    births = WOMEN.assign(b3=1400, v008=1416, b5=1, b7=np.nan)
    for read in (sb.read_survey, sb.read_births):
        with pytest.raises(sb.InputError, match=message):
            read(births, coordinates=POINTS.assign(**change), boundaries=row_of("ABCD"), area="name")
    assert len(placed(points=POINTS.drop(columns=list(change)))) == 40


@pytest.mark.parametrize(
    ("country", "own", "gregorian"),
    [("ET", 2003, 2010), ("ET", 2008, 2016), ("NP", 2073, 2016), ("AF", 1394, 2015), ("ZZ", 98, 1999)],
)
def test_years_of_other_calendars_agree(country, own, gregorian):
    women, points = WOMEN.assign(v000=f"{country}6", v007=own), POINTS.assign(DHSCC=country)
    assert len(placed(women, points.assign(DHSYEAR=gregorian))) == 40
    with pytest.raises(sb.InputError, match=f"of {gregorian + 5}"):
        placed(women, points.assign(DHSYEAR=gregorian + 5))


def test_finer_regions_and_a_reclassified_cluster_agree():
    points = POINTS.assign(DHSREGCO=9 - CLUSTER // 5, URBAN_RURA=["R", *POINTS["URBAN_RURA"][1:]])
    assert len(placed(points=points)) == 40


@pytest.mark.parametrize(
    ("shapes", "options", "means"),
    [
        (row_of("OBCO"), {}, {"O (polygon 1)": 0, "O (polygon 4)": 3}),
        (row_of("AOOD"), {"region": "v024"}, {"O (polygon 2)": 1, "O (polygon 3)": 2}),
        (row_of("AOOD", state=list("wwee")), {}, {"O (w)": 1, "O (e)": 2}),
        (row_of("AOOD"), {}, {"O": 1.5}),
        (row_of("OOCD"), {"region": "v024"}, {"O": 0.5}),
    ],
)
def test_namesakes_in_different_regions_are_two_areas_and_find_their_polygons(shapes, options, means):
    survey = placed(shapes=shapes, **options)
    table = sb.estimate(survey, "y", areas=shapes if len(means) > 1 else None).table.set_index("area")
    assert table["estimate"].filter(like="O").to_dict() == means
    drawn = match_map(table.index, shapes).polygons.set_index("area")
    assert {area: drawn.geometry[area].centroid.x - 30.5 for area in means} == means
