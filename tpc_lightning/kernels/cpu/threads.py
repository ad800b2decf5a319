"""Plain threads for kernels. They sleep while they wait, so runs that share a machine do not slow each other unduly."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

# Waking a thread takes about as long as this many multiplications.
_WORTH_A_THREAD = 8_000_000


def threads_for(multiplications: float, pieces: int) -> int:
    """Return how many of torch's threads a piece of work can use."""
    return max(1, min(torch.get_num_threads(), pieces, int(multiplications / _WORTH_A_THREAD)))


def on_threads(work: Callable[[int], None], threads: int) -> None:
    """Call `work` with each thread's number. None of the calls outlives this one, even after Ctrl-C."""
    others = [_pool(os.getpid()).submit(work, number) for number in range(1, threads)]
    try:
        work(0)
    finally:
        if others:
            wait(others)
    for other in others:
        other.result()


def share_out(work: Callable[[int, int], None], pieces: int, threads: int) -> None:
    """Call `work` with each piece and the number of the thread that was free for it."""
    remaining = iter(range(pieces))

    def take_pieces(thread: int) -> None:
        try:
            for piece in remaining:
                work(piece, thread)
        finally:
            for _ in remaining:  # so that an interruption stops the other threads too
                pass

    on_threads(take_pieces, threads)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return a process's thread pool, which grows as it is used. A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(1024, "tpc-kernel")
