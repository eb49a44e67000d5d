"""`sae-bridge validate`."""

from typing import Any

from sae_bridge.cli.flags import command, options_of
from sae_bridge.cli.output import Output, output_flags, say


@command(output=output_flags(maps=False, checks=False), options=options_of("validate"))
def validate(output: Output, options: dict[str, Any]) -> None:
    """Check every kind of result against this machine's R, on simulated data.

    With --out, the report of versions and differences is written to a folder that can be filed.
    """
    from sae_bridge.rbridge import validation

    say("Computing every kind of result in Python, then again in R. This takes a minute or two.", error=True)
    output.deliver(validation.validate(**options))
