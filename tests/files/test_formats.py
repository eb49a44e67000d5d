"""Statistical packages' files, against the CSV files beside them, pandas' own readers and R."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sae_bridge as sb
from sae_bridge.areas.map_files import read_layers
from sae_bridge.files import limits
from sae_bridge.files.formats import stat_files

SAMPLES = [f"sample.{end}" for end in ("dta", "sav", "zsav", "por", "xpt", "sas7bdat")]
SMALL = pd.DataFrame({"area": pd.Categorical(["b", "a", "b"], ["b", "a"]), "y": [1.5, np.nan, 3.0]})


@pytest.fixture(scope="module")
def formats(shared):
    return shared / "data/formats"


def plain(values):
    return [None if pd.isna(value) else value for value in values]


def test_every_format_file_has_the_shape_that_it_declares(formats):
    readers = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".xpt": "xport"}
    readers[".sas7bdat"] = "sas7bdat"
    paths = [path for path in formats.rglob("*") if path.suffix.lower() in readers]
    assert len(paths) > 45
    for path in paths:
        read = getattr(pyreadstat, f"read_{readers[path.suffix.lower()]}")
        raw, _ = read(path, disable_datetime_conversion=True)
        table = sb.read_table(path)
        assert list(table) == list(raw) and len(table) == len(raw), path.name
        for name in table.select_dtypes("number", exclude="timedelta"):
            finite = raw[name].astype(float).replace(-np.inf, np.nan)  # Stata has no infinity
            np.testing.assert_array_equal(table[name], finite, path.name)


@pytest.mark.parametrize("name", [*SAMPLES, "sample_bincompressed.sas7bdat"])
def test_sample_equals_its_csv(formats, name):
    table = sb.read_table(formats / "pyreadstat/basic" / name).rename(columns=str.lower)
    expected = pd.read_csv(formats / "pyreadstat/basic/sample.csv")
    assert plain(table["mychar"]) == plain(expected["mychar"])
    np.testing.assert_allclose(table["mynum"], expected["mynum"], rtol=1e-6)
    for column in ("mydate", "dtime"):
        np.testing.assert_array_equal(
            table[column], np.array(expected[column].fillna("NaT"), "datetime64[us]")
        )
    clock = table["mytime"] - pd.Timestamp("1960") if name.endswith("dta") else table["mytime"]
    assert plain(clock) == plain(pd.to_timedelta(expected["mytime"]))
    if name.endswith(("dta", "sav", "por")):
        assert list(table["myord"].cat.categories) == ["low", "medium", "high"]
        assert list(table["myord"].cat.codes + 1) == list(expected["myord"])


def test_sas_dates_equal_their_csv(formats):
    table = sb.read_table(formats / "pyreadstat/basic/dates.sas7bdat")
    expected = pd.read_csv(formats / "pyreadstat/basic/dates.csv")
    for column in ("date", "dtime"):
        np.testing.assert_array_equal(
            table[column], np.array(expected[column].fillna("NaT"), "datetime64[us]")
        )


def test_stata_dates_and_labels_equal_those_of_pandas(formats):
    for name, columns in (
        ("readstata13/datetime.dta", ["td", "tc", "tm", "tq"]),
        ("readstata13/encode.dta", ["chr"]),
    ):
        table, expected = sb.read_table(formats / name), pd.read_stata(formats / name)
        for column in columns:
            assert list(table[column]) == list(expected[column])


def test_an_impossible_date_does_not_lose_the_file(formats):
    table = sb.read_table(formats / "haven/spss/datetime.sav")
    assert plain(table["date.posix"]) == [None, pd.Timestamp("2014-09-23 15:59:20")]
    assert "1 impossible date" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("haven/stata/tagged-na-int.dta", "x", [1, 2, 3, 4, 5, None, None, None]),
        ("haven/stata/tagged-na-double.dta", "x", [1, 2, 3, 4, 5, None, None, None]),
        ("haven/sas/tagged-na.sas7bdat", "x", [1, 2, 3, 4, 5, None, None, None]),
        ("haven/spss/labelled-num-na.sav", "VAR00002", ["This is one", None]),
        ("haven/spss/labelled-str.sav", "gender", ["Male", "Female"]),
        ("haven/spss/umlauts.sav", "var1", [f"the {letter} umlaut" for letter in "äüäö"]),
        ("haven/sas/hadley.sas7bdat", "workshop", ["R", "SAS"] * 4),
        ("pyreadstat/missing_data/missing_test.sav", "var1", [None, 2]),
        ("pyreadstat/missing_data/missing_char.sav", "mychar", [None, "labeled"]),
        ("pyreadstat/sas_catalog/test_data_win.sas7bdat", "SEXA", ["Male", "Female", "Male"]),
        ("readstata13/encodecp.dta", "num", ["ä", "ö", "ü", "ß", "EUR", "OE"]),
        ("readstata13/missings.dta", "missings", [None] * 27),
    ],
)
def test_labels_and_missing_values(formats, name, column, expected):
    assert plain(sb.read_table(formats / name)[column]) == expected


def test_codes_that_share_a_label_stay_apart_in_a_real_dhs_file(formats):
    table = sb.read_table(formats / "ZZMR61FL.DTA")
    raw, meta = pyreadstat.read_dta(formats / "ZZMR61FL.DTA")
    assert any(len(set(own.values())) < len(own) for own in meta.variable_value_labels.values())
    for name in table.select_dtypes("category"):
        assert table[name].nunique() == raw[name].nunique()


def test_a_label_in_windows_1252(tmp_path):
    path = tmp_path / "a.dta"
    pyreadstat.write_dta(
        pd.DataFrame({"a": [1]}).astype("int32"), path, variable_value_labels={"a": {1: "SQo TomX"}}
    )
    path.write_bytes(path.read_bytes().replace(b"SQo TomX", "São Tomé".encode("cp1252")))
    assert list(sb.read_table(path)["a"]) == ["São Tomé"]


def test_a_byte_of_stata_7_goes_up_to_126(tmp_path):
    header = bytes([110, 2, 1, 0, 1, 0, 2, 0, 0, 0]) + bytes(99) + b"b" + b"x".ljust(37, b"\0")
    (tmp_path / "a.dta").write_bytes(header + b"%8.0g".ljust(12 + 33 + 81 + 5, b"\0") + bytes([126, 127]))
    assert plain(sb.read_table(tmp_path / "a.dta")["x"]) == [126, None]


def test_blocks_of_a_stata_file_join_up(tmp_path, monkeypatch):
    frame = pd.DataFrame({"n": [1, 2, 3, np.nan, 5], "s": ["", "", "c", "d", "e"]})
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    monkeypatch.setattr(stat_files, "_BLOCK_VALUES", 4)
    table = sb.read_table(tmp_path / "a.dta")
    assert plain(table["n"]) == [1, 2, 3, None, 5] and plain(table["s"]) == [None, None, "c", "d", "e"]


def test_r_files(tmp_path, rscript):
    rscript(
        """
        setwd(commandArgs(TRUE)[1])
        d <- data.frame(f = factor(c("z", NA), c("z", "a")), i = c(NA, 2L), x = c(0.5, NA),
                        b = c(TRUE, FALSE), s = c("S\\u00e3o", NA),
                        day = as.Date(c("1853-05-23", NA)), n = 1:2)
        d$h <- structure(c(2, 9), labels = c(no = 2, refused = 9), na_values = 9,
                         class = "haven_labelled_spss")
        other <- d; m <- matrix(1:4, 2, dimnames = list(c("A", "B"), c("A", "B")))
        saveRDS(d, "d.rds", compress = "xz"); save(d, other, file = "two.RData"); saveRDS(m, "m.rds")
        """,
        tmp_path,
    )
    table = sb.read_table(tmp_path / "d.rds")
    assert {name: plain(values) for name, values in table.items()} == {
        "f": ["z", None],
        "i": [None, 2],
        "x": [0.5, None],
        "b": [True, False],
        "s": ["São", None],
        "day": [pd.Timestamp("1853-05-23"), None],
        "n": [1, 2],
        "h": ["no", None],
    }
    assert list(table["f"].cat.categories) == ["z", "a"]
    assert sb.read_table(tmp_path / "m.rds").to_numpy().tolist() == [["A", 1, 3], ["B", 2, 4]]
    with pytest.raises(sb.InputError, match=r"several objects.*'d', 'other'"):
        sb.read_table(tmp_path / "two.RData")
    assert sb.read_table(tmp_path / "two.RData", sheet="other").equals(table)


def write(path):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(write(path.with_name("ZZBR61FL.DTA")), "../ZZBR61DT/ZZBR61FL.DTA")
            archive.writestr("ZZBR61FL.DO", "label define")
            archive.writestr("__MACOSX/._ZZBR61FL.DTA", "x")
    elif path.suffix.lower() == ".dta":
        SMALL.to_stata(path, write_index=False, version=114)
    else:
        {".parquet": SMALL.to_parquet, ".xlsx": SMALL.to_excel, ".gz": SMALL.to_csv}[path.suffix](
            path, index=False
        )
    return path


OWN = ["old.dta", "a.parquet", "a.xlsx", "a.csv.gz", "ZZBR61DT.zip"]


@pytest.mark.parametrize("name", OWN)
def test_other_containers(tmp_path, name):
    table = sb.read_table(write(tmp_path / name))
    assert list(table["area"]) == ["b", "a", "b"] and plain(table["y"]) == [1.5, None, 3]


@pytest.mark.parametrize("name", [*SAMPLES, *OWN, "infants.rda"])
def test_a_file_cut_short_is_refused(shared, formats, tmp_path, name):
    known = formats / "pyreadstat/basic" / name if name in SAMPLES else shared / "data/skelleftea" / name
    whole = (write(tmp_path / name) if name in OWN else known).read_bytes()
    for length in (1, 80, len(whole) // 2, len(whole) - (160 if name.endswith(("por", "xpt")) else 10)):
        (tmp_path / name).write_bytes(whole[: length % (len(whole) - 1)])
        with pytest.raises(sb.InputError, match=name):
            sb.read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dta", b"x,y\n1,2\n", "cannot be read as a Stata file.*another format"),
        ("a.csv", b"$FL2@(#) SPSS\2\0\0\0", "give it the suffix of its format"),
        ("a.csv", b"<!DOCTYPE html><p>Please log in", "is a web page"),
        ("a.dat.gz", gzip.compress(b"231042016000012  1 2 0003101\n" * 3), "fixed-width"),
        ("a.sav", b"\x1c\0\0\0\0\0\0\0ENCRYPTEDSAV\x15\0\0\0", "have a password"),
        ("a.7z", b"7z\xbc\xaf\x27\x1c\0\4", "unpack it"),
        ("a.csv", b"x,y\n1,a\0\n", "not text in UTF-8"),
        ("a.csv", b"", "is empty"),
        ("a.csv", b"x,y\n", "no rows"),
        ("a.csv", b"x,y,z\n1,2,3\n4,5", "Line 3 of a.csv has 2 fields"),
        ("a.csv", b'x,y\n1,2\n3,"a\n4,b\n', "line 3.*quote"),
        ("a.csv", b"x,x\n1,2\n", "two columns called 'x'"),
    ],
)
def test_a_mislabelled_or_broken_file_is_explained(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(sb.InputError, match=message):
        sb.read_table(tmp_path / name)


def test_an_old_stata_file_cut_among_its_labels_is_refused(tmp_path):
    whole = write(tmp_path / "old.dta").read_bytes()
    (tmp_path / "old.dta").write_bytes(whole + bytes(7))  # padding is no fault
    assert list(sb.read_table(tmp_path / "old.dta")["area"]) == ["b", "a", "b"]
    for lost in range(1, 60, 7):
        (tmp_path / "old.dta").write_bytes(whole[:-lost])
        with pytest.raises(sb.InputError, match="cut short"):
            sb.read_table(tmp_path / "old.dta")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_shapefile_that_declares_no_encoding(tmp_path, encoding):
    import geopandas

    points = geopandas.GeoDataFrame(
        {"name": ["São Tomé"]}, geometry=geopandas.points_from_xy([6], [0]), crs=4326
    )
    points.to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    assert list(read_layers(tmp_path / "a.shp", "a map")[0].frame["name"]) == ["São Tomé"]


def test_a_wrong_path_is_explained(tmp_path):
    (tmp_path / "births.csv").touch()
    with pytest.raises(sb.InputError, match=r"no file.*Did you mean 'births.csv'"):
        sb.read_table(tmp_path / "birth.csv")
    with pytest.raises(sb.InputError, match="is a folder"):
        sb.read_table(tmp_path)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *[("old.dta", "bytes"), ("old.dta", "rows"), ("a.parquet", "rows"), ("a.csv.gz", "rows")],
        *[("a.csv.gz", "unpacked bytes"), ("a.zip", "unpacked bytes"), ("a.xlsx", "bytes to hold in memory")],
    ],
)
def test_limits(tmp_path, monkeypatch, name, unit):
    monkeypatch.setitem(limits.LIMITS, unit, 2)
    with pytest.raises(sb.InputError, match=f"too large: it has over 2 {unit}"):
        sb.read_table(write(tmp_path / name))


def test_a_file_packed_many_times_is_refused(tmp_path):
    (tmp_path / "a.csv.gz.gz.gz").write_bytes(gzip.compress(gzip.compress(gzip.compress(b"x\n1\n"))))
    with pytest.raises(sb.InputError, match="packed several times"):
        sb.read_table(tmp_path / "a.csv.gz.gz.gz")


def test_files_without_a_suffix(rscript, tmp_path):
    paths = [tmp_path / name for name in ("rds", "rda", "csv")]
    code = """a <- commandArgs(TRUE); d <- data.frame(x = 1:2, y = 3:4)
    saveRDS(d, a[1]); save(d, file = a[2]); write.csv(d, gzfile(a[3]), row.names = FALSE)"""
    rscript(code, *paths)
    assert [sb.read_table(path).to_dict("list") for path in paths] == [{"x": [1, 2], "y": [3, 4]}] * 3
