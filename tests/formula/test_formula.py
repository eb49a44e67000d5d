import json
import pickle

import numpy as np
import pandas as pd
import pytest

from sae_bridge.errors import InputError
from sae_bridge.formula import parse_formula


@pytest.fixture
def rows():
    rng = np.random.default_rng(1)
    n = 90
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(0.1, 0.9, n),
            "z": rng.normal(size=n),
            "a": rng.choice(["p", "q", "r"], n),
            "b": rng.choice(["u", "v", "w"], n),
            "g": rng.choice([2, 10, 1], n),
        }
    )


LIKE_R = [
    "1", "x + a", "a * b", "a:x + z", "x * a - 1", "0 + a + b", "x + a:b - 1", "a / x", "a / b",
    "b:a + a + b", "(x + z + a)^2", "a * b * x", "x * z - z", "log(x) + I(-z^2) + factor(g)",
    "I(x > 0.5 & z < 0) + I(a == 'q')", "x:a - 1", "z:a + x:z + b - 1", "(a + b) * (x + z)",
]  # fmt: skip


def test_matrices_are_those_of_r(rows, rscript, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    code = """a <- commandArgs(TRUE); d <- read.csv(a[1])
    cat(jsonlite::toJSON(lapply(readLines(a[2]), function(f) unname(model.matrix(as.formula(f), d)[, ])),
        digits = NA))"""
    (tmp_path / "formulas").write_text("".join(f"~ {text}\n" for text in LIKE_R))
    expected = json.loads(rscript(code, tmp_path / "rows.csv", tmp_path / "formulas"))
    for text, matrix in zip(LIKE_R, expected, strict=True):
        ours = parse_formula(text).design(rows)[0]
        np.testing.assert_allclose(ours, np.reshape(matrix, (len(rows), -1)), atol=1e-12, err_msg=text)


def test_names_levels_and_terms(rows):
    rows["a"] = pd.Categorical(rows["a"], ["r", "unused", "q", "p"])
    rows["mother's age"] = rows["z"]
    formula = parse_formula("y ~ a:x + x + factor(g, ref=10) + a + `mother's age`")
    assert formula.columns == ("y", "a", "x", "g", "mother's age")
    coding = formula.design(rows, intercept_column=False)[1]
    assert coding.names == ("x", "g[1]", "g[2]", "a[q]", "a[p]", "mother's age", "a[q]:x", "a[p]:x")
    assert coding.terms["g"] == (1, 2)
    assert list(coding.levels[0]) == ["r", "q", "p"]


def test_new_rows_take_the_fitted_coding(rows):
    matrix, coding = parse_formula("a * x + factor(g) + I(b == 'u')").design(rows)
    coding = pickle.loads(pickle.dumps(coding))
    np.testing.assert_array_equal(coding.matrix(rows.iloc[[7]].astype({"g": float})), matrix[[7]])
    with pytest.raises(InputError, match="not fitted on: new"):
        coding.matrix(rows.assign(a="new"))


@pytest.mark.parametrize(
    "text",
    ["print(x)", "np.log(x)", "{x.sum()}", "I(x[0])", "I((x).real)", "I(lambda: 1)", "log(x, 2)", "x +",
     "y ~ x ~ z", "x | z", "x z", "2 * x", "y ~ .", "log(x", "`x", "y ~", "", "log(factor(g))", "I(2)", None],
)  # fmt: skip
def test_only_the_listed_forms_are_read(text):
    with pytest.raises(InputError):
        parse_formula(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z + x + I(2 * x)", r"I\(2 \* x\) is collinear with x,"),
        ("x + I(0 * z + 3)", "same in every row"),
        ("log(z)", r"log\(z\) is infinite or undefined"),
        ("I(log(z) > 0)", "undefined"),
        ("X", "Did you mean 'x'"),
        ("factor(a, ref='s')", "no level 's'"),
        ("log(a)", "must hold numbers"),
    ],
)
def test_bad_terms_are_named(rows, text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text).design(rows)


def test_gaps_are_reported_and_never_dropped(rows):
    rows.loc[2, "x"], rows.loc[4, "a"], rows.loc[5, "y"] = np.nan, " ", np.nan
    formula = parse_formula("y ~ x + a")
    assert list(np.flatnonzero(formula.missing(rows))) == [2, 4]
    with pytest.raises(InputError, match=r"'x' is missing in 1 row \(row 3\)"):
        formula.design(rows)


def test_a_stray_word_does_not_turn_numbers_into_a_factor(rows):
    rows["x"] = ["n/a", *map(str, rows["x"][1:])]
    with pytest.raises(InputError, match="must hold numbers, but holds 'n/a'"):
        parse_formula("x").design(rows)
