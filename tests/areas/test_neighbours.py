"""Neighbours from every kind of source."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.areas.neighbours import neighbour_matrix
from sae_bridge.notes import collecting

AREAS = ["A", "B", "C", "Isle"]
CHAIN = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
MATRIX = pd.DataFrame(CHAIN, AREAS, AREAS)
MAP = geopandas.GeoDataFrame(
    {"name": AREAS}, geometry=[shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 5)], crs=4326
)
SOURCES = {
    "matrix": MATRIX.iloc[[2, 0, 3, 1], [1, 3, 0, 2]],
    "truth values": MATRIX > 0,
    "names in a column": MATRIX.reset_index(names="area").iloc[::-1, ::-1],
    "pairs": [("A", "B"), ("c", "B")],
    "pairs both ways": [("A", "B"), ("B", "A"), ("B", "C"), ("C", "B")],
    "table of pairs": pd.DataFrame({"from": ["A", "B"], "to": ["B", "C"]}),
    "dict": {"A": "B", "B": ["A", "C"], "C": {"B": 1}, "Isle": []},
    "map": MAP.iloc[::-1].to_crs(3857),
    "matrix.csv": MATRIX.to_csv(),
    "pairs.csv": "A;B\nB;C\n",
    "numbered.csv": '"","from","to"\n1,A,B\n2,B,C\n',
    "n.gal": "0 4 map name\nIsle 0\n\nA 1\nB\nB 2\nA C\nC 1\nB\n",
    "map.geojson": MAP.to_json(),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_graph(tmp_path, name):
    source = SOURCES[name]
    if isinstance(source, str):
        (source := tmp_path / name).write_text(SOURCES[name])
    with collecting() as notes:
        matrix = neighbour_matrix(source, AREAS)
    np.testing.assert_array_equal(matrix.toarray(), CHAIN)
    assert notes[-1].endswith("islands: Isle.") and not any("one-way" in note for note in notes)


@given(st.integers(2, 6), st.integers(0, 1), st.randoms(use_true_random=False), st.booleans())
def test_numbered_areas_in_any_order(count, first, random, in_column):
    weights = np.array([[random.choice([0, 0.5, 1, 2]) for _ in range(count)] for _ in range(count)])
    np.fill_diagonal(weights, 0)
    weights[0, 1] = 1
    frame = pd.DataFrame(weights, range(first, count + first), range(first, count + first))
    rows, columns, order = (random.sample(list(frame), count) for _ in range(3))
    source = frame.loc[rows, columns]
    matrix = neighbour_matrix(source.reset_index() if in_column else source, order)
    np.testing.assert_array_equal(matrix.toarray(), frame.loc[order, order])


def test_published_weights_and_one_way_links_are_kept(shared):
    folder = shared / "data/south_africa_hiv"
    published = pd.read_csv(folder / "published_neighbours.csv", index_col=0)
    codes = sorted(published)
    triples = [(a, b, weight) for (a, b), weight in published.stack().items() if weight]
    for source in (folder / "published_neighbours.csv", triples):
        with collecting() as notes:
            matrix = neighbour_matrix(source, codes)
        np.testing.assert_allclose(matrix.toarray(), published.loc[codes, codes], rtol=1e-14)
        assert notes[0].startswith("7 one-way links")
    np.testing.assert_array_equal(
        neighbour_matrix(folder / "districts.xlsx", codes).toarray() > 0, matrix.toarray() > 0
    )


def test_numbered_columns_are_not_a_pair():
    matrix = neighbour_matrix(pd.DataFrame([(0, 2), (1, 2), (2, 3)]), range(4))
    assert matrix.sum(axis=1).tolist() == [1, 1, 3, 1]


def test_malawi_has_one_island(shared):
    path = shared / "data/boundaries/malawi.geojson"
    with collecting() as notes:
        neighbour_matrix(path, sb.read_boundaries(path)["name"])
    assert notes[-1].endswith("islands: Likoma.")


def test_a_polygon_with_no_row_is_left_out_with_a_note():
    with collecting() as notes:
        matrix = neighbour_matrix(MAP, ["B", "A"])
    assert matrix.toarray().tolist() == [[0, 1], [1, 0]] and "Only in the map: 'C', 'Isle'." in notes


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([("A", "B"), ("B", "Nowhere")], "Only in the neighbours: 'Nowhere'"),
        (MATRIX.iloc[:3, :3], "Only in the data: 'Isle'"),
        (MATRIX.rename(index={"C": "Z"}), "Only in its rows: 'Z'"),
        (MAP.iloc[:3], "needs a polygon.*'Isle'"),
        (CHAIN, "never by position"),
        (pd.DataFrame(CHAIN), "neither a square table labelled by area"),
        (-MATRIX, "from 'A' to 'B' is -1"),
        (MATRIX * 0, "No two areas"),
        (["A", "B"], "not a pair"),
    ],
)
def test_bad_neighbours(source, message):
    with pytest.raises(sb.InputError, match=message):
        neighbour_matrix(source, AREAS)


@given(st.integers(1, len(SOURCES["n.gal"]) - 2))
def test_a_gal_file_cut_short_is_refused(tmp_path_factory, length):
    path = tmp_path_factory.mktemp("gal") / "n.gal"
    path.write_text(SOURCES["n.gal"][:length])
    with pytest.raises(sb.InputError, match=r"n\.gal"):
        neighbour_matrix(path, AREAS)
