"""Two runs at once, signals, and Windows. Signals go only to this process, or to ones that it starts."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pyogrio
import pytest

import sae_bridge as sb
from sae_bridge.cli import output
from sae_bridge.files import interrupts, writing
from sae_bridge.rbridge import session
from sae_bridge.report.run import record, saving, sheets

pytestmark = pytest.mark.usefixtures("no_pictures")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")


def contents(home):
    return {path.name: path.is_file() and path.read_bytes() for path in home.iterdir()}


def as_on_windows(monkeypatch, module):
    monkeypatch.setattr(module, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))


def test_runs_that_save_at_once_lose_nothing(tmp_path, monkeypatch):
    (tmp_path / "estimates.csv").write_bytes(b"mine")
    choose, together = saving._in_the_way, threading.Barrier(3)
    monkeypatch.setattr(saving, "_in_the_way", lambda *given: (choose(*given), time.sleep(0.05))[0])

    def save(content):
        run = {"versions": {"sae-bridge": "0"}, "files": {"estimates.csv": record.checksum(content)}}
        together.wait()
        files = {"estimates.csv": content, "run.json": record.sealed(json.dumps(run).encode())}
        saving.publish(tmp_path, files, inputs=[])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(save, [b"1", b"2", b"3"]))
    found = contents(tmp_path)
    assert found.keys() == {"estimates.csv", "estimates.kept-1.csv", "run.json"}
    assert found["estimates.kept-1.csv"] == b"mine"
    assert record.checksum(found["estimates.csv"]).encode() in found["run.json"]


def test_a_run_that_holds_the_folder_too_long_is_named(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_WAIT_SECONDS", 0)
    with writing._locked(tmp_path), pytest.raises(sb.SetupError, match="Another run"):
        fit.save(tmp_path)
    assert contents(tmp_path) == {}


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("y ~ x", "y ~ 1"),
        lambda text: json.dumps(json.loads(text) | {"comment": "for the annex"}),
        lambda text: text + "\n",
        lambda text: text[:200],
        lambda _: "[1, 2]",
    ],
)
def test_an_edited_run_json_is_kept(fit, tmp_path, edit):
    run = fit.save(tmp_path) / "run.json"
    run.write_text(edited := edit(run.read_text()))
    fit.save(tmp_path)
    fit.save(tmp_path)
    assert [path.read_text() for path in tmp_path.glob("run.kept-*")] == [edited]


def test_another_tools_run_json_and_its_files_are_kept(fit, tmp_path):
    theirs = json.dumps({"format_version": 1, "files": {"model.bin": record.checksum(b"weights")}}).encode()
    (tmp_path / "run.json").write_bytes(theirs)
    (tmp_path / "model.bin").write_bytes(b"weights")
    found = contents(fit.save(tmp_path))
    assert (found["run.kept-1.json"], found["model.bin"]) == (theirs, b"weights")


def test_any_occasion_names_a_layer(squares, tmp_path):
    names = ["(1) baseline", "2019", "End", "end", "", "gpkg_contents", "sqlite_1", "a\0b", 'a"b', "2019"]
    path = tmp_path / "layers.gpkg"
    path.write_bytes(sheets.as_geopackage(names, (squares[:1].assign(k=k) for k in range(len(names)))))
    layers = list(pyogrio.list_layers(path)[:, 0])
    assert layers[:4] == ["estimates_(1) baseline", "2019", "End", "end_2"]
    assert [pyogrio.read_dataframe(path, layer=name)["k"][0] for name in layers] == list(range(len(names)))


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
@pytest.mark.parametrize("function", ["fsync", "replace"])
def test_signals_while_saving_leave_one_whole_run(fit, tmp_path, monkeypatch, name, function):
    before = contents(fit.benchmark(dict.fromkeys(fit.table["area"], 9), mean=20).save(tmp_path))
    real = getattr(os, function)
    monkeypatch.setattr(
        os, function, lambda *given: (real(*given), signal.raise_signal(getattr(signal, name)))
    )
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path)
    after = contents(tmp_path)
    listed = json.loads(after["run.json"])["files"]
    assert {file: record.checksum(after[file]) for file in after.keys() - {"run.json"}} == listed
    assert (after == before) == (function == "fsync")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@posix
def test_sigterm_removes_a_scratch_folder_unless_the_program_handles_it(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt), writing.scratch_folder():
        signal.raise_signal(signal.SIGTERM)
    assert contents(tmp_path) == {}
    heard = []
    with interrupts._handling([signal.SIGTERM], lambda *_: heard.append(1)), writing.scratch_folder():
        signal.raise_signal(signal.SIGTERM)
    assert heard == [1]


def test_ctrl_c_during_the_check_in_r_still_saves(command, fh, tmp_path, monkeypatch):
    monkeypatch.setattr("sae_bridge.rbridge.bridge.cross_check", lambda _: signal.raise_signal(signal.SIGINT))
    status, _, errors = command(*fh, "--check-r", "--out", tmp_path / "out")
    assert status == 130
    assert "saved without it" in errors
    assert (tmp_path / "out" / "estimates.csv").is_file()


def test_a_closed_pipe_on_windows_is_no_error(tmp_path, monkeypatch):
    class Closed(io.TextIOWrapper):
        def write(self, _):
            raise OSError(errno.EINVAL, "Invalid argument")

    with Closed((tmp_path / "pipe").open("wb")) as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        output.say("unread")
        assert os.path.samestat(os.fstat(stream.fileno()), os.stat(os.devnull))


def test_r_on_windows_gives_its_version_on_stderr(monkeypatch):
    said = subprocess.CompletedProcess(
        [], 0, b"", b'R version 4.3.1 (2023-06-16 ucrt) -- "Beagle Scouts"\xe9'
    )
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: said)
    assert session._r_version() == (4, 3)


def test_a_command_for_windows_is_one_line(monkeypatch):
    as_on_windows(monkeypatch, output)
    lines = [["sae-bridge", "fh"], ["--out", PureWindowsPath("C:/My work/out")]]
    assert output.command_line(lines) == 'sae-bridge fh --out "C:\\My work\\out"'


def test_an_absent_drive_is_named(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(sb.InputError, match="There is no drive"):
        patch.setattr(os.path, "exists", lambda _: False)
        output._writable(Path("Q:/results"))


def test_no_output_is_made_in_a_private_folder(fit, tmp_path, monkeypatch):
    """On Windows a file keeps the permissions of the folder that it was made in."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode)))
    fit.save(tmp_path / "out")
    with pytest.warns(UserWarning, match="records"):
        sb.export_to_r(fit, tmp_path / "for-r")
    assert set(modes) == {0o777}


