"""Births files as DHS, MICS and IPUMS give them out, and as users mangle them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import sae_bridge as sb
from sae_bridge.survey.records import check_distinct
from sae_bridge.survey.variables import with_variables

pytestmark = pytest.mark.filterwarnings("error::sae_bridge.errors.AnalysisWarning")
NA = np.nan


def made_up(size=600):
    """Every sixth child died, at the ages that DHS's b6 and b7 give in turn."""
    row = np.arange(size)
    dead, kind = row % 6 == 0, row // 6 % 5
    return pd.DataFrame(
        {
            "b3": 1350 - row * 7 % 211,
            "v008": 1388 + row % 2,
            "b5": 1 - dead,
            "b6": np.where(dead, np.array([100, 129, 130, 211, 302])[kind], NA),
            "b7": np.where(dead, np.array([0, 0, 1, 11, 24])[kind], NA),
            "v005": 500_000 + row // 10 * 10_001,
            "v021": 1 + row // 10,
            "v022": 1 + row // 100,
            "v024": 1 + row // 200,
            "v025": 1 + row // 100 % 2,
        }
    )


DHS = made_up()
MICS = pd.DataFrame(
    {
        "BH4C": DHS["b3"],
        "WDOI": DHS["v008"],
        "BH5": 2 - DHS["b5"],
        "BH9U": DHS["b6"] // 100,
        "BH9N": DHS["b6"] % 100,
        "BH9C": DHS["b7"],
        "wmweight": DHS["v005"] / 1e6,
        "HH1": DHS["v021"],
        "stratum": DHS["v022"],
    }
)
IPUMS = DHS.drop(columns=["b3", "v008", "v024", "v025"]).set_axis(
    ["KIDALIVE", "KIDAGEDEATH", "KIDAGEDIEDIMP", "PERWEIGHT", "IDHSPSU", "IDHSSTRATA"], axis=1
)
IPUMS = IPUMS.fillna(999).assign(PERWEIGHT=DHS["v005"] / 1e6)


@pytest.fixture(scope="module")
def clean():
    births = sb.read_births(DHS)
    assert births.notes == ("DHS layout: weight v005, cluster v021, stratum v022.",)
    return births.records


def noted(births, text):
    return any(text in note for note in births.notes)


def moved(frame, months, **more):
    born, asked = frame.columns[:2]
    return frame.assign(**{born: frame[born] + months, asked: frame[asked] + months}, **more)


def in_parts(codes, month, year, first=1900):
    return {month: (codes - 1) % 12 + 1, year: (codes - 1) // 12 + first}


@pytest.mark.parametrize(
    "frame",
    [
        DHS.drop(columns="b5"),
        DHS.drop(columns="b7"),
        DHS.drop(columns=["b5", "b7"]),
        DHS.assign(b7=DHS["b7"].mask(DHS.index == 6)),
        DHS.drop(columns=["b3", "v008"]).assign(
            **in_parts(DHS["b3"], "b1", "b2"), **in_parts(DHS["v008"], "v006", "v007")
        ),
        MICS.drop(columns="BH9C"),
        MICS.drop(columns="BH9C").assign(BH9U=MICS["BH9U"].map({1: "Jours", 2: "Mois", 3: "Années"})),
        MICS.drop(columns="BH9C").rename(
            columns={"BH4C": "ccdob", "WDOI": "cmcdoiw", "BH9U": "BH9A", "BH9N": "BH9B", "HH1": "WM1"}
        ),
    ],
)
def test_columns_that_others_imply(frame, clean):
    assert_frame_equal(sb.read_births(frame).records, clean)


def test_a_unit_without_its_number_counts_as_in_unicefs_syntax():
    frame = MICS.drop(columns="BH9C").assign(BH9N=MICS["BH9N"].mask(MICS.index.isin([6, 18, 24]), 99))
    births = sb.read_births(frame)
    assert births.records["time"][[6, 18, 24]].tolist() == [0, 1, 24] and noted(births, "only the unit")


def test_no_status_is_implied_by_a_filler():
    with pytest.raises(sb.InputError, match="filled in for all"):
        sb.read_births(DHS.drop(columns=["b5", "b6"]).fillna(0))


def test_the_example_of_dhs_rates(shared):
    births = sb.read_births(shared / "data/dhs_model/ADBR70.rda")
    row = sb.mortality(births, "u5mr", variance_method="jackknife").table.iloc[0]
    assert [1000 * row["estimate"], 1000 * row["se_design"]] == pytest.approx([71.53, 10.22], abs=0.005)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (moved(DHS, -92, v000="ET7"), {}),
        (moved(DHS, 681, v000="NP7"), {}),
        (moved(DHS, -519, v000="NP3"), {}),
        (moved(DHS, -255, v000="AF7"), {}),
        (moved(DHS, -255, v007=1394), {}),
        (moved(MICS, 681), {}),
        (moved(DHS, -92), {"calendar": "ethiopian"}),
        (IPUMS.assign(KIDDOBCMC_NP=DHS["b3"] + 681, INTDATECMC_NP=DHS["v008"] + 681), {}),
        (IPUMS.assign(KIDDOBCMC_AF=DHS["b3"] - 255, INTDATECMC_AF=DHS["v008"] - 255), {}),
        (
            IPUMS.assign(
                KIDDOBCMC=DHS["b3"],
                INTDATECMC=NA,
                KIDDOBCMC_ET=DHS["b3"] - 92,
                INTDATECMC_ET=DHS["v008"] - 92,
            ),
            {},
        ),
    ],
)
def test_local_calendars_become_gregorian(frame, options, clean):
    births = sb.read_births(frame, **options)
    assert_frame_equal(births.records, clean)
    assert noted(births, "made Gregorian")


