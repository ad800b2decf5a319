"""What a second rank gains on one CIFAR10 sequence under Adam, with one thread each on the CPU."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .timing import verdict

_FLOOR, _EPOCHS, _ROUNDS = 1.7, 50, 2


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        if root := os.environ.get("TPC_DATA"):
            data = ["--config=cifar10", f"--data.root={root}"]
        else:
            np.save(clip := Path(folder, "clip.npy"), np.random.default_rng(0).random((32, 3, 32, 32), np.float32))
            data = ["--config=files", f"--data.path={clip}"]
        turns = [
            [_stretches(Path(folder, f"{turn}-{ranks}"), data, ranks) for ranks in (1, 2)] for turn in range(_ROUNDS)
        ]
    one, two = (statistics.median(np.concatenate(times)) for times in zip(*turns, strict=True))
    print(
        f"{_EPOCHS} epochs of 3,072 x 32 and a validation: {one:.2f} s on one rank, {two:.2f} s on two: "
        f"{one / two:.2f}x, floor {_FLOOR}x  {verdict(one / two >= _FLOOR)}"
    )
    return one / two >= _FLOOR


def _stretches(folder: Path, data: list[str], ranks: int) -> np.ndarray:
    """The seconds from each validation to the next, which leaves out start-up."""
    fit = [sys.executable, "-m", "tpc_lightning", "fit", *data, "--model.rule=adam", "--model.lr=2e-5"]
    fit += [f"--trainer.max_epochs={4 * _EPOCHS}", f"--trainer.check_val_every_n_epoch={_EPOCHS}"]
    fit += ["--trainer.accelerator=cpu", f"--trainer.devices={ranks}", f"--trainer.default_root_dir={folder}"]
    subprocess.run(fit, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True)
    [table] = folder.glob("*/metrics.csv")
    return np.diff(np.genfromtxt(table, delimiter=",", names=True)["seconds"])
