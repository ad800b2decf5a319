"""Locks that the system frees when their process dies, however that happens.

On a file system with no such locks, the file itself is the lock, and outlives a killed process.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .errors import InputError, if_stale


@contextmanager
def exclusively(lock_file: Path, refusal: str) -> Iterator[None]:
    """Hold a lock for this block, or refuse if another process has it.

    On a file system without locks, the work goes on unguarded.
    """
    lock = FileLock(lock_file)
    with suppress(OSError, NotImplementedError):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"{refusal} {if_stale(lock_file)}") from None
    try:
        yield
    finally:
        lock.release()
