"""Running a plan to its end, here or on other processes. Batches are always added in the order of draws."""

import pickle
import time
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing
from typing import Any

from sae_bridge import __version__
from sae_bridge.analyses.studies.checkpoint import Checkpoint
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.errors import InputError, SetupError
from sae_bridge.files.interrupts import interruptible, starting_workers, uninterrupted
from sae_bridge.progress import progress_bar

Tallies = Generator[Tally, None, None]

_SECONDS_BETWEEN_SAVES = 2.0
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
                closing(_tallies(part, draws, jobs, scheduler)) as batches,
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


def _tallies(plan: StudyPlan, draws: range, jobs: int | None, scheduler: Any) -> Tallies:
    if scheduler is not None:
        yield from _on_dask(plan, draws, scheduler)
        return
    if jobs not in (None, 1):
        yield from _on_cores(plan, draws, jobs)
        return
    # The user's own function leaves this process only on request: it may keep state, or hold a file.
    began, may_move = time.monotonic(), jobs is None and not plan.own
    for batch in plan.batches(draws):
        yield from plan.run(batch)
        spent, rest = time.monotonic() - began, range(batch.stop, draws.stop)
        to_go = spent / (batch.stop - draws.start) * len(rest)
        if may_move and spent >= _SECONDS_TO_JUDGE and to_go > _WORTH_SHARING:
            yield from _on_cores(plan, rest, -1)
            return


def _in_parallel(plan: StudyPlan, sent: Any, draws: range, jobs: int, backend: Any = None) -> Tallies:
    """`sent` is the plan as the workers get it."""
    from joblib import Parallel, delayed

    step = plan.batch_size * _BATCHES_PER_TASK
    tasks = (delayed(StudyPlan.run)(sent, draws[at : at + step]) for at in range(0, len(draws), step))
    # Without max_nbytes, joblib would write the survey's arrays to a temporary folder.
    parallel = Parallel(jobs, backend, return_as="generator", batch_size=1, max_nbytes=None)
    finished = None
    try:
        with starting_workers():
            finished = parallel(tasks)
        for task in finished:
            yield from task
    finally:
        if finished is not None:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that it cancels
                finished.close()


def _on_cores(plan: StudyPlan, draws: range, jobs: int) -> Tallies:
    start, deaths = draws.start, 0
    while start < draws.stop:
        try:
            with closing(_in_parallel(plan, plan, range(start, draws.stop), jobs)) as tallies:
                for tally in tallies:
                    yield tally
                    start, deaths = tally.done, 0
        except pickle.PicklingError as error:
            raise InputError(_UNSENDABLE) from error
        except BrokenExecutor as error:
            # A dead worker takes the pool with it. What was not yet counted is run again in a new one.
            if (deaths := deaths + 1) == _MOST_DEATHS:
                raise SetupError(_DIED.format(start + 1)) from error


def _unpack(packed: bytes, version: str) -> StudyPlan:
    if version != __version__:
        raise SetupError(
            f"A Dask worker has sae-bridge {__version__}, and this is {version}. Install the same."
        )
    return pickle.loads(packed)


def _dask_backend(client: Any) -> Any:
    from joblib._dask import DaskDistributedBackend

    class Backend(DaskDistributedBackend):  # type: ignore[misc]
        def effective_n_jobs(self, n_jobs: int) -> int:
            """With one job, joblib would run the tasks here. A cluster may also have no worker yet."""
            return max(sum(client.nthreads().values()), 4)

        def submit(self, func: Any, callback: Callable[..., None]) -> Any:
            """joblib's own never calls back for a task that Dask gives up on, and would wait for ever."""
            future = super().submit(func, lambda _: None)
            future.add_done_callback(lambda done: callback(done.exception() or done.result()))
            return future

        def retrieve_result_callback(self, out: Any) -> Any:
            if isinstance(out, BaseException):
                raise out
            return super().retrieve_result_callback(out)

    return Backend(client=client)


def _on_dask(plan: StudyPlan, draws: range, scheduler: Any) -> Tallies:
    """Dask itself runs a dead worker's tasks again."""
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
                client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                cleanup.enter_context(client)
        except (OSError, ValueError, TypeError) as error:
            raise SetupError(
                f"Could not reach a Dask scheduler at {scheduler!r}: {error}. Give a Client, or the address "
                "that `dask scheduler` prints."
            ) from error
        try:
            # As a task, unlike scattered data, the plan is sent again if the workers that hold it die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                sent = client.submit(_unpack, packed, __version__, pure=False)
            cleanup.callback(sent.release)
            tallies = _in_parallel(plan, sent, draws, -1, _dask_backend(client))
            for tally in cleanup.enter_context(closing(tallies)):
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
