"""What is saved of a nested-error fit must be the same whatever the withheld records' values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb

pytestmark = pytest.mark.filterwarnings("ignore::sae_bridge.AnalysisWarning")


def saved(formula, data, rows, **options):
    """The saved copy, once it is shown not to depend on the outcomes of these rows."""
    other = data.copy()
    other.loc[rows, "income"] *= 1.5 + np.arange(len(rows))
    one, two = (
        sb.nested_error(formula, each, **{"area": "town", "draws": 5, **options}).withheld()
        for each in (data, other)
    )
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, two.tables()[name])
    assert one.summary() == two.summary()
    return one


@pytest.mark.parametrize(("name", "count"), [("judge", 1), ("judge", 2), ("abbot", 1)])
def test_a_rare_category_is_fitted_without(people, sample, name, count):
    rows = sample.index[[4, 70][:count]]
    people.loc[rows, "job"] = name
    found = saved("income ~ age + job", people.loc[sample.index], rows, census=people, transform="box-cox")
    rest = sb.nested_error(
        "income ~ age + job",
        sample.drop(rows),
        area="town",
        census=people.replace(name, "farm" if name == "judge" else "shop"),
        transform="box-cox",
        draws=0,
    )
    for column in ("n", "direct", "estimate"):
        assert_allclose(found.table[column], rest.table[column], rtol=1e-6)
    known = found.coefficients.dropna()["term"].tolist()
    assert known == (["Intercept", "age", "job[mill]", "job[shop]"] if name == "judge" else ["age"])
    assert "differ from the printed ones" in " ".join(found.notes)


@pytest.mark.parametrize("values", [[3.0], [3.0, 7.0]])
def test_records_that_decide_a_number_s_coefficient_are_withheld(people, sample, values):
    rows = sample.index[[4, 70][: len(values)]]
    people["cows"] = (people["town"] < "E") * 1.0 + (people["town"] == "Oak") * 2
    people.loc[rows, "cows"] += values
    found = saved("income ~ cows", people.loc[sample.index], rows, census=people)
    assert found.table["n"].sum() == len(sample) - len(rows)


def test_the_effects_do_not_give_back_three_lone_records(people):
    town = pd.factorize(people["town"])[0]
    people = people.assign(height=town**2, rain=np.cos(town))
    lone = people.groupby("town").head(1)[5:]
    data = pd.concat([people[town < 5][::5], lone])
    found = saved("income ~ height + rain", data, lone.index, census=people)
    assert found.table["flag"].tolist() == [""] * 5 + ["withheld; predicted without its own records"] * 3
    assert found.table["n"].tolist() == [30] * 5 + [1] * 3


def test_an_area_alone_in_its_category_is_blank(people, sample):
    people["coast"] = np.where(people["town"] == "Yew", "yes", "no")
    rows = people.index[-1:]
    found = saved("income ~ age + coast", people.loc[[*sample.index, *rows]], rows, census=people)
    assert found.table["estimate"].isna().tolist() == [False] * 7 + [True]
    assert found.table["flag"].iloc[-1] == "withheld"


def test_with_no_fit_left_every_row_is_blank(people, tmp_path):
    data = people.iloc[[*range(20), 150, 300]]
    found = saved("income ~ age", data, data.index[-2:], census=people, transform="box-cox")
    folder = found.save(tmp_path)
    assert pd.read_csv(folder / "estimates.csv")[["direct", "estimate"]].isna().all(axis=None)
    assert "the model has no fit" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_fit_with_nothing_to_withhold_is_saved_as_it_is(people, sample):
    fit = sb.nested_error("income ~ age * job", sample, area="town", census=people, draws=0)
    assert fit.withheld() is fit


def test_without_an_intercept_a_lost_category_does_not_count_as_zero(people, sample):
    people = people.assign(income=people["income"] + 1e6)
    people.loc[sample.index[4], "job"] = "judge"
    found = saved("income ~ job - 1", people.loc[sample.index], sample.index[[4]], census=people)
    assert found.table["estimate"].between(1e6, 1e6 + 3000).all()