@posix
def test_sigterm_while_unpacking_leaves_no_copy(areas, tmp_path, monkeypatch):
    areas.to_csv(tmp_path / "areas.csv.gz", index=False)
    (scratch := tmp_path / "scratch").mkdir()
    program = """if True:
        import os, signal, sys
        from sae_bridge import fay_herriot
        def stop(event, given):
            if event == "open" and os.environ["TMPDIR"] + "/sae" in str(given[0]) and given[1] == "r":
                signal.raise_signal(signal.SIGTERM)
        sys.addaudithook(stop)
        fay_herriot("y ~ x", "areas.csv.gz", variance="v")"""
    monkeypatch.setenv("TMPDIR", str(scratch))
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, timeout=120)
    assert done.stderr.endswith(b"KeyboardInterrupt\n")
    assert contents(scratch) == {}


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_study_stopped_as_its_workers_start_ends_cleanly(tmp_path, name):
    """The first worker signals as it loads: Ctrl-C to its whole group, or SIGTERM to the study."""
    send = "os.killpg(0, signal.SIGINT)" if name == "SIGINT" else "os.kill(os.getppid(), signal.SIGTERM)"
    (tmp_path / "sitecustomize.py").write_text(
        f"""if True:
        import os, signal, sys
        if "LokyProcess-1" in sys.orig_argv:
            {send}"""
    )
    program = """if True:
        import signal, sae_bridge as sb
        signal.signal(signal.SIGINT, signal.default_int_handler)
        country = sb.simulate_country(3, districts=12, regions=3, births=1200, clusters=60)
        try:
            sb.study(country, draws=10_000, methods=["s2-direct"], jobs=2, checkpoint="out")
        except KeyboardInterrupt:
            print("stopped")"""
    path = os.pathsep.join([str(tmp_path), str(Path(sb.__file__).parents[1])])
    # A worker that lived on would hold the pipes open, and the time would run out.
    with subprocess.Popen(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        start_new_session=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as study:
        try:
            assert study.communicate(timeout=60) == (b"stopped\n", b"")
        except subprocess.TimeoutExpired:
            os.killpg(study.pid, signal.SIGKILL)
            raise
    assert contents(tmp_path / "out").keys() == {"study-checkpoint.npz"}


def test_a_country_is_saved_whole_or_not_at_all(country, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "older.dta").write_bytes(b"earlier")
    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(sb.SetupError, match="No space left"):
        country.save(tmp_path)
    assert contents(tmp_path) == {"older.dta": b"earlier"}
