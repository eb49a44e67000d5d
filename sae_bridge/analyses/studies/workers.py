"""Running batches here, on this machine's cores, or on a Dask cluster. Tallies always come in draw order."""

import pickle
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from sae_bridge import __version__
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.errors import InputError, SetupError
from sae_bridge.files.interrupts import starting_workers

Tallies = Generator[Tally, None, None]

# Starting other processes pays only for a study with more seconds than this still to run.
_WORTH_SHARING, _SECONDS_TO_JUDGE = 6.0, 2.0
_BATCHES_PER_TASK = 4
_MOST_DEATHS = 3
_CONNECT_SECONDS = 10
_DIED = (
    "Workers died again and again at draw {:,}, perhaps for lack of memory. "
    "Run on one core (jobs=1, no scheduler) to see why."
)
_UNSENDABLE = (
    "A function of yours cannot be sent to other processes, as when it holds an open file or a connection. "
    "Open that inside the function, or run on one core (jobs=1, no scheduler)."
)


def tallies(plan: StudyPlan, draws: range, jobs: int | None, scheduler: Any) -> Tallies:
    """Of each batch of these draws."""
    if scheduler is not None:
        return _on_dask(plan, draws, scheduler)
    # The user's own function leaves this process only on request: it may keep state, or hold a file.
    if jobs is None and not plan.own:
        return _as_needed(plan, draws)
    return _here(plan, draws) if jobs is None or jobs == 1 else _on_cores(plan, draws, jobs)


def _here(plan: StudyPlan, draws: range) -> Tallies:
    for batch in plan.batches(draws):
        yield from plan.run(batch)


def _as_needed(plan: StudyPlan, draws: range) -> Tallies:
    began, done = time.monotonic(), draws.start
    for tally in _here(plan, draws):
        yield tally
        done, spent = tally.done, time.monotonic() - began
        if spent >= _SECONDS_TO_JUDGE and spent / (done - draws.start) * (draws.stop - done) > _WORTH_SHARING:
            break
    if done < draws.stop:
        yield from _on_cores(plan, range(done, draws.stop), -1)


def _tasks(plan: StudyPlan, draws: range) -> Iterator[range]:
    step = plan.batch_size * _BATCHES_PER_TASK
    return (draws[first : first + step] for first in range(0, len(draws), step))


def _on_cores(plan: StudyPlan, draws: range, jobs: int) -> Tallies:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    start, deaths = draws.start, 0
    while start < draws.stop:
        # Without max_nbytes, joblib would write the survey's arrays to a temporary folder.
        parallel = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
        finished = None
        try:
            with starting_workers():
                finished = parallel(
                    delayed(plan.run)(task) for task in _tasks(plan, range(start, draws.stop))
                )
            for task in finished:
                yield from task
                start, deaths = task[-1].done, 0
        except pickle.PicklingError as error:
            raise InputError(_UNSENDABLE) from error
        except BrokenExecutor as error:
            # A dead worker takes the pool with it. What was not yet counted is run again in a new one.
            if (deaths := deaths + 1) == _MOST_DEATHS:
                raise SetupError(_DIED.format(start + 1)) from error
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that it cancels
                if finished is not None:
                    finished.close()


def _unpack(packed: bytes, version: str) -> StudyPlan:
    if version != __version__:
        raise SetupError(
            f"A Dask worker has sae-bridge {__version__}, and this is {version}. Install the same."
        )
    return pickle.loads(packed)


def _on_dask(plan: StudyPlan, draws: range, scheduler: Any) -> Tallies:
    try:
        import cloudpickle
        from distributed import Client, KilledWorker
    except ImportError:
        raise SetupError("A scheduler needs Dask: pip install 'sae-bridge[dask]'.") from None
    try:
        packed = cloudpickle.dumps(plan)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(_UNSENDABLE) from error
    start = draws.start
    with ExitStack() as cleanup:
        try:
            if not isinstance(client := scheduler, Client):
                client = cleanup.enter_context(
                    Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
        except (OSError, ValueError, TypeError) as error:
            raise SetupError(
                f"Could not reach a Dask scheduler at {scheduler!r}: {error}. Give a Client, or the address "
                "that `dask scheduler` prints."
            ) from error
        try:
            for tally in cleanup.enter_context(closing(_submitted(client, packed, _tasks(plan, draws)))):
                yield tally
                start = tally.done
        except KilledWorker as error:
            raise SetupError(_DIED.format(start + 1)) from error
        except (InputError, SetupError):
            raise
        except Exception as error:
            raise SetupError(
                f"The Dask cluster stopped at draw {start + 1:,} ({type(error).__name__}: {error}). Check "
                "that it is running, and that it has the same packages as this machine."
            ) from error


def _submitted(client: Any, packed: bytes, tasks: Iterator[range]) -> Tallies:
    """A few tasks for each thread at a time, so that no results pile up."""
    # As a task, unlike scattered data, the plan is sent again if the workers that hold it die.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        plan = client.submit(_unpack, packed, __version__, pure=False)
    running: deque[Any] = deque()
    try:
        while True:
            room = 2 * max(sum(client.nthreads().values()), 4) - len(running)
            running += [
                client.submit(StudyPlan.run, plan, task, pure=False) for task in islice(tasks, max(room, 0))
            ]
            if not running:
                return
            yield from running.popleft().result()
    finally:
        for future in (*running, plan):
            future.release()
