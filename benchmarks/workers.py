"""What a second worker gains on a sweep, with one thread each. The time is the whole command's."""

import json
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .commands import command
from .timing import seconds, verdict

_FLOOR, _RATES, _SEEDS = 0.85, [3e-5, 5e-5, 1e-4, 2e-4], [1, 2, 3]
_FIT = ["fit", "--config", "mnist_two_layer", "--data.root=null", "--trainer.accelerator=cpu"]


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        one, two = (seconds(lambda n=n: _sweep(Path(folder, str(n)), _RATES, n)) for n in (1, 2))
        halves = [Path(folder, "low"), Path(folder, "high")], [_RATES[:2], _RATES[2:]]
        apart = seconds(lambda: list(pool.map(_sweep, *halves)))
    share = apart / two
    print(
        f"12 trials: {one:.0f} s on one worker, {two:.0f} s on two: {one / two:.2f}x\n"
        f"Two unconnected sweeps of 6 gain {one / apart:.2f}x, of which two workers reach {share:.0%}, "
        f"floor {_FLOOR:.0%}  {verdict(share >= _FLOOR)}"
    )
    return share >= _FLOOR


def _sweep(out: Path, rates: list[float], workers: int = 1) -> None:
    parameters = {"model.lr": {"values": rates}, "seed_everything": {"values": _SEEDS}}
    grid = {"method": "grid", "parameters": parameters, "command": [*_FIT, "--config", "${args_json}"]}
    (file := out.with_suffix(".yaml")).write_text(json.dumps(grid))
    words = command("sweep", file, f"--workers={workers}", f"--out={out}")
    subprocess.run(words, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True)
    if (rows := (out / "results.csv").read_text().count(",finished,")) != len(rates) * len(_SEEDS):
        raise SystemExit(f"The grid has {len(rates) * len(_SEEDS)} points, but {rows} finished.")
