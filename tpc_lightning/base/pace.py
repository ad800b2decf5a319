"""Cutting long work into calls that are long enough to be efficient, and short enough to be interrupted."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS = 0.5
_MOST = 4096


class Pace:
    """`count` is how many units of work fit into the next call, judged by the last."""

    def __init__(self) -> None:
        self.count = 1

    @contextmanager
    def timing(self, count: int) -> Iterator[None]:
        started = time.perf_counter()
        yield
        each = max(time.perf_counter() - started, 1e-9) / max(count, 1)
        self.count = max(1, min(int(_SECONDS / each), _MOST))
