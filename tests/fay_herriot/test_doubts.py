"""Smoothed variances, and the warnings on what real direct estimates do to the model."""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb


def doubts(formula, rows, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sb.fay_herriot(formula, rows, variance="v", **options)
    assert all(w.category is sb.AnalysisWarning and str(w.message) in fit.notes for w in caught)
    return " ".join(str(w.message) for w in caught)


def test_small_noisy_samples_get_the_pooled_variance():
    rng, ratios = np.random.default_rng(1), []
    n = np.append(rng.geometric(0.25, 50), [40, 90])
    for _ in range(30):
        squares = np.where(n > 1, rng.chisquare(np.maximum(n - 1, 1)), 0)
        rows = pd.DataFrame({"y": 9 + rng.normal(size=52), "n": n, "v": squares / np.maximum(n - 1, 1) / n})
        fit = sb.fay_herriot("y ~ 1", rows, variance="v", sample_size="n", smooth_variance=True)
        ratios.append(fit.model_scale["variance"] / (squares.sum() / (n - 1).sum() / n))
    assert np.median(ratios) == pytest.approx(1) and np.abs(np.log(ratios)).max() < 0.5


def test_smoothed_variances_never_rise_and_count_areas_with_no_cases():
    rows = pd.DataFrame({"y": [0.1, 0.2, 0.1, 0.3, 0.2, 0.1], "n": [5, 10, 20, 40, 80, 160]})

    def smoothed(rows):
        fit = sb.fay_herriot("y ~ 1", rows, variance="v", sample_size="n", smooth_variance=True)
        return fit.model_scale["variance"]

    assert smoothed(rows.assign(v=rows["n"] * 1e-4)).is_monotonic_decreasing
    rare = pd.DataFrame({"y": [0, 0, 0.1, 0.1, 0.2, 0.1], "n": 10}).eval("v = y * (1 - y) / 9")
    np.testing.assert_allclose(smoothed(rare), rare["v"].mean())


def test_a_variance_near_zero():
    spread = np.resize([-1.0, 1.0], 20)
    for size, expected in {0.9: "estimated as 0", 1.1: "near 0"}.items():
        rows = pd.DataFrame({"y": size * spread, "v": 1.0})
        assert expected in doubts("y ~ 1", rows) and "'bayes'" in doubts("y ~ 1", rows)
        assert not doubts("y ~ 1", rows, method="bayes") + doubts("y ~ 1", rows, method="adjusted")
    assert not doubts("y ~ 1", pd.DataFrame({"y": 2 * spread, "v": 1.0}))


@pytest.mark.parametrize(("transform", "side"), [(None, "too low"), ("logit", "too high")])
def test_variances_that_move_with_rare_proportions(districts, transform, side):
    rng = np.random.default_rng(1)
    n = rng.integers(30, 200, 120)
    p = np.maximum(rng.binomial(n, 0.05 * np.exp(0.4 * rng.normal(size=120))), 1) / n
    rows = pd.DataFrame({"p": p, "n": n, "v": p * (1 - p) / n})
    assert side in doubts("p ~ 1", rows, transform=transform)
    assert not doubts("p ~ 1", rows, sample_size="n", smooth_variance=True)
    assert not doubts("p ~ x", districts, transform=transform)


def test_occasions_that_share_their_errors():
    rng, area = np.random.default_rng(1), np.repeat(np.arange(60), 3)
    rows = pd.DataFrame({"area": area, "t": np.tile([1, 2, 3], 60), "v": 1.0})
    truth, own = 2 * rng.normal(size=60)[area] + 0.3 * rng.normal(size=180), rng.normal(size=180)
    shared = 0.4**0.5 * own + 0.6**0.5 * rng.normal(size=60)[area]
    options = {"area": "area", "occasion": "t", "time_effect": "independent"}
    assert "share sampling errors" in doubts("y ~ 1", rows.assign(y=truth + shared), **options)
    assert not doubts("y ~ 1", rows.assign(y=truth + own), **options)


def test_an_unsampled_area_with_an_absurd_covariate(districts):
    districts.loc[3, ["p", "x"]] = np.nan, 412.5
    with pytest.raises(sb.InputError, match=r"x is 412\.5 for 1 area \(D3\)"):
        doubts("p ~ x", districts, area="name")
    districts.loc[3, "x"] = 30
    assert "straight line" in doubts("p ~ x", districts, area="name")


def test_a_matrix_without_names_and_one_passed_back(districts, pairs):
    named = sb.fay_herriot("p ~ x", districts, variance="v", area="name", neighbours=pairs)
    matrix = np.zeros((36, 36))
    for a, b in pairs:
        matrix[int(a[1:]), int(b[1:])] = matrix[int(b[1:]), int(a[1:])] = 1
    with pytest.raises(sb.InputError, match="neighbours_in_order"):
        sb.fay_herriot("p ~ x", districts, variance="v", area="name", neighbours=matrix)
    in_order = sb.fay_herriot("p ~ x", districts, variance="v", neighbours=matrix, neighbours_in_order=True)
    again = sb.fay_herriot("p ~ x", districts[::-1], variance="v", area="name", neighbours=named.neighbours)
    np.testing.assert_allclose([in_order.fitted, again.fitted[::-1]], [named.fitted] * 2, rtol=1e-6)
    assert in_order.moran()["moran"].tolist() == pytest.approx(named.moran()["moran"].tolist())


@pytest.mark.parametrize(
    ("keyword", "name", "said"),
    [
        ("variance", "SE", "standard errors"),
        ("variance", "Std. Error", "standard errors"),
        ("se", "var_direct", "variances"),
        ("se", "cv", "coefficients of variation"),
        ("variance", "se_2020", "standard errors"),
        ("variance", "se2", None),
        ("se", "root_mse", None),
        ("variance", "se_squared", None),
        ("variance", "base", None),
        ("se", "se_design", None),
    ],
)
def test_a_column_named_like_another_measure_of_error_is_refused(districts, keyword, name, said):
    with pytest.raises(sb.InputError, match=f"named like {said}") if said else nullcontext():
        assert (
            len(sb.fay_herriot("p ~ x", districts.rename(columns={"v": name}), **{keyword: name}).table) == 36
        )


def test_a_text_that_no_row_holds_is_refused(districts):
    rows = districts.assign(zone=np.resize(["N", "S", "E"], len(districts)), area=np.arange(36) // 6)
    formula = 'p ~ I(zone %in% c("N", "W"))'
    with pytest.raises(sb.InputError, match="never 'W'"):
        sb.fay_herriot(formula, rows, variance="v")
    with pytest.raises(sb.InputError, match="never 'W'"):
        sb.nested_error(formula, rows[::2], area="area", census=rows)
