"""The ways in which a process is asked to stop."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A closed terminal, the warnings that schedulers send before a time limit, and Ctrl-Break on Windows.
_FURTHER = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")
_ALWAYS = (signal.SIGINT, signal.SIGTERM)
STOP_FILE_VARIABLE = "TPC_STOP_FILE"
_deferred: list[int] = []


def stop_signals() -> list[int]:
    """List SIGINT, SIGTERM, and the further signals that would end the process now. Under `nohup`, SIGHUP would not."""
    return [*_ALWAYS, *(number for number in _further() if signal.getsignal(number) in (signal.SIG_DFL, defer))]


@contextmanager
def deferring_stop_signals() -> Iterator[None]:
    """Record stop signals in this block for `deferred_signal`, in place of ending the process. Ctrl-C still acts."""
    numbers = set(stop_signals()) - {signal.SIGINT} if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, defer) for number in numbers}
    _deferred.append(0)
    try:
        yield
    finally:
        _deferred.pop()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def defer(number: int, frame: object = None) -> None:
    if _deferred:
        _deferred[-1] = number


def deferred_signal() -> int:
    """Return the number of the stop signal that was deferred, or 0."""
    return _deferred[-1] if _deferred else 0


@contextmanager
def signals_held_back() -> Iterator[None]:
    """Block stop signals, so that a process started in this block gets none until it calls `accept_signals`."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [*_ALWAYS, *_further()])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def accept_signals() -> None:
    """Unblock stop signals. A sweep's stop file counts as SIGTERM, which Windows cannot send without killing."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [*_ALWAYS, *_further()])
    if STOP_FILE_VARIABLE in os.environ:
        threading.Thread(target=_await_stop_file, daemon=True).start()


def is_asked_to_stop() -> bool:
    return os.path.lexists(os.environ.get(STOP_FILE_VARIABLE, ""))


def _await_stop_file() -> None:
    while not is_asked_to_stop():
        time.sleep(0.1)
    signal.raise_signal(signal.SIGTERM)


def _further() -> list[int]:
    return [getattr(signal, name) for name in _FURTHER if hasattr(signal, name)]
