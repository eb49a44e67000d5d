"""What a study or a cross-validation saves gives no record away."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb

METHODS = ["direct", "synthetic"]


def survey(sizes, planted=0, **columns):
    """The last two areas are the smallest. `planted` is added to the last record."""
    area = np.repeat(list("ABCDEFGH")[: len(sizes)], sizes)
    y = np.random.default_rng(1).normal(50, 10, len(area))
    y[-1] += planted
    cluster = np.concatenate([100 * place + np.arange(size) // 4 for place, size in enumerate(sizes)])
    return sb.read_survey(pd.DataFrame({"a": area, "y": y, "k": cluster}), area="a", **columns)


def test_a_saved_study_summarises_the_shown_areas(tmp_path):
    options = {"n": 80, "draws": 20, "methods": METHODS}
    result = sb.study(survey([30, 30, 30, 10, 1], 500), "y", checkpoint=tmp_path, **options)
    saved = result.withheld()
    shown = saved.tables()["estimates"].dropna(subset="truth")
    assert set(shown["area"]) == set("ABC")
    means, summary = shown.groupby("method")[["bias", "mse"]].mean(), saved.tables()["summary"]
    np.testing.assert_allclose(summary["bias"], means["bias"])
    np.testing.assert_allclose(summary["rmse"] ** 2, means["mse"])
    assert (list(summary["areas"]), list(result.summary["areas"])) == ([3, 3], [5, 5])
    assert list(saved.areas["summarised"]) == [True] * 3 + [False] * 2
    assert any("leave out the 2 areas withheld" in note for note in saved.notes)
    assert any("study-checkpoint.npz, withholds nothing" in note for note in saved.notes)
    # The note on bias quotes an RMSE.
    assert not {note for note in result.notes if "blind to bias" in note} & set(saved.notes)

    grid = sb.study_grid(survey([30, 30, 30, 10, 1], 500), "y", target_rmse=20, **options)
    np.testing.assert_allclose(grid.withheld().table["rmse"], summary["rmse"])
    assert (len(grid.needed), len(grid.withheld().needed)) == (1, 2)


def test_a_fold_of_one_record_takes_its_areas_gaps_with_it():
    result = sb.cross_validate(survey([40, 40, 40, 40, 20, 17], 500, cluster="k"), "y", methods=METHODS)
    saved = result.withheld()
    gaps = saved.table.pivot(index="area", columns="method", values="squared_gap").dropna()
    # The others' synthetic gaps give each fold's total, so F cannot be withheld alone.
    assert list(gaps.index) == list("ABCD")
    assert set(saved.held_out.dropna(subset="direct")["area"]) == set("ABCD")
    difference = (gaps["direct"] - gaps["synthetic"]).agg(["mean", "sem"])
    np.testing.assert_allclose(saved.differences.loc[0, ["difference", "se"]].astype(float), difference)
    assert saved.summary["excess_mse"].max() == pytest.approx(abs(difference["mean"]))
    assert "leave out the 2 areas withheld" in saved.notes[0]


def test_nothing_is_withheld_with_folds_of_three_records():
    result = sb.cross_validate(survey([40, 40, 19], cluster="k"), "y", methods=METHODS)
    assert result.withheld() is result


def test_an_area_of_one_record_in_the_older_survey_is_withheld():
    surveys = [survey([40, 30, 30, 1]), survey([50, 40, 30, 30])]
    saved = sb.cross_validate(surveys, "y", methods=["direct", "s1-direct"]).withheld()
    assert set(saved.table.dropna()["area"]) == set("AB")


def test_with_every_area_withheld_the_page_says_so(tmp_path):
    folder = sb.cross_validate(survey([6, 6, 6]), "y", methods=METHODS).save(tmp_path)
    assert pd.read_csv(folder / "estimates.csv")["excess_mse"].isna().all()
    assert "rank no method" in (folder / "report.html").read_text(encoding="utf-8")
