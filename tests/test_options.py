"""The table of options against the signatures, and one rule for each kind of value."""

import inspect
import pickle
import warnings
from types import SimpleNamespace
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.estimators.methods import EVERY_METHOD, METHODS
from sae_bridge.flags import Flag, flag_column
from sae_bridge.notes import Topic, doubt, is_about, is_doubtful, reworded
from sae_bridge.options.option import Choice, Truth
from sae_bridge.options.table import OPTIONS, public
from sae_bridge.rbridge.validation import validate
from sae_bridge.result import Result

# These read or write files, and give nothing that can be saved as a run.
NOT_ANALYSES = {"read_table", "read_boundaries", "export_to_r"}
ROWS = [(function, name, row) for function, rows in OPTIONS.items() for name, row in rows.items()]


def functions(name):
    if not name.startswith("."):
        return [validate if name == "validate" else getattr(sb, name)]
    for each in sb.__all__:
        getattr(sb, each)  # loads its results
    kinds = [Result, sb.Survey]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return [vars(kind)[name[1:]] for kind in kinds if inspect.isfunction(vars(kind).get(name[1:]))]


def test_every_public_function_is_in_the_table():
    assert {name for name in sb.__all__ if inspect.isfunction(getattr(sb, name))} - set(
        OPTIONS
    ) == NOT_ANALYSES


@pytest.mark.parametrize("name", OPTIONS)
def test_signatures_equal_the_table(name):
    (function,) = [f for f in functions(name) if hasattr(f, "__wrapped__")]
    parameters = inspect.signature(function).parameters.values()
    written = {p.name: p.default for p in parameters if p.kind != p.VAR_KEYWORD}
    assert written == {keyword: OPTIONS[name][keyword].default for keyword in written}
    assert len(written) < len(parameters) or written.keys() == OPTIONS[name].keys()


def literals(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return {word for part in get_args(annotation) for word in literals(part)}


def test_type_checkers_know_every_choice():
    """So mypy catches model="wiebull"."""
    assert "weibull" in literals(sb.survival_model.__annotations__["model"])
    assert literals(sb.mortality.__annotations__["method"]) == set(METHODS)
    assert literals(sb.estimate.__annotations__["method"]) == set(EVERY_METHOD)
    for function, name, row in ROWS:
        written = [f.__annotations__.get(name) for f in functions(function) if hasattr(f, "__wrapped__")][-1]
        if isinstance(row.kind, Choice) and written is not None:
            assert literals(written) >= set(row.kind.choices), (function, name)


def test_every_result_can_be_imported():
    for name in OPTIONS.keys() & set(sb.__all__):
        made = getattr(sb, name).__annotations__["return"]
        assert getattr(sb, made.__name__) is made


def test_text_is_never_true_and_one_is():
    rows = [(name, row) for _, name, row in ROWS if isinstance(row.kind, Truth)]
    assert {"revisited", "midpoints"} <= {name for name, _ in rows}
    for name, row in rows:
        assert [row.check(name, v) for v in (1, np.True_, 1.0, 0, False)] == [True] * 3 + [False] * 2
        with pytest.raises(sb.InputError, match=f"{name}='no' must be True or False"):
            row.check(name, "no")


def test_a_seed_follows_one_rule():
    for row in (row for _, name, row in ROWS if name == "seed"):
        assert [repr(row.check("seed", v)) for v in (1.0, np.int64(1), 2**70)] == ["1", "1", str(2**70)]
        for bad in (1.5, -1, "1", True, np.nan, np.inf, [1]):
            with pytest.raises(sb.InputError, match="whole number"):
                row.check("seed", bad)


def test_an_unknown_option_is_named():
    with pytest.raises(sb.InputError, match=r"no option 'levl'\. Did you mean 'level'"):
        sb.mortality_curve(None, levl=0.9)


def test_a_doubtful_note_warns_once_at_the_callers_line():
    @public
    def validate(timeout=2):
        return validate(1) if timeout == 2 else SimpleNamespace(notes=("Plain.", doubt("Odd.")))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        validate()
    assert [(str(w.message), w.category, w.filename) for w in caught] == [
        ("Odd.", sb.AnalysisWarning, __file__)
    ]


def test_a_note_keeps_its_kind():
    note = pickle.loads(pickle.dumps(reworded(doubt("Odd.", Topic.DESIGN), "Survey 1: odd.")))
    assert (note, is_doubtful(note), is_about(note, Topic.DESIGN)) == ("Survey 1: odd.", True, True)
    assert not is_doubtful("Odd.")


def test_a_flag_is_found_whole():
    area, region = Flag("not sampled"), Flag("region not sampled")
    column = pd.Series(flag_column({area: [1, 0, 1, 0], region: [1, 1, 0, 0]}))
    assert column.tolist() == ["not sampled; region not sampled", "region not sampled", "not sampled", ""]
    assert area.on(column).tolist() == [True, False, True, False]
