"""`sae-bridge fh`: Fay–Herriot models of a table of direct estimates."""

from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from sae_bridge.analyses.fay_herriot.keywords import Benchmarking
from sae_bridge.cli.flags import command, option, options_of
from sae_bridge.cli.output import Output, output_flags
from sae_bridge.errors import InputError, check_choice


@command(options=options_of("compare_fay_herriot"), output=output_flags())
def fh(
    file: Annotated[
        Path, typer.Argument(help="A table with a row for each area, or each area and occasion.")
    ],
    formula: Annotated[
        list[str], option("TEXT", "Such as 'y ~ x + factor(g)'. Repeat it to compare models.")
    ],
    options: dict[str, Any],
    output: Output,
    population: Annotated[
        str | None, option("COLUMN", "Give counts of people; or, with --benchmark, weight the areas.")
    ] = None,
    benchmark: Annotated[
        str | None,
        option("NAME", "ratio, difference or mse: meet --mean, --total, or the direct estimates' mean."),
    ] = None,
    mean: Annotated[str | None, option("NUMBER|COLUMN", "The weighted mean to benchmark to.")] = None,
    total: Annotated[str | None, option("NUMBER|COLUMN", "The total to benchmark to.")] = None,
    by: Annotated[str | None, option("COLUMN", "Benchmark within these groups, such as regions.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet or R object, where there are several.")] = None,
) -> None:
    """Improve direct estimates by area with a Fay-Herriot model.

    A row with covariates and no direct estimate is an unsampled area, and is predicted.
    """
    from sae_bridge.analyses.fay_herriot.api import fay_herriot
    from sae_bridge.analyses.fay_herriot.comparing import compare_fay_herriot
    from sae_bridge.provenance import SheetPath

    benchmarked = any(flag is not None for flag in (benchmark, mean, total, by))
    if benchmark is not None:
        check_choice("--benchmark", benchmark, get_args(Benchmarking))
    if benchmarked and population is None:
        raise InputError(
            "Benchmarking weights the areas by their populations. Name that column with --population."
        )
    compared = len(formula) > 1 or "stepwise" in options
    if "criterion" in options and not compared:
        raise InputError("--criterion ranks models. Give --formula more than once, or --stepwise.")
    if population is not None and compared:
        raise InputError(
            "Counts and benchmarking come from one model. Give one --formula, and no --stepwise."
        )
    options = output.with_map(options)
    data = file if sheet is None else SheetPath(file, sheet)
    result: Any
    if compared:
        result = compare_fay_herriot(formula, data, **options)
    else:
        result = fay_herriot(formula[0], data, **options)
    if benchmarked:
        targets = {"mean": _target(mean), "total": _target(total)}
        result = result.benchmark(population, **targets, by=by, method=benchmark or "ratio")
    elif population is not None:
        result = result.counts(population)
    output.deliver(result)


def _target(text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        if text and not text.strip("0123456789,. %"):
            raise InputError(f"Write the target {text!r} as a plain number, like 6400000 or 0.12.") from None
        return text


COMMANDS = [fh]
