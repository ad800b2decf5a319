"""Cutting long work into calls that are long enough to be efficient, and short enough to be interrupted."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS = 0.5
_MOST = 4096
_RAISE = signal.default_int_handler


class Pace:
    """An estimate, in `count`, of how many units of work fit into the next call, judged by the last."""

    def __init__(self, seconds: float = _SECONDS) -> None:
        self.count, self._seconds = 1, seconds

    @contextmanager
    def timing(self, count: int) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.record(count, time.perf_counter() - started)

    def record(self, count: int, seconds: float) -> None:
        self.count = max(1, min(int(self._seconds * count / max(seconds, 1e-9)), _MOST))


@contextmanager
def finishing_before_ctrl_c() -> Iterator[None]:
    """Delay Ctrl-C until the end of this block. A second one does not wait."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not _RAISE:
        yield
        return

    def wait(number: int, frame: object) -> None:
        signal.signal(signal.SIGINT, _RAISE)

    signal.signal(signal.SIGINT, wait)
    try:
        yield
    finally:
        interrupted = signal.signal(signal.SIGINT, _RAISE) is not wait
    if interrupted:
        raise KeyboardInterrupt
