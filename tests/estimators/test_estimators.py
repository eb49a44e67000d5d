"""The indirect and two-occasion estimators on a tiny case, worked by hand.

            older: (weight, died, x)                       newer
area a      (1,1,1) (1,0,1) (2,0,0)                        (2,1,1) (2,1,0) (4,0,0) (2,0,0)
area b      (3,0,0) (1,1,0) (2,0,1)                        (6,0,1) (4,0,0)
"""

from fractions import Fraction as Q

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.estimators.methods import DESIGN_BASED
from sae_bridge.estimators.two_occasion import combine


def survey(rows):
    frame = pd.DataFrame(rows, columns=["area", "weight", "event", "auxiliary"])
    return frame.assign(time=np.where(frame["event"], 2, 30))


OLDER = survey(
    [("a", 1, 1, 1), ("b", 3, 0, 0), ("a", 1, 0, 1), ("b", 1, 1, 0), ("a", 2, 0, 0), ("b", 2, 0, 1)]
)
NEWER = survey(
    [("a", 2, 1, 1), ("b", 6, 0, 1), ("a", 2, 1, 0), ("a", 4, 0, 0), ("b", 4, 0, 0), ("a", 2, 0, 0)]
)
KNOWN = {"b": 0.5, "a": 0.3}

# Area a: F1 = 1/4, F2 = 2/5, R2 = 1/5, x1 = 1/2, x2 = 1/5, X = 3/10, so Fα = 0.355 and xα = 0.29.
# The newer weights are halved to match the older ones: Fc = (1 + 2)/(4 + 5) = 1/3 and xc = (2 + 1)/9 = 1/3.
# With a 0/1 auxiliary, β is a difference of shares: 2/8 − 2/12 = 1/12 newer, and 2/8 − 2/12 = 1/12 pooled.
BY_HAND = {
    "direct": Q(2, 5),
    "synthetic": Q(1, 5),
    "composite": Q(7, 25),
    "s1-direct": Q(1, 3),
    "s2-direct": Q(355, 1000),
    "s2-synthetic": Q(3, 40) + Q(7, 10) * Q(1, 5),
    "s2-composite": Q(3, 40) + Q(7, 10) * Q(7, 25),
    "s2-regression": Q(3, 40) + Q(7, 10) * (Q(2, 5) + Q(1, 120)),
    "s2-ratio": Q(3, 40) + Q(7, 10) * Q(3, 5),
    "s2-composite-regression": Q(3, 40) + Q(7, 10) * (Q(2, 5) + Q(1, 200)),
    "s2-composite-ratio": Q(3, 40) + Q(7, 10) * Q(13, 25),
    "s3-regression": Q(355, 1000) + Q(1, 1200),
    "s3-ratio": Q(355, 1000) * Q(30, 29),
    "s3-composite-regression": Q(355, 1000) + Q(1, 2000),
    "s3-composite-ratio": Q(355, 1000) * (Q(2, 5) + Q(18, 29)),
    "s4-regression": Q(1, 3) - Q(1, 360),
    "s4-ratio": Q(3, 10),
    "s4-composite-regression": Q(1, 3) - Q(1, 600),
    "s4-composite-ratio": Q(2, 15) + Q(9, 50),
}


@pytest.fixture
def run(cohort):
    def table(method, older=OLDER, newer=NEWER, indicator="imr", **options):
        options = {"auxiliary_means": KNOWN} | options
        return sb.mortality(
            [cohort(older), cohort(newer)], indicator, method=method, **options
        ).table.set_index("area")

    return table


@pytest.mark.parametrize("risk", ["ecdf", "km"])
@pytest.mark.parametrize("method", DESIGN_BASED)
def test_each_method_by_hand(run, method, risk):
    assert run(method, risk=risk).loc["a", "estimate"] == pytest.approx(float(BY_HAND[method]), abs=1e-14)


def test_the_pooled_slope_is_not_the_newer_one(run):
    # One more older death with x = 1 in b. Pooled β = 3/8 − 2/12 = 5/24; the newer β stays 1/12.
    older = OLDER.assign(event=[1, 0, 1, 1, 0, 0], time=[2, 30, 2, 2, 30, 30])
    slopes = run(["s3-regression", "s4-regression"], older).loc["a", "slope"]
    assert slopes.to_list() == pytest.approx([1 / 12, 5 / 24])


