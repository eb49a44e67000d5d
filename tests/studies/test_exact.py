"""A study's figures against populations small enough to enumerate, and against plain arithmetic."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb

OLDER, NEWER = {"A": "1100", "B": "100"}, {"A": "1000", "B": "1110"}


def children(deaths, weights=None):
    rows = [(area, int(died)) for area, text in deaths.items() for died in text]
    return [(*row, weight) for row, weight in zip(rows, weights or [1] * len(rows), strict=True)]


def share(sample, area=None):
    own = [(died, weight) for name, died, weight in sample if area in (None, name)]
    return sum(d * w for d, w in own) / sum(w for _, w in own) if own else np.nan


def assert_near_exact(row, estimates, truth, draws):
    """Within four Monte Carlo errors, which are themselves worked out from the enumeration."""
    estimates = np.array(estimates)
    present = ~np.isnan(estimates)
    errors, used = estimates[present] - truth, draws * present.mean()
    assert row.truth == pytest.approx(truth)
    assert abs(row.bias - errors.mean()) <= 4 * errors.std() / used**0.5 + 1e-12
    assert abs(row.mse - np.mean(errors**2)) <= 4 * np.std(errors**2) / used**0.5 + 1e-12
    assert abs(row.missing - (draws - used)) <= 4 * (used * (1 - present.mean())) ** 0.5
    assert row.bias_mcse == pytest.approx(errors.std() / used**0.5, rel=0.1)
    assert row.mse_mcse == pytest.approx(np.std(errors**2) / used**0.5, rel=0.1)


def test_every_sample_of_children(table_of):
    weights = [1, 2, 1, 3, 2, 1, 1, 4]

    def by_hand(older, newer, area):
        f1, f2, region = share(older, area), share(newer, area), share(newer)
        mean_weight = np.mean([weight for *_, weight in newer])
        composite = region if np.isnan(f2) else 0.4 * f2 + 0.6 * region
        return {
            "direct": f2,
            "synthetic": region,
            "composite": composite,
            "s1-direct": share([*older, *((a, d, w / mean_weight) for a, d, w in newer)], area),
            "s2-direct": f1 if np.isnan(f2) else 0.3 * f1 + 0.7 * f2,
        }

    samples = list(product(combinations(children(OLDER), 5), combinations(children(NEWER, weights), 3)))
    exact = {area: pd.DataFrame(by_hand(*sample, area) for sample in samples) for area in "AB"}
    surveys = [table_of(OLDER), table_of(NEWER, weight=weights)]
    result = sb.study(surveys, "imr", n=(5, 3), draws=6000, methods=list(exact["A"]), jobs=1)
    for row in result.table.itertuples():
        assert_near_exact(row, exact[row.area][row.method], share(children(NEWER, weights), row.area), 6000)
    np.testing.assert_allclose(result.areas["n_newer"], 3 * 4 / 8, atol=0.04)
    np.testing.assert_allclose(result.areas["n_pooled"], 1.5 + 5 * np.array([4, 3]) / 7, atol=0.05)
    assert list(result.areas["empty"]) == list(result.table["missing"][:2])


def test_every_sample_of_clusters(table_of):
    deaths = {"A": "110100", "B": "100111"}
    cluster, stratum = [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6], [1, 1, 1, 1, 2, 2, 1, 1, 1, 1, 2, 2]
    births = table_of(deaths, cluster=cluster, stratum=stratum)
    # Four clusters: three of the four in stratum 1, and one of the two in stratum 2.
    factors = [4 / 3 if h == 1 else 2 for h in stratum]
    samples = [
        [child for child, c in zip(children(deaths, factors), cluster, strict=True) if c in (*first, second)]
        for first, second in product(combinations([1, 2, 4, 5], 3), [3, 6])
    ]
    result = sb.study(births, "imr", n=8, unit="cluster", draws=4000, methods=["direct", "synthetic"], jobs=1)
    for row in result.table.itertuples():
        exact = [share(sample, row.area if row.method == "direct" else None) for sample in samples]
        assert_near_exact(row, exact, share(children(deaths), row.area), 4000)


def test_the_tables_are_plain_statistics_of_the_draws(surveys):
    result = sb.study(surveys, "imr", n=150, draws=75, methods=["direct", "s2-composite", "s4-ratio"])
    draws = result.estimates().merge(result.areas[["area", "truth"]]).dropna()
    draws["error"] = draws["estimate"] - draws["truth"]
    draws["square"], draws["width"] = draws["error"] ** 2, draws["upper"] - draws["lower"]
    draws["covered"] = draws["truth"].between(draws["lower"], draws["upper"])
    means = {"mean": "estimate", "bias": "error", "mse": "square", "coverage": "covered", "width": "width"}

    def by_area(rows):
        found = rows.groupby(["method", "area"]).agg(
            sd=("estimate", "std"),
            estimated=("estimate", "size"),
            **{k: (v, "mean") for k, v in means.items()},
        )
        return found.assign(cv=found["sd"] / found["mean"], bias_share=found["bias"] ** 2 / found["mse"])

    def by_method(rows):
        found = by_area(rows).groupby("method").mean().rename(columns={"cv": "cv_mean"})
        found = found.assign(rmse=found["mse"] ** 0.5, efficiency=found["mse"]["direct"] / found["mse"])
        return found[["bias", "rmse", "cv_mean", "efficiency", "coverage", "width"]]

    def close(ours, expected):
        np.testing.assert_allclose(ours.loc[expected.index, expected.columns], expected, rtol=1e-9)

    summary = result.summary.set_index("method")
    assert (summary[["areas", "cv_areas"]] == result.areas["truth"].count()).all(axis=None)
    close(result.table.set_index(["method", "area"]), by_area(draws))
    close(summary, by_method(draws))
    quartiles = by_area(draws)["cv"].groupby("method").describe()[["min", "25%", "50%", "75%", "max"]]
    close(summary, quartiles.set_axis(["cv_min", "cv_q1", "cv_median", "cv_q3", "cv_max"], axis=1))
    left_out = pd.concat(by_method(draws[(draws["draw"] - 1) // 3 != group]) for group in range(25))
    close(summary, (left_out.groupby("method").std(ddof=0) * 24**0.5).add_suffix("_mcse"))


def test_monte_carlo_errors_allow_for_areas_that_err_together(table_of):
    """Every area's synthetic estimate is the one sample share, whose variance is known."""
    births = table_of({f"area {number}": "1100000000" for number in range(20)}, id=range(200))
    summary = sb.study(births, "imr", n=50, draws=2000, methods="synthetic", jobs=1).summary.iloc[0]
    sd = np.sqrt(0.2 * 0.8 / 50 * 150 / 199)
    # 45% is three standard errors of an SD from 25 groups. Independent areas would give a fifth.
    assert summary["bias_mcse"] == pytest.approx(sd / 2000**0.5, rel=0.45)
    assert abs(summary["rmse"] - sd) < 4 * summary["rmse_mcse"]


