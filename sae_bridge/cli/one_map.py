"""What --map does before the analysis: it places GPS points, lists the areas, and gives neighbours."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from sae_bridge.cli.inputs import Inputs
from sae_bridge.cli.output import Output, names_the_map
from sae_bridge.errors import InputError, counted, listing

# Each must have a row for every area, so the map may add none.
_BY_AREA = ("areas", "covariates", "population", "sizes", "auxiliary_means", "benchmark")


def run_with_map(run: Callable[..., Any], inputs: Inputs, options: dict[str, Any], output: Output) -> Any:
    """`run(surveys, **options)`, with the map standing in for the files that were not given."""
    surveys = placed_on_map(inputs, output).read()
    may_add = output.map is not None and _may_add_areas(options)
    options = output.with_map(options)
    added: list[str] = []
    if str(options.get("areas", "")).casefold() == "none":
        del options["areas"]
    elif names_the_map(options.get("areas")):
        options["areas"], added = _listed(surveys, output, asked=True)
    elif may_add:
        areas, added = _listed(surveys, output, asked=False)
        options |= {"areas": areas} if added else {}
    result = run(surveys, **options)
    if not added:
        return result
    note = (
        f"The rows for {counted(len(added), 'area')} with no sample came from the map: {listing(added)}. "
        "To leave them out, give --areas none."
    )
    return replace(result, notes=(*result.notes, note))


def placed_on_map(inputs: Inputs, output: Output) -> Inputs:
    """--map is the boundaries of each file that has --coordinates, and --map-key its column of names."""
    if output.map is None or "coordinates" not in inputs.flags or "boundaries" in inputs.flags:
        return inputs
    placed = ["coordinates" in inputs.keywords(place) for place in range(len(inputs.files))]
    flags = {"boundaries": [str(output.map) if own else "none" for own in placed]}
    if output.map_key is not None and all(placed):
        flags["area"] = [output.map_key]
    return replace(inputs, flags=flags | inputs.flags)


def _may_add_areas(options: dict[str, Any]) -> bool:
    words = ("nation", "region", "none")
    tables = [name for name in _BY_AREA if options.get(name, "none") not in words]
    return not tables and ("neighbours" not in options or names_the_map(options["neighbours"]))


def _listed(surveys: Sequence[Any], output: Output, *, asked: bool) -> tuple[Any, list[str]]:
    from sae_bridge.estimators.inputs.mapped import areas_of_map

    if output.map is None:
        raise InputError("--areas map takes the areas from --map. Give that too.")
    try:
        return areas_of_map(surveys, output.map, output.map_key, output.map_names)
    except InputError:
        if asked:
            raise
        return None, []  # the report says which names the map lacks
