"""`sae-bridge nested-error`: the unit-level model."""

from pathlib import Path
from typing import Annotated, Any

import typer

import sae_bridge as sb
from sae_bridge.cli.flags import command, option, options_of
from sae_bridge.cli.output import Output, output_flags


@command(options=options_of("nested_error"), output=output_flags())
def nested_error(
    file: Annotated[Path, typer.Argument(help="The survey, with a row for each sampled unit.")],
    options: dict[str, Any],
    output: Output,
    sheet: Annotated[str | None, option("NAME", "The survey's sheet or R object, among several.")] = None,
) -> None:
    """Means or poverty by area, from a model of survey records and a census.

    Give the population's covariates as --means or as --census. Survey weights are ignored.
    """
    from sae_bridge.provenance import SheetPath

    output.deliver(sb.nested_error(data=file if sheet is None else SheetPath(file, sheet), **options))


COMMANDS = [nested_error]
