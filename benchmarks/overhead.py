"""What the framework adds: time an epoch, time to `--help`, and memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import av
import numpy as np

from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.memory.learner import LearningOptions
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.runs import run as runs
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import find_config, read_yaml

from .timing import median_seconds, verdict

_EPOCHS = 2000
# A child's peak counts its parent's size at the fork, so a small process stands between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        checks = [
            ("fit adds to an epoch", _tax(Path(folder)) * 1e3, 3, "ms"),
            ("--help answers in", median_seconds(lambda: subprocess.check_output(_command("--help")), 5), 1, "s"),
            ("the ucf101 run peaks at", _peak_bytes(Path(folder)) / 1e9, 1.5, "GB"),
        ]
    for name, value, limit, unit in checks:
        print(f"{name:<26}{value:6.2f} {unit:<3} limit {limit:<4}{verdict(value < limit)}")
    return all(value < limit for _, value, limit, _ in checks)


def _command(*args: str) -> list[str]:
    return [sys.executable, "-m", "tpc_lightning", *args]


def _tax(folder: Path) -> float:
    """A fit's seconds an epoch, between two validations, less those of the bare learning step."""
    settings = {
        "trainer.max_epochs": 2 * _EPOCHS,
        "trainer.check_val_every_n_epoch": _EPOCHS,
        "trainer.default_root_dir": str(folder),
        "trainer.accelerator": "cpu",
    }
    outcome = runs.run("fit", RunConfig(read_yaml(find_config("quickstart")), settings))
    first, second = np.genfromtxt(outcome.folder / "metrics.csv", delimiter=",", names=True)["seconds"]
    memory = TPC((1, 28, 28))
    learner, batch = (
        memory.make_learner(LearningOptions.checked("normalized", 1.0)),
        memory.as_batch(MNISTDataModule(None, length=16).stored),
    )
    return (second - first) / _EPOCHS - median_seconds(lambda: learner.step(batch, 1000), _EPOCHS)


def _peak_bytes(folder: Path) -> float:
    """On the data root in TPC_DATA, or else on a made-up clip of UCF101's size."""
    if not (root := os.environ.get("TPC_DATA")):
        root = str(folder)
        (folder / "UCF-101/CliffDiving").mkdir(parents=True)
        with av.open(str(folder / "UCF-101/CliffDiving/clip.avi"), "w") as container:
            stream = container.add_stream("mpeg4", 25, width=320, height=240)
            for pixels in np.random.default_rng(0).integers(0, 256, (12, 240, 320, 3), dtype=np.uint8):
                container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
            container.mux(stream.encode())
    fit = _command("fit", "--config=ucf101", f"--data.root={root}", f"--trainer.default_root_dir={folder}")
    return int(subprocess.check_output([sys.executable, "-c", _PEAK, *fit])) * (1 if sys.platform == "darwin" else 1024)
