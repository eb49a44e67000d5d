"""No answer, spellings, amounts written as text, and rows that are no area."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sae_bridge as sb
from sae_bridge.files import tables
from sae_bridge.files.answers import means_missing
from sae_bridge.notes import collecting


def covariate(values, **options):
    with collecting() as notes:
        frame = tables.covariates(tables.as_table(pd.DataFrame({"x": values})), ["x"], **options)
    return frame["x"], notes


def test_labels_that_mean_no_answer():
    missing = [
        "Manquant/NSP",
        "NSP / Manquant",
        "Non réponse",
        "No sabe/Sin información",
        "NS/NR",
        "9. Missing",
    ]
    missing += [
        "Não sabe",
        "Em falta/NS",
        "Нет ответа",
        "لا أعرف",
        "Don’t know",
        "#N/A",
        "#¡DIV/0!",
        "#ЗНАЧ!",
    ]
    missing += ["(Missing)", "<missing>", "(blank)", ".a", "n.a", "s/d", "No data", "Prefer not to say"]
    answers = [
        "(-)",
        "N/R",
        "None",
        "No",
        "Aucun",
        "NS",
        "Other/Don't know",
        "Missing teeth",
        "#1",
        "Unknown",
        "Non",
    ]
    assert [text for text in missing + answers if means_missing(text)] == missing


@pytest.mark.parametrize(
    ("values", "labels", "lost"),
    [
        ([2500, 6500, 9996, 9998], {9996: "not weighed at birth", 9998: "don't know"}, 2),
        ([2.5, 6.5, 9.996], {9.996: "non pesé"}, 1),
        ([1, 59, 94], {94: "never breastfed"}, 1),
        ([0, 12, -8], {-8: "skipped"}, 1),
        ([1, 2, 9], {9: "Unknown"}, 1),
        ([20, 60, 95], {95: "95+"}, 0),
        ([20, 25, 0], {0: "none"}, 0),
        ([102, 330, 100, 201], {100: "died on day of birth", 201: "months: 1"}, 0),
    ],
)
def test_labelled_codes_far_outside_a_measure_are_missing(tmp_path, values, labels, lost):
    path, frame = tmp_path / "a.sav", pd.DataFrame({"m": values})
    pyreadstat.write_sav(frame, path, column_labels=["Birth weight"], variable_value_labels={"m": labels})
    table = tables.as_table(path)
    expected = values[: len(values) - lost] + [np.nan] * lost
    with collecting() as notes:
        np.testing.assert_array_equal(tables.numbers(table, "m", checked=True), expected)
    np.testing.assert_array_equal(tables.covariates(table, ["m"])["m"], expected)
    assert len(notes) == bool(lost) and table.variable_labels == {"m": "Birth weight"}


@pytest.mark.parametrize(
    ("values", "refused"),
    [
        ([0.1, 0.2, 999, 0.3, 0.25], True),
        ([15, 49, 99, 30, 22], True),
        ([0, 50_000, -99, 800, 20], True),
        ([0, 1, 9, 1, 0], True),
        ([0, 1, 8, 1, 0], True),
        ([1, 2, 7, 1, 2], True),
        ([0, 12, 97, 5, 9.5], True),
        ([0, 59, -8, 5, 30], True),
        ([0, 3, 8, 1, 2], False),
        ([0, 3, 8, *[1, 2] * 30], True),
        ([40, 85, 99, 12, 70], False),
        ([0, 1, -1, 1, 0], False),
        ([96, 97, 99, 96.5, 97], False),
        ([0, 0, 9, *[1] * 400, *[2] * 90, *[3] * 20, 4, 4, 4, 5], False),
        ([0, 0, 7, *range(6)] + [*range(6)] * 50, False),
        ([1, 1, 7, 9, *range(1, 6)] + [*range(1, 6)] * 50, True),
        ([0, 0, 99, *range(91)] + [*range(91)] * 12, False),
        ([15, 15, 99, *range(15, 65)] + [*range(15, 65)] * 9, True),
        ([20, 20, *[99] * 60, *range(18, 86)], True),
        ([20, 20, *[95] * 17, *range(18, 92)], False),
        ([0, 0, *[999_999] * 9, *range(0, 1_300_000, 70_000)], True),
        ([3e4, 9e4, -666_666_666, 4e4], True),
        ([0, 0, -9, -8, *range(40)], True),
        ([0, 0, *range(-9, 10)], False),
        ([0, 0, *[-4] * 5, *range(900, 1000, 7)], True),
        ([0, 0, *[-2] * 5, *range(6)], True),
        ([0, 0, *[-1, -2, -3, -4, -5] * 9, *range(60)], True),
        ([0, 0, *[-1, -7, -8, -9, -15] * 9, *range(60)], True),
        ([1, 1, *[-1, -2] * 9, *[1, 2, 3, 4] * 50], True),
        ([-2, -1, 0, 1, 2] * 20, False),
        ([-2, -1, 1, 2] * 20, False),
        ([-10, -5, 0, 5, 10, 15, 20] * 20, False),
        ([0, 0, -5, -3, -3, *[-2] * 5, *[-1] * 9, *[*range(35)] * 14], False),
        ([0, 0, *[-2] * 9, -0.5, 30, 41.5], False),
        ([0, 0, *[9999] * 20, *[5000, 10_000] * 50, *range(100, 30_000, 77)], True),
        ([0, 0, *[-99] * 20, *range(-900, 3000, 7)], True),
        ([70, 85, *[98, 99, 100] * 20, 93], False),
        ([0, 0, *[999, 499, 1499] * 20, 2500], False),
    ],
)
def test_a_bare_code_is_refused_until_it_is_settled(values, refused):
    def read(missing):
        return tables.covariates(tables.as_table(pd.DataFrame({"x": values}), missing=missing), ["x"])["x"]

    with pytest.raises(sb.InputError, match="missing=") if refused else nullcontext():
        read(None)
    assert list(read({"x": []})) == values
    assert list(read({"X": [values[2], "only"]}).dropna()) == [
        value for value in values if value != values[2]
    ]


def test_the_missing_integer_of_r():
    given = pd.DataFrame({"x": np.array([1, -(2**31), 3], np.int32)})
    with collecting() as notes:
        table = tables.as_table(given)
    np.testing.assert_array_equal(table.frame["x"], [1, np.nan, 3])
    assert "1 row" in notes[0] and given["x"][1] == -(2**31)


def test_error_marks_are_no_category():
    values, notes = covariate(["male", "#N/A", "female", "none", "."])
    assert list(values.dropna()) == ["male", "female", "none"] and "2 rows" in notes[0]


@pytest.mark.parametrize("kind", [list, pd.Categorical])
def test_spellings_of_a_category_are_one(kind):
    values, notes = covariate(kind(["North-East", "north east", "north east", "Sud ", "Sud", "SÚD", "Sud"]))
    assert list(values) == ["north east"] * 3 + ["Sud"] * 4 and "taken as one" in notes[0]


def test_signs_that_carry_a_meaning_keep_categories_apart():
    given = ["A+", "A-", "A", "<5", ">5", "1-5", "15", "AA", "Aa", "aa"]
    values, notes = covariate(given)
    assert list(values) == given and not notes


@pytest.mark.parametrize(
    "texts",
    [
        ["6Kg", "8Kg", "10Kg"],
        ["6ans", "8ans", "10ans"],
        ["UGX 6", "UGX 8", "UGX 10"],
        ["06", "08", "10"],
        ["$6", "$8", "$10.00"],
        ["6 km", "8km", "10 km"],
        ["6,0 €", "8 €", "10 €"],
    ],
)
def test_amounts_written_as_text_are_numbers(texts):
    values, notes = covariate(texts)
    assert list(values) == [6, 8, 10] and "factor(x)" in notes[0]
    assert list(covariate(texts, categories=["x"])[0]) == texts


@pytest.mark.parametrize("texts", [["1", "2", "5"], ["15-19", "20-24", "25+"], ["01", "02", "03"]])
def test_what_may_be_categories_stays(texts):
    assert list(covariate(texts)[0]) == texts


@pytest.mark.parametrize(
    "texts",
    [
        ["1.5", "2.5", "3.1", "4", "7", "tbc"],
        ["1 km", "2 km", "3 km", "500 m", "5 km"],
        [*map(str, range(12))],
    ],
)
def test_a_measure_is_not_fitted_as_categories_unasked(texts):
    with pytest.raises(sb.InputError, match=r"factor\(x\)"):
        covariate(texts)
    assert list(covariate(texts, categories=["x"])[0]) == texts


def test_a_word_for_no_answer_does_not_turn_numbers_into_categories():
    np.testing.assert_array_equal(covariate(["1", "2", "DK", "5"])[0], [1, 2, np.nan, 5])


@pytest.mark.parametrize("texts", [["3", "2 days"], ["1.2 million", "800000"], ["1 km", "500 m"]])
def test_amounts_in_several_units_are_refused(texts):
    with pytest.raises(ValueError, match="must hold numbers"):
        tables.numbers(tables.as_table(pd.DataFrame({"x": texts})), "x", checked=True)


NAMES = ["Attock", "National Capital District", "Chitral", "Dir", "Hangu", "Swat"]
PEOPLE = [650, 481, 786, 419, 67, 538]


@pytest.mark.parametrize(
    ("name", "people", "stays"),
    [
        *[(name, 1, False) for name in ("National", "TOTAL:", "Punjab total", "Ensemble", "All districts")],
        *[(name, 1, False) for name in ("All-India", "National (weighted)", "Total¹", "Moyenne nationale")],
        *[(name, 1, True) for name in ("Country1", "Tous")],
        ("Pakistan", sum(PEOPLE), False),
        ("Figures in parentheses are based on 25-49 cases", None, False),
        ("Dera Ghazi Khan Tribal Area", None, True),
        ("Totalán", 5, True),
    ],
)
def test_rows_that_are_no_area(name, people, stays):
    frame = pd.DataFrame({"area": [*NAMES, name], "people": [*PEOPLE, people]})
    with collecting() as notes:
        table = tables.area_rows(tables.as_table(frame), "area")
    assert list(table.frame["area"]) == NAMES + [name] * stays and len(notes) == (not stays)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Swat\nDir\nHangu\n", "Swat"),
        ("Swat,North\nDir,North\nHangu,South\n", "Swat"),
        ("District\nDir\nHangu\n", "Dir"),
        ("sdist\ndir\nhangu\n", "dir"),
        ("adm2\nDir\nHangu\n", "Dir"),
        ("Zila,Suba\nDir,North\nHangu,South\n", "Dir"),
    ],
)
def test_a_list_of_areas_with_no_header(tmp_path, text, first):
    (tmp_path / "a.csv").write_text(text)
    table = tables.as_table(tmp_path / "a.csv")
    assert tables.area_rows(table, table.frame.columns[0], ["Dir", "Hangu"]).frame.iloc[0, 0] == first


def test_arrow_and_sparse_columns_follow_the_same_rules():
    frame = pd.DataFrame({"x": ["North", "north", "North", "#N/A", "Total"], "n": [0, 0, 1, 0, 1]})
    frame = frame.convert_dtypes(dtype_backend="pyarrow").assign(s=pd.arrays.SparseArray([0, 0, 1, 0, 1]))
    table = tables.area_rows(tables.as_table(frame), "x")
    found = tables.covariates(table, ["x", "n", "s"]).fillna("")
    assert found.to_dict("list") == {"x": ["North"] * 3 + [""], "n": [0, 0, 1, 0], "s": [0, 0, 1, 0]}
    assert isinstance(frame["x"].dtype, pd.ArrowDtype)


def test_statas_missing_values_as_pandas_keeps_them(tmp_path):
    pd.DataFrame({"x": [1.5, np.nan, 2]}).to_stata(tmp_path / "a.dta")
    table = tables.as_table(pd.read_stata(tmp_path / "a.dta", convert_missing=True))
    np.testing.assert_array_equal(tables.numbers(table, "x"), [1.5, np.nan, 2])
