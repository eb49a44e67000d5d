"""`sae-bridge mortality` and `sae-bridge trend`."""

from typing import Annotated, Any

import typer

import sae_bridge as sb
from sae_bridge.cli.flags import command, options_of
from sae_bridge.cli.inputs import Inputs, files_of, run_with_map
from sae_bridge.cli.output import Output, output_flags
from sae_bridge.errors import InputError


@command(
    options=options_of("mortality"),
    output=output_flags(),
    inputs=files_of("read_births", "One births file, or two with the older first."),
)
def mortality(
    options: dict[str, Any],
    output: Output,
    inputs: Inputs,
    curve: Annotated[
        bool, typer.Option("--curve", help="Give F(t) by age: at the --indicator ages, or the DHS bands.")
    ] = False,
) -> None:
    """Child mortality for every area, with intervals, from one survey or two."""

    if len(inputs.files) > 2:
        raise InputError(f"Give one births file or two, the older first, not {len(inputs.files)}.")
    wanted = [options.pop("indicator")] if "indicator" in options else []
    run: Any = sb.mortality_curve if curve else sb.mortality
    output.deliver(run_with_map(lambda surveys, **own: run(surveys, *wanted, **own), inputs, options, output))


@command(
    options=options_of("mortality_trend"),
    output=output_flags(),
    inputs=files_of("read_births", "Births files, DHS or MICS, in any order.", without=("auxiliary", "id")),
)
def trend(options: dict[str, Any], output: Output, inputs: Inputs) -> None:
    """Child mortality for every area and year, from any number of surveys."""

    output.deliver(run_with_map(sb.mortality_trend, inputs, options, output))


COMMANDS = [mortality, trend]
