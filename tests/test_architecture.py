"""Imports run one way, and the heavy libraries load only when they are used."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sae_bridge
from sae_bridge.parts import every

PACKAGE = Path(sae_bridge.__file__).parent
LAYERS = [
    "errors",
    "flags",
    "notes",
    "progress",
    "parts",
    "options",
    "provenance",
    "headings",
    "formula",
    "numeric",
    "withholding",
    "result",
    "files",
    "areas",
    "survey",
    "mixed",
    "estimators",
    "rbridge",
    "report",
    "cli",
    "analyses",
    "__main__",
]
HEAVY = {"lifelines", "matplotlib", "geopandas", "rpy2", "dask"}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


@cache
def imported_by(path):
    """Each name that a file imports, at any depth of its code."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imports():
    """Each (importing layer, imported name)."""
    for path in MODULES.values():
        yield from ((Path(path.relative_to(PACKAGE).parts[0]).stem, name) for name in imported_by(path))


def test_no_files_import_each_other_in_a_circle():
    needs = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imported_by(path)}
        for module, path in MODULES.items()
    }
    assert set(TopologicalSorter(needs).static_order()) >= MODULES.keys()  # a circle raises CycleError


def test_every_part_of_an_analysis_loads():
    for part, needs in {"report": ("story",), "r_check": ("checks",)}.items():
        assert len(modules := every(part)) >= 8
        assert all(callable(getattr(module, name)) for module in modules for name in needs)


def test_imports_run_one_way():
    inner = {(layer, name.split(".")[1]) for layer, name in imports() if name.startswith("sae_bridge.")}
    upward = {pair for pair in inner if pair[1] in LAYERS and LAYERS.index(pair[1]) > LAYERS.index(pair[0])}
    assert upward == set()
    assert {layer for layer, _ in imports()} <= {*LAYERS, "__init__"}


def test_only_the_bridge_touches_rpy2():
    assert {layer for layer, name in imports() if name.split(".")[0] == "rpy2"} == {"rbridge"}


def test_no_module_has_the_name_of_a_public_function():
    assert not {path.stem for path in PACKAGE.iterdir()} & set(sae_bridge.__all__)


@pytest.mark.parametrize("arguments", [["-c", "import sae_bridge"], ["-m", "sae_bridge", "--help"]])
def test_starting_loads_nothing_heavy(arguments, tmp_path):
    command = [sys.executable, "-X", "importtime", *arguments]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "sae_bridge" in loaded
    assert not loaded & {*HEAVY, "pandas", "scipy"}
