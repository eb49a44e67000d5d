"""Time sae-bridge beside each peer that is installed, and print the table of docs/speed.md.

python benchmarks/run.py [JOB ...]      a job is a file here, less `_speed.py`; by default, all
"""

import json
import os
import resource
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from harness import PeerMissingError, best_time

HERE = Path(__file__).resolve().parent
HEADER = (
    "Job",
    "Size",
    "Peer",
    "Ours",
    "Theirs",
    "Ratio",
    "At least / aim",
    "Peak memory",
    "At 10× the size: time (user time), memory",
)


def measure(module, index, scale):
    """In a process of its own: a workload's least time, the part of it in user code, and the peak memory."""
    call = list(import_module(module).workloads())[int(index)].prepare(int(scale))
    elapsed, user = [], []
    while len(elapsed) < 3 or sum(elapsed) < 3:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_utime
        elapsed.append(best_time(call, 1))
        user.append(resource.getrusage(resource.RUSAGE_SELF).ru_utime - before)
    # The kernel counts user time in ticks, which a short run can miss.
    print(json.dumps([min(elapsed), min(elapsed) * sum(user) / sum(elapsed), peak_megabytes()]))


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux, getrusage would also count the peak of the process that started this one.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def growth(module, index):
    def once(scale):
        command = [sys.executable, __file__, "--measure", module, str(index), str(scale)]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, stdout=subprocess.PIPE, env=one_thread, check=True)
        return json.loads(done.stdout.splitlines()[-1])

    (seconds, user, memory), (later, user_later, more) = once(1), once(10)
    longer = f"{later / seconds:.1f}× ({user_later / user:.1f}×)"
    return seconds, f"{memory:,.0f} MB", f"{longer}, {more:,.0f} MB"


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def rows(module):
    job = import_module(module)
    loads = {load.job: growth(module, index) for index, load in enumerate(job.workloads())}
    try:
        for found in job.compare():
            ratio = found.theirs / found.ours
            targets = " / ".join(
                f"{target:,.0f}×" + ("" if ratio >= target else " **missed**")
                for target in (found.at_least, found.aim)
                if target
            )
            shown = f"{ratio:,.{int(ratio < 20)}f}×"
            times = duration(found.ours), duration(found.theirs)
            yield (
                found.job,
                found.size,
                found.peer,
                *times,
                shown,
                targets,
                *loads.pop(found.job, (0, "", ""))[1:],
            )
    except PeerMissingError as missing:
        print(f"{module}: no ratio, as {missing} is not installed.", file=sys.stderr)
    for name, (seconds, *rest) in loads.items():
        yield name, "", "", duration(seconds), "", "", "", *rest


def main(jobs):
    modules = [f"{job}_speed" for job in jobs] or sorted(path.stem for path in HERE.glob("*_speed.py"))
    print(f"| {' | '.join(HEADER)} |\n{'|---' * len(HEADER)}|")
    for module in modules:
        for row in rows(module):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1:])
