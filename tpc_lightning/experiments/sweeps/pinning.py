"""A sweep keeps the shipped configs as they were when it began, so that a later release cannot change its trials."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import yaml

from tpc_lightning.base.files import make_folder, write_text
from tpc_lightning.runs.config_files import PINNED_FOLDER, PINNED_VARIABLE, SHIPPED, read_yaml

# Sweeps of the formats 1 and 2 kept no copies, so theirs are made from today's. They get another folder, since their
# settings did not give way to the user's.
_EARLIER_FOLDER = ".earlier-configs"
_ADDED_SINCE = ("converge", "differences", "choose_memory")
_EARLIER: dict[str, dict[str, dict[str, Any]]] = {
    "moving_mnist": {"data.init_args": {"batch_size": 40}},
    "symbols": {
        "model": {"cue_frames": 4, "warmup": "${model.cue_frames}"},
        "model.memory.init_args": {"feedback_scale": 0.05},
    },
    "series": {"model": {"lr": 0.25, "ridge": 0.0, "weight_decay": 0.0}},
    "series_lateral": {"model": {"ridge": 1e-4, "weight_decay": 0.0}},
    "series_traces": {"model": {"ridge": 0.0, "weight_decay": 0}},
    "sweeps/contest": {
        "parameters.model": {
            "values": [
                *({"credit": credit} for credit in ("step", "traces", "bptt")),
                {"memory": "RNN", "lr": 0.02},
                {"memory": {"class_path": "EchoState", "init_args": {"gain": 0.98, "input_scale": 0.01}}, "lr": 3},
            ]
        }
    },
}
_SIGNS = ("journal.log", "sweep.json", "wandb_sweep.json", "trial-????/")


def has_sweep(folder: Path) -> bool:
    return any(any(folder.glob(sign)) for sign in _SIGNS)


@contextmanager
def with_own_configs(folder: Path) -> Iterator[None]:
    """Within this block, and in the processes that it starts, a shipped name means the sweep's copy if it has one."""
    if has_sweep(folder) and not any((folder / name).is_dir() for name in (PINNED_FOLDER, _EARLIER_FOLDER)):
        _write_earlier_configs(folder / _EARLIER_FOLDER)
    own = _EARLIER_FOLDER if (folder / _EARLIER_FOLDER).is_dir() else PINNED_FOLDER
    os.environ[PINNED_VARIABLE] = str(folder.absolute() / own)
    try:
        yield
    finally:
        del os.environ[PINNED_VARIABLE]


def pin_configs(folder: Path) -> None:
    """Give a new sweep its copies."""
    if not has_sweep(folder):
        for file in SHIPPED.glob("*.yaml"):
            write_text(make_folder(folder / PINNED_FOLDER) / file.name, file.read_text("utf-8"))


def _write_earlier_configs(target: Path) -> None:
    for file in [*SHIPPED.glob("*.yaml"), SHIPPED / "sweeps" / "contest.yaml"]:
        config, name = read_yaml(file), file.relative_to(SHIPPED)
        for section in config, config.get("model", {}):
            for key in _ADDED_SINCE:
                section.pop(key, None)
        if config.get("data", {}).get("class_path") in ("FilesDataModule", "SeriesDataModule", "SymbolsDataModule"):
            config["data"]["init_args"].update(as_stored=True, time_axis=0, gaps=False)
        for path, values in _EARLIER.get(name.with_suffix("").as_posix(), {}).items():
            reduce(getitem, path.split("."), config).update(values)
        write_text(target / name, yaml.safe_dump(config, sort_keys=False))
