"""is.na, %in%, ifelse, cut, scale, poly and ns against R, which here reads the very same text."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from sae_bridge.errors import InputError
from sae_bridge.formula import parse_formula
from sae_bridge.formula.expression import parse_expression

LIKE_R = [
    "I(k > 1 & gap < 24)", "I(k == 1 | gap < 24)", "I(!(gap > 20) | g == 'a')", "I(gap^0 + x)",
    "is.na(gap) + x", "is.na(g)", "I(!is.na(gap) & gap > 30)", "ifelse(is.na(gap), 0, gap) + is.na(gap)",
    "ifelse(k > 4, NA, x)", "I(g %in% c('a', 'c')) + I(g == 'a')", "I(!k %in% 2:3)", "I(g %in% c('a', NA))",
    "I(-k %in% c(-1, -4))", "I(g != 'b')", "I(x * k %in% seq(1, 5, by = 2))", "I(gap %in% NA)", "cut(x, 3)",
    "cut(gap, c(10, 24, 36))", "cut(k, c(-Inf, 1, 3, Inf))", "cut(k, c(1, 2, 4, 6), include.lowest = TRUE)",
    "cut(x * 100, c(0, 2500, Inf))", "cut(k, c(1, 2, 4, 6), right = FALSE)",
    "cut(k, c(6, 1, 3), right = F, include.lowest = T)", "cut(k, c(0, 1, 3, 9), labels = c('z', 'y', 'z'))",
    "cut(x, 4, labels = FALSE)", "cut(x, 3, dig.lab = 5)", "cut(x + 1e4, 3)",
    "cut(gap, quantile(gap, 0:3/3, na.rm = TRUE), include.lowest = TRUE)", "scale(x) + gap", "scale(gap) * g",
    "scale(x, center = FALSE)", "scale(x, scale = FALSE)", "scale(x, center = 30, scale = 10)",
    "poly(x, 3) + gap", "poly(x, 1)", "poly(log(x), degree = 2):g", "poly(x, 2, raw = TRUE)",
    "poly(x + 2000, 6)", "ns(x, 1)", "ns(x, 2)", "ns(x, df = 3) + gap", "splines::ns(gap, 6)",
    "ns(x, knots = c(35, 25)) * poly(k, 2)", "ns(x, 3, Boundary.knots = c(20, 40))",
    "ns(x, knots = quantile(x, c(0.1, 0.9)))", "g + x %in% g",
]  # fmt: skip


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(2)
    k = rng.integers(1, 7, 150)
    gap = np.where((k == 1) | (rng.random(150) < 0.1), np.nan, rng.integers(9, 60, 150))
    g = rng.choice(np.array(["a", "b", "c", None]), 150)
    return pd.DataFrame({"x": rng.uniform(15, 49, 150).round(3), "k": k, "gap": gap, "g": g})


def test_rows_values_names_and_predictions_are_those_of_r(rows, rscript, tmp_path):
    new = pd.DataFrame({"x": [2.0, 30, 80], "k": [2, 9, 3], "gap": [1.0, 30, 99], "g": ["b", "a", "c"]})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "formulas").write_text("".join(f"~ {text}\n" for text in LIKE_R))
    code = """library(splines); a <- commandArgs(TRUE); d <- read.csv(a[1], na.strings = "")
    cat(jsonlite::toJSON(digits = NA, lapply(readLines(a[3]), function(f) {
      frame <- model.frame(as.formula(f), d, drop.unused.levels = TRUE)
      X <- model.matrix(terms(frame), frame)
      new <- if (grepl("scale|poly|ns", f)) unname(model.matrix(terms(frame), read.csv(a[2]))[, ])
      list(X = unname(X[, ]), rows = as.integer(rownames(X)) - 1, names = colnames(X)[-1], new = new)
    })))"""
    answers = json.loads(rscript(code, tmp_path / "rows.csv", tmp_path / "new.csv", tmp_path / "formulas"))
    for text, r in zip(LIKE_R, answers, strict=True):
        formula = parse_formula(text).fitted(rows)
        used = rows[~formula.missing(rows)]
        assert list(used.index) == r["rows"], text
        matrix, coding = formula.design(used)
        np.testing.assert_allclose(matrix, r["X"], atol=1e-10, err_msg=text)
        coding = pickle.loads(pickle.dumps(coding))
        np.testing.assert_allclose(coding.matrix(used.iloc[[5]]), matrix[[5]], atol=1e-13, err_msg=text)
        if r["new"]:
            np.testing.assert_allclose(coding.matrix(new), r["new"], atol=1e-9, err_msg=text)
        if text.startswith("cut") and coding.levels[0]:
            assert all(map(str.endswith, r["names"], coding.levels[0][1:])), (text, r["names"], coding.levels)
        elif not any(coding.levels) and "1e4" not in text:
            assert list(coding.names[1:]) == r["names"]


def test_a_gap_is_in_no_set_and_outside_none(rows):
    for column, text in {"g": "I(g %in% c('a', 'c'))", "gap": "I(!gap %in% 9:24)"}.items():
        np.testing.assert_array_equal(parse_formula(text).missing(rows), rows[column].isna())


def test_knots_on_the_boundary_move_inside():
    # R 4.3 and later: attr(ns(c(1, 1, 1, 1, 1, 2, 3, 4, 5, 9), 3), "knots") is 1.25 and 3.
    data = pd.DataFrame({"x": [1, 1, 1, 1, 1, 2, 3, 4, 5, 9]})
    assert parse_formula("ns(x, 3)").fitted(data).variables[0].expression.learnt.knots == (1.25, 3)


def test_the_columns_that_are_labels():
    formula = parse_formula("factor(a) + factor(b > 1) + I('01' == c | d %in% c('x') | e %in% 1:2) + f")
    assert formula.categories == ("a", "c", "d")


def test_an_expression_alone():
    data = pd.DataFrame({"hw70": [-250, 10, None, None], "sex": ["m", "f", "m", " "]})
    stunted = parse_expression("hw70 < -200 & sex == 'f' | hw70<-240")
    assert stunted.columns() == ("hw70", "sex")
    assert stunted.is_condition
    np.testing.assert_array_equal(stunted.numbers(data), [1, 0, np.nan, np.nan])
    np.testing.assert_array_equal(parse_expression("hw70 < 0 & sex == 'f'").numbers(data), [0, 0, 0, np.nan])
    with pytest.raises(InputError, match="Did you mean 'm'"):
        parse_expression("sex %in% c('M', 'f')").refuse_slips(data)
    for text, message in [("log(hw70)", "undefined in 1 row"), ("hw7 > 0", "'hw70'"), ("1 < 2", "no column")]:
        with pytest.raises(InputError, match=message):
            parse_expression(text).numbers(data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cut(k, c(1, 3, 6))", "has no value in .* include.lowest"),
        ("cut(k, c(0, 3, 3, 6))", "must all differ"),
        ("cut(k, 3, labels=c('a', 'b'))", "2 labels for 3 intervals"),
        ("cut(k, quantile(x))", "must be of k"),
        ("cut(k, 3, rigth=FALSE)", "Did you mean 'right'"),
        ("log(cut(k, 3))", "gives categories"),
        ("poly(k, 6)", "needs 7 different values, and the data have 6"),
        ("poly(x, k)", "as fixed values"),
        ("I(poly(x, 2))", "whole term"),
        ("ns(x, knots=99)", "strictly between"),
        ("scale(0 * x)", "needs 2 different values"),
        ("scale(gap)", "Column 'gap' is missing"),
        ("k %in% c(1, 2)", r"inside I\(...\)"),
        ("factor(k, 2)", "ref="),
    ],
)
def test_misuse_is_named(rows, text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text).design(rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("factor(id)", "3,000 coefficients, and the limit is 1,000"),
        ("factor(id):factor(-id):factor(2 * id)", "27,000,000,001 coefficients"),
        ("(a + b + c)^999999999", "from 1 to 100"),
        (" * ".join(f"x{i}" for i in range(24)), "more than 1,000 terms"),
        ("(" + " + ".join(f"x{i}" for i in range(40)) + ")^30", "more than 1,000 terms"),
        ("(" * 5000 + "x", "more than 150"),
        ("I(" + "+".join("x" * 5000) + ")", "more than 150"),
        ("I(id %in% 1:1e12)", "more than 10,000"),
        ("cut(id, 1e9)", "2 to 1,000"),
        ("poly(id, 1e9)", "1 to 20"),
        ("ns(id, 1e9)", "1 to 100"),
    ],
    ids=lambda text: text[:24],
)
def test_limits(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text).design(pd.DataFrame({"id": np.arange(6000) // 2}))


def test_what_lies_within_the_limits_is_built():
    data = pd.DataFrame({"id": np.arange(900) // 3})
    assert parse_formula("factor(id)").design(data, intercept_column=False)[0].shape == (900, 299)
    for deep in ("I(" + "+".join(["id"] * 149) + ")", "abs(" * 149 + "id" + ")" * 149):
        assert pickle.loads(pickle.dumps(parse_formula(deep).design(data)[1])).matrix(data).shape == (900, 2)
