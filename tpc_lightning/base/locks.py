"""Locks that the system frees when their process dies, however that happens.

On a file system with no such locks, the file itself is the lock, and outlives a killed process.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .errors import InputError


class LockTimeout(InputError):
    """Another process has held a lock for longer than any work under it takes."""


class TimedLock:
    """A lock that is waited for only so long. A process may take it again while it holds it."""

    def __init__(self, file: Path, seconds: float = 120.0) -> None:
        self.file, self._seconds, self._lock = file, seconds, FileLock(file)

    def acquire(self) -> bool:
        try:
            self._lock.acquire(self._seconds)
        except Timeout:
            waited = f"Another process has held a lock for over {self._seconds:g} s."
            raise LockTimeout(f"{waited} {_if_stale(self.file)}") from None
        return True

    def release(self) -> None:
        self._lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()


@contextmanager
def exclusively(lock_file: Path, refusal: str) -> Iterator[None]:
    """Refuse if another process is in this block. On a file system without locks, the work goes on unguarded."""
    lock = FileLock(lock_file)
    with suppress(OSError, NotImplementedError):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"{refusal} {_if_stale(lock_file)}") from None
    try:
        yield
    finally:
        lock.release()


def _if_stale(lock_file: Path) -> str:
    return f"If that process has been killed, delete {lock_file}."
