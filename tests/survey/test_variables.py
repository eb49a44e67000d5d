"""How a variable's codes, blanks and skips reach an estimate. Each value is worked by hand."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sae_bridge as sb
from sae_bridge.errors import Ambiguous
from sae_bridge.files.labelled import labelled_frame
from sae_bridge.options.shared import MISSING

NA = np.nan
COLUMNS = {
    "ill": [88, 88, 88, 2, 10, 18, 99, 77],
    "h11": [0, 0, 0, 2, 2, 8, 9, NA],
    "hv204": [996, 996, 10, 20, 50, 40, 998, NA],
    "CA3A": ["A", "", "", "", "?", "A", "", ""],
    "CA3B": [""] * 8,
    "CA3NR": ["?"] + [""] * 7,
    "hv005": [1e6] * 8,
    "hv001": range(1, 9),
}
LABELS = {
    "ill": {77: "Don't know", 88: "None", 99: "Refused"},
    "h11": {0: "no", 1: "yes, today", 2: "yes", 8: "don't know", 9: "missing"},
    "hv204": {996: "on premises", 998: "don't know"},
    "CA3A": {"A": "Hospital", "?": "Missing"},
    "CA3NR": {"?": "No response"},
    "CA3B": {"B": "Clinic", "?": "Missing"},
}


def overall(survey, outcome, **options):
    survey = sb.read_survey(survey) if isinstance(survey, pd.DataFrame) else survey
    return sb.estimate(survey, outcome, **options).overall["estimate"].iloc[0]


@pytest.fixture(scope="module", params=["narrow", "wide", "kept"])
def labelled(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("labelled") / "survey.sav"
    filler = {} if request.param == "narrow" else {f"q{k}": 1 for k in range(40)}
    pyreadstat.write_sav(pd.DataFrame(COLUMNS | filler), path, variable_value_labels=LABELS)
    if request.param != "kept":
        return sb.read_survey(path, weight="hv005")
    survey = sb.read_survey(path, weight="hv005", keep=list(LABELS))
    path.unlink()
    assert list(survey.covariates) == list(LABELS)
    return survey


@pytest.mark.parametrize(
    ("outcome", "options", "right"),
    [
        ("ifelse(ill == 88, 0, ill)", {}, 30 / 6),
        ("ifelse(ill == 'none', 0, ill)", {}, 30 / 6),
        ("ill != 88", {}, 3 / 6),
        ("ill", {"where": "ill != 88"}, 10),
        ("h11 == 8", {}, 1 / 6),
        ("h11 == 2", {}, 2 / 5),
        ("h11 == 'yes, today'", {}, 0),
        ('h11 == "don\'t know"', {}, 1 / 6),
        ("h11 == 8 | h11 == 'yes'", {}, 3 / 6),
        ("h11 %in% c(2, 8)", {"where": "h11 != 9"}, 3 / 6),
        ("h11 %in% 1:2", {}, 2 / 5),
        ("h11 %in% 1:2", {"unknown": "no"}, 2 / 8),
        ("h11 %in% c(2, NA)", {}, 5 / 8),
        ("hv204", {"where": "!(h11 %in% 2)"}, 10 / 3),
        ("ifelse(ill == 88, 0, ill)", {"where": "ill != 77 & ill != 99"}, 30 / 6),
        ("ill", {"where": "ill <= 30"}, 10),
        ("hv204", {"where": "hv204 < 996"}, 30),
        ("hv204", {"where": "hv204 < 998"}, 20),
        ("hv204 >= 996", {}, 2 / 6),
        ("CA3NR == '?'", {}, 1 / 8),
        ("h11 == 2", {"per": "h11 != 8"}, 2 / 5),
        ("hv204", {"where": "h11 == 8"}, 40),
        ("hv204 == 996", {}, 2 / 6),
        ("hv204 == 'on premises'", {}, 2 / 6),
        ("hv204 <= 30", {}, 4 / 6),
        ("hv204", {"where": "hv204 != 996"}, 30),
        ("CA3A", {}, 2 / 7),
        ("CA3A == 'A'", {}, 2 / 7),
        ("CA3A != 'Hospital'", {}, 5 / 7),
        ("CA3A == ''", {}, 5 / 7),
        ("CA3A == '?'", {}, 1 / 8),
        ("CA3A %in% c('A')", {}, 2 / 7),
        ("!is.na(CA3A)", {}, 2 / 8),
        ("CA3B == 'B'", {}, 0),
        ("CA3A == 'A' | CA3B == 'Clinic'", {"unknown": "drop"}, 2 / 7),
    ],
)
def test_codes_and_blanks(labelled, outcome, options, right):
    assert overall(labelled, outcome, **options) == pytest.approx(right)


@pytest.mark.parametrize(("outcome", "message"), [("ill", "ifelse"), ("h11 == 'yse'", "never 'yse'")])
def test_what_could_be_meant_otherwise(labelled, outcome, message):
    with pytest.raises(sb.InputError, match=message):
        overall(labelled, outcome)


def test_categories_are_not_averaged_unasked():
    frame = labelled_frame({"school": [0, 1, 2, 2]}, {"school": {0: "none", 1: "primary", 2: "higher"}})
    shares = sb.estimate(sb.read_survey(frame), "school").overall.set_index("indicator")["estimate"]
    assert shares.to_dict() == {"none": 0.25, "primary": 0.25, "higher": 0.5}
    with pytest.raises(sb.InputError, match="holds categories"):
        sb.estimate(sb.read_survey(frame), "school", per="I(school)")
    assert overall(frame, "I(school)") == 1.25


def test_what_was_blanked_is_noted(labelled):
    assert any(
        "ill is taken as missing in 5 rows" in note for note in sb.estimate(labelled, "ill == 88").notes
    )


SKIPS = pd.DataFrame(
    {"card": [1, 1, 0, NA, NA, NA, NA, NA], "recall": [NA, NA, NA, 3, 3, 1, 2, NA], "y": range(8)}
)


@pytest.mark.parametrize(
    ("outcome", "options", "no", "drop"),
    [
        ("card == 1 | recall >= 3", {}, 4 / 8, 1),
        ("!(card | recall >= 3)", {}, 4 / 8, 0),
        ("100 * (card == 1 | recall >= 3)", {}, 50, 100),
        ("y", {"where": "!(card == 1 | recall >= 3) | y == 0"}, 20 / 5, 0),
    ],
)
def test_a_skip_pattern_is_refused_until_it_is_settled(outcome, options, no, drop):
    with pytest.raises(sb.InputError, match="unknown="):
        overall(SKIPS, outcome, **options)
    found = [overall(SKIPS, outcome, unknown=way, **options) for way in ("no", "drop")]
    assert found == pytest.approx([no, drop])


def test_a_box_that_is_ticked_or_blank():
    frame = pd.DataFrame({"box": [1, NA, NA, NA]})
    for outcome in ("box", "box == 1", "box != 1"):
        with pytest.raises(sb.InputError, match="unknown="):
            overall(frame, outcome)
    assert overall(frame, "box", unknown="no") == 0.25


def test_ordinary_gaps_are_not_refused():
    frame = pd.DataFrame({"a": [1, 0, 0, 1] * 10 + [NA] * 9, "b": [1, 1, 0, 0] * 10 + [0] + [NA] * 8})
    assert overall(frame, "a == 1") == 0.5
    assert overall(frame, "a == 1 | b == 1") == 0.75
    assert overall(SKIPS, "y", where="card == 1 | recall >= 3") == 2


def test_a_total_with_gaps():
    frame = pd.DataFrame({"area": list("aaaabb"), "y": [1, 3, NA, NA, 5, 6], "w": [10, 20, 10, 20, 5, 5]})
    survey = sb.read_survey(frame, area="area", weight="w")
    with pytest.raises(sb.InputError, match="unknown="):
        overall(survey, "y", statistic="total")
    for way, totals in {"no": [70, 55], "drop": [140, 55]}.items():
        result = sb.estimate(survey, "y", statistic="total", unknown=way)
        assert [*result.table["estimate"], *result.overall["estimate"]] == pytest.approx(
            [*totals, sum(totals)]
        )


def test_a_total_needs_weights_that_count_people():
    frame = pd.DataFrame({"y": [3, 4], "relative": [0.5, 1.5], "census": [1, 1.2]})
    with pytest.raises(sb.InputError, match="weight=False"):
        overall(sb.read_survey(frame, weight="relative"), "y", statistic="total")
    assert overall(sb.read_survey(frame, weight="census"), "y", statistic="total") == pytest.approx(7.8)
    assert overall(sb.read_survey(frame, weight=False), "y", statistic="total") == pytest.approx(7)


def test_an_unlabelled_code(tmp_path):
    frame = pd.DataFrame({"fever": [0, 0, 0, 1, 9], **{f"q{k}": 1 for k in range(40)}})
    frame.to_csv(path := tmp_path / "survey.csv", index=False)
    for outcome in ("fever", "fever == 1", "fever > 0"):
        with pytest.raises(sb.InputError, match=r"missing=\{'fever': \[9\]\}"):
            overall(sb.read_survey(path, keep=["fever"]), outcome)
    with pytest.raises(sb.InputError, match="missing="):
        sb.read_survey(path, auxiliary="fever")
    for codes, mean in [([9], 0.25), ([], 2)]:
        assert overall(sb.read_survey(path, missing={"FEVER": codes}), "fever") == mean
        assert overall(sb.read_table(path, missing={"fever": codes}), "fever") == mean
    assert overall(sb.read_survey(path, missing={"fever": 9}), "fever == 9") == 0.2
    assert (
        overall(frame, "fever", where="fever < 9") == overall(frame, "ifelse(fever == 9, NA, fever)") == 0.25
    )


@pytest.mark.parametrize(
    ("design", "name", "code"),
    [({"chweight": 1, "HH1": [1, 2, 3]}, "WHZ", 9.99), ({"PERWT": 9}, "INCWAGE", 999_999)],
)
def test_a_layouts_own_code(design, name, code):
    assert overall(pd.DataFrame({name: [3, 5, code], **design}), name) == 4


def test_declaring_some_codes_does_not_vouch_for_the_rest():
    frame = pd.DataFrame({"ill": COLUMNS["ill"] * 2})
    with pytest.raises(Ambiguous, match='--missing "ill=77,99,only"') as refusal:
        overall(sb.read_survey(frame, missing={"ill": [77, 99]}), "ill")
    assert overall(sb.read_survey(frame, **refusal.value.as_it_stands), "ill") == 294 / 6
    assert overall(frame, "ifelse(ill == 88, 0, ill)", where="!(ill %in% c(77, 99))") == 5
    with pytest.raises(Ambiguous, match="labelled 'None'"):
        overall(sb.read_survey(labelled_frame(frame, LABELS), missing={"ill": [77, 99]}), "ill")
    with pytest.raises(Ambiguous, match="holds 7"):
        overall(sb.read_survey({"health": [1, 2, 3, 4, 5] * 30 + [7, 9]}, missing={"health": 9}), "health")


def test_missing_applies_to_areas_regions_and_groups():
    frame = pd.DataFrame({"a": [1, 1, 2, 2, 99], "r": [1, 9, 1, 1, 1], "g": [1, 2, 1, 9, 2], "y": range(5)})
    survey = sb.read_survey(frame, area="a", region="r", missing={"a": 99, "r": 9, "g": 9})
    result = sb.estimate(survey, "y")
    assert list(result.table["estimate"]) == [0.5, 2.5] and list(result.overall["estimate"]) == [2]
    assert list(sb.estimate(survey, "y", by="g").overall["estimate"]) == [1, 2.5]
    with pytest.raises(sb.InputError, match=r"missing|blank"):
        sb.estimate(survey, "y", post_strata="g", post_totals={1: 10, 2: 10, 9: 10})


@pytest.mark.parametrize(("name", "labels"), [("v531", {}), ("SB1", {0: "Never had intercourse"})])
def test_those_who_have_not_had_sex_have_no_age_at_it(name, labels):
    design = {"v005": [1e6] * 5, "v001": range(5)}
    survey = sb.read_survey(labelled_frame({name: [0, 0, 14, 16, 21], **design}, {name: labels}))
    right = {"{}": 17, "{} < 15": 1 / 5, "{} > 0": 3 / 5, "{} == 0": 2 / 5, "{} %in% 1:16": 2 / 5}
    assert {text: overall(survey, text.format(name)) for text in right} == pytest.approx(right)
    assert overall(survey, name, where=f"{name} < 18") == 15


@pytest.mark.parametrize(
    ("name", "values", "limit", "factor"),
    [
        ("v445", [1700, 2200, 2600], 18.5, 100),
        ("hw56", [90, 115, 120], 11, 10),
        ("m19", [2e3, 3e3, 4e3], 2.5, 1000),
    ],
)
def test_a_limit_in_another_unit_than_dhs_stores(name, values, limit, factor):
    frame = pd.DataFrame({name: [*values, NA]})
    for sign in ("<", ">="):
        with pytest.raises(sb.InputError, match=f"{factor} times"):
            overall(frame, f"{name} {sign} {limit}")
    found = [overall(frame, f"{name} / {factor} < {limit}"), overall(frame / factor, f"{name} < {limit}")]
    assert found == pytest.approx([1 / 3] * 2)


def test_the_zero_of_read_sas():
    assert overall(pd.DataFrame({"age": [16.0**-65, 1, 2, 3]}), "age == 0") == 0.25


def test_the_flag():
    assert MISSING.parse("fever=8,9, school=,z=9.99") == {"fever": [8, 9], "school": [], "z": [9.99]}
    with pytest.raises(sb.InputError, match="each column's codes"):
        MISSING.check("missing", MISSING.parse("9"))
