"""A shipped config's fit and test as one point of an experiment, with no files and no W&B run of its own."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from tpc_lightning.base.errors import InputError, without_cautions
from tpc_lightning.callbacks import FinalTest, GridCells, MapReport
from tpc_lightning.experiments.paper.experiment import Point
from tpc_lightning.runs.assembly import steering
from tpc_lightning.runs.config import RunConfig
from tpc_lightning.runs.config_files import read_yaml, shipped_configs
from tpc_lightning.runs.trainers import build_trainer, call_trainer
from tpc_lightning.training.internals import callbacks_of

CREDITS = {"tPC step": "step", "tPC traces": "traces", "BPTT": "bptt"}
_MAPS_KEPT = 4


def fit(config: str, changes: dict[str, Any], seed: int, **options: Any) -> Point:
    """Return the point that fits a shipped config, with `changes` in dotted keys as on the command line.

    The point holds the whole config, so that a changed one runs again.
    """
    return Point(run_fit, {"layers": [read_yaml(shipped_configs()[config]), changes], "seed": seed, **options})


def recording_file(root: str, name: str, source: str) -> Path:
    """Find a file in the folder of the data sets, or in its folder recordings. `source` says where to get it."""
    for path in filter(Path.is_file, [Path(root, name), Path(root, "recordings", name)]):
        return path
    raise InputError(f"{name} is missing from {root}; put it there, from {source}.")


def run_fit(layers: list[dict[str, Any]], seed: int, data: dict[str, Any] | None = None) -> dict[str, Any]:
    """Fit and test as `fit --test_after_fit true` does, and return the scores, model size and any best rate maps."""
    own = {"seed_everything": seed, "trainer.enable_progress_bar": False}
    with without_cautions(), TemporaryDirectory() as folder:
        made = RunConfig(*layers, own | ({"data.path": data["path"]} if data else {})).instantiate()
        trainer, grids = build_trainer(made.trainer.as_dict(), made.model, made.data), GridCells(folder)
        callbacks_of(trainer).extend(
            [*steering(Path(folder), made, False), grids, MapReport(folder), FinalTest(folder)]
        )
        call_trainer(trainer, "fit", made.model, made.data, None)
    walked = grids.latest.get("test")
    maps = {"maps": torch.from_numpy(walked.maps[walked.best_units(_MAPS_KEPT)])} if walked else {}
    return made.model.scores | maps | {"numbers": made.model.memory.numbers_stored}
