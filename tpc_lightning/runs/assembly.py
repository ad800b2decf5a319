"""The callbacks of a run, in the order that they need."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from jsonargparse import Namespace

from tpc_lightning import callbacks
from tpc_lightning.callbacks.seeded_epochs import SeededEpochs
from tpc_lightning.datamodules import ClipsDataModule, SequenceDataModule, TextDataModule
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.progress import Best

from .saved import SavedRun


def steering(folder: Path, made: Namespace, new_data: bool) -> list[pl.Callback]:
    """Return the callbacks that decide when to validate, to save and to stop.

    Their order matters: a checkpoint holds what the callbacks before the saving one have noted.
    """
    saving = [] if made.trainer.enable_checkpointing is False else [_checkpointing(folder, made, new_data)]
    stopping = _stopping(made, new_data)
    return [
        *([] if isinstance(made.data, SequenceDataModule) else [SeededEpochs(made.seed_everything)]),
        callbacks.EpochGroups(),
        callbacks.HeldOutCurve(),
        callbacks.FinalValidation(),
        *([] if made.trainer.enable_progress_bar is False else [callbacks.Progress()]),
        *([*saving, *stopping] if made.monitor else [*stopping, *saving]),
    ]


def has_stopped(made: Namespace, saved: SavedRun, new_data: bool) -> bool:
    """Tell whether the run in a checkpoint has used up the patience of these settings."""
    for stopping in _stopping(made, new_data):
        if isinstance(stopping, callbacks.StopAtPlateau):
            return stopping.has_stopped(saved.contents)
        best = Best.from_checkpoint(saved.contents)
        return _checkpointing(None, made, new_data).counts_on(best, made.model) and stopping.has_run_out(best)
    return False


def sheets(folder: Path, ends_in_test: bool) -> list[callbacks.RecallImages]:
    """Return the callbacks that draw recall pictures, one for each set. The first draws the command's own set."""
    return [callbacks.RecallImages(folder, split=split) for split in _splits(ends_in_test)]


def writers(folder: Path, data: Any, record: dict[str, Any], ends_in_test: bool) -> list[pl.Callback]:
    return [
        callbacks.Forecast(folder),
        callbacks.CoSmoothing(),
        callbacks.GridCells(folder),
        callbacks.MapReport(folder),
        callbacks.TextReport(folder),
        callbacks.VideoReport(folder),
        *[callbacks.LiveMetrics(folder)] * isinstance(data, ClipsDataModule | TextDataModule),
        callbacks.LearnedImages(folder),
        *(callbacks.RecallError(folder, split=split) for split in _splits(ends_in_test)),
        callbacks.RecallWriter(folder),
        callbacks.RunFolder(folder, record),
    ]


def tracking(
    folder: Path, made: Namespace, record: dict[str, Any], saved: SavedRun | None, goes_on: bool, announce: bool
) -> callbacks.WandbRun:
    """Return the callback that logs to W&B.

    A run that `goes_on` stays the W&B run that it was. Any other from a checkpoint goes to that one's project.
    """
    earlier = saved.contents if saved else {}
    place = earlier.get("wandb", {})
    if not goes_on:
        place = {key: os.environ.get(f"WANDB_{key.upper()}") or place.get(key) for key in ("project", "entity")}
    tracked, run_id = (
        record | _flat_columns(record, made.model, made.data),
        earlier.get("wandb_id") if goes_on else None,
    )
    return callbacks.WandbRun(folder, made.wandb.falling_back_on(place), tracked, run_id, announce=announce)


def dataset_name(data: pl.LightningDataModule) -> str:
    return type(data).__name__.removesuffix("DataModule")


def _splits(ends_in_test: bool) -> list[str | None]:
    return [None, "heldout", *["test"] * ends_in_test]


def _checkpointing(folder: Path | None, made: Namespace, new_data: bool) -> callbacks.Checkpointing:
    monitoring = {"monitor": made.monitor, "mode": made.monitor_mode}
    return callbacks.Checkpointing(folder, **asdict(made.checkpoint), new_data=new_data, **monitoring)


def _stopping(made: Namespace, new_data: bool) -> list[callbacks.StopAtPlateau | callbacks.StopAfterBest]:
    if (patience := made.stopping.patience) is None:
        return []
    return [callbacks.StopAfterBest(patience) if made.monitor else callbacks.StopAtPlateau(patience, new_data=new_data)]


def _flat_columns(record: dict[str, Any], module: MemoryModule, data: pl.LightningDataModule) -> dict[str, Any]:
    """Return the flat config keys that a W&B dashboard groups runs by."""
    rule, learner = record["model"].get("rule"), module.learner
    return {
        "memory": type(module.memory).__name__,
        "rule": (rule.get("class_path", str(rule)) if isinstance(rule, dict) else rule)
        if learner.follows_rule
        else None,
        "lr": None if learner.one_shot else learner.lr,
        "hidden": "x".join(map(str, module.memory.hidden_widths)) or "none",
        "dataset": dataset_name(data),
        "length": max(map(len, data.stored)) if isinstance(data, SequenceDataModule) else None,
        "seed": record["seed_everything"],
    }
