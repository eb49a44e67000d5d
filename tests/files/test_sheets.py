"""Sheets and text files as people make them, and the real cause of a refusal."""

import bz2
import contextlib
import errno
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.files import cells, containers, limits, tables

CLEAN = {"area": ["Dir", "Swat", "Tank"], "y": [0.5, 0.25, 0.75], "n": [10, 20, 30], "zone": ["N", "N", "S"]}
HEADER, BODY = "area,y,n,zone\n", "Dir,0.5,10,N\nSwat,0.25,20,N\nTank,0.75,30,S\n"
ROWS = [list(CLEAN), *map(list, zip(*CLEAN.values(), strict=True))]
AROUND = {
    "groups above": ",Direct,Direct,Other\n" + HEADER + BODY,
    "merged groups above": "area,Direct,,zone\n,y,n,\n" + BODY,
    "sparse groups above": "area,Direct,,\n,y,n,zone\n" + BODY,
    "labels above": "District,Rate,Births,Zone of it\n" + HEADER + BODY,
    "labels below": HEADER + "District,Rate,Births,Zone of it\n" + BODY,
    "HXL tags": HEADER + "#adm2+name,#indicator +value,,#adm1\n" + BODY,
    "numbered columns": HEADER + "1,2,3,4\n" + BODY,
    "numbered columns in brackets": HEADER + "(1),(2),(3),(4)\n" + BODY,
    "a remark": HEADER + BODY + "Figures in parentheses are based on 25-49 cases,,,\n",
    "a numbered footnote": HEADER + BODY + "1 Excludes births in the month of interview,,,\n",
    "a source with a comma": HEADER + BODY + "Fuente: ENDES, 2018\n",
    "strewn text": HEADER + BODY + "Some,,,\n,more,,\n,,at the,end\n",
}


def write_book(path, fill, rows=ROWS, top=0, left=0):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet("Data")
        for number, row in enumerate(rows):
            sheet.write_row(top + number, left, row)
        fill(book, sheet)
    return path


@pytest.mark.parametrize("way", AROUND)
def test_rows_that_are_not_data_are_left_out_with_a_note(tmp_path, way):
    (tmp_path / "a.csv").write_text(AROUND[way])
    table = tables.as_table(tmp_path / "a.csv", needs=["area", "y"])
    assert table.frame.to_dict("list") == CLEAN and table.notes


