"""Running a plan to its end, with a progress bar and checkpoints."""

import time
from contextlib import closing
from typing import Any

from sae_bridge.analyses.studies.checkpoint import Checkpoint
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.analyses.studies.workers import tallies
from sae_bridge.files.interrupts import interruptible, uninterrupted
from sae_bridge.progress import progress_bar

_SECONDS_BETWEEN_SAVES = 2.0


@interruptible()
def run(
    plan: StudyPlan,
    *,
    jobs: int | None,
    scheduler: Any,
    checkpoint: Any,
    progress: bool | None,
) -> Tally:
    store = None if checkpoint is None else Checkpoint(checkpoint, plan)
    tally = saved = store.open() if store else plan.empty_tally()
    last_save = time.monotonic()
    try:
        work = [(plan, range(tally.done, plan.draws))]
        if tally.behind:
            work.insert(0, (plan.only(tally.behind), range(tally.redone, tally.done)))
        for part, draws in work:
            with (
                progress_bar("Draws", draws.stop, progress, draws.start) as show,
                closing(tallies(part, draws, jobs, scheduler)) as batches,
            ):
                for batch in batches:
                    tally = tally.plus(batch)
                    show(completed=batch.done)
                    if store and time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES:
                        store.save(saved := tally)
                        last_save = time.monotonic()
    finally:
        if store and tally is not saved:
            with uninterrupted():
                store.save(tally)
    return tally
