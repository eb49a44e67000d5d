"""What the user gives `nested_error`, what it says of that, and what is saved."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_bridge as sb
from sae_bridge.cli import main


def fit(data, formula="income ~ age", **options):
    return sb.nested_error(formula, data, **{"area": "town", "draws": 0, **options})


def test_an_outcome_of_text_is_named(sample, means):
    with pytest.raises(sb.InputError, match=r"'job' of the data must hold numbers.*(farm|shop|mill)"):
        fit(sample, "job ~ age", means=means)


def test_what_the_census_lacks_or_adds_is_named(people, sample):
    with pytest.raises(sb.InputError, match="no column 'age' in the census"):
        fit(sample, census=people.drop(columns="age"))
    with pytest.raises(sb.InputError, match=r"In the census: job has a level .*: mine\."):
        fit(sample, "income ~ job", census=people.replace({"job": {"mill": "mine"}}))
    with pytest.raises(sb.InputError, match="In the census: Column 'job' is missing in 150 rows"):
        fit(sample, "income ~ job", census=people.assign(job=people["job"].mask(people["town"] == "Elm")))


@pytest.mark.parametrize(("size", "fault"), [(0, "no population"), (None, "no population"), (9, "smaller")])
def test_an_area_with_too_few_people_is_named(sample, means, size, fault):
    with pytest.raises(sb.InputError, match=rf"{fault}.*1 area \(Elm\)"):
        fit(sample, means=means.assign(N=means["N"].mask(means["town"] == "Elm", size)), size="N")


def test_a_sampled_area_that_the_population_lacks_is_named(people, sample):
    with pytest.raises(sb.InputError, match=r"no row in the census.*'Birch' \(perhaps 'Burch'\)"):
        fit(sample, census=people.replace({"Birch": "Burch"}))
    found = fit(sample, census=people[people["town"].isin(["Ash", "Yew"])].replace({"Ash": "ASH"}))
    assert found.table.set_index("area")["n"].to_dict() == {"ASH": 30, "Yew": 0}
    assert "no population in the census for 6 sampled areas" in " ".join(found.notes)


def test_yes_and_no_are_one_and_zero(sample, means):
    rich = sample["income"] > 1000
    answers = pd.Categorical(np.where(rich, "yes", "no"), ["yes", "no"])
    one, other = (fit(sample.assign(income=y), means=means).table for y in (answers, rich * 1))
    pd.testing.assert_frame_equal(one, other)


def test_the_codes_of_categories_are_no_amounts(sample, means, tmp_path):
    sample.assign(job=pd.Categorical(sample["job"])).to_stata(tmp_path / "survey.dta", write_index=False)
    with pytest.raises(sb.InputError, match=r"holds categories: .*1 is mill.*I\(job\)"):
        fit(tmp_path / "survey.dta", "job ~ 1", means=means)
    for left, values in {
        "I(job)": pd.Categorical(sample["job"]).codes,
        "I(job == 'mill')": sample["job"] == "mill",
    }.items():
        found = fit(tmp_path / "survey.dta", f"{left} ~ 1", means=means).table
        assert_allclose(found["direct"].dropna(), sample.assign(y=values).groupby("town")["y"].mean())


def test_a_line_in_another_unit_is_refused(people, sample):
    with pytest.raises(sb.InputError, match=r"No sampled income is below the line of 2\.15.*another unit"):
        fit(sample, census=people, transform="log", indicator="poverty-rate", line=2.15)


def test_the_mean_of_a_function_is_not_the_function_of_the_mean(people, sample, means):
    for term, name in {"log(age)": r"log\(age\)", "job": r"job\[mill\]"}.items():
        with pytest.raises(sb.InputError, match=f"no column '{name}'. That term varies within areas"):
            fit(sample, f"income ~ {term}", means=means)
    # One that is the same throughout an area needs no mean of its own.
    coast = {"coast": lambda table: np.where(table["town"] < "E", "yes", "no")}
    given = fit(sample.assign(**coast), "income ~ age + coast", means=means.assign(**coast), size="N")
    counted = fit(sample.assign(**coast), "income ~ age + coast", census=people.assign(**coast))
    assert_allclose(given.table["estimate"], counted.table["estimate"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": None}, "as means=, with a row for each area, or as census="),
        ({"indicator": "poverty-gap"}, "needs line="),
        ({"line": 500}, "line= is for indicator="),
        ({"shift": 5}, "Give transform= too"),
        ({"transform": "log", "shift": -900}, r"0 or less in \d+ records"),
        ({"transform": "box-cox", "power": -0.5}, "mean is infinite"),
        ({"indicator": lambda y: y}, "one finite number .* gave 150 values for area Ash"),
        ({"formula": "income ~ town"}, "variance between areas cannot be estimated"),
        ({"formula": "I(2 * age) ~ age"}, "exactly"),
        ({"area": None}, "area="),
    ],
)
def test_options_that_do_not_fit_are_refused(people, sample, options, message):
    with pytest.raises(sb.InputError, match=message):
        fit(sample, **{"census": people, **options})


def test_another_unit_is_refused_and_a_poor_model_warns(people, sample, means):
    with pytest.raises(sb.InputError, match="mean of age in means lies outside"):
        fit(sample, means=means.assign(age=means["age"] * 12))
    with pytest.warns(sb.AnalysisWarning, match="far from normal"):
        fit(sample, census=people, indicator="poverty-rate", line=800)


def test_incomplete_rows_are_left_out_with_a_note(sample, means):
    gappy = sample.copy()
    gappy.iloc[0, 0], gappy.iloc[1:3, 3] = None, np.nan
    found = fit(gappy, means=means)
    assert "3 rows of 210 left out: 2 without income; 1 without town." in found.notes
    assert found.table.equals(fit(sample[3:], means=means).table)


def test_a_survey_is_fitted_without_its_weights_and_says_so(sample, means):
    survey = sb.read_survey(sample.assign(w=sample["income"] / 100), area="town", weight="w")
    with pytest.warns(sb.AnalysisWarning, match="ignores survey weights, but here they are related"):
        found = fit(survey, area=None, means=means)
    plain = fit(sample, means=means)
    assert_allclose(found.table["estimate"], plain.table["estimate"])
    assert any("ignores survey weights" in note for note in plain.notes)


def test_the_command_saves_no_record_and_reruns(people, sample, tmp_path, capsys):
    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        assert stop.value.code == 0, capsys.readouterr().err

    alone = people[-1:].assign(income=1234.5678)
    pd.concat([sample, alone]).to_csv(tmp_path / "survey.csv", index=False)
    people.to_csv(tmp_path / "census.csv", index=False)
    flags = ["--formula", "income ~ age + job", "--area", "town", "--transform", "log"]
    out = tmp_path / "out"
    run("nested-error", tmp_path / "survey.csv", *flags, "--census", tmp_path / "census.csv", "--out", out)
    assert "Mean income by area" in (out / "report.html").read_text(encoding="utf-8")
    assert not any("1234.56" in path.read_text(encoding="utf-8") for path in out.glob("*.csv"))
    assert pd.read_csv(out / "diagnostics.csv")["residual"].isna().tolist() == [False] * 7 + [True]
    run("rerun", out)
    assert "identical" in capsys.readouterr().out


def test_tables_in_memory_stay_out_of_run_json(people, sample, tmp_path):
    found = fit(sample, census=people, transform="log", indicator=np.median, simulations=10)
    saved = json.loads((found.save(tmp_path / "out") / "run.json").read_text())
    assert [list(value) for value in saved["inputs"].values()] == [["not_stored"]] * 2
    assert "Median of income by area" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_areas_that_the_model_does_not_suit_warn(people):
    given = {"census": people, "transform": "log", "indicator": "poverty-rate", "line": 800}
    first = people["town"] < "C"
    steeper = people["income"] * np.exp(0.03 * first * (people["age"] - 40))
    with pytest.warns(sb.AnalysisWarning, match="areas differ in .*the effect of the covariates"):
        fit(people.assign(income=steeper), **given)
    wider = people["income"] * np.exp(first * np.random.default_rng(1).normal(0, 0.4, len(people)))
    with pytest.warns(sb.AnalysisWarning, match="areas differ in their spread"):
        fit(people.assign(income=wider), **given)
    assert not any("areas differ" in note for note in fit(people, **given).notes)


def test_one_area_in_another_unit_is_named(people, sample):
    months = people["age"].mask(people["town"] == "Yew", people["age"] * 12)
    with pytest.warns(sb.AnalysisWarning, match=r"age in the census lies outside .* 1 area \(Yew\)"):
        fit(sample, census=people.assign(age=months))


def test_a_census_may_store_its_columns_in_other_types(people, sample):
    sample, people = (table.assign(mill=table["job"] == "mill") for table in (sample, people))
    expected = fit(sample, "income ~ age + mill", census=people)
    found = fit(sample, "income ~ age + mill", census=people.astype({"age": str, "mill": int}))
    pd.testing.assert_frame_equal(found.table, expected.table)
    assert found.notes == expected.notes


def test_a_code_is_no_population(sample, means):
    with pytest.raises(sb.InputError, match="'N' of means holds 9999"):
        fit(sample, means=means.assign(N=[9999, *range(150, 157)]), size="N")