@pytest.mark.parametrize("survey", ["ET7", "NP7", "AF7"])
def test_dates_are_not_converted_twice(survey, clean):
    assert_frame_equal(sb.read_births(DHS.assign(v000=survey)).records, clean)


def test_an_ethiopian_survey_follows_an_earlier_gregorian_one(tmp_path):
    moved(DHS, -92).to_stata(tmp_path / "ETBR71FL.DTA")
    surveys = [sb.read_births(source, area="v024") for source in (moved(DHS, -60), tmp_path / "ETBR71FL.DTA")]
    assert len(sb.mortality(surveys, "imr", method="direct", period=None).table) == 3
    as_given = sb.read_births(tmp_path / "ETBR71FL.DTA", calendar="gregorian")
    assert as_given.records["interview"].min() == 1388 - 92


@pytest.mark.parametrize(
    "fault",
    [
        {"BH5": NA, "BH4C": NA},
        {"BH5": 9},
        {"BH4C": 9999},
        {"BH4C": 1400},
        {"WDOI": NA},
        {"wmweight": NA},
        {"HH1": NA},
        {"stratum": NA},
        {"BH9C": 3},
    ],
)
def test_a_few_unusable_rows_are_left_out_and_many_refused(fault, clean, tmp_path):
    def read(count):
        frame = pd.concat([MICS.iloc[[1] * count].assign(**fault), MICS])
        pyreadstat.write_sav(frame, tmp_path / "bh.sav", variable_value_labels={"BH5": {1: "Sí", 2: "No"}})
        return sb.read_births(tmp_path / "bh.sav")

    births = read(2)
    assert_frame_equal(births.records, clean)
    assert noted(births, "2 of 602 rows were left out")
    with pytest.raises(sb.InputError, match=r"in 13 rows.*at most 2%"):
        read(13)


def test_lost_deaths_are_noted_or_refused():
    def without_ages(count):
        lost = DHS.index.isin(range(0, 6 * count, 6))
        return sb.read_births(DHS.assign(b6=DHS["b6"].mask(lost, 999), b7=DHS["b7"].mask(lost)))

    assert len(without_ages(2)) == 598 and noted(without_ages(2), "2 of the 100 deaths")
    with pytest.raises(sb.InputError, match=r"no age at death in 3 rows.*3% of the deaths"):
        without_ages(3)


@pytest.mark.parametrize("labelled", [False, True])
def test_ipums_needs_no_column_for_alive(labelled, clean, tmp_path):
    frame = IPUMS.drop(columns="KIDALIVE").assign(KIDDOBCMC=DHS["b3"], INTDATECMC=DHS["v008"])
    labels = {title: {999: "NIU (not in universe)"} for title in ("KIDAGEDEATH", "KIDAGEDIEDIMP")}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels if labelled else None)
    assert_frame_equal(sb.read_births(tmp_path / "a.sav").records, clean)


def test_wrong_units(clean):
    clean = clean.drop(columns="weight")
    cohort = clean.assign(time=clean["time"] % 61)
    with pytest.raises(sb.InputError, match="no child is 152 years old"):
        sb.read_births(cohort.assign(time=cohort["time"] * 30.4375), time="time", event="event")
    dates = {"birth": "birth", "interview": "interview"}
    for frame, options, sign in [
        (cohort.assign(t=cohort["time"].replace(11, 18) * 4.348), {}, "after the fifth birthday"),
        (cohort.assign(t=cohort["time"] / 12), {}, "no child older than"),
        (clean.assign(t=clean["time"] / 12), dates, "a twelfth"),
    ]:
        with pytest.raises(sb.InputError, match=sign):
            sb.read_births(frame, time="t", event="event", **options)
        assert len(sb.read_births(frame, time="t", event="event", in_months=True, **options)) == 600
    with pytest.raises(sb.InputError, match="has days in its name"):
        sb.read_births(cohort.assign(ageDays=cohort["time"]), time="ageDays", event="event")
    with pytest.raises(sb.InputError, match="83% of the children died"):
        sb.read_births(cohort.assign(status=~clean["event"]), time="time", event="status")
    sb.read_births(cohort.assign(status=~clean["event"]), time="time", event="status", event_value=True)


