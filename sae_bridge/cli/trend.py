"""`sae-bridge trend`."""

from typing import Any

from sae_bridge.cli.flags import command, options_of
from sae_bridge.cli.inputs import Inputs, files_of
from sae_bridge.cli.one_map import run_with_map
from sae_bridge.cli.output import Output, output_flags


@command(
    options=options_of("mortality_trend"),
    output=output_flags(),
    inputs=files_of("read_births", "Births files, DHS or MICS, in any order.", without=("auxiliary", "id")),
)
def trend(options: dict[str, Any], output: Output, inputs: Inputs) -> None:
    """Child mortality for every area and year, from any number of surveys."""
    from sae_bridge.analyses.mortality.trend.api import mortality_trend

    output.deliver(run_with_map(mortality_trend, inputs, options, output))
