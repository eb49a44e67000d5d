"""Tables by area give the right number, or are refused where they could be meant in two ways."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb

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