def test_one_two_three_among_figures_is_data(tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y\n1,2,3\n2,5,1\n3,4,4\n")
    assert list(sb.read_table(tmp_path / "a.csv")["y"]) == [3, 1, 4]


def test_unsampled_areas_at_either_end_are_data(tmp_path):
    (tmp_path / "a.csv").write_text(
        HEADER + "Bannu,n/a,missing,S\n" + BODY + "Dera Ghazi Khan,,,\nSource: x,,,\n"
    )
    assert list(sb.read_table(tmp_path / "a.csv")["area"]) == ["Bannu", *CLEAN["area"], "Dera Ghazi Khan"]


def test_names_that_repeat_take_the_heading_above(tmp_path):
    (tmp_path / "a.csv").write_text(",2010,,2020,\narea,y,v,y,v\nDir,1,2,3,4\nSwat,5,6,7,8\n")
    assert list(sb.read_table(tmp_path / "a.csv")) == ["area", "2010 y", "2010 v", "2020 y", "2020 v"]


@pytest.mark.parametrize("stray", [None, (1_048_575, 25, " "), (1_048_575, 16_383, "x")])
@pytest.mark.filterwarnings("ignore::sae_bridge.AnalysisWarning")
def test_merged_and_stray_cells(tmp_path, stray):
    def fill(_, sheet):
        sheet.merge_range(4, 5, 5, 5, "N")
        if stray:
            sheet.write(*stray)

    rows = [row[:3] if row[3] == "N" else row for row in ROWS]
    table = sb.read_table(write_book(tmp_path / "a.xlsx", fill, rows, top=3, left=2))
    assert table.to_dict("list") == CLEAN and "1 merged cell" in table.attrs["notes"][-1]


def test_a_stray_cell_in_an_open_document(tmp_path):
    def row(*texts, skip=0):
        gap = f'<table:table-cell table:number-columns-repeated="{skip}"/>' * bool(skip)
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{gap}{''.join(map(cell.format, texts))}</table:table-row>"

    empty = '<table:table-row table:number-rows-repeated="1048000"><table:table-cell/></table:table-row>'
    sheet = row("a", "b") + row(1, 2) + empty + row("x", skip=16_000)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="S">{sheet}</table:table>')
    assert sb.read_table(tmp_path / "a.ods").to_dict("list") == {"a": [1], "b": [2]}


def test_a_hidden_sheet_is_read_only_by_name_or_for_want_of_another(tmp_path):
    def fill(book, sheet):
        other = book.add_worksheet("Now")
        other.write_column(0, 0, ["area", "Dir"])
        other.write_column(0, 1, ["y", 7])
        other.activate()
        sheet.hide()

    path = write_book(tmp_path / "a.xlsx", fill)
    assert list(sb.read_table(path)["y"]) == [7] and len(sb.read_table(path, sheet="Data")) == 3
    assert "a hidden one was read" in tables.as_table(path, needs=["zone"]).notes[0]


def test_workbooks_of_other_makers(shared):
    folder = shared / "data/formats/workbooks"
    for sheet, ages in (("arts", 729), ("other", 754)):
        with pytest.warns(sb.AnalysisWarning, match="left out"):
            deaths = sb.read_table(folder / "deaths.xlsx", sheet=sheet)
        assert deaths.shape == (10, 6) and deaths["Age"].sum() == ages
    assert sb.read_table(folder / "Ekaterinburg_IP_9.xlsx").columns[0] == "ФИО"
    assert sb.read_table(folder / "any_sheets.xlsb").to_numpy().tolist() == [[3, 4], [5, 6]]
    with pytest.raises(sb.InputError, match="has a password"):
        sb.read_table(folder / "pass_protected.xlsx")


@pytest.mark.parametrize(
    "texts",
    [
        ["Mar-18", "Jul-65"],
        ["2018m03", "1965m7"],
        ["mars 2018", "juil. 1965"],
        ["1er mars 2018", "1 juillet 1965"],
        ["1 de marzo de 2018", "1 de julho de 1965"],
    ],
)
def test_months(texts):
    days = cells.parse_dates(pd.Series(texts, dtype=cells.TEXT), "dob")
    np.testing.assert_array_equal(days, np.array(["2018-03-01", "1965-07-01"], "datetime64[D]"))


def test_other_scripts_are_refused_or_doubted(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("area,y\n東京、1,2\n".encode("cp932"))
    with pytest.raises(sb.InputError, match="The encoding of"):
        sb.read_table(path)
    path.write_bytes("area,y\nМосква,2\n".encode("cp1251"))
    with pytest.warns(sb.AnalysisWarning, match="garbled"):
        sb.read_table(path)


def test_utf8_in_a_file_of_stata_13(tmp_path):
    garbled = "Áncash".encode().decode("latin-1")
    pd.DataFrame({"a": pd.Categorical([garbled])}).to_stata(tmp_path / "a.dta", version=117)
    assert list(sb.read_table(tmp_path / "a.dta")["a"]) == ["Áncash"]


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", HEADER + BODY)
    monkeypatch.setattr(containers.shutil, "copyfileobj", full)
    with pytest.raises(sb.SetupError, match="no room on the disk"):
        sb.read_table(tmp_path / "a.zip")


def test_tables_in_an_r_list(tmp_path):
    import rdata

    rdata.write_rds(
        tmp_path / "a.rds", {"old": pd.DataFrame({"y": [1.5]}), "new": pd.DataFrame({"y": [2.5]})}
    )
    with pytest.raises(sb.InputError, match=r"several objects.*'old', 'new'"):
        sb.read_table(tmp_path / "a.rds")
    assert list(sb.read_table(tmp_path / "a.rds", sheet="new")["y"]) == [2.5]


@pytest.mark.parametrize(("name", "pack"), [("a.csv.gz", gzip), ("a.csv.bz2", bz2), ("a.rds", gzip)])
def test_30_gb_are_refused_before_they_are_unpacked(tmp_path, monkeypatch, name, pack):
    monkeypatch.setattr(containers, "_PROBE_BYTES", 1 << 25)
    (tmp_path / name).write_bytes(pack.compress(bytes(10**7)) * 3000)
    tracemalloc.start()
    try:
        with pytest.raises(sb.InputError, match="too large"):
            sb.read_table(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


def test_a_line_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "bytes in a line", 10)
    (tmp_path / "a.csv").write_text("a," * 10)
    with pytest.raises(sb.InputError, match="10 bytes in a line"):
        sb.read_table(tmp_path / "a.csv")


CELLS = st.sampled_from(["", "", " ", "a", "Total", "#adm1", "(km)", "Source: x", "1,5", "01", 1, 2.5, True])


@settings(max_examples=40)
@given(st.lists(st.lists(CELLS, max_size=4), max_size=6))
def test_any_sheet_gives_a_table_or_an_input_error(tmp_path_factory, rows):
    content = write_book(io.BytesIO(), lambda *_: None, rows)
    (path := tmp_path_factory.mktemp("sheet") / "a.xlsx").write_bytes(content.getvalue())
    try:
        assert len(tables.as_table(path).frame) > 0
    except sb.InputError as error:
        assert "damaged" not in str(error)


@given(st.lists(st.text("0129-/. :mTMarjuilé٣²", max_size=12), max_size=3))
def test_any_text_gives_dates_or_an_input_error(texts):
    with contextlib.suppress(sb.InputError):
        assert len(cells.parse_dates(pd.Series(texts, dtype=cells.TEXT), "dob")) == len(texts)
