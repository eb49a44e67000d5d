"""Tables by area give the right number, or are refused where they could be meant in two ways."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.areas.keyed import Areas

pytestmark = pytest.mark.filterwarnings("error::sae_bridge.AnalysisWarning")
AREAS = range(11, 19)


def records(seed=1):
    """Each of eight areas has 40 records that stand for 400 people, half of them women."""
    random, area = np.random.default_rng(seed), np.repeat(AREAS, 40)
    columns = {"ill": random.binomial(1, 0.3, 320), "age": random.uniform(15, 50, 320)}
    return pd.DataFrame({"zila": area, "sex": ["f", "m"] * 160, "w": 10.0, **columns})


def read(frame=None, **options):
    return sb.read_survey(records() if frame is None else frame, area="zila", weight="w", **options)


def by_area(**columns):
    return pd.DataFrame({"zila": AREAS, **columns})


def estimates(method, survey=None, **options):
    return sb.estimate(survey or read(), "ill", method=method, **options).table["estimate"].to_numpy()


def test_two_columns_that_could_hold_the_areas():
    table = pd.DataFrame({"rank": AREAS[::-1], "district": AREAS})
    with pytest.raises(sb.InputError, match="equally well"):
        estimates("smoothed", covariates=table)
    assert len(estimates("smoothed", covariates=table.rename(columns={"district": "area"}))) == 8


def test_codes_and_row_numbers_are_no_covariates(tmp_path):
    table = by_area(x=np.sqrt([3, 1, 4, 1, 5, 9, 2, 6]))
    table.assign(dist_code=range(101, 109))[::-1].to_csv(tmp_path / "x.csv")
    np.testing.assert_allclose(*(estimates("smoothed", covariates=x) for x in (table, tmp_path / "x.csv")))


def test_distances_are_no_neighbours():
    names = list(map(str, AREAS))
    distances = pd.DataFrame(abs(np.subtract.outer(AREAS, AREAS)), names, names)
    with pytest.raises(sb.InputError, match="distances or weights"):
        estimates("smoothed", neighbours=distances)
    assert len(estimates("smoothed", neighbours=(distances == 1) * 1)) == 8


def test_a_benchmark_far_from_the_survey_must_name_its_indicator(tmp_path):
    with pytest.raises(sb.InputError, match=r"benchmark=\{'ill': 0.03\}"):
        estimates("smoothed", benchmark=0.03)
    (tmp_path / "b.csv").write_text("ill\n0.03\n")
    for named in ({"ill": 0.03}, tmp_path / "b.csv"):
        assert estimates("smoothed", benchmark=named).mean() == pytest.approx(0.03, rel=0.01)
    survey = read(records().eval("part = zila // 15"), region="part")
    table = pd.DataFrame({"region": [0, 1], "ill": [0.03, 0.05]})
    assert estimates("smoothed", survey, benchmark=table)[4:].mean() == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(
    ("options", "size", "message"),
    [
        ({"statistic": "total"}, 0.4, "not thousands"),
        ({"statistic": "total", "where": "sex == 'f'"}, 400, "add up to 2 times"),
        ({"method": "horvitz-thompson"}, 4000, "0.1 times the sizes"),
        ({"method": "horvitz-thompson"}, 100, "4 times the sizes"),
    ],
)
def test_sizes_in_another_unit_or_of_other_people(options, size, message):
    with pytest.raises(sb.InputError, match=message):
        sb.estimate(read(), "ill", sizes=by_area(N=size), **options)
    right = sb.estimate(read(), "ill", sizes=by_area(N=200 if "where" in options else 400), **options)
    options = {name: value for name, value in options.items() if name != "method"}
    np.testing.assert_allclose(
        right.table["estimate"], sb.estimate(read(), "ill", **options).table["estimate"]
    )


def test_sizes_by_post_stratum_may_have_a_total_but_no_other_class():
    sizes, method = by_area(f=200, m=200), "post-stratified-synthetic"
    found = estimates(method, post_strata="sex", sizes=sizes.assign(both=400, name=list("abcdefgh")))
    np.testing.assert_allclose(found, records()["ill"].mean())
    with pytest.raises(sb.InputError, match="'other' of sizes is no post-stratum"):
        estimates(method, post_strata="sex", sizes=sizes.assign(other=30))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"auxiliary_means": by_area(age=390)}, "another unit"), ({"by": "sex"}, "each area and group")],
)
def test_auxiliary_means_in_another_unit_or_of_other_people(options, message):
    surveys = [read(records(seed), auxiliary="age") for seed in (1, 2)]
    with pytest.raises(sb.InputError, match=message):
        estimates("s3-regression", surveys, **{"auxiliary_means": by_area(age=32)} | options)


def test_a_group_that_the_surveys_label_differently():
    older = records(2).assign(sex=["f", "m", "f", "x"] * 80)
    assert len(estimates("s1-direct", [read(older), read()], by="sex")) == 16
    with pytest.raises(sb.InputError, match="label them alike"):
        estimates("s1-direct", [read(older.replace({"sex": {"m": "male"}})), read()], by="sex")


PEOPLE = {"Attock": 1200, "Dera Bugti": 800, "Lahore": 9100, "São Tomé": 450, "Swat": 2300}


@pytest.mark.parametrize("form", ["dict", "series", "frame", "index", "file"])
def test_every_form_of_a_table_gives_the_same_numbers_to_every_analysis(form, tmp_path):
    typed = pd.Series(PEOPLE | {"Elsewhere": 70, "Total": 13_920}).rename(str.upper)[::-1]
    frame = typed.rename_axis("name").reset_index(name="people")
    frame.assign(dist_code=range(201, 208)).to_csv(tmp_path / "people.csv")
    forms = {"dict": typed.to_dict(), "series": typed, "frame": frame, "index": typed.to_frame("people")}
    given = forms.get(form, str(tmp_path / "people.csv"))

    rows = pd.DataFrame({"zila": list(PEOPLE), "p": [0.5, 0.1, 0.3, 0.4, 0.2], "v": 0.0025})
    counts = sb.fay_herriot("p ~ 1", rows, variance="v", area="zila").counts(given)
    assert list(counts.table["population"]) == list(PEOPLE.values())
    assert counts.call.options["population"] == PEOPLE
    survey = read(pd.DataFrame({"zila": list(PEOPLE) * 2, "y": 3, "w": 100}))
    totals = sb.estimate(survey, "y", statistic="total", sizes=given)
    assert (totals.table.set_index("area")["estimate"] / 3).to_dict() == pytest.approx(PEOPLE)
    assert all(any("ELSEWHERE" in note for note in result.notes) for result in (counts, totals))


def test_lacking_extra_repeated_and_corrected_rows():
    areas, given = Areas(["7", "8", "9"]), pd.DataFrame({"x": [1.5, 2.5, 3.5], "fips": ["09", "07", "10"]})
    aligned = areas.align(given, "means", needed=["7"])
    assert aligned.names == ["07", "", "09"]
    np.testing.assert_array_equal(aligned.table.frame["x"], [2.5, np.nan, 1.5])
    assert list(areas.align(given, "means", corrections={8: 10}).table.frame["x"]) == [2.5, 3.5, 1.5]
    for table, options, message in (
        (given, {}, "no row in means for 1 area"),
        (given, {"needed": (), "extra": "refuse"}, "match no area: 10"),
        (pd.concat([given, given[:1]]), {}, "repeats '09'"),
    ):
        with pytest.raises(sb.InputError, match=message):
            areas.align(table, "means", **options)


def test_the_numbers_of_rows_are_not_the_codes_of_areas():
    """With a row more than there are areas, rows 1 to 3 would pass for the areas 1 to 3."""
    table = pd.DataFrame({"name": list("abcd"), "N": [10, 20, 30, 40]})
    for given in (table, table["N"]):
        with pytest.raises(sb.InputError, match="name"):
            Areas(["1", "2", "3"]).numbers(given, "sizes", ["N"])


@pytest.mark.parametrize("codes", [[7, 10], ["7", "10"], ["07", "10"]])
def test_areas_remember_their_codes(codes):
    survey = read(pd.DataFrame({"zila": codes, "w": 1}))
    assert list(sb.estimate(survey, "w").table["area"]) == codes
