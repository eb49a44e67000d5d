"""`sae-bridge fh`: Fay–Herriot models of a table of direct estimates."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sae_bridge.cli.output import CheckR, Map, MapKey, Out, deliver, neighbour_keywords, option
from sae_bridge.errors import InputError, check_choice


def fh(
    file: Annotated[
        Path, typer.Argument(help="A table with a row for each area, or each area and occasion.")
    ],
    formula: Annotated[
        list[str], option("TEXT", "Such as 'y ~ x + factor(g)'. Repeat it to compare models.")
    ],
    variance: Annotated[str | None, option("COLUMN", "The sampling variances.")] = None,
    se: Annotated[str | None, option("COLUMN", "The standard errors, instead of --variance.")] = None,
    area: Annotated[str | None, option("COLUMN", "The areas' names.")] = None,
    method: Annotated[
        str | None, option("NAME", "reml (the default; ml when comparing), ml, fh, adjusted or bayes.")
    ] = None,
    transform: Annotated[str | None, option("NAME", "Fit on the logit, log or arcsine scale.")] = None,
    bias_correction: Annotated[
        bool, typer.Option("--bias-correction", help="Correct the bias of transforming back.")
    ] = False,
    sample_size: Annotated[
        str | None, option("COLUMN", "Sample sizes, for --smooth-variance, the arcsine or bayes.")
    ] = None,
    smooth_variance: Annotated[
        bool,
        typer.Option(
            "--smooth-variance", help="Replace each variance by one predicted from the sample size."
        ),
    ] = False,
    neighbours: Annotated[
        Path | None, option("FILE", "A labelled matrix, pairs, a .gal file or a map.")
    ] = None,
    occasion: Annotated[str | None, option("COLUMN", "The time of each row, for a space-time model.")] = None,
    time_effect: Annotated[str | None, option("NAME", "ar1 (the default) or independent.")] = None,
    mse: Annotated[str, option("NAME", "analytic (the default) or bootstrap.")] = "analytic",
    draws: Annotated[int | None, option("N", "Bootstrap samples (200), or Gibbs draws (4,000).")] = None,
    seed: Annotated[int | None, option("N", "The seed of those draws (1).")] = None,
    level: Annotated[float, option("P", "The level of the limits (0.95).")] = 0.95,
    population: Annotated[
        str | None, option("COLUMN", "Give counts of people; or, with --benchmark, weight the areas.")
    ] = None,
    benchmark: Annotated[
        str | None,
        option("NAME", "ratio or difference: meet --mean, --total, or the direct estimates' mean."),
    ] = None,
    mean: Annotated[str | None, option("NUMBER|COLUMN", "The weighted mean to benchmark to.")] = None,
    total: Annotated[str | None, option("NUMBER|COLUMN", "The total to benchmark to.")] = None,
    by: Annotated[str | None, option("COLUMN", "Benchmark within these groups, such as regions.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet or R object, where there are several.")] = None,
    out: Out = None,
    map: Map = None,
    map_key: MapKey = None,
    check_r: CheckR = False,
) -> None:
    """Improve direct estimates by area with a Fay-Herriot model.

    A row with covariates and no direct estimate is an unsampled area, and is predicted.
    """
    from sae_bridge.area import compare_fay_herriot, fay_herriot
    from sae_bridge.provenance import SheetPath

    benchmarked = any(flag is not None for flag in (benchmark, mean, total, by))
    if benchmark is not None:
        check_choice("--benchmark", benchmark, ("ratio", "difference"))
    if benchmarked and population is None:
        raise InputError(
            "Benchmarking weights the areas by their populations. Name that column with --population."
        )
    if population is not None and len(formula) > 1:
        raise InputError("Counts and benchmarking come from one model. Give one --formula.")
    options: dict[str, Any] = {
        "variance": variance,
        "se": se,
        "area": area,
        "transform": transform,
        "bias_correction": bias_correction,
        "sample_size": sample_size,
        "smooth_variance": smooth_variance,
        **neighbour_keywords(neighbours, map_key),
        "occasion": occasion,
        "time_effect": time_effect,
        "mse": mse,
        "draws": draws,
        "seed": seed,
        "level": level,
    } | ({} if method is None else {"method": method})
    data = file if sheet is None else SheetPath(file, sheet)
    result: Any
    if len(formula) > 1:
        result = compare_fay_herriot(formula, data, **options)
    else:
        result = fay_herriot(formula[0], data, **options)
    if benchmarked:
        targets = {"mean": _target(mean), "total": _target(total)}
        result = result.benchmark(population, **targets, by=by, method=benchmark or "ratio")
    elif population is not None:
        result = result.counts(population)
    deliver(result, out=out, map=map, map_key=map_key, check_r=check_r)


def _target(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        if text and not text.strip("0123456789,. %"):
            raise InputError(f"Write the target {text!r} as a plain number, like 6400000 or 0.12.") from None
        return text
