"""Reading the design, the areas and the variables of any survey."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.files.tables import Table
from sae_bridge.report.run.record import run_json
from sae_bridge.survey import reading
from sae_bridge.survey.answers import as_numbers
from sae_bridge.survey.records import check_distinct
from sae_bridge.survey.variables import with_variables

pytestmark = pytest.mark.filterwarnings("error::sae_bridge.errors.AnalysisWarning")
NA = np.nan
OWN = pd.DataFrame(
    {
        "county": ["A", "A", "B", "B", "C", "C"],
        "state": ["N", "N", "N", "N", "S", "S"],
        "w": [2.0, 2, 3, 3, 5, 5],
        "school": [1, 1, 2, 3, 4, 5],
        "kind": [1, 1, 1, 2, 2, 2],
        "y": [10.5, 11, 12, 13, 14, 15],
    }
)
DESIGN = {"area": "county", "weight": "w", "cluster": "school", "stratum": "kind"}
DHS = pd.DataFrame({"v005": 2_000_000, "v021": [1, 2, 3, 4], "v022": 1})


def noted(survey, text):
    return any(text in note for note in survey.notes)


def variable(survey, name):
    return with_variables(survey, [name]).covariates[name].tolist()


def test_king_county(shared):
    path = shared / "data/king_county/brfss.zsav"
    survey = sb.read_survey(path, area="hracode", weight="rwt_llcp", stratum="strata")
    assert "16,252 records, 48 areas" in repr(survey) and noted(survey, "no weight were left out, in 31 rows")
    expected = sb.read_table(path).dropna(subset="rwt_llcp")
    assert survey.records["area"].isna().sum() == expected["hracode"].isna().sum() > 0
    np.testing.assert_array_equal(variable(survey, "OBESE"), expected["obese"])


def test_a_real_file_of_men(shared):
    survey = sb.read_survey(shared / "data/formats/ZZMR61FL.DTA", area="mv024")
    assert survey.columns == {"weight": "mv005", "cluster": "mv021", "stratum": "mv022", "area": "mv024"}
    assert survey.records["weight"].mean() == pytest.approx(1)
    assert len(survey.variables) == 526 and len(pickle.dumps(survey)) < 100_000
    assert np.nanmax(variable(survey, "mv133")) < 30


@pytest.mark.parametrize(
    ("design", "others"),
    [
        ("hv005 hv021 hv022", "hv001"),
        ("mv005 mv021 mv022", "v005 v021 v022"),
        ("hiv05 v021 v022", "v005 hivclust"),
        ("hiv05 hivclust", ""),
        ("chweight HH1 stratum", "UF1 HH2"),
        ("mnweight PSU stratum", "HH1 MWM1"),
        ("hhweight HH1", "HH2 wmweight chweight"),
        ("wmweight HH1 strata", "WM1 HH2 hhweight"),
        ("perweightmn idhspsu idhsstrata", ""),
        ("hhweight idhspsu idhsstrata", ""),
        ("hhweight psuhh stratahh", "clusternoall"),
        ("perweightmn psumn stratamn", "clusternomn"),
        ("hhweight HI1", "HI2 HL1"),
        ("wmweight WICLNO", "WIHHNO HI1"),
        ("PERWT CLUSTER STRATA", "HHWT SERIAL"),
    ],
)
def test_each_kind_of_file_brings_its_design(design, others):
    frame = pd.DataFrame({name: [1_000_000, 3_000_000] for name in f"{others} {design}".split()})
    survey = sb.read_survey(frame)
    assert list(survey.columns.values()) == design.split()
    assert survey.records["weight"][0] == (1 if "05" in design else 1_000_000)


def test_blank_areas_and_zero_weights_stay_in_the_design():
    frame = OWN.assign(w=[2, 2, NA, 3, 0, 0], county=["A", None, "B", "B", "C", "C"])
    survey = sb.read_survey(frame, region="state", **DESIGN)
    assert survey.records["weight"].tolist() == [2, 2, 3, 0, 0]
    assert survey.records["area"].isna().tolist() == [False, True, False, False, False]
    assert survey.area_regions == {"A": "N", "B": "N", "C": "S"} and noted(survey, "not sampled: C")
    assert variable(survey, "y") == [10.5, 11, 13, 14, 15]


def test_fpc_as_counts_or_shares():
    sizes = [10, 10, 10, 12, 12, 12]
    for fpc in (sizes, [0.2] * 3 + [0.25] * 3):
        survey = sb.read_survey(OWN.assign(N=fpc), fpc="N", **DESIGN | {"weight": None})
        assert survey.records["fpc"].tolist() == sizes
        assert survey.records["weight"].tolist() == [5, 5, 5, 4, 4, 4]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"N": [10, 10, 10, 2, 2, 2]}, "below the number of clusters sampled in 3 rows: row 4"),
        ({"N": [10, 10, 11, 12, 12, 12]}, "differs from the first row of its stratum in 1 row: row 3"),
        ({"N": [10, 10, NA, 12, 12, 12]}, "blank or negative"),
        ({"N": 10, "school": [1, 1, NA, 3, 4, 5]}, "'school'.*blank in 1 row: row 3"),
        ({"N": 10, "county": None}, "'county'.*blank in 6 rows"),
    ],
)
def test_a_faulty_design_is_refused(columns, message):
    with pytest.raises(sb.InputError, match=message):
        sb.read_survey(OWN.assign(**columns), fpc="N", **DESIGN)


def test_strata_are_crossed_and_clusters_nested():
    records = sb.read_survey(OWN.assign(school=1), **DESIGN | {"stratum": ["state", "kind"]}).records
    assert records["stratum"].tolist() == ["N × 1"] * 3 + ["N × 2"] + ["S × 2"] * 2
    assert (records["cluster"].nunique(), records["cluster_number"].nunique()) == (3, 1)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("hw70", [-250, 9996, 9998, 9999]),
        ("HC70", [-2.5, 99.96, 99.97, 99.98]),
        ("hw70_1", pd.Categorical(["-250", "flagged cases", "height out of plausible limits", "9999"])),
        ("v456", [110, 994, 995, 999]),
        ("m19", [3100, 9996, 9998, 9999]),
        ("HAZ2", [-2.5, 6.01, 99.97, 99.99]),
        ("hwhazwho", [-250, 9995, 9997, 9999]),
        ("hwchazwho", [-250, 9995, 9997, 9999]),
        *((name, [10450, 99998, 99998, 99999]) for name in ("hw6", "hc9", "hw12", "ha12a", "v442")),
        ("hw2", [124, 999, 9994, 9999]),
        ("v613", [4, 96, 98, 99]),
        ("mv836", [95, 98, 98, 99]),
    ],
)
def test_special_codes_need_no_label(name, values):
    survey = with_variables(sb.read_survey(DHS.assign(**{name: values}), weight="v005"), [name])
    np.testing.assert_array_equal(survey.covariates[name], [float(values[0]), NA, NA, NA])
    assert noted(survey, "missing in 3 rows")


@pytest.mark.parametrize(
    "values", [[30, 996, 998, 5], pd.Categorical(["30", "on premises", "don't know", "5"])]
)
def test_water_on_the_premises_takes_no_time(values):
    np.testing.assert_array_equal(variable(sb.read_survey(DHS.assign(v115=values)), "v115"), [30, 0, NA, 5])


def test_labelled_water_on_the_premises(tmp_path):
    labels = {"v115": {996: "on premises", 998: "don't know"}}
    DHS.assign(v115=[30, 996, 998, 5]).to_stata(tmp_path / "a.dta", value_labels=labels)
    np.testing.assert_array_equal(variable(sb.read_survey(tmp_path / "a.dta"), "v115"), [30, 0, NA, 5])


def test_a_standard_name_in_another_unit_is_refused():
    with pytest.raises(sb.InputError, match="usual unit"):
        sb.read_survey(pd.DataFrame({"HAZ2": range(-300, 300, 10)}), keep=["HAZ2"])


def test_another_surveys_m19_is_left_alone():
    assert variable(sb.read_survey(OWN.assign(m19=9996), weight="w"), "m19") == [9996] * 6


def test_answers_as_numbers(tmp_path):
    labels = {"IM3": {1: "Oui", 2: "Non", 9: "Manquant"}}
    DHS.assign(IM3=[1, 2, 9, 1], hiv03=[0, 2, 9, 8]).to_stata(tmp_path / "a.dta", value_labels=labels)
    table = Table(
        with_variables(sb.read_survey(tmp_path / "a.dta", weight="v005"), ["IM3", "hiv03"]).covariates,
        "a.dta",
    )
    np.testing.assert_array_equal(as_numbers(table, "IM3"), [1, 0, NA, 1])
    np.testing.assert_array_equal(as_numbers(table, "hiv03"), [0, 1, 0, NA])


def test_a_wide_file_gives_up_its_variables_later_unless_it_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_NARROW", 5)
    path = tmp_path / "wide.csv"
    OWN.to_csv(path, index=False)
    survey, kept = sb.read_survey(path, **DESIGN), sb.read_survey(path, keep=["y"], **DESIGN)
    assert variable(survey, "Y") == OWN["y"].tolist()
    with pytest.raises(sb.InputError, match="Did you mean 'state'"):
        variable(survey, "stat")
    OWN[::-1].to_csv(path, index=False)
    with pytest.raises(sb.InputError, match="has changed since it was read"):
        variable(survey, "y")
    path.unlink()
    with pytest.raises(sb.InputError, match="moved or deleted"):
        variable(survey, "y")
    assert variable(kept, "y") == OWN["y"].tolist()


def test_a_table_is_taken_as_it_was_and_never_stored(tmp_path):
    frame = OWN.copy()
    survey = sb.read_survey(frame, **DESIGN)
    frame.loc[0, "y"] = 0
    assert variable(pickle.loads(pickle.dumps(survey)), "y")[0] == 10.5
    saved = run_json(survey.call, tmp_path, {}, {})
    assert b"not_stored" in saved and b"10.5" not in saved
    with pytest.raises(sb.InputError, match="no column 'y'"):
        variable(replace(survey, records=survey.records[:3]), "y")


def test_a_panel_is_not_one_survey_twice():
    first, second = (with_variables(sb.read_survey(f, **DESIGN), ["y"]) for f in (OWN, OWN.assign(y=1.0)))
    check_distinct([first, second])
    with pytest.raises(sb.InputError, match="the same records"):
        check_distinct([first, first])
