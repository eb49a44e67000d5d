import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.options.option import Role
from sae_bridge.options.table import OPTIONS
from sae_bridge.provenance import Call
from sae_bridge.report.run.migration import todays_value
from sae_bridge.report.run.record import run_json
from sae_bridge.report.run.replay import SavedRun

pytestmark = pytest.mark.usefixtures("no_pictures")
KEPT = Path(__file__).parent / "saved_run"
SAME = "identical to those of the saved run"


def column(kind="object", value="North"):
    return {"name": None, "type": kind, "values": [value]}


def test_a_run_of_format_version_1_still_opens(command, tmp_path):
    """Never make these files again: users have runs like them."""
    status, _, errors = command("rerun", KEPT / "run.json", "--out", tmp_path)
    assert status == 0, errors
    assert "has changed" not in errors
    table = pd.read_csv(tmp_path / "estimates.csv").set_index("area")
    # Two of North's five children died in infancy, and one of South's four. East has no sample.
    assert table["estimate"].to_dict() == pytest.approx(
        {"North": 0.4, "South": 0.25, "East": np.nan}, nan_ok=True
    )
    assert "absolute" not in (KEPT / "run.json").read_text()


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        # With equal variances the intercept is the mean; an exponential's is log(time at risk / deaths).
        (["fh", "--formula", "t ~ 1", "--variance", "d"], 5),
        (["survival", "--formula", "1", "--time", "t", "--event", "d", "--model", "exponential"], np.log(5)),
    ],
)
def test_a_chosen_sheet_is_read_and_read_again(command, tmp_path, flags, wanted):
    book, out = tmp_path / "two.xlsx", tmp_path / "out"
    with pd.ExcelWriter(book) as writer:
        for name, times in {"2010": [1, 2, 3, 4], "2020": [2, 4, 6, 8]}.items():
            pd.DataFrame({"t": times, "d": 1}).to_excel(writer, sheet_name=name, index=False)
    assert "--sheet" in command(*flags, book)[2]
    assert command(*flags, book, "--sheet", "2020", "--out", out)[0] == 0
    table = pd.read_csv(out / ("coefficients.csv" if flags[0] == "fh" else "estimates.csv"))
    assert table["estimate"][0] == pytest.approx(wanted)
    assert SAME in command("rerun", out)[1]


def test_run_json_has_versions_options_seed_and_checksums(command, fh, tmp_path):
    command(*fh, "--mse", "bootstrap", "--draws", 5, "--seed", 17, "--out", tmp_path)
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["format_version"], run["seed"], run["options"]["draws"]) == (2, 17, 5)
    assert run["versions"]["sae-bridge"] == sb.__version__
    assert run["inputs"]["data"]["sha256"] == hashlib.sha256(fh[1].read_bytes()).hexdigest()
    assert SAME in command("rerun", tmp_path)[1]


def test_a_project_can_be_moved_and_rerun_from_anywhere(command, fh, squares, tmp_path, monkeypatch):
    project = tmp_path / "project"
    project.mkdir()
    fh[1] = fh[1].rename(project / "areas.csv").name
    squares.to_file(project / "map.gpkg")
    monkeypatch.chdir(project)
    command(*fh, "--map", "map.gpkg", "--out", "out")
    monkeypatch.chdir(tmp_path)
    project.rename("moved")
    status, printed, errors = command("rerun", "moved/out/run.json", "--out", "again")
    assert (status, errors) == (0, "")
    assert SAME in printed
    assert {path.name for path in Path("again").iterdir()} == {
        path.name for path in Path("moved/out").iterdir()
    }


def test_the_output_can_be_moved_alone(command, fh, tmp_path):
    command(*fh, "--out", tmp_path / "out")
    shutil.copytree(tmp_path / "out", tmp_path / "a" / "b")
    assert SAME in command("rerun", tmp_path / "a" / "b")[1]


def test_a_changed_or_missing_input_is_named(command, fh, areas, tmp_path):
    command(*fh, "--out", tmp_path / "out")
    areas.assign(y=areas["y"] + 1).to_csv(fh[1], index=False)
    status, printed, errors = command("rerun", tmp_path / "out")
    assert status == 0
    assert "areas.csv has changed" in errors
    assert "differ from those of the saved run in 8 rows" in printed
    fh[1].unlink()
    status, _, errors = command("rerun", tmp_path / "out")
    assert status == 2
    assert "areas.csv is no longer at" in errors


def test_small_tables_of_areas_are_stored_and_methods_repeated(command, fit, tmp_path):
    fit.benchmark(pd.Series(range(1, 9), fit.table["area"]), mean=40).save(tmp_path)
    assert SAME in command("rerun", tmp_path)[1]


