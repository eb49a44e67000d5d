"""Sheets and text files as people make them, and the real cause of a refusal."""

import contextlib
import errno
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.files import cells, containers, limits, tables
from sae_bridge.files.formats import text_files
from sae_bridge.notes import collecting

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
    with collecting() as notes:
        table = tables.as_table(tmp_path / "a.csv", needs=["area", "y"])
    assert table.frame.to_dict("list") == CLEAN and notes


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


@pytest.mark.parametrize("stray", [None, (5000, 25, " "), (1_048_575, 16_383, "x")])
def test_merged_and_stray_cells(tmp_path, stray):
    def fill(_, sheet):
        sheet.merge_range(4, 5, 5, 5, "N")
        if stray:
            sheet.write(*stray)

    rows = [row[:3] if row[3] == "N" else row for row in ROWS]
    table = sb.read_table(write_book(tmp_path / "a.xlsx", fill, rows, top=3, left=2))
    assert table.to_dict("list") == CLEAN and "1 merged cell" in table.attrs["notes"][-1]


def write_ods(path, rows):
    spaces = " ".join(
        f'xmlns:{part}="urn:oasis:names:tc:opendocument:xmlns:{part}:1.0"'
        for part in ("table", "office", "text")
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table {spaces} table:name="S">{"".join(rows)}</table:table>')
    return path


def ods_row(*cells, repeated=1):
    return f'<table:table-row table:number-rows-repeated="{repeated}">{"".join(cells)}</table:table-row>'


def ods_cell(text="", rows=1, repeated=1):
    kind, value = ('office:value-type="string"', f"<text:p>{text}</text:p>") if text else ("", "")
    counts = f'table:number-rows-spanned="{rows}" table:number-columns-repeated="{repeated}"'
    return f"<table:table-cell {kind} {counts}>{value}</table:table-cell>"


def test_merged_cells_in_an_open_document(tmp_path):
    margin = ods_cell(repeated=2)
    rows = [
        ods_row(ods_cell(), repeated=3),
        ods_row(margin, ods_cell("area"), ods_cell("zone")),
        ods_row(margin, ods_cell("Dir"), ods_cell("N", rows=2)),
        ods_row(margin, ods_cell("Swat"), "<table:covered-table-cell/>"),
        ods_row(margin, ods_cell("Tank"), ods_cell("S")),
        ods_row(ods_cell(repeated=16_384), repeated=1_048_000),
    ]
    table = sb.read_table(write_ods(tmp_path / "a.ods", rows))
    assert table.to_dict("list") == {"area": CLEAN["area"], "zone": CLEAN["zone"]}


def test_stray_cells_that_would_take_all_memory_are_refused(tmp_path):
    rows = [
        ods_row(ods_cell("a"), ods_cell("b")),
        ods_row(ods_cell(), repeated=1_048_000),
        ods_row(ods_cell(repeated=16_000), ods_cell("x")),
    ]
    with pytest.raises(sb.InputError, match="stray cells"):
        sb.read_table(write_ods(tmp_path / "a.ods", rows))


@pytest.mark.parametrize("content", ["area,y\nBannu,withheld\n", "area,y\nDistrict,Rate\n"])
def test_a_row_that_may_be_a_heading_or_data_is_refused(tmp_path, content):
    (tmp_path / "a.csv").write_text(content + "Dir,1\nSwat,2\nTank,3\n")
    with pytest.raises(sb.InputError, match=r"Row 2 .* a second heading or data"):
        sb.read_table(tmp_path / "a.csv")


@pytest.mark.parametrize("separator", ",;")
def test_a_long_file_is_read_in_blocks_as_a_short_one_is(tmp_path, monkeypatch, separator):
    monkeypatch.setattr(text_files, "_BLOCK_SIZE", 3000)
    count = np.arange(1500)
    clean = pd.DataFrame({"area": [f'A{k}, "b"' for k in count], "y": count / 8, "code": count.astype(str)})
    clean.loc[900, ["area", "y", "code"]] = "two\nlines", np.nan, "007"
    text = clean.to_csv(index=False, sep=separator, decimal="," if separator == ";" else ".")
    lines, empty = text.splitlines(keepends=True), separator * 2 + "\n"
    lines[500:500] = [empty, "\n", lines[0]]
    lines[1200:1200] = ["  \n"]
    (path := tmp_path / "a.csv").write_text(
        "".join(lines) + f"Total{separator}1{separator}2\n" + empty * 2000
    )
    assert sb.read_table(path).equals(clean)
    for fault, message in (
        ("a", "Line 801 of a.csv has 1 field"),
        (f'a{separator}1{separator}"b', "line 801"),
    ):
        path.write_text(f"{lines[0]}{f'a{separator}1{separator}2{chr(10)}' * 799}{fault}\n")
        with pytest.raises(sb.InputError, match=message):
            sb.read_table(path)


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    def fill(book, sheet):
        other = book.add_worksheet("Now")
        other.write_column(0, 0, ["area", "Dir"])
        other.write_column(0, 1, ["y", 7])
        other.activate()
        sheet.hide()

    path = write_book(tmp_path / "a.xlsx", fill)
    assert list(sb.read_table(path)["y"]) == [7] and len(sb.read_table(path, sheet="Data")) == 3
    with pytest.raises(sb.InputError, match=r"no column 'zone'.*hidden sheets.*sheet='Data'"):
        tables.as_table(path, needs=["zone"])


def test_workbooks_of_other_makers(shared):
    folder = shared / "data/formats/workbooks"
    for sheet, ages in (("arts", 729), ("other", 754)):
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


@pytest.mark.parametrize(
    ("name", "encoding"), [("東京、1", "cp932"), ("Москва", "cp1251"), ("القاهرة", "cp1256")]
)
def test_other_scripts_are_refused(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_bytes(f"area,y\n{name},2\n".encode(encoding))
    with pytest.raises(sb.InputError, match="save it in UTF-8"):
        sb.read_table(tmp_path / "a.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_short_table_in_each_encoding(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes("a,b\n€,½\n".encode(encoding))
    assert sb.read_table(tmp_path / "a.csv").to_dict("list") == {"a": ["€"], "b": ["½"]}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_text_in_a_file_of_stata_13(tmp_path, encoding):
    names = ["Tomé", "N’Djamena"]
    stored = [name.encode(encoding).decode("latin-1") for name in names]
    frame = pd.DataFrame({"label": pd.Categorical(stored), "text": stored})
    frame.to_stata(tmp_path / "a.dta", version=117, write_index=False)
    assert sb.read_table(tmp_path / "a.dta").to_dict("list") == {"label": names, "text": names}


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
