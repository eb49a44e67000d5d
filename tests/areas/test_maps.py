"""Layers, faults in drawing, codes with leading zeros, and matrices without names."""

import json
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

import sae_bridge as sb
from sae_bridge.areas.boundaries import match_map
from sae_bridge.areas.gps import place_births
from sae_bridge.areas.matrices import NamedMatrix, by_name
from sae_bridge.areas.neighbours import neighbour_matrix
from sae_bridge.notes import collecting

CHAIN = np.array([[0, 1, 0], [1, 0, 2], [0, 2, 0]])


def squares(lefts, side=1, crs=4326, **columns):
    return geopandas.GeoDataFrame(
        columns, geometry=[shapely.box(x, 0, x + side, side) for x in lefts], crs=crs
    )


@pytest.mark.parametrize("origin", [0, 300_000, 9_000_000])
def test_a_hairline_is_a_link_and_a_river_is_not(origin):
    areas = squares(origin + np.array([0, 5_000.0005, 10_020]), 5_000, 32636, name=list("ABC"))
    with collecting() as notes:
        matrix = neighbour_matrix(areas, "ABC")
    assert matrix.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert any("hairline" in note and "A and B" in note for note in notes)


def test_codes_match_without_leading_zeros():
    found = match_map([1001, 1003, 10001], squares(range(3), fips=["10001", "01003", "01001"]))
    assert list(found.polygons["area"]) == ["10001", "1003", "1001"] and "leading zeros" in found.notes[-1]
    assert match_map([7, 8], squares(range(2), code=["08", "07"])).names.pairs == {"7": "07", "8": "08"}
    with pytest.raises(sb.InputError, match="Name the right one with map_key"):
        match_map([1, 2], squares(range(2), row=[1, 2], code=["02", "01"]))


def test_polygons_are_the_map_and_points_are_the_clusters(tmp_path):
    path, spots = tmp_path / "all.gpkg", geopandas.points_from_xy([1.5, 0.5], [0.5, 0.5], crs=4326)
    geopandas.GeoDataFrame({"name": ["B", "A"]}, geometry=spots).to_file(path, layer="capitals")
    squares(range(2), name=["A", "B"]).to_file(path, layer="districts")
    geopandas.GeoDataFrame({"DHSCLUST": [1, 2]}, geometry=spots).to_file(path, layer="clusters")
    found = sb.read_boundaries(path)
    assert list(found["name"]) == ["A", "B"] and "capitals" in found.attrs["notes"][0]
    assert list(place_births(pd.Categorical(["1", "2"]), "v001", path, path, "name")) == ["B", "A"]


def test_an_unclosed_ring_is_closed(tmp_path):
    ring = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 1], [0, 1]]]}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": ring}))
    assert sb.read_boundaries(tmp_path / "a.geojson").geometry[0].equals(shapely.box(0, 0, 2, 1))


def test_an_undefined_projection_is_none():
    undefined = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["Meter",1]]'
    assert sb.read_boundaries(squares([30], crs=undefined)).crs == 4326
    assert sb.read_boundaries(squares([30_000], crs=undefined)).crs is None


@pytest.mark.parametrize(
    "source",
    [
        *(CHAIN, CHAIN.tolist(), sparse.csr_array(CHAIN), pd.DataFrame(CHAIN)),
        *("0,1,0\n1,0,2\n0,2,0\n", "V1,V2,V3\n0,1,0\n1,0,2\n0,2,0\n", pd.DataFrame(CHAIN).to_csv()),
    ],
)
def test_a_matrix_takes_the_order_that_the_user_vouches_for(tmp_path, source):
    if isinstance(source, str):
        (tmp_path / "w.csv").write_text(source)
        source = tmp_path / "w.csv"
    with pytest.raises(sb.InputError, match="neighbours_in_order=True"):
        neighbour_matrix(source, "ABC")
    matrix = neighbour_matrix(by_name(source, "CAB"), "ABC")
    assert matrix.toarray().tolist() == [[0, 2, 1], [2, 0, 0], [1, 0, 0]]
    with pytest.raises(sb.InputError, match="the data have 5 areas"):
        by_name(source, "ABCDE")


def test_rows_of_a_bare_matrix_that_start_alike_are_no_header(tmp_path):
    (tmp_path / "w.csv").write_text("0,0,0,1\n0,0,0,1\n0,0,0,1\n1,1,1,0\n")
    assert by_name(tmp_path / "w.csv", "ABCD")["C"] == {"D": 1}


def test_a_large_labelled_matrix_in_any_order():
    names, weights = list("ABCDEF"), np.eye(6, k=1) + 2 * np.eye(6, k=-1)
    given = pd.DataFrame(weights, names, names).iloc[[3, 0, 5, 1, 4, 2], ::-1]
    np.testing.assert_array_equal(neighbour_matrix(given, names).toarray(), weights)


def test_a_fits_matrix_keeps_its_names():
    own = pickle.loads(pickle.dumps(NamedMatrix.of(sparse.csr_array(CHAIN), "CAB").copy()))
    assert neighbour_matrix(own, "ABC").toarray().tolist() == [[0, 2, 1], [2, 0, 0], [1, 0, 0]]


def test_the_polygons_own_numbers_are_codes_only_if_named():
    with pytest.raises(sb.InputError, match="map_key='OBJECTID'"):
        match_map([1, 2], squares([0, 1], OBJECTID=[1, 2]))
    assert match_map([1, 2], squares([0, 1], OBJECTID=[1, 2]), "OBJECTID").names.pairs == {"1": "1", "2": "2"}


def test_a_matrix_whose_heading_has_another_order_is_refused():
    with pytest.raises(sb.InputError, match="in another order"):
        by_name(pd.DataFrame(CHAIN, columns=list("ABC")), "CAB")
