"""R's model.matrix, rebuilt from tables, against the matrix that the fits use."""

import numpy as np
import pandas as pd

from sae_bridge.formula import parse_formula
from sae_bridge.rcheck.check import Check, Claim
from sae_bridge.rcheck.session import run_in_r
from sae_bridge.rcheck.terms import formula_tables
from sae_bridge.rcheck.tolerances import ARITHMETIC, COUNT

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
