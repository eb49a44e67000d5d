"""What is saved does not depend on the time or the death of somebody in a group of one or two."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.survival import report

pytestmark = pytest.mark.filterwarnings("error")
EXACT = {"time": "t", "event": "d"}
ANALYSES = {
    "model": lambda *given, **more: sb.survival_model(*given, model="exponential", **EXACT, **more),
    "comparison": lambda *given, **more: sb.compare_survival(*given, models=["piecewise"], **EXACT, **more),
    "analysis": lambda *given, **more: sb.analyse_survival(*given, models=["exponential"], **EXACT, **more),
}


def planted(small, time, **values):
    data = small.assign(t=small["t"] // 5 + 1, h=np.resize(["u", "v"], len(small)), z=0.0)
    data.loc[0, ["t", "d", *values]] = time, 1, *values.values()
    return data


def withheld(table):
    return table["term"][table["flag"] == "withheld"].tolist()


@pytest.mark.parametrize("analysis", ANALYSES)
def test_no_saved_number_rests_on_a_group_of_one(small, analysis):
    one, other = (
        ANALYSES[analysis]("x + g", planted(small, time, g="rare"), weight="w", cluster="c").withheld()
        for time in (3.21, 1.5)
    )
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, other.tables()[name])
    assert repr(one) == repr(other)
    assert "a fit without 1 record in the smallest categories of g" in " ".join(one.notes)


@pytest.mark.parametrize(
    ("formula", "values", "rest", "hidden"),
    [
        ("x + g", {"g": "rare"}, "x + g", ["g[rare]"]),
        ("x + g", {"g": "0"}, "x + g", ["Intercept", "g[a]", "g[b]", "g[c]"]),
        ("x + z", {"z": 1}, "x", ["z"]),
        ("z", {"z": 1}, "1", ["z"]),
        ("g + x:h", {"h": "w"}, "g + x:h", ["x:h[w]"]),
    ],
)
def test_the_saved_fit_is_that_of_the_other_records(small, formula, values, rest, hidden):
    data = planted(small, 3.21, **values)
    saved, expected = ANALYSES["model"](formula, data).withheld(), ANALYSES["model"](rest, data[1:])
    assert withheld(saved.coefficients) == hidden
    assert (saved.n, saved.deaths, saved.loglik) == pytest.approx((399, expected.deaths, expected.loglik))
    shown = saved.coefficients.dropna(subset="estimate").set_index("term")[["estimate", "se"]]
    np.testing.assert_allclose(shown, expected.coefficients.set_index("term").loc[shown.index, list(shown)])


def test_a_small_cell_of_an_interaction_is_left_out(small):
    data = planted(small, 3.21, g="c", h="v").query("index == 0 or not (g == 'c' and h == 'v')")
    whole = sb.analyse_survival("g * h", data, models=["cox"], frailty="c", **EXACT)
    saved = whole.withheld()
    assert withheld(saved.coefficients) == ["g[c]:h[v]"] and saved.cox.n == len(data) - 1
    np.testing.assert_allclose(saved.cox.ratios["ratio"][:4], whole.cox.ratios["ratio"][:4], rtol=0.02)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_where_the_others_give_no_fit_the_models_are_withheld(small, analysis):
    """The only death of those with z = 1 is in the group of one."""
    data = planted(small, 3.21, g="rare", z=1)
    data.loc[1:5, ["z", "d"]] = 1, 0
    data.loc[6, ["g", "d"]] = "rare", 1
    saved = ANALYSES[analysis]("g + z", data).withheld()
    assert (saved.tables()["estimates"]["flag"] == "withheld").all()
    assert "The models are withheld" in " ".join(saved.notes) and "nan" not in repr(saved)
    assert "hazard ratio" not in " ".join(report.story(saved).findings)
    assert set(report.plots(saved)) <= {"curves"}
