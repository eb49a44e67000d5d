import csv
import errno
import hashlib
import json
import os

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sae_bridge as sb
from sae_bridge.report.run.sheets import as_csv

pytestmark = pytest.mark.usefixtures("no_pictures")


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def other(areas):
    return sb.fay_herriot("y ~ 1", areas, variance="v", area="name")


def test_the_csv_reads_back_as_the_table_to_the_last_bit(saved, fit):
    back = pd.read_csv(saved / "estimates.csv", engine="pyarrow", dtype={"area": str})
    assert list(back) == list(fit.table)
    numbers = fit.table.select_dtypes("number")
    pd.testing.assert_frame_equal(back[numbers.columns], numbers, check_exact=True)


@given(st.floats(allow_nan=False))
def test_any_number_survives_the_csv(number):
    assert float(as_csv(pd.DataFrame({"x": [number]})).split()[1]) == number


def test_the_csv_holds_no_formula(saved, hostile):
    with (saved / "estimates.csv").open(encoding="utf-8", newline="") as stream:
        names = [row["area"] for row in csv.DictReader(stream)]
    assert names == [f"'{name}" if name in ("=1+1", "@a") else name for name in hostile]


@pytest.mark.parametrize(
    ("text", "written"), [("-5", "-5"), ("-A1", "'-A1"), ("\t=1", "'\t=1"), ("a=1", "a=1")]
)
def test_only_what_could_run_gets_an_apostrophe(text, written):
    assert as_csv(pd.DataFrame({text: pd.Categorical([text])})).decode() == f"{written}\n{written}\n"


def test_the_workbook_keeps_text_as_text(saved, fit, hostile):
    book = openpyxl.load_workbook(saved / "estimates.xlsx")
    columns = {column[0].value: column[1:] for column in book["estimates"].columns}
    assert [(cell.value, cell.data_type) for cell in columns["area"]] == [(name, "s") for name in hostile]
    np.testing.assert_allclose([cell.value for cell in columns["estimate"]], fit.table["estimate"], 1e-15)
    assert book.sheetnames == [*fit.tables(), "summary", "about"]


def test_the_geopackage_has_each_estimate_on_its_own_polygon(fit, squares, tmp_path):
    shuffled = squares.iloc[::-1].to_crs(32736)
    layer = geopandas.read_file(fit.save(tmp_path, map=shuffled) / "estimates.gpkg").set_index("map_name")
    assert layer.crs == shuffled.crs
    assert np.isnan(layer.loc["Lake", "estimate"])
    for name, estimate in zip(fit.table["area"], fit.table["estimate"], strict=True):
        assert layer.loc[name, "estimate"] == estimate
        assert layer.geometry[name].equals(shuffled.set_index("label").geometry[name])


def test_a_new_run_clears_its_own_old_files_and_no_others(fit, other, squares, tmp_path):
    fit.save(tmp_path, map=squares)
    (tmp_path / "study-checkpoint.npz").write_text("mine")
    other.save(tmp_path)
    listed = json.loads((tmp_path / "run.json").read_text())["files"]
    assert set(contents(tmp_path)) == {*listed, "run.json", "study-checkpoint.npz"}
    assert not {"map.png", "estimates.gpkg"} & set(listed)


def test_a_file_that_the_user_made_or_edited_is_moved_aside(command, fh, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "report.html").write_text("my own page")
    command(*fh, "--out", out)
    (out / "estimates.xlsx").write_text("my edits")
    status, printed, _ = command(*fh, "--out", out)
    assert status == 0
    assert "kept as estimates.kept-1.xlsx" in printed
    assert {path.read_text() for path in out.glob("*.kept-*")} == {"my own page", "my edits"}


def test_a_run_json_cannot_have_files_outside_its_folder_deleted(fit, tmp_path):
    (tmp_path / "thesis.txt").write_bytes(b"mine")
    out = fit.save(tmp_path / "out")
    run = json.loads((out / "run.json").read_text())
    run["files"]["../thesis.txt"] = hashlib.sha256(b"mine").hexdigest()
    (out / "run.json").write_text(json.dumps(run))
    fit.save(out)
    assert (tmp_path / "thesis.txt").read_bytes() == b"mine"


def test_output_never_replaces_an_input(command, fh, tmp_path):
    fh[1] = fh[1].rename(tmp_path / "estimates.csv")
    before = contents(tmp_path)
    status, _, errors = command(*fh, "--out", tmp_path)
    assert (status, contents(tmp_path)) == (2, before)
    assert "is an input of this run" in errors


def test_an_earlier_output_that_is_now_an_input_stays(fit, tmp_path):
    fit.benchmark(dict.fromkeys(fit.table["area"], 10), mean=20).save(tmp_path)
    source = tmp_path / "model_estimates.csv"
    sb.fay_herriot("estimate ~ 1", source, variance="mse").save(tmp_path)
    assert source.exists()


@pytest.mark.parametrize("function", ["fsync", "replace"])
@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), sb.SetupError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_an_interrupt_at_any_step_changes_nothing(
    fit, other, tmp_path, monkeypatch, function, fault, raised
):
    fit.save(tmp_path)
    (tmp_path / "diagnostics.csv").write_text("my edits")
    before, real, calls = contents(tmp_path), getattr(os, function), []

    def failing(*arguments):
        calls.append(arguments)
        # An interrupt can also arrive just after a step has succeeded.
        if len(calls) != step or raised is KeyboardInterrupt:
            real(*arguments)
        if len(calls) == step:
            raise fault

    monkeypatch.setattr(os, function, failing)
    for step in range(1, len(before) * (2 if function == "replace" else 1) + 1):
        calls.clear()
        with pytest.raises(raised):
            other.save(tmp_path)
        assert contents(tmp_path) == before, step


def test_a_real_limit_on_writing_leaves_no_new_folder(fit, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(sb.SetupError, match="Nothing there has changed"):
            fit.save(tmp_path / "new" / "deeper")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == {}


def test_names_left_over_can_be_corrected_in_place(command, fh, squares, tmp_path):
    squares.replace({"007": "Bond", "$x$": "Ex"}).to_file(tmp_path / "map.gpkg")
    run = [*fh, "--map", tmp_path / "map.gpkg", "--out", tmp_path / "out"]
    assert "unmatched-names.csv" in command(*run)[1]
    names = tmp_path / "out" / "unmatched-names.csv"
    edited = names.read_text().replace("007,,", "007,Bond,")
    names.write_text(edited)
    assert command(*run, "--map-names", names)[0] == 0
    layer = geopandas.read_file(tmp_path / "out" / "estimates.gpkg").set_index("map_name")
    assert layer.loc["Bond", "area"] == "007"
    assert pd.isna(layer.loc["Ex", "area"])
    assert names.read_text() == edited


@pytest.mark.parametrize(
    ("options", "words"),
    [({"mpa": 1}, "no option 'mpa'"), ({"check": True}, "cross_check"), ({"map": 3}, "map")],
)
def test_bad_options_are_named(fit, tmp_path, options, words):
    with pytest.raises(sb.InputError, match=words):
        fit.save(tmp_path, **options)
