"""Reading and checking birth records."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import sae_bridge as sb
from sae_bridge.files import limits

NA = np.nan
DHS = pd.DataFrame(
    {
        "b3": [1370, 1330, 1360],
        "v008": 1400,
        "b5": [1, 1, 0],
        "b7": [NA, NA, 0],
        "v005": 2_000_000,
        "v021": [1, 2, 3],
        "v022": [1, 1, 2],
        "sdist": ["A", "B", "B"],
    }
)
OWN = {"birth": "dob", "interview": "doi", "alive": "q214", "age_at_death": "q220c"}


def noted(births, text):
    return any(text in note for note in births.notes)


def outcome(births):
    return list(births.records[["time", "event"]].itertuples(index=False, name=None))


EXPECTED = [(30, False), (70, False), (0, True)]


def test_blank_ages_of_the_living_are_not_deaths():
    births = sb.read_births(DHS.rename(columns=str.upper), area="sdist")
    assert outcome(births) == EXPECTED
    assert births.records["weight"].tolist() == [2, 2, 2]
    assert births.dated and births.columns["cluster"] == "V021"
    assert "region" not in births.records and "id" not in births.records
    assert pickle.loads(pickle.dumps(births)).records.equals(births.records)


def test_the_model_survey_is_the_same_from_every_file(shared):
    folder, options = shared / "data/dhs_model", {"area": "v024", "keep": ["v106", "v119", "b11"]}
    stata = sb.read_births(folder / "births.dta", **options)
    frames = [sb.read_table(folder / "births.dta"), pd.read_stata(folder / "births.dta")]
    for source in (folder / "BIRTHS.SAV", folder / "births.rda", *frames):
        other = sb.read_births(source, **options)
        assert_frame_equal(other.records, stata.records)
        assert_frame_equal(other.covariates.astype(object), stata.covariates.astype(object))
    recent = stata.records.query("interview - birth < 60")
    assert (len(stata), len(recent), recent["event"].sum(), recent["cluster"].nunique()) == (
        23666,
        5968,
        633,
        217,
    )
    assert list(stata.covariates["v106"].cat.categories) == ["no education", "primary", "secondary", "higher"]
    assert list(stata.covariates["v119"].cat.categories) == ["no", "yes"] and noted(
        stata, "v119 is taken as missing"
    )


def test_b6_refines_b7():
    b6, b7 = [100, 106, 199, 201, 302, 999, 305], [0, 0, 0, 1, 24, 7, 16]
    births = sb.read_births(
        pd.DataFrame({"b3": 1300, "v008": 1400, "b5": 0, "b6": b6, "b7": b7}), weight=False, cluster=False
    )
    day = 12 / 365.25
    np.testing.assert_allclose(births.records["death_from"], [0, 6 * day, 0, 1, 24, 7, 16])
    np.testing.assert_allclose(births.records["death_to"], [day, 7 * day, 1, 2, 36, 8, 17])
    assert births.records["time"].tolist() == b7 and noted(births, "b6 contradicts b7 for 1 death")


@pytest.mark.parametrize("labels", [{}, {"BH5": {1: "Oui", 2: "Non"}}])
def test_mics(tmp_path, labels):
    frame = DHS.rename(
        columns={"b3": "BH4C", "v008": "WDOI", "b7": "BH9C", "v005": "wmweight", "v021": "HH1"}
    )
    frame = frame.drop(columns="b5").assign(BH5=[1, 1, 2], BH9U=[NA, NA, 1], BH9N=[NA, NA, 3])
    pyreadstat.write_sav(frame, tmp_path / "bh.sav", variable_value_labels=labels)
    births = sb.read_births(tmp_path / "bh.sav")
    assert outcome(births) == EXPECTED and noted(births, "MICS layout: weight wmweight, cluster HH1")
    assert births.records["death_from"][2] == pytest.approx(3 * 12 / 365.25)


def test_ipums():
    names = {"b3": "kiddobcmc", "v008": "intdatecmc", "b5": "kidalive", "v005": "perweight", "v021": "psu"}
    frame = DHS.rename(columns=names).drop(columns="b7").assign(kidagediedimp=[999, 999, 0])
    births = sb.read_births(frame)
    assert outcome(births) == EXPECTED and births.columns["cluster"] == "psu"
    with pytest.raises(sb.InputError, match="several surveys"):
        sb.read_births(frame.assign(sample=[1, 1, 2]))


@pytest.mark.parametrize(
    "alive",
    [[True, True, False], ["Yes", "yes ", "NO"], ["alive", "alive", "dead"], ["1. Yes", "1. Yes", "2. No"]],
)
def test_partial_overrides_and_plain_words(alive):
    assert outcome(sb.read_births(DHS.assign(q214=alive, b5=7), alive="Q214")) == EXPECTED


@given(st.integers(-1200, 1200))
def test_any_calendar_gives_the_same_ages(shift):
    assert outcome(sb.read_births(DHS.assign(b3=DHS["b3"] + shift, v008=1400 + shift))) == EXPECTED


def test_years_are_not_month_codes():
    frame = pd.DataFrame({"dob": [2014, 2010], "doi": 2016, "q214": [1, 0], "q220c": [NA, 0]})
    with pytest.raises(sb.InputError, match="looks like a year"):
        sb.read_births(frame, **OWN)
    assert outcome(sb.read_births(frame, **OWN, calendar="gregorian")) == [(2, False), (0, True)]


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%b %Y", "%Y%m%d", "%Y%m", "%d-%b-%y"])
def test_real_dates(form):
    days = pd.to_datetime(pd.Series(["2014-02-13", "2010-10-01", "2013-04-30", "2016-08-20"]))
    days = days if form is None else days.dt.strftime(form)
    frame = pd.DataFrame({"dob": days[:3], "doi": days[3], "q214": [1, 1, 0], "q220c": [NA, NA, 0]})
    births = sb.read_births(frame, **OWN)
    assert outcome(births) == EXPECTED and births.records["birth"].tolist() == DHS["b3"].tolist()


def test_current_ages_and_tables_of_time_and_event():
    frame = DHS.assign(months=[30, 70, NA], years=[2, 5, NA], t=[30, 70, 0], died=[0, 0, 1])
    assert outcome(sb.read_births(frame, current_age="months", current_age_unit="months")) == EXPECTED
    rough = sb.read_births(frame, current_age="years", current_age_unit="years")
    assert outcome(rough) == [(30, False), (66, False), (0, True)] and noted(rough, "whole years")
    cohort = sb.read_births(frame, time="t", event="died")
    assert outcome(cohort) == EXPECTED and not cohort.dated and cohort.records["area"].nunique() == 1


def test_years_among_months_are_recognised_under_any_name(shared):
    table = sb.read_table(shared / "data/dhs_model/births.dta")
    for rows in (table, table[table["v008"] - table["b3"] < 60]):
        frame = pd.DataFrame({"t": rows["b7"].fillna(rows["b8"]), "died": rows["b5"] == "no"})
        with pytest.raises(sb.InputError, match="probably in years, as in DHS's b8"):
            sb.read_births(frame, time="t", event="died")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            {"b3": [1370, 1401, 1402]},
            {},
            r"'b3' of the births table.*after the interview.*2 rows: row 2 \(1401\)",
        ),
        ({"b3": [1370, NA, 1360]}, {}, "'b3'.*blank in 1 row: row 2"),
        ({"b3": 41000, "v008": 41100}, {}, "not a month code"),
        ({"b3": "01/02/2012"}, {}, "either the day or the month"),
        ({"b3": ["01/02/2012", "soon", "13/02/2012"]}, {}, r"not a date in 1 row: row 2 \(soon\)"),
        ({"b3": "2016-08-21", "v008": "2016-08-20"}, {}, "after the interview"),
        ({"b7": NA}, {}, "dead child no age at death in 1 row: row 3"),
        ({"b7": [5, NA, 0]}, {}, "living child an age at death in 1 row: row 1"),
        ({"b7": [NA, NA, -1]}, {}, "negative"),
        ({"b7": [NA, NA, 998]}, {}, "past the interview"),
        ({"b5": [1, 1, 2]}, {}, r"not plainly 0 or 1.*row 3 \(2\)"),
        ({"b5": [1, NA, 0]}, {}, "'b5'.*blank"),
        ({"b5": [0, 0, 1]}, {}, "the other way round"),
        ({"v005": [1, -1, 1]}, {}, "negative weight in 1 row: row 2"),
        ({"v005": [1, NA, 1]}, {}, "no weight"),
        ({"v005": 0}, {}, "Every weight"),
        ({"v005": [0, 1, 1], "v021": [1, 2, NA]}, {}, "'v021'.*blank in 1 row: row 3"),
        ({"sdist": ["A", " ", "B"]}, {"area": "sdist"}, "'sdist'.*blank"),
        ({}, {"area": "sdsit"}, "Did you mean 'sdist'"),
        ({}, {"keep": ["v106"]}, r"no column 'v106' \(for keep\)"),
        ({}, {"area": "sdist", "region": "v022"}, r"one region.*B \(1 and 2\)"),
        ({}, {"id": "v022"}, "repeats an id in 2 rows"),
        ({"b8": 2}, {"age_at_death": "b8"}, "'b8'.*is in years"),
        ({"b8": 2, "d": 0}, {"time": "b8", "event": "d"}, "'b8'.*is in years"),
        ({"b8": 2}, {"current_age": "b8", "current_age_unit": "months"}, "'b8'.*is in years"),
        ({"b8": 2}, {"current_age": "b8"}, "current_age_unit"),
        ({"b6": 100}, {"age_at_death": "b6"}, "mixes days, months and years"),
        ({"t": 1}, {"time": "t", "event": "b5"}, "is alive, not who died"),
        ({"t": 1}, {"time": "t"}, "time and event go together"),
        ({}, {"auxiliary_below": 9}, "Give both"),
        ({}, {"coordinates": "gps.shp"}, "give all of"),
    ],
)
def test_bad_records_are_refused(columns, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.read_births(DHS.assign(**columns), **options)


def test_a_lacking_column_is_named_with_its_file(tmp_path):
    DHS.drop(columns="b7").to_csv(tmp_path / "older.csv", index=False)
    with pytest.raises(sb.InputError, match=r"older.csv.*'b7', the age at death"):
        sb.read_births(tmp_path / "older.csv")
    with pytest.raises(sb.InputError, match="births recode"):
        sb.read_births(pd.DataFrame({"v008": [1400], "b3_01": [1300]}))


def test_what_is_left_out_or_assumed_is_noted():
    births = sb.read_births(DHS.assign(v005=[0, 1, 1], b7=[NA, NA, 48], x=[7, 8, 9]), keep=["x"])
    assert outcome(births) == [(70, False), (48, True)] and births.covariates["x"].to_dict() == {0: 8, 1: 9}
    assert noted(births, "weight of 0") and noted(
        births, "past the interview, by under a year, in 1 row: row 3"
    )


def test_design_columns_fall_back_switch_off_and_nest():
    older = sb.read_births(DHS.assign(v021=NA, v022=0, v001=[1, 2, 1], v023=[1, 1, 2]))
    assert (older.columns["cluster"], older.columns["stratum"]) == ("v001", "v023")
    assert older.records["cluster"].nunique() == 3 and noted(older, "several strata")
    bare = sb.read_births(DHS, weight=False, cluster=False, stratum=False)
    assert not {"cluster", "stratum"} & set(bare.records) and set(bare.records["weight"]) == {1}


def test_areas_go_by_label(tmp_path):
    def areas(codes, labels, **options):
        DHS.assign(sdist=codes).to_stata(tmp_path / "a.dta", value_labels={"sdist": labels})
        births = sb.read_births(tmp_path / "a.dta", area="sdist", **options)
        return list(births.records["area"]), births

    assert (
        areas([12, 3, 3], {12: "Attock", 3: "Lahore"})[0]
        == areas([3, 12, 12], {3: "Attock", 12: "Lahore"})[0]
    )
    names, births = areas([31, 12, 5], {12: "Aurangabad", 31: "Aurangabad"})
    assert names == ["Aurangabad (31)", "Aurangabad (12)", "5"]
    assert list(births.records["area"].cat.categories) == names[::-1]
    assert noted(births, "share a label") and noted(births, "no labels for 1 code")
    (tmp_path / "rename.csv").write_text("attock,Lahore\nQuetta,Kwatta\n")
    names, births = areas([1, 2, 3], {1: "Attock", 2: "Lahore", 3: "Swat"}, rename=tmp_path / "rename.csv")
    assert names == ["Lahore", "Lahore", "Swat"] and noted(births, "match no area of a.dta: 'Quetta'")


def test_area_names_in_a_csv_file_stay_text(tmp_path):
    DHS.assign(sdist=["1.10", "1.1", "NA"]).to_csv(tmp_path / "a.csv", index=False)
    assert list(sb.read_births(tmp_path / "a.csv", area="SDIST").records["area"]) == ["1.10", "1.1", "NA"]


def test_too_many_areas(monkeypatch):
    monkeypatch.setitem(limits.LIMITS, "areas", 1)
    with pytest.raises(sb.InputError, match="over 1 areas"):
        sb.read_births(DHS, area="sdist")


def test_auxiliary_and_id():
    frame = DHS.assign(b20=[8, NA, 9], caseid="  1  2", bord=[1, 2, 3])
    records = sb.read_births(frame, auxiliary="b20", auxiliary_below=9, id=["caseid", "bord"]).records
    np.testing.assert_array_equal(records["auxiliary"], [1, NA, 0])
    assert records["id"].tolist() == ["1 2/1", "1 2/2", "1 2/3"]


def test_the_call_repeats_the_read_from_the_used_columns_only():
    frame = DHS.assign(unused=1).set_axis([9, 9, 4])
    before = frame.copy()
    births = sb.read_births(frame, area="sdist", stratum=False, rename={"A": "C"})
    assert_frame_equal(frame, before)
    assert "unused" not in births.call.inputs["source"]
    assert_frame_equal(sb.read_births(**births.call.inputs, **births.call.options).records, births.records)
