"""`sae-bridge rerun`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from sae_bridge.cli.flags import command
from sae_bridge.cli.output import Output, output_flags, say


@command(output=output_flags())
def rerun(
    run: Annotated[Path, typer.Argument(metavar="DIR/run.json", help="A saved run, or its folder.")],
    output: Output,
) -> None:
    """Repeat a saved run, and say whether its inputs or its estimates have changed.

    Nothing is written without --out. The saved map, title and --suppress hold unless you give others.
    """
    from sae_bridge.report.run.replay import SavedRun

    saved = SavedRun.read(run.expanduser())
    repeat, report = saved.prepare(with_map=output.out is not None and output.map is None)
    # Said at once: a changed input may be the reason that the run fails.
    said = len(saved.notes)
    for note in saved.notes:
        say(f"Note: {note}", error=True)
    result = repeat()
    for note in saved.notes[said:]:
        say(f"Warning: {note}", error=True)
    comparison = saved.compare(result)
    result = replace(result, notes=(*result.notes, *saved.notes, comparison))
    replace(output, **{name: v for name, v in report.items() if getattr(output, name) is None}).deliver(
        result
    )
