"""`sae-bridge validate`."""

from typing import Annotated

import typer

from sae_bridge.cli.output import Out, deliver, say


def validate(
    out: Out = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="Stop R after this long.")] = 1800,
) -> None:
    """Check every kind of result against this machine's R, on simulated data.

    With --out, the report of versions and differences is written to a folder that can be filed.
    """
    from sae_bridge.rcheck import validation

    say("Computing every kind of result in Python, then again in R. This takes a minute or two.", error=True)
    found = validation.validate(timeout=timeout)
    deliver(found, out=out)
    if not found.agrees:
        raise typer.Exit(1)
