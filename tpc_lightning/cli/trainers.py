"""Building the Trainer from its config, with the strategy that local learning needs."""

import logging
import os
import warnings
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..memory.errors import InputError, check_count
from ..strategy import LocalDDPStrategy


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*LeafSpec.*")  # Lightning's own use of torch


def build_trainer(settings: dict[str, Any]) -> pl.Trainer:
    """Our callbacks take the place of Lightning's progress bar and of its default checkpoints."""
    given = settings.get("callbacks") or []
    callbacks = list(given) if isinstance(given, list) else [given]
    settings = settings | {
        "callbacks": callbacks,
        "enable_progress_bar": False,
        "enable_checkpointing": any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
    }
    for name in ("max_epochs", "max_steps", "check_val_every_n_epoch"):
        if settings[name] not in (None, -1):
            check_count(f"trainer.{name}", settings[name])
    if "LOCAL_WORLD_SIZE" in os.environ and "TORCHELASTIC_RUN_ID" in os.environ:
        # torchrun has started the processes already, so its numbers hold, whatever a saved config says.
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        devices = settings["devices"] if isinstance(settings["devices"], list) else local
        settings |= {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // local}
    try:
        if settings["strategy"] == "ddp" or (settings["strategy"] == "auto" and _several_processes(settings)):
            settings["strategy"] = LocalDDPStrategy()
        return pl.Trainer(**settings)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"The trainer's settings do not work: {' '.join(str(error).split())}") from error


def _several_processes(settings: dict[str, Any]) -> bool:
    if settings["num_nodes"] > 1 or settings["devices"] == 1:
        return bool(settings["num_nodes"] > 1)
    hardware = {name: settings[name] for name in ("accelerator", "devices")}
    return pl.Trainer(**hardware, barebones=True).num_devices > 1
