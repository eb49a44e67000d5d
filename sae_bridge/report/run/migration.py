"""Turns the arguments in a run.json of format 1 into today's, with the same meaning."""

from collections.abc import Mapping
from typing import Any

from sae_bridge.options.option import Data, Kind, Option, Text
from sae_bridge.options.table import OPTIONS

# What a run of format 1 may have got wrong, by the function that it called.
_SURVIVAL = (
    "a table of a known layout now brings its design, a code that a formula names is an answer, and a "
    "term's limits use its own degrees of freedom"
)
_CORRECTED = {
    "read_survey": "the weight is now that of a known layout or of the variables' own module, and a layout's "
    "codes for no answer are missing",
    "estimate": "a code that an expression names is now an answer, a blank in a multiple answer means no, "
    "%in% leaves out missing answers, categories give their shares, errors follow the design, "
    "and smoothed estimates have a new engine",
    **dict.fromkeys(
        ("mortality", "mortality_curve", "mortality_trend"),
        "a period near the interviews now counts its unseen deaths, errors follow the design, "
        "and smoothed rates have a new engine",
    ),
    **dict.fromkeys(
        ("survival_model", "compare_survival", "describe_survival", "analyse_survival"), _SURVIVAL
    ),
}


def todays_value(row: Option, saved: Any) -> Any:
    """Format 1 allowed a whole number for a name, and a mapping for the list of its keys."""
    if row.several and type(row.kind) not in (Kind, Data) and isinstance(saved, dict) and "mapping" in saved:
        saved = [key for key, _ in saved["mapping"]]
    if isinstance(saved, list) and row.several:
        return [todays_value(row, item) for item in saved]
    return str(saved) if type(saved) is int and isinstance(row.kind, Text) else saved


def settle(function: str, arguments: dict[str, Any], keywords: Mapping[str, Any]) -> bool:
    """Set those of the keywords that the function takes. Returns whether that changed any."""
    added = False
    for name in keywords.keys() & OPTIONS[function].keys():
        given, value = arguments.get(name), keywords[name]
        value = given | value if isinstance(given, dict) and isinstance(value, dict) else value
        if given is None or given != value:
            arguments[name], added = value, True
    return added


def corrections(functions: set[str]) -> str:
    """Why the repeated run may differ."""
    found = "; ".join(text for name, text in _CORRECTED.items() if name in functions)
    causes = f" Possible causes: {found}." if found else ""
    return f"An earlier release saved it.{causes} CHANGELOG.md lists each correction."
