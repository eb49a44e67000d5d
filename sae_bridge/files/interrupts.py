"""Ending cleanly: a request to terminate acts as Ctrl-C, and neither cuts the clearing up short."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Closing the terminal sends SIGHUP. Windows has SIGBREAK in its place.
_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@contextmanager
def _handling(numbers: list[int], handler: Callable[..., Any]) -> Iterator[None]:
    """Only the main thread receives signals, or may say what they do."""
    before = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                before[number] = signal.getsignal(number)
                signal.signal(number, handler)
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


@contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM raises KeyboardInterrupt, unless the program handles or ignores it. Also a decorator."""
    fatal = [number for number in _TERMINATING if signal.getsignal(number) == signal.SIG_DFL]
    with _handling(fatal, signal.default_int_handler):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM wait until the block has ended, so it must be short."""
    arrived: list[int] = []
    numbers = [n for n in (signal.SIGINT, *_TERMINATING) if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    try:
        with _handling(numbers, lambda number, _: arrived.append(number)):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])


@contextmanager
def starting_workers() -> Iterator[None]:
    """Processes started in the block never see the Ctrl-C that a terminal sends to all. We stop them."""
    with uninterrupted():
        if sys.platform == "win32":
            yield
            return
        from multiprocessing import resource_tracker

        from joblib.externals.loky.backend import resource_tracker as loky_tracker

        # Each would otherwise start with the first worker, and unblock the signal.
        resource_tracker.ensure_running()
        loky_tracker.ensure_running()
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
