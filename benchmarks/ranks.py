"""What a second rank gains on one CIFAR10 sequence under Adam, with one thread each on the CPU."""

import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import lightning.pytorch as pl
import torch

import tpc_lightning as tpc
from tpc_lightning.callbacks import EpochGroups
from tpc_lightning.datamodules import CIFAR10DataModule
from tpc_lightning.datamodules.batches import Batches

from .timing import verdict

_FLOOR, _EPOCHS, _FITS, _ROUNDS = 0.75, 100, 2, 2


def run() -> bool:
    turns = [[_in_new_processes(1), _in_new_processes(2), _in_new_processes(1, at_once=2)] for _ in range(_ROUNDS)]
    one, two, beside = (statistics.median(chain(*rounds)) for rounds in zip(*turns, strict=True))
    share = beside / 2 / two
    print(
        f"A fit of {_EPOCHS} epochs of 3,072 x 32, with no validation: {one:.2f} s on one rank, {two:.2f} s on two: "
        f"{one / two:.2f}x\nTwo unconnected fits side by side gain {2 * one / beside:.2f}x, "
        f"of which two ranks reach {share:.0%}, floor {_FLOOR:.0%}  {verdict(share >= _FLOOR)}"
    )
    return share >= _FLOOR


def _in_new_processes(ranks: int, at_once: int = 1) -> list[float]:
    """The seconds of each fit; of the slowest, where several run at once."""
    command, environment = [sys.executable, "-m", __name__, str(ranks)], os.environ | {"OMP_NUM_THREADS": "1"}

    def times(_: int) -> list[float]:
        printed = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
        return [float(word) for word in printed.splitlines()[-1].split()]

    with ThreadPoolExecutor(at_once) as pool:
        return [max(fits) for fits in zip(*pool.map(times, range(at_once)), strict=True)]


def _fit_seconds(ranks: int, epochs: int) -> float:
    """On the data root in TPC_DATA, or else on made-up pictures. The time includes gathering the rows."""
    root, random = os.environ.get("TPC_DATA"), torch.Generator().manual_seed(0)
    frames = (
        CIFAR10DataModule(root, length=32, seed=1).stored if root else torch.rand(1, 32, 3, 32, 32, generator=random)
    )
    trainer = pl.Trainer(
        accelerator="cpu", devices=ranks, strategy=tpc.LocalDDPStrategy() if ranks > 1 else "auto", max_epochs=epochs,
        use_distributed_sampler=False, callbacks=[EpochGroups()], barebones=True,
    )  # fmt: skip
    module, started = tpc.MemoryModule(tpc.TPC((3, 32, 32)), "adam", 2e-5), time.perf_counter()
    trainer.fit(module, Batches(frames, 1))
    return time.perf_counter() - started


if __name__ == "__main__":
    _start_up, *times = (_fit_seconds(int(sys.argv[1]), epochs) for epochs in [1] + _FITS * [_EPOCHS])
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(*times)
