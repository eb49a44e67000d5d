"""What is saved of a Fay–Herriot fit must be the same whatever the withheld direct estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb

pytestmark = pytest.mark.filterwarnings("ignore::sae_bridge.AnalysisWarning")
COLUMNS = {"variance": "v", "area": "name", "sample_size": "n"}


def saved(analysis, data, rows):
    """The saved copy, once it is shown not to depend on the direct estimates of these rows."""
    data.loc[rows, "n"] = 2
    one, two = (
        analysis(data.assign(p=data["p"].mask(data.index.isin(rows), p))).withheld() for p in (0.1, 0.9)
    )
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, two.tables()[name])
    assert one.summary() == two.summary()
    return one


def test_sample_size_is_not_said_to_be_ignored(districts):
    notes = " ".join(sb.fay_herriot("p ~ x", districts, **COLUMNS).notes)
    assert "too small to be saved" in notes
    assert "ignored" not in notes


def test_a_comparison_is_saved_from_the_refits(districts):
    formulas = ["p ~ 1", "p ~ x", "p ~ x + region"]
    found = saved(lambda data: sb.compare_fay_herriot(formulas, data, **COLUMNS), districts, [3])
    pd.testing.assert_frame_equal(
        found.table, sb.compare_fay_herriot(formulas, districts.drop(3), **COLUMNS).table
    )
    assert "differ from the printed ones" in " ".join(found.notes)


@pytest.mark.parametrize("level", ["alone", "west"])
@pytest.mark.parametrize(
    "options", [{}, {"method": "bayes", "smooth_variance": True}, {"transform": "logit"}]
)
def test_an_area_alone_in_its_level_is_blank(districts, level, options):
    districts.loc[3, "region"] = level

    def fit(data):
        return sb.fay_herriot("p ~ x + region", data, **COLUMNS, **options)

    found, rest = saved(fit, districts, [3]), fit(districts.drop(3))
    assert found.table.loc[3].dropna().tolist() == ["D3", "withheld"]
    assert_allclose(found.table.drop(3)[["estimate", "mse"]], rest.table[["estimate", "mse"]], rtol=1e-6)
    # The first level is the reference, without which no other has a coefficient.
    expected = rest.coefficients if level == "west" else rest.coefficients[1:2]
    assert_allclose(found.coefficients["estimate"].dropna(), expected["estimate"], rtol=1e-6)


@pytest.mark.parametrize("target", [{}, {"by": "region"}, {"mean": 0.2}])
def test_benchmarking_passes_over_a_blank_row(districts, target):
    districts.loc[3, "region"] = "west"

    def benchmarked(data):
        return sb.fay_herriot("p ~ region", data, **COLUMNS).benchmark("people", **target)

    found, rest = saved(benchmarked, districts, [3]).table, benchmarked(districts.drop(3)).table
    assert np.isnan(found["estimate"][3])
    assert_allclose(found["estimate"].drop(3), rest["estimate"], rtol=1e-6)


def test_a_blank_row_is_saved(districts, pairs, tmp_path):
    districts.loc[3, "region"] = "west"
    options = COLUMNS | {"neighbours": pairs}
    found = saved(lambda data: sb.fay_herriot("p ~ region", data, **options).counts("people"), districts, [3])
    assert pd.read_csv(found.save(tmp_path) / "estimates.csv")["estimate"].count() == 35


@pytest.mark.parametrize(
    "analysis",
    [
        lambda data: sb.fay_herriot("p ~ x", data, **COLUMNS).benchmark("people", by="region"),
        lambda data: sb.compare_fay_herriot(["p ~ x"], data, **COLUMNS),
    ],
)
def test_with_no_fit_left_every_row_is_blank(districts, analysis, tmp_path):
    folder = saved(analysis, districts, range(2, 36)).save(tmp_path)
    assert pd.read_csv(folder / "estimates.csv").filter(["estimate", "target", "aic"]).isna().all(axis=None)
    assert "the model has no fit" in (folder / "report.html").read_text(encoding="utf-8")
