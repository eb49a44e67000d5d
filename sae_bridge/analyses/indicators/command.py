"""`sae-bridge estimate`."""

from typing import Any

import sae_bridge as sb
from sae_bridge.cli.flags import command, options_of
from sae_bridge.cli.inputs import Inputs, files_of, run_with_map
from sae_bridge.cli.output import Output, output_flags
from sae_bridge.errors import InputError


@command(
    options=options_of("estimate"),
    output=output_flags(),
    inputs=files_of("read_survey", "One file of survey records, or two with the older first."),
)
def estimate(options: dict[str, Any], output: Output, inputs: Inputs) -> None:
    """Any mean, proportion, ratio or total for every area, with intervals, from one survey or two."""

    if len(inputs.files) > 2:
        raise InputError(f"Give one file or two, the older first, not {len(inputs.files)}.")
    output.deliver(run_with_map(sb.estimate, inputs, options, output))


COMMANDS = [estimate]
