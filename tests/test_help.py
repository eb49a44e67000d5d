"""`help()` describes every keyword of every public function, and its example runs."""

import doctest
import inspect
import re

import pytest

import sae_bridge as sb

FUNCTIONS = [name for name in sb.__all__ if inspect.isfunction(getattr(sb, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_is_whole_and_true(name, request, tmp_path, monkeypatch):
    function = getattr(sb, name)
    text = inspect.getdoc(function)
    described = set(re.findall(r"^(\w+)\n    \S.{8}", text, re.MULTILINE))
    parameters = inspect.signature(function).parameters.values()
    assert {p.name for p in parameters if p.kind != p.VAR_KEYWORD} - described == set()
    assert " --" not in text
    if name == "cross_check":
        request.getfixturevalue("live_r")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert any(f"sb.{name}(" in line.source for line in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0
