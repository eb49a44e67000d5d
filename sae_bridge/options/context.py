"""A sample that a study or a cross-validation drew carries the keywords under which it is estimated."""

from collections.abc import Collection, Mapping
from typing import Any

# The functions that take their defaults from it: their keyword for the surveys, and for what is estimated.
READERS = {
    "mortality": ("births", "indicator"),
    "estimate": ("survey", "outcome"),
    "nested_error": ("data", ""),
}


def from_context(function: str, keywords: Collection[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of those of a function's `keywords` that the call left out."""
    data, quantity = READERS[function]
    surveys = given[data] if isinstance(given.get(data), list | tuple) else [given.get(data)]
    contexts: list[Any] = [getattr(survey, "context", None) for survey in surveys]
    if not contexts or not all(isinstance(context, dict) and context for context in contexts):
        return {}
    found, sizes = dict(contexts[-1]), [context["population"] for context in contexts]
    found["population"] = None if any(size is None for size in sizes) else sizes
    named = given.get("method")
    for name, own in found.get("for_method", {}).items():
        if name in (named if isinstance(named, list | tuple) else [named]):
            found |= own
    passed_over = set(given)
    if quantity in given and str(given[quantity]) != str(found.get(quantity)):
        passed_over |= {"statistic", "per", "unknown", "transform"}  # they belong to the study's own variable
    if "means" in given or "census" in given:
        passed_over |= {"means", "size"}
    if function == "estimate":
        passed_over |= {"predictors", "means"}  # those of a context are laid out for `nested_error`
    if function == "nested_error":
        passed_over.add("transform")  # there it is the records', and not the areas'
    return {name: found[name] for name in keywords if name in found and name not in passed_over}
