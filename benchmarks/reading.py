"""How long a large table takes to read, and how a fit's time grows with the number of its files."""

import statistics
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import tpc_lightning as tpc
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import SHIPPED, read_yaml
from tpc_lightning.runs.run import run as run_config

from .timing import verdict

_ROWS, _COLUMNS, _MOST_SECONDS = 1_000_000, 8, 5.0
_CLIPS, _MOST_GROWTH = 1000, 12


def run() -> bool:
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=tpc.TPCWarning):
        return all([_table(Path(folder)), _clips(Path(folder))])


def _table(folder: Path) -> bool:
    values, names = np.random.default_rng(0).normal(size=(_ROWS, _COLUMNS)), ",".join("abcdefgh")
    np.savetxt(path := folder / "long.csv", values, "%.17g", ",", header=names, comments="")
    times = []
    for _ in range(3):
        started = time.perf_counter()
        read = tpc.read_sequence(path)
        times.append(time.perf_counter() - started)
    passed = (took := statistics.median(times)) < _MOST_SECONDS and np.array_equal(read, values)
    print(
        f"A table of {_ROWS:,} x {_COLUMNS}, with 17 digits: {took:.1f} s, at most {_MOST_SECONDS:g}  {verdict(passed)}"
    )
    return passed


def _clips(folder: Path) -> bool:
    _warm_up, few, many = (_fit_seconds(folder / str(count), count) for count in (10, _CLIPS, 10 * _CLIPS))
    passed = many / few <= _MOST_GROWTH
    print(
        f"A fit of {_CLIPS:,} clips: {few:.1f} s, and of ten times as many: {many:.1f} s: "
        f"{many / few:.1f}x, at most {_MOST_GROWTH}x  {verdict(passed)}"
    )
    return passed


def _fit_seconds(folder: Path, count: int) -> float:
    """Of `files`, without Python's start, on clips of 4 to 6 frames of 8 x 8."""
    random = np.random.default_rng(0)
    (folder / "clips").mkdir(parents=True)
    for number in range(count):
        np.save(folder / "clips" / f"{number}.npy", random.integers(0, 256, (4 + number % 3, 8, 8), np.uint8))
    settings = {
        "data.path": str(folder / "clips"),
        "trainer.default_root_dir": str(folder),
        "trainer.enable_progress_bar": False,
        "choose_memory": False,  # one that holds this much noise takes longer than the files do
    }
    config, started = RunConfig(read_yaml(SHIPPED / "files.yaml"), settings), time.perf_counter()
    run_config("fit", config)
    return time.perf_counter() - started
