"""Clusters placed on a map. On the equator, 0.01 degrees is 1.11 km."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import sae_bridge as sb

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
BIRTHS["v021"] = 7 - BIRTHS["v001"]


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
    with pytest.warns(sb.AnalysisWarning, match=r"overlap at 1 cluster \(1\)"):
        births = sb.read_births(
            BIRTHS.head(2), coordinates=GPS, boundaries=pd.concat([MAP, town]), area="name"
        )
    assert list(births.records["area"]) == ["Town", "West"]