def test_a_slope_for_each_area(run):
    # In a, 1 − 2/8 = 3/4. In b, nobody died.
    table = run("s3-regression", slope="area")
    assert table["slope"].to_list() == pytest.approx([0.75, 0])
    assert table.loc["a", "estimate"] == pytest.approx(0.355 + 0.75 * 0.01)


def test_regions_from_the_newer_survey_or_the_list_of_areas(run):
    regions = {"a": "north", "b": "south", "c": "north"}
    assert run("synthetic", newer=NEWER.assign(region=NEWER["area"].map(regions)))["estimate"].to_list() == [
        0.4,
        0,
    ]
    for areas in (
        regions,
        pd.Series(regions),
        pd.DataFrame({"District": list("abc"), "Province": [1, 2, 1]}),
    ):
        table = run("s2-composite", areas=areas)
        assert table.loc["c", "estimate"] == 0.4
        assert "not sampled" in table.loc["c", "flag"]
        assert table.loc["c", "se"] > 0


def test_independent_occasions_add_their_variances(run, cohort):
    v1, v2 = (sb.mortality(cohort(frame), "imr").table["se_design"] ** 2 for frame in (OLDER, NEWER))
    np.testing.assert_allclose(run("s2-direct")["se_design"] ** 2, 0.09 * v1 + 0.49 * v2)


def test_the_same_children_twice_add_nothing(run):
    panel = NEWER.assign(id=list("uvwxyz"))
    direct = run("direct")
    for method in ("s1-direct", "s2-direct"):
        table = run(method, panel[::-1], panel)
        np.testing.assert_allclose(
            table[["estimate", "se_design"]], direct[["estimate", "se_design"]], atol=1e-12
        )
    assert run("s1-direct", panel, panel)["n"].to_list() == [4, 2]


def test_a_matched_child_is_pooled_once(run):
    # The older death in a (weight 1) is matched, so Fc = 2/(3 + 5).
    table = run("s1-direct", OLDER.assign(id=list("uABCDE")), NEWER.assign(id=list("uvwxyz")))
    assert table.loc["a", "estimate"] == pytest.approx(1 / 4)


def test_equal_cluster_numbers_are_different_clusters_unless_revisited(run):
    frame = NEWER.assign(cluster=[1, 3, 1, 2, 4, 2])
    direct = run("direct", frame, frame).loc["a", "se_design"]
    assert run("s2-direct", frame, frame).loc["a", "se_design"] == pytest.approx(direct * np.sqrt(0.58))
    assert run("s2-direct", frame, frame, revisited=True).loc["a", "se_design"] == pytest.approx(direct)


@pytest.mark.parametrize("method", [name for name, method in DESIGN_BASED.items() if method.uses_alpha])
def test_an_area_seen_once_gets_that_occasion(run, method):
    older = pd.concat([OLDER, survey([("c", 1, 1, 1), ("c", 3, 0, 0)])])
    newer = pd.concat([NEWER, survey([("d", 1, 1, 1), ("d", 4, 0, 0)])])
    table = run(method, older, newer, auxiliary_means=KNOWN | {"c": 0.25, "d": 0.2})
    assert table.loc["c", "estimate"] == pytest.approx(1 / 4)
    # The whole newer sample has the rate 5/25 too.
    assert table.loc["d", "estimate"] == pytest.approx(1 / 5)
    assert "one occasion only (older)" in table.loc["c", "flag"]
    assert "one occasion only (newer)" in table.loc["d", "flag"]


def test_a_ratio_without_x_falls_back_and_a_large_one_is_clipped(run):
    row = run("s2-ratio", newer=NEWER.assign(auxiliary=[0, 1, 0, 0, 0, 0])).loc["a"]
    assert (row["estimate"], "not adjusted" in row["flag"]) == (pytest.approx(0.355), True)
    row = run("s2-ratio", auxiliary_means={"a": 0.9, "b": 0.5}).loc["a"]
    assert (row["estimate"], row["upper"], "clipped" in row["flag"]) == (1, 1, True)


@pytest.mark.parametrize("known", [0, 1e-6])
def test_a_known_mean_near_zero_gives_no_false_certainty(run, known):
    row = run("s4-ratio", auxiliary_means={"a": known, "b": 0.5}).loc["a"]
    assert row["lower"] < 0.2 < row["upper"]
    assert ("not adjusted" in row["flag"]) == (known == 0)


