"""Tables as offices save them, and their columns as numbers, labels and covariates."""

import contextlib
import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.files import tables
from sae_bridge.notes import collecting

CLEAN = {"area": ["007", "NA", "São Tomé"], "y": [0.125, 0.5, 1234.5], "n": [1, 20, 3000]}
COMMAS = "area,y,n\n007,0.125,1\nNA,0.5,20\nSão Tomé,1234.5,3000\n"
SAVED = {
    "plain": COMMAS.encode(),
    "byte-order mark": COMMAS.encode("utf-8-sig"),
    "Windows": COMMAS.replace("\n", "\r\n").encode("cp1252"),
    "old Mac lines": COMMAS.replace("\n", "\r").encode(),
    "Excel's Unicode text": COMMAS.replace(",", "\t").encode("utf-16"),
    "bars": COMMAS.replace(",", " | ").encode(),
    "decimal commas": "area;y;n\n007;0,125;1\nNA;0,5;20\nSão Tomé;1.234,5;3.000\n".encode(),
    "declared separator": ("sep=;\n" + COMMAS.replace(",", ";")).encode(),
    "thousands": COMMAS.replace("1234.5,3000", '"1,234.5","3,000"').encode(),
    "title": ("Table 1, revised\n\n" + COMMAS).encode(),
    "padded title": ("Table 1,,\n,,\n" + COMMAS).encode(),
    "units": COMMAS.replace("n\n", "n\n,(share),(births)\n").encode(),
    "empty rows": COMMAS.replace("\n", "\n\n,,\n").encode(),
    "empty columns": COMMAS.replace("\n", ",,\n").encode(),
    "total and footnote": (COMMAS + "Total,1235.125,3021\n\nSource: the census\n").encode(),
    "header again": COMMAS.replace("NA", "area,y,n\nNA").encode(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def write_and_read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sb.read_table(path)

    return write_and_read


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_table(read, way):
    table = read(SAVED[way])
    assert table.to_dict("list") == CLEAN
    assumed = ("Windows", "title", "padded title", "units", "total and footnote", "header again")
    assert ("notes" in table.attrs) == (way in assumed)


def test_percent_signs_give_shares(read):
    table = read("a,p\nx,12.3%\ny,7 %\nz,n/a\n")
    np.testing.assert_array_equal(table["p"], [0.123, 0.07, np.nan])
    assert "divided by 100" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;y\nx;1.234\n", "1.234, whose mark may set off decimals or thousands"),
        ('a,y\nx,"1,234"\n', "1,234, whose mark"),
        ("a;y\nx;0.5\nz;0,5\n", "mixes decimal points"),
        ("a,y\nx,5%\nz,0.2\n", "percent sign on 5% but none on 0.2"),
    ],
)
def test_ambiguous_numbers_are_refused(read, content, message):
    with pytest.raises(sb.InputError, match=f"'y' of t.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d %Y"])
def test_spellings_of_dates(read, form):
    days = pd.to_datetime(["2015-03-17", "2015-01-02"])
    assert list(read("a,day\n" + "".join(f"x,{day:{form}}\n" for day in days))["day"]) == list(days)


def test_a_category_called_total_stays(read):
    assert list(read("group,n\nurban,1\ntotal,2\nurban,3\ntotal,4\n")["n"]) == [1, 2, 3, 4]


def test_text_that_was_guarded_from_spreadsheets_comes_back(read):
    assert list(read("area,n\n'=1+1,1\n's-Hertogenbosch,2\n")["area"]) == ["=1+1", "'s-Hertogenbosch"]


def test_sheets(tmp_path):
    path, data = tmp_path / "b.xlsx", pd.DataFrame({"area": ["007", "NA"], "y": [1.234, 2.345]})
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"name": ["y"], "meaning": ["a rate"]}).to_excel(book, sheet_name="About", index=False)
        data.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        pd.DataFrame({"u": [1], "v": [2]}).to_excel(book, sheet_name="More", index=False)
    assert sb.read_table(path).equals(data)
    assert list(sb.read_table(path, sheet="about")) == ["name", "meaning"]
    with collecting() as notes:
        tables.as_table(path, needs=["V"])
    assert "'More' was read" in notes[0]
    with pd.ExcelWriter(path) as book:
        for year in ("2010", "2020"):
            data.to_excel(book, sheet_name=year, index=False)
    with pytest.raises(sb.InputError, match=r"several sheets.*'2010', '2020'"):
        sb.read_table(path)


