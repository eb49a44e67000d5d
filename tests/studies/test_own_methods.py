import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sae_bridge as sb

FIGURES = ["mean", "sd", "bias", "mse"]


@pytest.fixture(scope="module")
def births(table_of):
    return table_of({"A": "1100100000", "B": "1110101000", "7": "1000000100"})


def share_dead(births):
    return births.records.groupby("area", observed=True)["event"].mean()


@pytest.mark.parametrize(
    "function",
    [
        share_dead,
        lambda births: share_dead(births).to_dict(),
        lambda births: share_dead(births).rename({"7": 7.0})[::-1],
        lambda births: share_dead(births).rename({"A": " a", "7": "07"}),
        lambda births: pa.table(share_dead(births).reset_index(name="estimate")),
        lambda births: share_dead(births).to_frame("estimate"),
        lambda births: share_dead(births).reset_index(name="estimate"),
    ],
)
def test_a_function_sees_the_same_draws(births, function):
    table = sb.study(births, "imr", n=6, draws=55, methods=["direct", {"mine": function}]).table
    direct, mine = (table[table["method"] == name] for name in ("direct", "mine"))
    np.testing.assert_allclose(mine[[*FIGURES, "missing"]], direct[[*FIGURES, "missing"]], atol=1e-14)
    assert direct["missing"].sum() > 0
    assert mine[["coverage", "width"]].isna().all(axis=None)


def test_a_function_may_return_a_result_with_limits(country):
    def pooled(pair):
        return sb.mortality(pair, "imr", method="s1-direct")

    result = sb.study(country, "imr", draws=3, methods=["s1-direct", pooled])
    built_in, own = (result.table[result.table["method"] == name] for name in ("s1-direct", "pooled"))
    np.testing.assert_allclose(
        own[[*FIGURES, "coverage", "width"]], built_in[[*FIGURES, "coverage", "width"]]
    )
    thawed = pickle.loads(pickle.dumps(result))
    assert thawed.sample().keywords["method"] == ["s1-direct"]
    by_method = thawed.estimates(2).set_index(["method", "area"])
    np.testing.assert_allclose(by_method.loc["pooled"], by_method.loc["s1-direct"])


def test_estimates_too_many_to_keep_are_computed_again(births, monkeypatch):
    options = {"n": 6, "draws": 4, "methods": [{"mine": lambda sample: share_dead(sample)}, "direct"]}
    kept = sb.study(births, "imr", **options).estimates()
    monkeypatch.setattr("sae_bridge.analyses.studies.plan._MOST_KEPT", 0)
    result = sb.study(births, "imr", **options)
    pd.testing.assert_frame_equal(result.estimates(), kept)
    with pytest.raises(sb.InputError, match="pickled result"):
        pickle.loads(pickle.dumps(result)).estimates()


def test_failures_are_counted_and_shown(births):
    deaths = []

    def fussy(sample):
        deaths.append(sample.records["event"].sum())
        if deaths[-1] > 5:
            raise ArithmeticError(f"{deaths[-1]} deaths")
        return share_dead(sample)

    result = sb.study(births, "imr", n=15, draws=60, methods=["direct", fussy, lambda _: 1 / 0, lambda _: {}])
    failures = np.flatnonzero(np.array(deaths) > 5)
    summary, table = result.summary.set_index("method"), result.table
    assert len(deaths) == 60
    assert summary["failed"].to_dict() == {"direct": 0, "fussy": len(failures), "own": 60, "own-2": 0}
    assert (table[["estimated", "missing", "failed"]].sum(axis=1) == 60).all()
    assert list(summary["rmse"].notna()) == [True, True, False, False]
    assert summary["missing"]["own-2"] == 1
    assert f"draw {failures[0] + 1}: ArithmeticError: {deaths[failures[0]]} deaths" in result.notes[0]
    assert " failed\n" in repr(result)


def test_one_failed_draw_costs_no_other_its_estimates():
    """A draw of only the one-month-old has no exposure at later ages, and so nothing to smooth."""
    frame = pd.DataFrame({"area": list("AABB"), "born": [100, 119, 90, 95], "alive": [1, 1, 1, 0]})
    frame = frame.assign(interview=120, died_at=[None, None, None, 8])
    births = sb.read_births(
        frame, area="area", birth="born", interview="interview", alive="alive", age_at_death="died_at"
    )
    result = sb.study(births, "imr", n=1, draws=16, methods=["synthetic", "smoothed"])
    too_young = sum(result.sample(draw).births[0].records["birth"][0] == 119 for draw in range(1, 17))
    assert 0 < too_young < 16
    assert list(result.table["failed"]) == [0, 0, too_young, too_young]
    assert list(result.table["missing"]) == [too_young, too_young, 0, 0]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "returned a NoneType"),
        (np.zeros(3), "returned a ndarray"),
        (pd.DataFrame({"area": ["A"], "rate": [0.1]}), "no column 'estimate'"),
        ({"A": 0.1, "Z": 0.2}, "match no area: Z"),
        ({"A": "high"}, "not numbers"),
        ({"A": 62, "B": 80}, "divide by 1,000"),
        (pd.Series([0.1, 0.2], ["A", "A"]), "repeats 'A'"),
        (pd.DataFrame({"area": ["A"], "estimate": [0.1], "lower": [0]}), "only one limit"),
        (
            pd.DataFrame({"area": ["A"], "estimate": [0.1], "lower": [0.2], "upper": [0]}),
            "above the upper in A",
        ),
    ],
)
def test_a_wrong_kind_of_answer_is_refused(births, answer, message):
    with pytest.raises(sb.InputError, match=message):
        sb.study(births, "imr", methods=lambda _: answer)