def test_a_fall_with_age_is_flagged(run):
    # At 1 month β = 0. At 12, area b's x is far above X, so the adjustment goes below its F(1).
    newer = survey(
        [("a", 1, 1, 1), ("a", 1, 0, 0), ("b", 1, 1, 1), ("b", 3, 0, 1), ("a", 3, 0, 0), ("a", 1, 1, 0)]
    )
    newer["time"] = [5, 30, 0, 30, 30, 0]
    table = run(
        "s2-regression", newer=newer, indicator=["nmr", "imr"], alpha=0, auxiliary_means={"a": 0.2, "b": 0}
    )
    assert table.loc["b", "estimate"].to_list() == pytest.approx([1 / 4, 1 / 4 - (2 / 5 - 1 / 5)])
    assert table.loc["b", "flag"].str.contains("falls with age").to_list() == [False, True]


@pytest.mark.parametrize("method", DESIGN_BASED)
def test_derivatives_equal_numerical_ones_over_a_leading_axis(method):
    rng = np.random.default_rng(0)
    direct = {name: rng.uniform(0.1, 0.4, (3, 5)) for name in ("F1", "F2", "Fc", "R2", "x1", "x2", "xc")}
    others = (0.3, 0.4, rng.uniform(0.1, 0.4, 5), rng.uniform(size=(3, 1)))
    found = combine(DESIGN_BASED[method], direct, *others).estimate
    for name in direct:
        up, down = (
            combine(DESIGN_BASED[method], direct | {name: direct[name] + h}, *others).estimate.value
            for h in (1e-6, -1e-6)
        )
        np.testing.assert_allclose(found.gradient.get(name, np.zeros((3, 5))), (up - down) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("risk", ["life-table", "km", "ecdf"])
@pytest.mark.parametrize("variance_method", ["taylor", "jackknife"])
def test_row_order_and_the_scale_of_weights_change_nothing(country, risk, variance_method):
    def table(frames):
        surveys = [sb.read_births(f, area="sdist", region="v024", auxiliary="preterm") for f in frames]
        options = {"risk": risk, "variance_method": variance_method, "alpha": "auto", "psi": "auto"}
        return sb.mortality(
            surveys, "imr", method=list(DESIGN_BASED), auxiliary_means=country.auxiliary_means, **options
        ).table

    frames = country.older, country.newer
    changed = [
        f.sample(frac=1, random_state=0).assign(v005=f["v005"] * k)
        for f, k in zip(frames, (1e-7, 37.3), strict=True)
    ]
    pd.testing.assert_frame_equal(table(changed), table(frames), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("weight", range(1, 9))
def test_terms_that_cancel_give_a_rate_of_zero(run, weight):
    # The outcome is x itself, so F + β(X − x) is X.
    newer = survey([("a", 1, 1, 1), ("a", weight, 0, 0), ("a", 3, 0, 0), ("b", 1, 0, 0)])
    row = run("s2-regression", newer=newer, alpha=0, auxiliary_means={"a": 0, "b": 0}).loc["a"]
    assert (row["estimate"], np.isnan(row["cv"])) == (0, True)


@pytest.mark.parametrize("method", ["s2-ratio", "s2-composite-ratio"])
def test_an_area_with_x_but_no_newer_rate_keeps_its_interval(method):
    def read(ago, age):
        frame = pd.DataFrame({"b3": 1400 - np.array(ago), "b7": age, "area": list("aaabbb"), "x": 0.5})
        frame = frame.assign(b5=frame["b7"].isna() * 1, v008=1400)
        return sb.read_births(frame, area="area", auxiliary="x", weight=False, cluster=False)

    # The newer children of a are too young to give the later bands any exposure.
    ages = [0, np.nan, np.nan] * 2
    surveys = [read([20] * 6, ages), read([2, 2, 2, 20, 20, 20], ages)]
    table = sb.mortality(surveys, "imr", method=["s2-direct", method], auxiliary_means=KNOWN).table
    numbers = table.loc[table["area"] == "a", ["estimate", "se", "lower", "upper", "se_design"]].to_numpy()
    assert numbers[0, 0] == pytest.approx(1 / 3)
    np.testing.assert_allclose(numbers[1], numbers[0], equal_nan=False)
