"""What a second worker gains on a sweep, with one thread each. The time is the whole command's."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from .timing import seconds, verdict

_FLOOR = 1.6
_GRID = {
    "method": "grid",
    "parameters": {"model.lr": {"values": [3e-5, 5e-5, 1e-4, 2e-4]}, "seed_everything": {"values": [1, 2, 3]}},
    "command": [
        "fit",
        "--config",
        "mnist_two_layer",
        "--data.root=null",
        "--trainer.accelerator=cpu",
        "--config",
        "${args_json}",
    ],
}


def run() -> bool:
    times = []
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "grid.yaml")).write_text(json.dumps(_GRID))
        for workers in (1, 2):
            out = Path(folder, str(workers))
            command = [sys.executable, "-m", "tpc_lightning", "sweep", file, f"--workers={workers}", f"--out={out}"]
            times.append(
                seconds(
                    partial(
                        subprocess.run,
                        command,
                        env=os.environ | {"OMP_NUM_THREADS": "1"},
                        check=True,
                        capture_output=True,
                    )
                )
            )
            if (rows := (out / "results.csv").read_text().count(",finished,")) != 12:
                raise SystemExit(f"The grid has 12 points, but {rows} finished.")
    gain = times[0] / times[1]
    print(
        f"12 trials: {times[0]:.0f} s on one worker, {times[1]:.0f} s on two: {gain:.2f}x, floor {_FLOOR}x  "
        f"{verdict(gain >= _FLOOR)}"
    )
    return gain >= _FLOOR
