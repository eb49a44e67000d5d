"""Whatever the text, a formula gives finite columns or an InputError."""

from contextlib import suppress
from random import Random

import numpy as np
import pandas as pd
import pytest

from sae_bridge.errors import InputError
from sae_bridge.formula import parse_formula
from sae_bridge.formula.expression import parse_expression

_rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "x": _rng.normal(size=60),
        "k": _rng.integers(0, 5, 60),
        "gap": np.where(_rng.random(60) < 0.2, np.nan, _rng.random(60)),
        "g": _rng.choice(["a", "b", " "], 60),
        "c": pd.Categorical(_rng.choice(np.array(["1", "2", None]), 60)),
        "yes": pd.array(_rng.choice(np.array([True, False, None]), 60), dtype="boolean"),
        "none": np.nan,
        "huge": _rng.normal(size=60) * 1e200,
        "day": pd.date_range("2020-01-01", periods=60),
    }
)
# T is a term, E an expression and V a vector. The first two choices of each are those that end it.
GRAMMAR = {
    "T": "x;k;g;T + T;T + T;T : T;T * T;T / T;T - T;T %in% T;( T ) ^ V;0;1;I( E );I( E );{ E };E;factor( E );"
    "factor( E , ref= V );poly( E , V );poly( E , V , raw= V );ns( E , V );ns( E , knots= V );cut( E , V );"
    "ns( x , V , Boundary.knots= V );cut( x , quantile(x, V ), V );cut( E , V , V , V , V )",
    "E": "x;k;gap;g;c;yes;none;huge;day;V;E + E;E * E;E / E;E ^ E;- E;! E;E < E;E == E;E != 'a';"
    "E & E;E | E;ifelse( E , E , E );"
    "E %in% V;( E );log( E );exp( E );is.na( E );scale( E );scale( E , V , V );cut( E , V )",
    "V": "2;3;0;1;0.5;1e308;1e999;TRUE;FALSE;NA;Inf;'a';- V;"
    "c( V , V );c( V , V , V );V : V;V / V;seq( V , V , V )",
}
NOISE = [*"()[]{},=~`'\"%\\#$.;\n\0²٣é\ud800", "**", "&&", "::", "9" * 5000, "c()", "x="]


def random_text(random, symbol="T", depth=0):
    if symbol not in GRAMMAR:
        return random.choice([*NOISE, ""]) if random.random() < 0.01 else symbol
    choice = random.choice(GRAMMAR[symbol].split(";")[: 2 if depth > random.randint(1, 6) else None])
    return " ".join(random_text(random, word, depth + 1) for word in choice.split())


def is_fitted(text):
    with suppress(InputError):
        assert not np.isinf(parse_expression(text).numbers(DATA)).any()
    with suppress(InputError):
        formula = parse_formula(text).fitted(DATA)
        rows = DATA[~formula.missing(DATA)]
        matrix, coding = formula.design(rows)
        assert np.isfinite(matrix).all(), text
        np.testing.assert_allclose(coding.matrix(rows[-2:]), matrix[-2:], atol=1e-9, err_msg=text)
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_any_text_is_fitted_or_refused():
    random = Random(1)
    assert 50 < sum(is_fitted(random_text(random)) for _ in range(400)) < 350
