"""Which weight an estimate gets. Row k weighs 1, 2 or 3 in the module, so y, which marks the 3s, is 1/2."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.survey.variables import with_variables

pytestmark = pytest.mark.filterwarnings("error::sae_bridge.errors.AnalysisWarning")
ROW = np.arange(600)
CHOSEN = ROW // 3 % 2 == 0
Y, OWN = 1.0 * (ROW % 3 == 2), 1.0 + ROW % 3
PART_Y, PART = np.where(CHOSEN, Y, np.nan), np.where(CHOSEN, OWN, np.nan)
DHS = {"v005": 1e6, "v021": ROW // 12, "v022": 1}
MICS = {"hhweight": 1.0, "HH1": ROW // 12, "HH2": ROW % 12}
NHANES = {"SDMVPSU": 1 + ROW // 30 % 2, "SDMVSTRA": ROW // 60}


def mean(columns, outcome, reading=None, **options):
    survey = sb.read_survey(pd.DataFrame(columns), **reading or {})
    return sb.estimate(survey, outcome, **options).overall["estimate"].iloc[0]


@pytest.mark.parametrize(
    ("design", "weight", "variable"),
    [
        (DHS, "d005", "d106"),
        (DHS, "d005", "any_violence"),
        (DHS, "hiv05", "hiv03"),
        (DHS, "mv005", "mv463a"),
        ({"PERWEIGHT": 1.0, "IDHSPSU": ROW // 12}, "DVWEIGHT", "DVPSLAP"),
        (MICS | {"wqsweight": 1.0}, "wqhweight", "WQ26"),
        (MICS | {"wqhweight": 1.0}, "wqsweight", "WQ27"),
        (MICS, "ecweight", "WQ19"),
        (NHANES | {"WTINT2YR": 1.0}, "WTMEC2YR", "BPXSY1"),
        (NHANES | {"WTMEC2YR": 1.0}, "WTINT2YR", "DIQ010"),
        (NHANES | {"WTMEC2YR": 1.0}, "WTSAF2YR", "LBXGLU"),
        (NHANES | {"WTMEC2YR": 1.0}, "WTSA2YR", "URXUAS"),
        (NHANES | {"WTMEC2YR": 1.0}, "WTDRD1", "DR1TKCAL"),
    ],
)
def test_a_modules_variables_take_its_weight(design, weight, variable):
    frame = pd.DataFrame(design | {weight: PART * 1e6, variable: PART_Y, "other": 1})
    assert mean(frame, variable) == pytest.approx(1 / 2)
    survey = with_variables(sb.read_survey(frame), [variable])
    assert survey.columns["weight"] == weight and f"layout: weight {weight}," in survey.notes[0]


def test_a_named_weight_stays_and_other_variables_keep_the_files():
    frame = DHS | {"d005": PART * 1e6, "d106": PART_Y, "v313": Y, "derived": Y}
    assert mean(frame, "d106", {"weight": "v005"}) == pytest.approx(1 / 3)
    assert mean(frame, "v313") == mean(frame, "derived") == pytest.approx(1 / 3)
    assert mean(frame, "v313", where="d106 >= 0") == pytest.approx(1 / 2)


@pytest.mark.parametrize(
    ("merged", "variable"),
    [
        (DHS | {"v005": OWN * 1e6, "hiv05": np.where(ROW < 90, 1e6, np.nan)}, "v313"),
        (
            {k: np.where(ROW < 90, v, np.nan) for k, v in DHS.items()}
            | {"hv005": OWN * 1e6, "hv021": ROW // 12, "hv022": 1},
            "hv206",
        ),
        (MICS | {"hhweight": OWN, "WM1": ROW // 12, "wmweight": np.where(ROW < 90, 1, np.nan)}, "ED4"),
        (MICS | {"wmweight": OWN, "UF1": 1, "chweight": np.where(ROW < 90, 1, np.nan)}, "CP2"),
    ],
)
def test_a_merged_file_keeps_the_rows_of_its_larger_part(merged, variable):
    survey = sb.read_survey(pd.DataFrame(merged | {variable: np.where(ROW < 300, 0, Y)}))
    assert sb.estimate(survey, variable).overall["estimate"].iloc[0] == pytest.approx(1 / 4)


def test_a_households_variable_describes_the_women_of_a_womens_file():
    assert mean(DHS | {"hv005": OWN * 1e6, "hv206": Y}, "hv206") == pytest.approx(1 / 3)


def test_a_weight_that_is_lacking_or_contested_is_refused():
    with pytest.raises(sb.InputError, match=r"d106 by d005.*weight='v005'"):
        mean(DHS | {"d106": Y}, "d106")
    with pytest.raises(sb.InputError, match="d106 with the weight d005; hiv03 with the weight hiv05"):
        mean(DHS | {"d106": Y, "d005": 1e6, "hiv03": Y, "hiv05": 1e6}, "d106", where="hiv03 == 1")


@pytest.mark.parametrize(
    "design",
    [
        "WTMECPRP SDMVPSU SDMVSTRA",
        "WTFA_A PPSU PSTRAT",
        "_LLCPWT _PSU _STSTR",
        "X_LLCPWT X_PSU X_STSTR",
        "PWGTP SERIALNO",
        "WGTP",
        "ASECWT SERIAL",
        "wtfinl",
        "rb050 db030",
    ],
)
def test_known_layouts(design):
    frame = pd.DataFrame(dict(zip(design.split(), [OWN, ROW // 6, ROW // 60], strict=False)) | {"y": Y})
    assert list(sb.read_survey(frame).columns.values()) == design.split()
    assert mean(frame, "y") == pytest.approx(1 / 2)


@pytest.mark.parametrize(
    "name",
    ["pw", "wt", "finalwgt", "pweight", "fexp", "poids", "factor_expansion", "Weight", "WTSSALL", "peso"],
)
def test_a_likely_weight_must_be_named_or_declined(name):
    frame = {name: OWN, "y": Y}
    with pytest.raises(sb.InputError, match=f"weight='{name}'.*weight=False"):
        mean(frame, "y")
    assert mean(frame, "y", {"weight": name}) == pytest.approx(1 / 2)
    assert mean(frame, "y", {"weight": False}) == pytest.approx(1 / 3)
    births = pd.DataFrame({name: OWN, "months": ROW % 60, "died": Y})
    with pytest.raises(sb.InputError, match="weight=False"):
        sb.read_births(births, time="months", event="died")


def test_what_is_plainly_no_sampling_weight_is_not_refused():
    names = ["weight_kg", "birthweight", "bwt", "underweight", "respondent", "growth", "weight_for_age"]
    assert mean(dict.fromkeys(names, OWN) | {"weight_taken": Y, "y": Y}, "y") == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("frame", "message", "way_on"),
    [
        ({"HH1": ROW // 12, "UF1": ROW // 12}, "no chweight", {"weight": False}),
        (NHANES, "no WTMEC2YR", {"weight": False}),
        ({"v005": 1e6}, "no clusters", {"cluster": False}),
        (DHS | {"v005": OWN}, "small whole numbers", {"weight": "v005"}),
        (DHS | {"v005": np.where(ROW < 99, 1, 1e6)}, "times smaller", {"weight": "v005"}),
        (NHANES | {"WTMEC2YR": 9.0, "SDDSRVYR": 9 + ROW // 300}, "pools several", {"weight": "WTMEC2YR"}),
    ],
)
def test_a_design_in_doubt_is_refused_with_a_way_on(frame, message, way_on):
    frame = pd.DataFrame(frame | {"y": Y})
    with pytest.raises(sb.InputError, match=message):
        sb.read_survey(frame)
    assert len(sb.read_survey(frame, **way_on)) == 600


def test_a_saved_svydesign_brings_its_design_or_is_refused(rscript, tmp_path):
    printed = rscript(
        """
        suppressMessages(library(survey)); data(api); setwd(commandArgs(TRUE))
        clusters <- svydesign(~dnum, weights = ~pw, data = apiclus1)
        strata <- svydesign(~1, strata = ~stype, fpc = ~fpc, data = apistrat)
        save(clusters, file = "clusters.rda"); save(apistrat, strata, file = "strata.rda")
        for (d in list(clusters, strata)) cat(unlist(as.data.frame(svytotal(~api00, d))), "")
        saveRDS(subset(clusters, api00 > 700), "subset.rds")
        saveRDS(calibrate(clusters, ~1, 6194), "calibrated.rds")
        saveRDS(data.frame(area = addNA(factor(c("a", NA, "b")))), "factor.rds")
        """,
        tmp_path,
    )
    for name, theirs in zip(
        ("clusters", "strata"), np.array(printed.split(), float).reshape(2, 2), strict=True
    ):
        ours = sb.estimate(sb.read_survey(tmp_path / f"{name}.rda"), "api00", statistic="total").overall
        np.testing.assert_allclose(ours[["estimate", "se_design"]].iloc[0], theirs, rtol=1e-6)
    for kind in ("subset", "calibrated"):
        with pytest.raises(sb.InputError, match=f"survey design .*{kind}"):
            sb.read_survey(tmp_path / f"{kind}.rds")
    assert list(sb.read_table(tmp_path / "factor.rds")["area"].cat.categories) == ["a", "b"]


@pytest.mark.parametrize("name", ["MULTIPLIER", "mult", "hh_mult", "grossing_factor", "w", "wgt"])
def test_other_names_of_a_weight(name):
    with pytest.raises(sb.InputError, match="No weight was named") as refusal:
        sb.read_survey({"y": [1, 2, 3], name: [20.5, 31, 12]})
    assert refusal.value.as_it_stands == {"weight": False}


def test_who_was_not_examined_takes_the_interview_weight():
    design = {"SDMVPSU": [1, 2, 1, 2], "SDMVSTRA": 1, "WTINT2YR": [1, 2, 3, 4], "WTMEC2YR": [0, 3, 3, 4]}
    survey = sb.read_survey(pd.DataFrame({"BMXBMI": [np.nan, 20, 30, 30], **design}))
    found = [sb.estimate(survey, text).overall["estimate"].iloc[0] for text in ("is.na(BMXBMI)", "BMXBMI")]
    assert found == pytest.approx([0.1, 27])


def test_households_in_a_file_of_people_take_their_own_weight():
    homes = {"SERIALNO": [1, 1, 2, 2], "SPORDER": [1, 2, 1, 2], "WGTP": [10, 10, 30, 30], "PWGTP": 20}
    survey = sb.read_survey(pd.DataFrame({"HINCP": [100, 100, 200, 200], "AGEP": [30, 3, 50, 20], **homes}))
    asked = [("HINCP", "SPORDER == 1"), ("HINCP", "SPORDER >= 1"), ("HINCP", None), ("AGEP", "SPORDER == 1")]
    found = [sb.estimate(survey, name, where=where).overall["estimate"].iloc[0] for name, where in asked]
    assert found == pytest.approx([175, 150, 150, 40])
