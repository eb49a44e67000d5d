"""Nothing that a release made public goes away, and nothing becomes public by accident."""

import ast
import inspect
from pathlib import Path

import typer

import sae_bridge as sb
from sae_bridge.analyses.studies.country.country import Country
from sae_bridge.analyses.survival.residuals import CoxSnell
from sae_bridge.cli.app import application
from sae_bridge.result import Result

RECORD = Path(__file__).with_name("public_surface.txt")
# What a result keeps for the R bridge and the report. The manual promises none of these.
INTERNAL = {"call", "overview", "options", "steps", "resurvey"}


def arguments(name, function):
    """Positional arguments with their places, and every default."""
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters, 1):
        positional = f"{place}: " * (parameter.kind == parameter.POSITIONAL_OR_KEYWORD)
        yield f"{name}({positional}{parameter.replace(annotation=parameter.empty)})"


def descendants(kind):
    for child in kind.__subclasses__():
        yield from (child, *descendants(child))


def members(kind):
    for name in {*getattr(kind, "__dataclass_fields__", ()), *dir(kind)} - INTERNAL:
        inherited = kind is not Result and issubclass(kind, Result) and name in {"notes", *dir(Result)}
        if not name.startswith("_") and not inherited:
            member, label = getattr(kind, name, None), f"{kind.__name__}.{name}"
            yield from arguments(label, member) if inspect.isfunction(member) else [label]


def surface():
    for name in sb.__all__:
        value = getattr(sb, name)
        yield from arguments(name, value) if inspect.isfunction(value) else [name]
    for kind in {sb.Births, sb.Survey, Country, CoxSnell, Result, *descendants(Result)}:
        # `validate` is a command only.
        if kind.__module__.startswith("sae_bridge.") and kind.__name__ != "Validation":
            yield from members(kind)
    for name, command in typer.main.get_command(application()).commands.items():
        yield f"sae-bridge {name}"
        yield from (f"sae-bridge {name} {flag}" for p in command.params for flag in p.opts if flag[0] == "-")


def test_the_surface_is_the_recorded_one():
    recorded, found = set(RECORD.read_text(encoding="utf-8").splitlines()), set(surface())
    assert sorted(recorded - found) == [], "released, so it must stay"
    assert sorted(found - recorded) == [], f"add it to {RECORD.name} if it is meant to be permanent"


def test_type_checkers_see_every_public_name():
    stub = ast.parse(Path(sb.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    homes = {alias.asname: n.module for n in stub.body if isinstance(n, ast.ImportFrom) for alias in n.names}
    assert homes.keys() == set(sb.__all__)
    assert all(getattr(sb, name).__module__.startswith(home) for name, home in homes.items())
