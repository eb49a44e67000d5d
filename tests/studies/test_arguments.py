import numpy as np
import pytest

import sae_bridge as sb


def never(_):
    pytest.fail("work was started")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"n": (100, 5000)},
            r"n=5,000 is larger than the population: only 2,\d+ children of the newer survey",
        ),
        ({"n": 5000, "unit": "cluster"}, "larger than the population"),
        ({"n": 30, "unit": "cluster"}, "Each stratum needs one: give an n of at least"),
        ({"methods": [never, "s2-composit"]}, "Did you mean 's2-composite'"),
        ({"methods": [3]}, "method=3 is unknown"),
        ({"methods": []}, "at least one method"),
        ({"methods": {"direct": never}}, "already a method called 'direct'"),
        ({"methods": {"mine": "direct"}}, "name to each function"),
        ({"n": 0}, "n=0 must be a whole number"),
        ({"n": 0.25}, "whole number"),
        ({"n": np.inf}, "whole number"),
        ({"n": "500"}, "whole number"),
        ({"n": [100, 200, 300]}, "use study_grid"),
        ({"draws": 0}, "draws=0"),
        ({"seed": -1}, "seed=-1"),
        ({"seed": None}, "seed=None"),
        ({"unit": "clusters"}, "Did you mean 'cluster'"),
        ({"truth": "older"}, "truth='older' is unknown"),
        ({"indicator": ["imr", "nmr"]}, "one indicator"),
        ({"indicator": "u5mr", "risk": "ecdf"}, "no living child"),
        ({"alpha": [0.1, 0.2]}, "from 0 to 1"),
        ({"level": 95}, "give 0.95"),
        ({"jobs": 0}, "jobs=0"),
        ({"jobs": 2, "scheduler": object()}, "not both"),
        ({"checkpoint": __file__}, "name of a folder"),
    ],
)
def test_refused_before_any_work(surveys, tmp_path, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.study(surveys, **{"methods": ["s2-direct", never], "checkpoint": tmp_path / "run"} | options)
    assert not (tmp_path / "run").exists()


def test_what_the_data_cannot_bear_is_refused(country, table_of):
    plain = table_of({"A": "1000", "B": "1100"})
    for population, options, message in [
        (plain, {"methods": "s2-direct"}, "needs two surveys"),
        ([plain, plain], {"methods": "s2-ratio"}, "need an auxiliary"),
        (plain, {"unit": "cluster"}, "needs clusters"),
        (plain, {"truth": "pooled"}, "needs two surveys"),
        (plain, {"n": (2, 2)}, "one number of children"),
        (country, {"truth": "pooled"}, "country.births"),
        (country, {"n": 5}, "from 10 to"),
        (country.newer, {}, "must come from read_births"),
        (country.births[::-1], {}, "older survey must come first"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            sb.study(population, "imr", **options)


def test_the_default_is_every_method_that_the_data_allow(table_of):
    plain = table_of({"A": "10000100", "B": "11000010"})
    result = sb.study([plain, plain], "imr", n=np.array([10, 12]), draws=np.int64(2))
    assert list(result.summary["method"]) == [
        *(
            "direct",
            "synthetic",
            "composite",
            "s1-direct",
            "s2-direct",
            "s2-synthetic",
            "s2-composite",
            "smoothed",
        )
    ]
    assert any("regression and ratio methods are left out" in note for note in result.notes)
    assert result.call.options["n"] == [10, 12]
    with pytest.raises(sb.InputError, match="from 1 to 2"):
        result.sample(0)


def test_given_auxiliary_means_replace_the_populations(country, surveys):
    options = {"draws": 2, "methods": "s4-ratio"}
    low, high = (
        sb.study(surveys, "imr", auxiliary_means=country.auxiliary_means * k, **options) for k in (0.1, 0.2)
    )
    ratio = high.estimates()["estimate"] / low.estimates()["estimate"]
    assert ratio.median() == pytest.approx(2)


def test_zamans_tables(surveys):
    result = sb.study(surveys, "imr", draws=5, methods=["s1-direct", "s2-composite-regression"])
    tables, table = result.zaman_tables(), result.table.set_index(["method", "area"])
    assert tables["sample_sizes"][["n_newer", "n_pooled"]].sum().tolist() == pytest.approx(
        [result.n[1], sum(result.n)]
    )
    assert list(tables["cv_summary"]["cv_max"]) == list(tables["cv_by_area"].iloc[:, 1:].max())
    means = tables["means"].set_index("area")
    np.testing.assert_array_equal(means["mean"], table.loc["s2-composite-regression", "mean"])
    np.testing.assert_allclose(means["upper"], means["mean"] + 1.959964 * means["sd"], rtol=1e-6)
    np.testing.assert_allclose(means["lower"], (means["mean"] - 1.959964 * means["sd"]).clip(0), atol=1e-7)
    np.testing.assert_array_equal(tables["cv_by_area"]["s1-direct"], table.loc["s1-direct", "cv"])
