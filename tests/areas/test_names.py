"""Matching names, and joining them to maps."""

import shutil
import zipfile

import geopandas
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.areas.boundaries import match_map
from sae_bridge.areas.names import match_names


def test_case_accents_spacing_and_punctuation_are_noted():
    left, right = ["Aba North", "São Tomé", "O.R. Tambo", 7.0], ["Aba north", "SAO-TOME", "OR Tambo", "7"]
    match = match_names(left, right)
    assert list(match.pairs.values()) == right and "3 names" in match.notes[0]


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (["Amatole"], ["Amathole"]),
        (["Ward 1-2"], ["Ward 12"]),
        (["007", "07"], ["7"]),
        (["कोटा"], ["कटा"]),
        (["A-B", "AB"], ["ab"]),
    ],
)
def test_nothing_is_guessed(left, right):
    match = match_names(left, right)
    assert not match.pairs and (list(match.left_only), list(match.right_only)) == (left, right)


NAMES = st.lists(st.text("aAáb -1", min_size=1, max_size=3), max_size=8)


@given(NAMES, NAMES)
def test_a_match_is_one_to_one_whichever_side_comes_first(left, right):
    forth, back = match_names(left, right), match_names(right[::-1], left[::-1])
    assert len(set(forth.pairs.values())) == len(forth.pairs)
    assert forth.pairs == {ours: theirs for theirs, ours in back.pairs.items()}


@pytest.mark.parametrize(
    ("corrections", "message"),
    [
        ({"A": "Betta"}, "'Betta', which is not a name in the map. Did you mean 'Beta'"),
        ({"A": "Beta"}, "'A', 'Beta' would all be 'Beta'"),
        (pd.DataFrame({"old": ["A", "A"], "new": ["Alpha", "Beta"]}), "both 'Alpha' and 'Beta'"),
    ],
)
def test_bad_corrections(corrections, message):
    with pytest.raises(sb.InputError, match=message):
        match_names(["A", "Beta"], ["Alpha", "Beta"], corrections=corrections)


def test_south_africa_is_mended_from_the_template(shared, tmp_path):
    districts = pd.read_csv(shared / "data/south_africa_hiv/published_inputs.csv")["district"]
    path = shared / "data/boundaries/south_africa.shp"
    first = match_map(districts, path)
    assert sum(ours == theirs for ours, theirs in first.names.pairs.items()) == 41
    assert "'Amatole' (perhaps 'Amathole')" in first.notes[-1] and "'Z F Mgcawu'" in first.notes[-1]
    template = first.names.template().set_index("data")
    template["map"] = template["suggestions"]
    template.loc["Siyanda", "map"] = "Z F Mgcawu"
    template.to_csv(tmp_path / "names.csv")
    assert set(match_map(districts, path, None, tmp_path / "names.csv").polygons["area"]) == set(districts)


def test_boundary_files(shared, tmp_path):
    folder = shared / "data/boundaries"
    malawi = sb.read_boundaries(folder / "malawi.geojson")
    assert malawi.is_valid.all() and "1 invalid polygon repaired" in malawi.attrs["notes"][0]
    assert len(sb.read_boundaries(folder / "pakistan.gpkg")) == 160
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for part in folder.glob("south_africa.*"):
            archive.write(part, f"maps/{part.name}")
    assert len(sb.read_boundaries(tmp_path / "map.zip")) == 52


@pytest.mark.parametrize("name", ["malawi.geojson", "pakistan.gpkg", "south_africa.shp", "south_africa.dbf"])
def test_a_map_cut_short_is_refused(shared, tmp_path, name):
    for part in (shared / "data/boundaries").iterdir():
        shutil.copyfile(part, tmp_path / part.name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[: (tmp_path / name).stat().st_size // 2])
    with pytest.raises(sb.InputError, match="cut short"):
        sb.read_boundaries(tmp_path / name.replace(".dbf", ".shp"))


def boxes(**columns):
    count = len(next(iter(columns.values())))
    return geopandas.GeoDataFrame(
        columns, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(count)], crs=4326
    )


def test_the_column_and_layer_of_names_are_found(tmp_path):
    path = tmp_path / "levels.gpkg"
    boxes(province=["A"]).to_file(path, layer="provinces")
    boxes(province=["A", "A", "A"], district=["b", "a", "c"]).to_file(path, layer="districts")
    assert match_map(["A", "B"], path).polygons["area"].tolist() == ["B", "A", None]
    with pytest.raises(sb.InputError, match="several layers"):
        sb.read_boundaries(path)
    with pytest.raises(sb.InputError, match="No column"):
        match_map(["X"], path)
    with pytest.raises(sb.InputError, match=r"'fid', 'code'.*place them differently"):
        match_map([1, 2], boxes(fid=[1, 2], code=[2, 1]))


def test_polygons_that_share_a_name_are_one_area_with_a_note():
    joined = match_map(["A", "B"], boxes(name=["A", "B", "A"]), "NAME")
    assert (
        shapely.area(joined.polygons.geometry.array).tolist() == [2, 1] and "share a name" in joined.notes[0]
    )
