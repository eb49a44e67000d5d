"""Intervals, flags and automatic weights, against the simulated country's truth."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.estimators.methods import DESIGN_BASED


@pytest.fixture(scope="module")
def repeated():
    tables = []
    for seed in range(25):
        country = sb.simulate_country(seed=seed)
        known = {"areas": country.areas, "auxiliary_means": country.auxiliary_means}
        for weights, methods in (
            ({}, list(DESIGN_BASED)),
            ({"alpha": "auto", "psi": "auto"}, ["s2-direct", "s2-composite"]),
        ):
            table = sb.mortality(country.births, "imr", method=methods, **known, **weights).table
            tables.append(table.assign(truth=table["area"].map(country.truth("imr")), auto=bool(weights)))
    return pd.concat(tables).dropna(subset="estimate")


def test_intervals_cover_the_truth(repeated):
    covered = repeated["truth"].between(repeated["lower"], repeated["upper"])
    coverage = covered.groupby([repeated["method"], repeated["auto"]]).mean()
    assert 0.93 <= coverage["direct", False] <= 0.97
    assert coverage.between(0.92, 0.98).all(), coverage


def test_limits_are_ordered_and_errors_positive(repeated):
    assert repeated.eval("0 <= lower <= estimate <= upper <= 1 and 0 < se < 1").all()


def test_automatic_weights_beat_the_fixed_ones(repeated):
    mse = (
        ((repeated["estimate"] - repeated["truth"]) ** 2)
        .groupby([repeated["method"], repeated["auto"]])
        .mean()
    )
    assert mse["s2-direct", True] < mse["s2-direct", False]
    assert mse["s2-composite", True] < mse["s2-composite", False]


def test_automatic_weights_ignore_an_areas_own_deaths(cohort):
    dead = np.r_[np.ones(9), np.zeros(21), np.zeros(30), np.ones(3), np.zeros(57)]
    frame = pd.DataFrame(
        {"area": np.repeat(list("abc"), [30, 30, 60]), "event": dead, "time": 20 - 20 * dead}
    )
    surveys = [cohort(frame.assign(time=frame["time"] * 2)), cohort(frame)]
    table = sb.mortality(surveys, "imr", method="s2-composite", alpha="auto", psi="auto").table
    assert table.loc[0, ["alpha", "psi"]].to_list() == pytest.approx(table.loc[1, ["alpha", "psi"]].to_list())
    assert table.loc[2, "psi"] > table.loc[0, "psi"]


def test_no_death_one_cluster_and_no_sample(cohort):
    dead = np.r_[np.zeros(60), np.ones(4), np.zeros(16), np.tile([1, 0, 0, 0], 100)]
    births = cohort(
        area=np.repeat(["none", "lone", "large"], [60, 20, 400]),
        cluster=np.repeat(np.arange(24), 20),
        event=dead,
        time=20 - 20 * dead,
    )
    table = sb.mortality(births, "imr", areas=["none", "lone", "large", "absent"]).table.set_index("area")
    assert table["flag"].to_dict() == {
        "none": "no deaths",
        "lone": "one cluster; too few births (under 50); CV above 30%",
        "large": "",
        "absent": "not sampled",
    }
    thin = table.loc[["none", "lone"]]
    assert thin["se_design"].to_list() == pytest.approx([0, 0], abs=1e-12)
    assert thin.eval("se > 0.01 and upper > estimate + 0.05").all()
    assert np.isnan(table.loc["absent", "estimate"])


def test_clustering_widens_the_interval_of_a_one_cluster_area(cohort):
    # Whole clusters live or die, so 10 children tell as much as one.
    dead = np.repeat(np.r_[np.tile([1, 0, 0, 0], 50), 0], 10)
    area = np.r_[np.repeat(np.arange(25), 80), np.full(10, 99)]
    child = np.arange(2010)
    births = cohort(area=area, cluster=child // 10, id=child, event=dead, time=20 - 20 * dead)
    assert sb.mortality(births, "imr").table["effective_n"].iloc[-1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("fall", "said"), [(0.5, True), (0, False)])
def test_a_change_between_occasions_is_said(fall, said):
    result = sb.mortality(sb.simulate_country(seed=0, fall=fall).births, "imr", method="s1-direct")
    assert any("not the same on both occasions" in note for note in result.notes) == said


ADJUSTED = ["s3-regression", "s3-ratio", "s4-regression", "s4-ratio", "s4-composite-ratio"]
RISING = np.linspace(0, 1, 400)


def claimed_over_real(known, truth, outcome, drift=0.0, methods=ADJUSTED):
    """The root of se² over the real squared error, by method: in the lower and the upper half of 400 areas.

    The older survey's x is `drift` lower. Each figure has a Monte Carlo error of 5%.
    """
    rng, area = np.random.default_rng(1), np.repeat(np.arange(400), 40)
    surveys = []
    for shift in (drift, 0):
        deviation = 2 * rng.normal(size=len(area))
        y = outcome(rng, truth[area], deviation, shift)
        rows = pd.DataFrame({"area": area, "x": known[area] + deviation - shift, "y": y})
        surveys.append(sb.read_survey(rows, area="area", auxiliary="x"))
    table = sb.estimate(surveys, "y", method=methods, auxiliary_means=dict(enumerate(known))).table
    place = table["area"].astype(int)
    squares = table.assign(claimed=table["se"] ** 2, real=(table["estimate"] - truth[place]) ** 2)
    means = squares.groupby(["method", place >= 200], observed=True)[["claimed", "real"]].mean()
    return np.sqrt(means["claimed"] / means["real"])


@pytest.mark.parametrize("follows", [0, 3])
def test_the_change_that_counts_is_the_one_left_after_adjusting(follows):
    """The auxiliary rises between the surveys. If the outcome does not follow, adjusting adds a bias."""

    def outcome(rng, truth, deviation, shift):
        return rng.normal(truth + 3 * deviation - follows * shift, 2)

    found = claimed_over_real(np.full(400, 10.0), np.full(400, 30.0), outcome, drift=2)
    assert found.between(0.85, 1.25).all(), found


def test_an_auxiliarys_spread_between_areas_is_no_sampling_error():
    def outcome(rng, truth, deviation, _):
        return rng.normal(truth + 3 * deviation, 2)

    known = 5 + 10 * RISING
    found = claimed_over_real(known, 3 * known, outcome)
    assert found.between(0.85, 1.25).all(), found


@pytest.mark.parametrize("proportion", [False, True])
def test_a_ratios_error_grows_with_the_areas_own_level(proportion):
    def outcome(rng, truth, *_):
        return 1.0 * (rng.random(len(truth)) < truth) if proportion else rng.normal(truth, 1)

    truth = 0.05 + 0.6 * RISING if proportion else 10 * np.exp(2 * RISING)
    found = claimed_over_real(np.full(400, 2.5), truth, outcome, methods=["s2-ratio"])
    assert found.between(0.85, 1.25).all(), found


def test_one_tiny_known_mean_does_not_widen_the_other_areas_limits():
    known = np.r_[0.001, np.full(399, 10.0)]
    found = claimed_over_real(known, np.full(400, 30.0), lambda rng, truth, *_: rng.normal(truth, 2))
    assert found.xs(True, level=1).between(0.85, 1.25).all(), found


@pytest.mark.parametrize("clusters", [[1], [1, 1, 1, 3]])
def test_an_auxiliary_of_clusters_has_an_error_in_an_area_of_one_cluster(clusters):
    rng, area = np.random.default_rng(1), np.repeat(np.arange(400), np.resize(clusters, 400))
    surveys = []
    for _ in range(2):
        places = pd.DataFrame({"area": area, "x": rng.normal(10, 1.5, len(area))}).reset_index(names="place")
        rows = places.loc[places.index.repeat(15)].assign(y=lambda rows: rng.normal(30, 5, len(rows)))
        surveys.append(sb.read_survey(rows, area="area", cluster="place", auxiliary="x"))
    known = dict.fromkeys(range(400), 10)
    table = sb.estimate(surveys, "y", method="s2-ratio", auxiliary_means=known).table
    assert (table["se"] ** 2).mean() / ((table["estimate"] - 30) ** 2).mean() == pytest.approx(1, abs=0.3)
