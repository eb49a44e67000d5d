import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.studies import checkpoint, finite, plan

KEPT = Path(__file__).parent / "half_finished"
OPTIONS = {"indicator": "imr", "n": 120, "draws": 130, "methods": ["direct", "s2-composite-ratio"], "jobs": 1}


def read(folder=KEPT, **changes):
    frames = [pd.read_csv(folder / f"{name}.csv") for name in ("older", "newer")]
    frames[1] = frames[1].assign(**changes)
    return [sb.read_births(frame, area="sdist", region="v024", auxiliary="preterm") for frame in frames]


@pytest.fixture
def batches(monkeypatch):
    """Lists the batches that run, and presses Ctrl-C at the one that starts at `stop`."""

    class Batches(list):
        stop = None

    started, run = Batches(), plan.StudyPlan.run

    def watched(self, draws):
        if draws.start == started.stop:
            started.stop = None
            started.clear()
            raise KeyboardInterrupt
        started.append(draws.start)
        return run(self, draws)

    monkeypatch.setattr(plan.StudyPlan, "run", watched)
    return started


def interrupt(batches, run, *arguments, **options):
    batches.stop = 50
    with pytest.raises(KeyboardInterrupt):
        run(*arguments, **options)


@pytest.fixture
def halfway(batches, tmp_path):
    interrupt(batches, sb.study, read(), checkpoint=tmp_path, **OPTIONS)
    return tmp_path


def test_a_resumed_study_is_the_uninterrupted_one(halfway, batches, identical):
    resumed = sb.study(read(), checkpoint=halfway, **OPTIONS)
    identical(sb.study(read(), checkpoint=halfway, **OPTIONS), resumed)
    assert batches == [50, 100]
    identical(sb.study(read(), **OPTIONS), resumed)
    assert os.listdir(halfway) == [checkpoint.FILE_NAME]


def test_a_grid_with_a_failing_function_resumes(batches, identical, tmp_path):
    def fussy(pair, scale=1):
        if pair[1].records["event"].sum() % 5 == 0:
            raise ValueError("a secret of the data")
        return {pair[1].records["area"][0]: scale * pair[0].records["event"].mean()}

    options = OPTIONS | {"n": [100, 150], "alpha": [0.2, 0.5], "draws": 55, "methods": ["s2-direct", fussy]}
    interrupt(batches, sb.study_grid, read(), checkpoint=tmp_path, **options)
    assert b"secret" not in (tmp_path / checkpoint.FILE_NAME).read_bytes()
    edited = {"methods": ["s2-direct", {"fussy": lambda pair: fussy(pair, 2)}]}
    with pytest.raises(sb.InputError, match="another function of yours"):
        sb.study_grid(read(), checkpoint=tmp_path, **options | edited)
    resumed = sb.study_grid(read(), checkpoint=tmp_path, **options)
    assert "secret" in resumed.notes[0]
    identical(resumed, sb.study_grid(read(), **options))


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"n": 121},
        {"draws": 131},
        {"psi": 0.5},
        {"methods": "direct"},
        {"risk": "km"},
        {"level": 0.9},
    ],
    ids=str,
)
def test_other_options_are_refused(halfway, change):
    before = (halfway / checkpoint.FILE_NAME).read_bytes()
    with pytest.raises(sb.InputError, match=f"other options: {next(iter(change))} was"):
        sb.study(read(), checkpoint=halfway, **OPTIONS | change)
    assert (halfway / checkpoint.FILE_NAME).read_bytes() == before


def test_other_data_are_refused(halfway):
    one_weight = read(v005=lambda frame: frame["v005"] + 100 * (frame.index == 3))
    one_region = read(v024="All")
    means = {"auxiliary_means": dict.fromkeys(read()[1].records["area"], 0.1)}
    for surveys, options in ((one_weight, {}), (one_region, {}), (read(), means)):
        with pytest.raises(sb.InputError, match="other data"):
            sb.study(surveys, checkpoint=halfway, **OPTIONS, **options)


def test_other_random_numbers_are_refused(halfway, monkeypatch):
    monkeypatch.setattr(finite, "stream", lambda *key: np.random.Philox(key))
    with pytest.raises(sb.InputError, match="NumPy's random numbers"):
        sb.study(read(), checkpoint=halfway, **OPTIONS)


def test_the_same_data_from_another_kind_of_file_resume(halfway, batches):
    for name in ("older", "newer"):
        pd.read_csv(KEPT / f"{name}.csv").to_parquet(halfway / f"{name}.parquet")
    columns = {"area": "sdist", "region": "v024", "auxiliary": "preterm"}
    sb.study(
        [sb.read_births(halfway / f"{n}.parquet", **columns) for n in ("older", "newer")],
        checkpoint=halfway,
        **OPTIONS,
    )
    assert batches == [50, 100]


def test_damaged_and_newer_files(halfway):
    path = halfway / checkpoint.FILE_NAME
    whole = path.read_bytes()
    for content in (b"", b"text", whole[:-200], whole[:5000] + b"\xff" * 8 + whole[5008:]):
        path.write_bytes(content)
        with pytest.raises(sb.InputError, match="damaged"):
            sb.study(read(), checkpoint=halfway, **OPTIONS)
    np.savez(path, header=np.frombuffer(json.dumps({"format_version": 99}).encode(), np.uint8))
    with pytest.raises(sb.InputError, match="Upgrade"):
        sb.study(read(), checkpoint=halfway, **OPTIONS)


