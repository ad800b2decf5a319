"""Worker processes: each gets its own GPU or its share of the CPU threads, and all share one import."""

import multiprocessing
import os
import secrets
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.context import BaseContext
from pathlib import Path
from typing import Any

from tpc_lightning.base.console import show_notes_plainly
from tpc_lightning.base.errors import InputError
from tpc_lightning.base.signals import STOP_FILE_VARIABLE, accept_signals, signals_held_back, stop_signals
from tpc_lightning.base.streams import outlive_closed_output

# Under these, a one-device trial would pass for one rank of a larger job, or for part of another W&B run.
_LAUNCHER_VARIABLES = (
    "SLURM_NTASKS", "SLURM_PROCID", "RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "TORCHELASTIC_RUN_ID",
    "NODE_RANK", "GROUP_RANK", "SLURM_LOCALID", "SLURM_NODEID", "SLURM_NTASKS_PER_NODE", "JSM_NAMESPACE_RANK",
    "WANDB_RUN_ID", "WANDB_SWEEP_ID", "WANDB_SERVICE",
)  # fmt: skip


def leave_launcher() -> None:
    for name in _LAUNCHER_VARIABLES:
        os.environ.pop(name, None)


def worker_context(*modules: str) -> BaseContext:
    """Return a multiprocessing context. Where workers can be forked, start importing the modules in the background."""
    leave_launcher()
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver, resource_tracker

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(list(modules))
    # A scheduler signals every process. If these two died of it, the workers would seem dead while they still save.
    for helper in (resource_tracker, forkserver):
        with signals_held_back():
            helper.ensure_running()
    return context


def one_for_each_gpu() -> int:
    import torch

    return max(1, torch.cuda.device_count())


@contextmanager
def worker_pool(count: int, context: BaseContext) -> Iterator[ProcessPoolExecutor]:
    places = context.SimpleQueue()
    for index in range(count):
        places.put(worker_environment(index, count))
    pool = ProcessPoolExecutor(count, context, _take_place, (places,))
    try:
        yield pool
    except BrokenProcessPool as error:
        raise InputError("A worker was killed, perhaps for lack of memory; run again, with fewer --workers.") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _take_place(places: Any) -> None:
    settle_in(places.get())


def worker_environment(index: int, workers: int) -> dict[str, str]:
    """Return one worker's environment variables. Threads that outnumber the cores slow a small loop twentyfold."""
    import torch

    environment = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // workers))}
    if gpus := torch.cuda.device_count():
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        names = visible.split(",")[:gpus] if visible else list(map(str, range(gpus)))
        environment["CUDA_VISIBLE_DEVICES"] = names[index % gpus].strip()
    return environment


def settle_in(environment: dict[str, str]) -> None:
    """Set up a worker's environment, threads and signals. Call it first, before anything touches a GPU."""
    import torch

    os.environ.update(environment)
    torch.set_num_threads(int(environment["OMP_NUM_THREADS"]))
    accept_signals()
    outlive_closed_output()
    show_notes_plainly()


class StopFile:
    """A file that asks the processes with its `variable` to save and end. `terminate` would kill them on Windows."""

    def __init__(self, folder: Path) -> None:
        self._path = folder.absolute() / f".stop-{secrets.token_hex(4)}"
        self.variable = {STOP_FILE_VARIABLE: str(self._path)}

    def send(self) -> bool:
        """Create the stop file, and return False if it cannot be written."""
        with suppress(OSError):
            self._path.touch()
        return self._path.exists()

    def withdraw(self) -> None:
        self._path.unlink(missing_ok=True)


@contextmanager
def passing_on_signals(stop_workers: Callable[[], None]) -> Iterator[list[int]]:
    """Make stop signals in this block stop the workers, and not this process. Yields the list of signals received."""
    received: list[int] = []

    def pass_on(number: int, frame: Any) -> None:
        received.append(number)
        stop_workers()

    previous = {number: signal.signal(number, pass_on) for number in stop_signals()}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