def test_stored_tables_come_back_exactly(tmp_path):
    table = pd.DataFrame(
        {
            "level": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
            "x": [0.1 + 0.2, np.inf, np.nan],
            "count": pd.array([1, None, 2**60 + 1], "Int64"),
            "when": pd.to_datetime(["2020-01-31", None, "2021-02-01"]),
            7: [True, False, True],
        }
    ).set_axis(pd.Index(["007", "NA", "é"], name="area"))
    (tmp_path / "run.json").write_bytes(
        run_json(Call.of("fay_herriot", {"data": table}, {}), tmp_path, {}, {})
    )
    repeat, _ = SavedRun.read(tmp_path).prepare()
    pd.testing.assert_frame_equal(repeat.__self__.arguments["data"], table, check_exact=True)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda rows: sb.mortality(sb.read_births(rows, area="area", time="months", event="died"), "imr"),
        lambda rows: sb.describe_survival("area", rows, time="months", event="died"),
    ],
)
def test_survey_records_are_never_stored(command, tmp_path, analyse):
    analyse(pd.read_csv(KEPT / "births.csv")).save(tmp_path)
    assert "North" not in (tmp_path / "run.json").read_text()
    status, _, errors = command("rerun", tmp_path)
    assert status == 2
    assert "a table in memory" in errors


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 3}, "from a newer sae-bridge"),
        ({"format_version": "one"}, "not a run.json"),
        *(
            ({"function": name}, "not an analysis")
            for name in ("os.system", "export_to_r", ".save", ".__class__", "read_table", ".tables")
        ),
        ({"options": {"colour": 1}}, "does not fit mortality"),
        ({"options": {"indicator": {"pickle": "x"}}}, "is damaged"),
        ({"inputs": None}, "is damaged"),
        ({"options": {"areas": {"series": column(), "index": []}}}, "is damaged"),
        *(
            ({"options": {"areas": {"table": [faulty], "index": [column("int64", 0)]}}}, words)
            for faulty, words in (
                (column("int64", 1e308), "is damaged"),
                (column([]), "is damaged"),
                (column("object", [1, 2]), "holds lists"),
            )
        ),
    ],
)
def test_a_run_that_cannot_be_trusted_is_refused(command, tmp_path, change, words):
    shutil.copytree(KEPT, tmp_path, dirs_exist_ok=True)
    (tmp_path / "run.json").write_text(json.dumps(json.loads((KEPT / "run.json").read_text()) | change))
    status, _, errors = command("rerun", tmp_path)
    assert status == 2
    assert words in errors


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff\x00\x01", b'{"format_version": 1, "fun'])
def test_a_broken_file_is_refused(command, tmp_path, content):
    (tmp_path / "run.json").write_bytes(content)
    status, _, errors = command("rerun", tmp_path / "run.json")
    assert status == 2
    assert "cut short, or is not a run.json" in errors


@pytest.mark.parametrize("keyword", ["scheduler", "checkpoint", "jobs", "progress"])
@pytest.mark.parametrize("part", ["inputs", "options"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_saved_run_cannot_say_how_it_is_run(command, tmp_path, monkeypatch, keyword, part, nested):
    monkeypatch.setattr(sb, "study", lambda **_: pytest.fail("the study was run"), raising=False)
    run = json.loads((KEPT / "run.json").read_text())
    study = {"function": "study", "inputs": {"births": run["inputs"]["births"]}, "options": {"draws": 2}}
    study[part][keyword] = str(tmp_path / "written")
    run |= {"function": "cross_check", "inputs": {"result": study}, "options": {}} if nested else study
    shutil.copytree(KEPT, tmp_path, dirs_exist_ok=True)
    (tmp_path / "run.json").write_text(json.dumps(run))
    status, _, errors = command("rerun", tmp_path)
    assert status == 2
    assert f"it sets {keyword!r}, which a saved run never records" in errors
    assert not (tmp_path / "written").exists()


@pytest.mark.parametrize(
    "records", [{"name": ["Amina"]}, [["Amina", 3]], [{"name": "Amina"}], np.array(["Amina"]), "name\nAmina"]
)
def test_records_in_any_form_are_never_stored(tmp_path, records):
    rows = [(f, name) for f in OPTIONS for name, row in OPTIONS[f].items() if row.role is Role.MICRODATA]
    assert {("read_births", "source"), ("read_births", "coordinates"), ("survival_model", "data")} <= {*rows}
    for function, name in rows:
        assert b"Amina" not in run_json(Call.of(function, {name: records}), tmp_path, {}, {})


def test_an_old_run_on_input_that_is_now_ambiguous_repeats_and_says_how(command, tmp_path):
    """It was unweighted, and averaged the code 9. Never make these files again."""
    status, _, errors = command("rerun", KEPT.with_name("unweighted_run"), "--out", tmp_path)
    assert status == 0, errors
    assert "repeated with weight=False" in errors
    assert "repeated with missing={'fever': []}" in errors
    # Of 60 people in each area, 15 have a 1 and 3 have a 9.
    assert pd.read_csv(tmp_path / "estimates.csv")["estimate"].tolist() == pytest.approx([0.7, 0.7])
    assert SAME in command("rerun", tmp_path)[1]


def test_a_run_of_todays_format_is_never_settled_for_the_user(command, tmp_path):
    shutil.copytree(KEPT.with_name("unweighted_run"), tmp_path, dirs_exist_ok=True)
    run = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(run | {"format_version": 2}))
    status, _, errors = command("rerun", tmp_path)
    assert status == 2
    assert "No weight was named" in errors


def test_an_old_run_may_hold_a_number_for_a_name_and_a_mapping_for_a_list():
    assert todays_value(OPTIONS["read_survey"]["sheet"], 2019) == "2019"
    assert todays_value(OPTIONS["mortality"]["method"], {"mapping": [["direct", 1]]}) == ["direct"]
    own = {"mapping": [["mine", "direct"]]}
    assert todays_value(OPTIONS["study"]["methods"], own) == own
