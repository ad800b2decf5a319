"""What a second rank gains, with one thread each on the CPU: on one CIFAR10 sequence under Adam, and on `text`."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any, NamedTuple

import lightning.pytorch as pl
import numpy as np
import torch

import tpc_lightning as tpc
from tpc_lightning.callbacks import EpochGroups
from tpc_lightning.core.ranks import Ranks
from tpc_lightning.datamodules import CIFAR10DataModule
from tpc_lightning.datamodules.batches import Batches
from tpc_lightning.datamodules.streams import Streams

from .depth import LENGTH, STREAMS, SYMBOLS, text_network
from .timing import verdict

_FITS, _ROUNDS = 2, 2
_STREAMS = 2 * STREAMS  # each of two ranks gets the config's batch


class Case(NamedTuple):
    """A fit with no validation. `make` gives its module and its loader, for a trainer and a number of updates."""

    work: str
    updates: int
    floor: float
    make: Callable[[pl.Trainer, int], tuple[tpc.MemoryModule, Any]]


def _pictures(trainer: pl.Trainer, updates: int) -> tuple[tpc.MemoryModule, Batches]:
    """On the data root in TPC_DATA, or else on made-up pictures. The time includes gathering the rows."""
    root, random = os.environ.get("TPC_DATA"), torch.Generator().manual_seed(0)
    frames = (
        CIFAR10DataModule(root, length=32, seed=1).stored if root else torch.rand(1, 32, 3, 32, 32, generator=random)
    )
    trainer.fit_loop.max_epochs = updates
    return tpc.MemoryModule(tpc.TPC((3, 32, 32)), "adam", 2e-5), Batches(frames, 1)


def _text(trainer: pl.Trainer, updates: int) -> tuple[tpc.MemoryModule, Streams]:
    codes = np.random.default_rng(0).integers(SYMBOLS, size=updates * _STREAMS * LENGTH)
    streams = Streams(codes, SYMBOLS, _STREAMS, LENGTH, ranks=Ranks(trainer.global_rank, trainer.world_size))
    return tpc.MemoryModule(text_network().cpu(), updates="sequence", weight_decay=0.1), streams


CASES = {
    "pictures": Case("100 epochs of 3,072 x 32", 100, 0.75, _pictures),
    "text": Case("20 batches of 64 streams of text", 20, 0.8, _text),
}


def run() -> bool:
    return all([compare(name) for name in CASES])  # noqa: C419  (each is to be printed)


def compare(name: str) -> bool:
    turns = [[_in_new_processes(name, *counts) for counts in ((1, 1), (2, 1), (1, 2))] for _ in range(_ROUNDS)]
    one, two, beside = (statistics.median(chain(*rounds)) for rounds in zip(*turns, strict=True))
    share, case = beside / 2 / two, CASES[name]
    print(
        f"A fit of {case.work}, with no validation: {one:.2f} s on one rank, {two:.2f} s on two: "
        f"{one / two:.2f}x\nTwo unconnected fits side by side gain {2 * one / beside:.2f}x, "
        f"of which two ranks reach {share:.0%}, floor {case.floor:.0%}  {verdict(share >= case.floor)}"
    )
    return share >= case.floor


def _in_new_processes(name: str, ranks: int, at_once: int) -> list[float]:
    """The seconds of each fit; of the slowest, where several run at once."""
    command, environment = [sys.executable, "-m", __name__, name, str(ranks)], os.environ | {"OMP_NUM_THREADS": "1"}

    def times(_: int) -> list[float]:
        printed = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
        return [float(word) for word in printed.splitlines()[-1].split()]

    with ThreadPoolExecutor(at_once) as pool:
        return [max(fits) for fits in zip(*pool.map(times, range(at_once)), strict=True)]


def _fit_seconds(case: Case, ranks: int, updates: int) -> float:
    trainer = pl.Trainer(
        accelerator="cpu", devices=ranks, strategy=tpc.LocalDDPStrategy() if ranks > 1 else "auto", max_epochs=1,
        use_distributed_sampler=False, callbacks=[EpochGroups()], barebones=True,
    )  # fmt: skip
    (module, loader), started = case.make(trainer, updates), time.perf_counter()
    trainer.fit(module, loader)
    return time.perf_counter() - started


if __name__ == "__main__":
    chosen = CASES[sys.argv[1]]
    _start_up, *times = (_fit_seconds(chosen, int(sys.argv[2]), count) for count in [2] + _FITS * [chosen.updates])
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(*times)