def test_a_full_disk_leaves_the_earlier_checkpoint(halfway, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = (halfway / checkpoint.FILE_NAME).read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sb.SetupError, match="No space left"):
        sb.study(read(), checkpoint=halfway, **OPTIONS)
    assert [path.read_bytes() for path in halfway.iterdir()] == [before]


def test_progress_is_saved_along_the_way_and_holds_no_records(tmp_path, monkeypatch):
    saved, save = [], checkpoint.Checkpoint.save
    monkeypatch.setattr("sae_bridge.analyses.studies.running._SECONDS_BETWEEN_SAVES", -1)
    monkeypatch.setattr(
        checkpoint.Checkpoint, "save", lambda self, tally: saved.append(tally.done) or save(self, tally)
    )
    sb.study(read(), checkpoint=tmp_path, **OPTIONS)
    assert saved == [0, 50, 100, 130]
    with np.load(tmp_path / checkpoint.FILE_NAME, allow_pickle=False) as arrays:
        by_area_or_method = {
            arrays[name].shape[-1] for name in arrays if name != "header" and arrays[name].size
        }
    assert by_area_or_method == {3, 2}


def test_sums_of_an_earlier_smoothed_and_of_functions_are_made_again(tmp_path, batches):
    """The first release wrote with_old_numbers, and was stopped after 6 draws. Never write it again."""
    calls = []

    def plain(pair):
        calls.append(1)
        return pair[1].records.groupby("area", observed=True)["event"].mean()

    def copy(pair):
        return sb.mortality(pair[1], "imr")

    options = {
        "indicator": "imr",
        "n": 120,
        "draws": 8,
        "methods": ["direct", "smoothed", plain, copy],
        "jobs": 1,
    }
    folder = shutil.copytree(KEPT.with_name("with_old_numbers"), tmp_path / "moved")
    batches.stop = 6
    with pytest.raises(KeyboardInterrupt):
        sb.study(read(), checkpoint=folder, **options)
    calls.clear()
    resumed = sb.study(read(), checkpoint=folder, **options)
    assert (batches, len(calls)) == ([6], 3)
    assert any("6 draws of smoothed, plain, copy were made again" in note for note in resumed.notes)
    pd.testing.assert_frame_equal(resumed.table, sb.study(read(), **options).table, rtol=1e-7)


def test_a_built_in_method_that_changes_is_made_again_through_interruptions(tmp_path, batches, monkeypatch):
    with monkeypatch.context() as earlier:
        apply = plan.apply_method
        earlier.setattr(
            plan, "apply_method", lambda m, name, o: apply(m, name.replace("ratio", "regression"), o)
        )
        sb.study(read(), checkpoint=tmp_path, **OPTIONS)
    interrupt(batches, sb.study, read(), checkpoint=tmp_path, **OPTIONS)
    resumed = sb.study(read(), checkpoint=tmp_path, **OPTIONS)
    assert batches == [50, 100]
    assert "130 draws of s2-composite-ratio were made again" in resumed.notes[-1]
    pd.testing.assert_frame_equal(resumed.table, sb.study(read(), **OPTIONS).table)


def test_an_earlier_release_may_have_differed_only_after_the_first_draw(tmp_path, batches, monkeypatch):
    factor = [1]

    def mine(pair):
        deaths = pair[1].records["event"].sum()
        factor.append(deaths)
        return {pair[1].records["area"][0]: 0.1 * (1 if deaths == factor[1] else factor[0])}

    options = OPTIONS | {"draws": 6, "methods": ["direct", mine]}
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "_REVISION", None)
        before = sb.study(read(), checkpoint=tmp_path, **options)
    factor[0] = 2
    resumed = sb.study(read(), checkpoint=tmp_path, **options)
    assert "6 draws of mine were made again" in resumed.notes[-1]
    assert resumed.summary["bias"][1] != before.summary["bias"][1]
    pd.testing.assert_frame_equal(resumed.table, sb.study(read(), **options).table)


def test_a_checkpoint_of_format_2_resumes(tmp_path, batches):
    """format_2 holds OPTIONS, stopped after 50 draws. Never write it again."""
    resumed = sb.study(
        read(), checkpoint=shutil.copytree(KEPT.with_name("format_2"), tmp_path / "moved"), **OPTIONS
    )
    assert batches[-2:] == [50, 100]
    pd.testing.assert_frame_equal(resumed.table, sb.study(read(), **OPTIONS).table, rtol=1e-7)


def test_a_study_begun_by_the_first_release_is_finished(tmp_path, batches, monkeypatch):
    """half_finished holds OPTIONS, stopped after 50 draws by version 0.1.0. Never write it again."""
    folder = shutil.copytree(KEPT, tmp_path / "moved")
    monkeypatch.setattr(checkpoint, "__version__", "99.0")
    resumed = sb.study(read(folder), checkpoint=folder, **OPTIONS)
    assert batches[-2:] == [50, 100]
    assert any("0.1.0 began this study" in note for note in resumed.notes)
    # The ratio's limits have changed since, and those of direct have not.
    assert "50 draws of s2-composite-ratio were made again" in resumed.notes[-1]
    pd.testing.assert_frame_equal(resumed.table, sb.study(read(), **OPTIONS).table, rtol=1e-9)
