"""One seed gives one result, to the last digit, wherever its draws are made."""

import io
import os
import sys
import threading
import tracemalloc

import pytest
from joblib.externals.loky import get_reusable_executor

import sae_bridge as sb
from sae_bridge.analyses.studies import running

OPTIONS = {"indicator": "imr", "n": (1000, 1100), "draws": 90, "seed": 7}


def methods(marker=None, always=False):
    """With a marker file, the first worker to start some draws ends its own process, well into the run."""
    parent = os.getpid()

    def share_dead(pair):
        records = pair[1].records
        if marker and os.getpid() != parent and (always or records["event"].sum() % 10 == 7):
            try:
                marker.touch(exist_ok=always)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return {records["area"][0]: records["event"].mean()}

    return ["direct", "s2-composite", "s4-ratio", lambda pair: share_dead(pair)]


@pytest.fixture(scope="module")
def on_one_core(surveys):
    return sb.study(surveys, methods=methods(), jobs=1, **OPTIONS)


@pytest.fixture(scope="module", autouse=True)
def stop_joblib_workers():
    yield
    get_reusable_executor().shutdown()


@pytest.fixture(scope="module")
def client(absent):
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        absent("Dask is not installed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    # Even without a dashboard the scheduler serves its health checks, by default on a fixed port.
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, processes=True, silence_logs=50, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_two_cores_and_a_killed_worker(surveys, on_one_core, identical, tmp_path):
    identical(sb.study(surveys, methods=methods(tmp_path / "died"), jobs=2, **OPTIONS), on_one_core)
    assert (tmp_path / "died").exists()


def test_a_long_study_moves_to_the_cores_by_itself(country, identical, monkeypatch):
    options = {"draws": 9, "n": 1500, "methods": ["s2-ratio", "smoothed"]}
    monkeypatch.setattr("sae_bridge.analyses.studies.plan._BATCH_DRAWS", 3)
    expected = sb.study(country, jobs=1, **options)
    starts, on_cores = [], running._on_cores
    monkeypatch.setattr(running, "_WORTH_SHARING", 0)
    monkeypatch.setattr(running, "_SECONDS_TO_JUDGE", 0)
    monkeypatch.setattr(
        running, "_on_cores", lambda plan, start, _: starts.append(start) or on_cores(plan, start, 2)
    )
    identical(sb.study(country, **options), expected)
    assert starts == [range(3, 9)]


def test_a_function_that_cannot_be_sent(surveys, client):
    lock = threading.Lock()
    for where in ({"jobs": 2}, {"scheduler": client}):
        with pytest.raises(sb.InputError, match="cannot be sent to other processes"):
            sb.study(surveys, methods=lambda _: lock and {}, **OPTIONS, **where)


def test_workers_that_always_die_end_the_study(surveys, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_MOST_DEATHS", 2)
    with pytest.raises(sb.SetupError, match="Workers died again and again at draw 1,"):
        sb.study(surveys, methods=methods(tmp_path / "died", always=True), jobs=2, **OPTIONS)


def test_a_dask_cluster_and_a_killed_worker(surveys, on_one_core, identical, client, tmp_path):
    assert os.getpid() not in client.run(os.getpid).values()
    with pytest.raises(sb.InputError, match="returned a str"):
        sb.study(surveys, methods=lambda _: "high", scheduler=client, **OPTIONS)
    dying = methods(tmp_path / "died")
    identical(sb.study(surveys, methods=dying, scheduler=client.scheduler.address, **OPTIONS), on_one_core)
    assert (tmp_path / "died").exists()


def test_a_task_that_dask_gives_up_on_ends_the_study(surveys, client, monkeypatch):
    monkeypatch.setattr(running, "__version__", "99.0")
    with pytest.raises(sb.SetupError, match="Install the same"):
        sb.study(surveys, methods="direct", scheduler=client, **OPTIONS)


def test_a_scheduler_that_does_not_answer(surveys, client, monkeypatch):
    def time_out(*_, **__):
        raise OSError("Timed out")

    monkeypatch.setattr(type(client), "start", time_out)
    with pytest.raises(sb.SetupError, match="Could not reach a Dask scheduler"):
        sb.study(surveys, scheduler=client.scheduler.address, **OPTIONS)


def test_dask_is_needed_only_for_a_scheduler(surveys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sb.SetupError, match=r"sae-bridge\[dask\]"):
        sb.study(surveys, scheduler=object(), **OPTIONS)


def test_five_times_the_draws_take_the_same_memory(surveys):
    def peak(draws):
        tracemalloc.start()
        try:
            sb.study(surveys, "imr", n=300, draws=draws, methods=["s2-composite", "s4-ratio"], jobs=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(500) < 1.05 * peak(100)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_on_a_terminal_only(surveys, monkeypatch, terminal):
    stderr = io.StringIO()
    stderr.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stderr)
    sb.study(surveys, draws=4, methods="direct")
    assert ("4/4" in stderr.getvalue()) == terminal