def test_ages_at_death_in_years_are_refused():
    sb.read_births(DHS.assign(aad=DHS["b7"]), age_at_death="aad")
    with pytest.raises(sb.InputError, match="100% of the deaths in infancy"):
        sb.read_births(DHS.assign(aad=DHS["b7"] // 12), age_at_death="aad")


@pytest.mark.parametrize(("oldest", "period"), [(59, 60), (60, 60), (59, 48)])
def test_a_childrens_file_is_noted(oldest, period):
    births = sb.read_births(DHS.assign(b3=DHS["v008"] - oldest + DHS.index % 30))
    assert noted(sb.mortality(births, "imr" if period == 60 else "u5mr", period=period), "BR file, not KR")


def test_a_study_resumes_whether_or_not_the_calendar_was_converted(tmp_path):
    frame = moved(DHS, -92, v000="ET7")
    summaries = [
        sb.study(
            sb.read_births(frame, area="v024", calendar=calendar),
            "imr",
            n=100,
            draws=4,
            methods=["direct"],
            period=None,
            checkpoint=tmp_path / "study",
        ).summary
        for calendar in ("gregorian", None)
    ]
    assert_frame_equal(*summaries)


def test_two_surveys_as_one():
    with pytest.raises(sb.InputError, match="v000 holds ZZ5, ZZ6"):
        sb.read_births(pd.concat([DHS.assign(v000="ZZ5"), DHS.assign(v000="ZZ6")]))
    with pytest.raises(sb.InputError, match=r"59 months before.*several surveys"):
        sb.read_births(pd.concat([moved(MICS, -60), MICS]))
    assert noted(sb.read_births(pd.concat([moved(MICS, -18), MICS])), "whose fieldwork paused")


def test_one_survey_as_two():
    with pytest.raises(sb.InputError, match="is there 2 times"):
        sb.read_births(pd.concat([DHS, DHS]))
    births = sb.read_births(DHS)
    with pytest.raises(sb.InputError, match="the same records"):
        sb.mortality([births, sb.read_births(MICS[::-1])], "imr", method="s1-direct")
    with pytest.raises(sb.InputError, match="would count twice"):
        check_distinct([births, sb.read_births(DHS[:300])])
    check_distinct([sb.read_births(DHS[:300]), sb.read_births(DHS[300:])])


def test_a_missing_design_is_refused_unless_the_user_says_so():
    with pytest.raises(sb.InputError, match=r"no wmweight.*wm\.sav"):
        sb.read_births(MICS.drop(columns="wmweight"))
    with pytest.raises(sb.InputError, match=r"no clusters \(v021 or v001\)"):
        sb.read_births(DHS.drop(columns="v021"))
    sb.read_births(MICS.drop(columns=["wmweight", "HH1"]), weight=False, cluster=False)


@pytest.mark.parametrize(
    ("rows", "factor", "words"),
    [
        ([4], 1e6, "larger than the rest in 1 row: row 5"),
        (range(100), 1e-6, "smaller than the rest in 100 rows"),
    ],
)
def test_absurd_weights(rows, factor, words):
    with pytest.raises(sb.InputError, match=words):
        sb.read_births(DHS.assign(v005=DHS["v005"] * np.where(DHS.index.isin(rows), factor, 1)))


def test_an_area_whose_weights_are_all_zero_keeps_its_row():
    frame = DHS.assign(v005=DHS["v005"] * (DHS["v022"] != 6))
    births = sb.read_births(frame, area="v022", region="v024")
    assert births.area_regions["6"] == "3" and noted(births, "not sampled: 6")
    row = sb.mortality(births, "imr", period=None).table.iloc[-1]
    assert (row["area"], row["region"]) == (6, 3) and np.isnan(row["estimate"]) and row["flag"]


def test_strata_of_older_surveys(clean):
    crossed = sb.read_births(DHS.assign(v022=0), stratum=["v024", "v025"])
    assert crossed.records["stratum"].cat.codes.equals(clean["stratum"].cat.codes)
    advice = "advises stratum=['v024', 'v025']"
    assert noted(sb.read_births(DHS.assign(v022=0)), advice)
    assert noted(sb.read_births(DHS.assign(v000="BD4", v022=DHS["v021"] // 2)), advice)
    assert not noted(sb.read_births(DHS.assign(v000="BD4")), advice)


def test_birth_weights_lose_their_codes_and_other_columns_load_later(tmp_path):
    DHS.assign(m19=np.where(DHS.index % 2, 9996, 3000), b4=DHS.index % 2).to_csv(tmp_path / "a.csv")
    births = sb.read_births(tmp_path / "a.csv", auxiliary="m19", keep=["m19"])
    assert births.records["auxiliary"].mean() == births.covariates["m19"].mean() == 3000
    assert with_variables(births, ["B4"]).covariates["B4"].tolist() == [0, 1] * 300
