"""The program that holds R. It is run by path, in a process of its own, and imports nothing of ours.

Arguments: embedded.R, the scratch folder, then a folder and a script for each check.
"""

import os
import shutil
import signal
import sys
import threading
from pathlib import Path


def _end_with_parent(pipe: int, scratch: str) -> None:
    """The pipe closes when the parent ends, even if it is killed outright."""
    os.read(pipe, 1)
    shutil.rmtree(scratch, ignore_errors=True)  # it holds the survey's records
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def main(driver: str, scratch: str, *jobs: str) -> None:
    """Run each check in one embedded R."""
    threading.Thread(target=_end_with_parent, args=(os.dup(0), scratch), daemon=True).start()
    # R asks what to do after a crash, and must not wait for an answer.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    from rpy2 import rinterface
    from rpy2.rinterface_lib import embedded

    embedded.set_initoptions(("rpy2", "--quiet", "--no-save", "--no-restore"))  # type: ignore[arg-type]
    rinterface.initr()
    base = rinterface.baseenv
    home = base["new.env"]()
    base["sys.source"](driver, envir=home)
    Path(scratch, "started").touch()
    for folder, script in zip(jobs[::2], jobs[1::2], strict=True):
        home["run_check"](folder, script)


if __name__ == "__main__":
    main(*sys.argv[1:])
