"""For each folder of results, a module of the same name says how they are shown.

Each has `layers(result)`, the estimates by area if there are any; `plots(result)`, the figures by
kind, the default first; and `story(result)`, the words of the report.
"""

from importlib import import_module
from types import ModuleType

from sae_bridge.result import Result


def kind_of(result: Result) -> ModuleType:
    ours = next(cls for cls in type(result).__mro__ if cls.__module__.startswith("sae_bridge."))
    return import_module(f"{__name__}.{ours.__module__.split('.')[1]}")
