"""R's model.matrix, rebuilt from tables, against the matrix that the fits use."""

import numpy as np
import pandas as pd

from sae_bridge.formula import parse_formula
from sae_bridge.formula.expression import parse_expression
from sae_bridge.rbridge.check import Check, Claim, expression_tables, formula_tables
from sae_bridge.rbridge.session import run_in_r
from sae_bridge.rbridge.tolerances import ARITHMETIC, COUNT

FORMULAS = [
    "y ~ 1",
    "y ~ x + g",
    "log(y) ~ 0 + g + x",
    "y ~ x:g + text",
    "y ~ text:g + g",
    "y ~ g * text + I(x^2 / 2 - -1)",
    "y ~ factor(code, ref=0.25) + yes + I(x > 1 & yes)",
    "y ~ factor(g, ref='a:b') + I(text == 'Évora') + logit(y / 10)",
    "y ~ `a \"b\", stop('run')` + x:code",
    "y ~ is.na(gap) + I(!is.na(gap) & gap > 1 | is.na(gap) & x > 1) + ifelse(is.na(gap), 0, gap)",
    "y ~ I(text %in% c('Faro', NA)) + I(code %in% c(9, 0.25)) + I(g %in% 'NA') + I(gap %in% NA | x < 0)",
    "y ~ cut(x, 3) + factor(cut(y, c(-Inf, 3, 6, Inf), right=FALSE), ref='[3,6)')",
    "y ~ cut(x, quantile(x), include.lowest=TRUE, labels=c('d', 'c', 'b', 'a')) + cut(y, 4, labels=FALSE)",
    "y ~ scale(x) * g + I(scale(y, 2, FALSE)^2) + I(cut(y, c(0, 5, 9)) == '(0,5]')",
    "y ~ poly(x, 2) * yes + poly(y, 1) + poly(code / 1e5, 2, raw=TRUE):x",
    "y ~ ns(x, 3):yes + ns(y, knots=c(3, 5), Boundary.knots=c(2, 8))",
    "y ~ ns(ifelse(x < 0.7, 0.7, x), 4) + ns(y, knots=quantile(y, 0.5))",
]


def test_r_builds_the_same_columns_under_the_same_names(script):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {
            "y": rng.uniform(1, 9, 90),
            "x": rng.normal(1, 1, 90),
            "g": pd.Categorical(rng.choice(["z", "a:b", "NA"], 90), ["unused", "z", "NA", "a:b"]),
            "text": rng.choice(["Évora", "beja", "Faro"], 90),
            "code": rng.choice([100000, 0.25, 1 / 3, 9], 90),
            "yes": rng.random(90) < 0.5,
            "gap": np.where(np.arange(90) % 4, np.arange(90) % 7 / 2, np.nan),
            "a \"b\", stop('run')": rng.random(90),
        },
        index=range(100, 10, -1),
    )
    name = script(
        """include("terms.R")
        model <- read_formula(intercept_column = option$intercept)
        report("X", c(model$X), from_script(), rep(colnames(model$X), each = nrow(model$X)))
        report("y", model$y, from_script())
        report("last column", vapply(model$terms, max, 0), from_script())"""
    )
    checks = []
    for text, intercept in [*((text, True) for text in FORMULAS), ("y ~ 0 + g * x", False)]:
        formula = parse_formula(text)
        matrix, coding = formula.design(data, intercept_column=intercept)
        claims = [
            Claim("X", matrix.T, ARITHMETIC, np.repeat(coding.names, len(data))),
            Claim("y", formula.response.numbers(data), ARITHMETIC),
            Claim("last column", [max(found) + 1 for found in coding.terms.values()], COUNT, coding.terms),
        ]
        tables = formula_tables(coding, data)
        checks.append(Check(script=name, tables=tables, options={"intercept": intercept}, claims=claims))
    for check, answer in zip(checks, run_in_r(checks), strict=True):
        assert answer.said("error") == answer.said("warning") == []
        assert len(answer.comparison) == sum(np.size(claim.values) for claim in check.claims)
        assert answer.comparison["agrees"].all()


def test_r_evaluates_an_expression(script):
    data = pd.DataFrame({"z": [-250, 10, None, None, -300], "sex": ["m", "f", "m", "f", None]})
    name = script('include("terms.R"); report("y", read_expression("outcome"), from_script())')
    expected = {"z < -200 & sex == 'f'": [0, 0, 0, np.nan, np.nan], "z %in% c(10, NA)": [0, 1, 1, 1, 0]}
    checks = [
        Check(
            script=name,
            tables=expression_tables(parse_expression(text), data, "outcome"),
            options={},
            claims=[Claim("y", values, ARITHMETIC)],
        )
        for text, values in expected.items()
    ]
    for answer in run_in_r(checks):
        assert len(answer.comparison) >= 3
        assert answer.comparison["agrees"].all()
