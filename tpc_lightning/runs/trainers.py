"""Building and calling the Trainer, with the strategy that local learning needs."""

import os
import signal
import traceback
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from tpc_lightning.base.errors import InputError, check_count
from tpc_lightning.callbacks import Interrupted
from tpc_lightning.training.devices import why_float64
from tpc_lightning.training.internals import stop_requeuing
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.strategy import LocalDDPStrategy

from .launch import cluster_plugins


def build_trainer(settings: dict[str, Any], module: MemoryModule | None = None, data: Any = None) -> pl.Trainer:
    """Build the Trainer without Lightning's progress bar and default checkpoints, which our callbacks replace.

    Where the module or the data needs float64, which a Mac's GPU lacks, the automatic choice is the CPU.
    """
    given = settings.get("callbacks") or []
    callbacks = list(given) if isinstance(given, list) else [given]
    settings = settings | {
        "callbacks": callbacks,
        "enable_progress_bar": False,
        "enable_checkpointing": any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
    }
    if settings["logger"] is False and any(isinstance(callback, LearningRateMonitor) for callback in callbacks):
        settings["logger"] = DummyLogger()  # it insists on one, though its rate reaches our metrics without
    for name in ("max_epochs", "max_steps", "check_val_every_n_epoch"):
        if settings[name] not in (None, -1):
            check_count(f"trainer.{name}", settings[name])
    on_a_mac = settings["accelerator"] == "auto" and MPSAccelerator.is_available()
    if on_a_mac and module and why_float64(settings["precision"], module.memory, data):
        settings["accelerator"] = "cpu"
    if "LOCAL_WORLD_SIZE" in os.environ and "TORCHELASTIC_RUN_ID" in os.environ:
        # torchrun has started the processes already, so its numbers hold, whatever a saved config says.
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        devices = settings["devices"] if isinstance(settings["devices"], list) else local
        settings |= {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // local}
    given = settings.get("plugins") or []
    plugins = list(given) if isinstance(given, list) else [given]
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        settings["plugins"] = [*plugins, *cluster_plugins()]
    try:
        if settings["strategy"] == "ddp" or (settings["strategy"] == "auto" and _several_processes(settings)):
            settings["strategy"] = LocalDDPStrategy()
        return pl.Trainer(**settings)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise _refusal(error) from error


def _several_processes(settings: dict[str, Any]) -> bool:
    if settings["num_nodes"] > 1 or settings["devices"] == 1:
        return bool(settings["num_nodes"] > 1)
    hardware = {name: settings[name] for name in ("accelerator", "devices", "plugins")}
    return pl.Trainer(**hardware, barebones=True).num_devices > 1


def call_trainer(trainer: pl.Trainer, command: str, module: MemoryModule, data: Any, path: str | None) -> None:
    stop_requeuing(trainer)
    if command == "fit" and path:
        trainer.ckpt_path = path
    options: dict[str, Any] = {
        "fit": {"weights_only": True},
        "predict": {"return_predictions": False},
    }
    try:
        getattr(trainer, command)(module, datamodule=data, **options.get(command, {"verbose": False}))
    except Interrupted as stop:
        if stop.is_agreed:  # or Lightning would kill rank 0, still closing its files, when another rank exits
            trainer.strategy.barrier()
        elif trainer.is_global_zero and trainer.strategy.launcher:
            trainer.strategy.launcher.kill(signal.SIGTERM)
        stop.message = stop.message if trainer.is_global_zero else ""
        raise
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        # Lightning checks some of its settings only now. An error from any other code keeps its traceback.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("lightning."):
            raise
        raise _refusal(error) from error


def _refusal(error: Exception) -> InputError:
    return InputError(f"The trainer's settings do not work: {' '.join(str(error).split())}")