def test_an_area_with_no_deaths_has_no_cv(table_of):
    result = sb.study(
        table_of({"A": "0" * 9, "B": "110100100"}), "imr", n=12, draws=40, methods=["direct", "synthetic"]
    )
    assert list(result.table["cv"].isna()) == [True, False, False, False]
    assert list(result.summary["cv_mean"]) == list(result.table["cv"][[1, 3]])
    assert list(result.summary["areas"]) == [2, 2]
    assert any("summaries of CV leave out A" in note for note in result.notes)


def test_areas_without_a_truth_keep_their_rows(table_of):
    surveys = [table_of({"A": "1100", "B": "0100", "C": "1010"}), table_of({"A": "1000", "B": "1100"})]
    result = sb.study(surveys, "imr", n=(10, 6), draws=20, methods="s2-direct", areas=list("ABCD"))
    table = result.table.set_index("area")
    assert table.loc[["C", "D"], ["truth", "bias", "mse", "coverage"]].isna().all(axis=None)
    assert table.loc["C", "mean"] > 0
    assert list(table["missing"]) == [0, 0, 0, 20]
    assert list(result.areas["summarised"]) == [True, True, False, False]
    assert result.summary["rmse"][0] == pytest.approx(table["mse"].mean() ** 0.5)


def test_a_low_cv_bought_with_bias_is_named(table_of):
    births = table_of({"A": "1" * 10 + "0" * 90, "B": "1" * 60 + "0" * 40})
    result = sb.study(births, "imr", n=100, draws=50, methods=["direct", "synthetic"])
    assert result.summary["bias_share"][1] > 0.9
    assert any("). synthetic has the lowest CV" in note and "for direct" in note for note in result.notes)


def test_fresh_surveys_aim_at_the_known_truth():
    """Samples of the country's two fixed surveys would carry those surveys' error as bias."""
    country = sb.simulate_country(districts=6, regions=2, births=1500, clusters=90, imr=0.15)
    table = sb.study(country, "imr", draws=50, methods="direct", jobs=1).table
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    assert table["bias_share"].mean() < 0.08


def test_a_method_may_have_no_cv_anywhere(table_of):
    surveys = [table_of({"A": "110000", "B": "100100"}), table_of({"A": "0000", "B": "0000"})]
    result = sb.study(surveys, "imr", n=(8, 6), draws=6, methods=["direct", "s2-direct"])
    assert list(result.summary["cv_mean"].isna()) == [True, False]


def test_r_checks_the_truth_when_the_first_draw_is_refused(table_of, live_r):
    # A draw of the newer survey may miss the one cluster that the older has too.
    older = table_of({"A": "1000"}, cluster=[1, 1, 1, 1])
    newer = table_of({"A": "10" * 30}, cluster=np.repeat(range(1, 31), 2))
    options = {"unit": "cluster", "revisited": True, "methods": ["direct", "s2-direct"]}
    result = sb.study([older, newer], "imr", n=(4, 12), draws=20, **options)
    assert 0 < result.summary["failed"][1] < 20
    check = sb.cross_check(result)
    assert check.agrees, check.verdict()
    assert any("the estimates of draw 1. revisited=True" in text for text in check.unchecked)