NAMES = st.text("abcéü ,;\"'|-", max_size=6).map(
    lambda text: f"x{text}x".replace("é", "én").replace("ü", "ün")
)


@given(
    rows=st.lists(st.tuples(NAMES, st.floats(-1e9, 1e9), st.integers(-99, 10**9)), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_is_written_is_read_back(read, rows, separator, comma, encoding):
    rows = [("first", 0.5, 1), *rows]
    text = io.StringIO()
    spelled = [(name, repr(y).replace(".", "," if comma else "."), n) for name, y, n in rows]
    csv.writer(text, delimiter=separator).writerows([("area", "y", "n"), *spelled])
    assert list(read(text.getvalue().encode(encoding)).itertuples(index=False, name=None)) == rows


@given(st.binary(max_size=60) | st.text('a1,;.%"\n\r\t -', max_size=60))
def test_any_content_gives_a_table_or_an_input_error(read, content):
    with contextlib.suppress(sb.InputError):
        assert len(read(content)) > 0


def test_labels_agree_across_types():
    assert list(tables.as_labels([7, 7.0, "7", " 7 ", "7.0", np.int8(7)])) == ["7"] * 6
    assert list(tables.as_labels(["D10", "007", "D2", "1.10"]).categories) == ["1.10", "007", "D2", "D10"]
    assert list(tables.as_labels(pd.Categorical(["a", "z"], ["z", "unused", "a"])).categories) == ["z", "a"]


def test_columns_in_any_case_and_near_matches():
    table = tables.as_table(pd.DataFrame({"Weight": [1], "x": [2], "X": [3]}, pd.Index(["a"], name="area")))
    assert tables.column(table, "WEIGHT").name == "Weight"
    assert [tables.column(table, name)[0] for name in ("X", "area")] == [3, "a"]
    with pytest.raises(sb.InputError, match=r"no column 'wieght' \(for weight\).*Did you mean 'Weight'"):
        tables.column(table, "wieght", "weight")


def test_numbers_are_strict():
    table = tables.as_table(pd.DataFrame({"a": ["1.5", " ", 2], "b": [1, "two", 3], "c": [1, np.inf, 3]}))
    np.testing.assert_array_equal(tables.numbers(table, "a"), [1.5, np.nan, 2])
    for name, message in (("b", r"text in 1 row: row 2 \(two\)"), ("c", "infinite")):
        with pytest.raises(sb.InputError, match=message):
            tables.numbers(table, name)


def test_labelled_columns_as_numbers_and_covariates(tmp_path):
    frame = pd.DataFrame({"years": [3, 99, 0], "encoded": [1, 2, 1], "level": [2, 9, 0]})
    labels = {
        "years": {99: "missing"},
        "encoded": {1: "10.5", 2: "20"},
        "level": {0: "none at all", 1: "primary", 2: "higher", 9: "Don't know"},
    }
    frame.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    table = tables.as_table(tmp_path / "a.dta")
    np.testing.assert_array_equal(tables.numbers(table, "encoded"), [10.5, 20, 10.5])
    with collecting() as notes:
        found = tables.covariates(table, ["YEARS", "level"])
    np.testing.assert_array_equal(found["YEARS"], [3, np.nan, 0])
    assert list(found["level"].cat.categories) == ["none at all", "higher"]
    assert len(notes) == 2 and all("missing in 1 row" in note for note in notes)
    # Once the user has recoded a column, the file's labels no longer describe it.
    table.frame["encoded"] = [2, 1, 2]
    assert list(tables.labels(table, "encoded")) == ["2", "1", "2"]
