"""Grouping short epochs to avoid Lightning's overhead, which is about a millisecond for each batch."""

import sys
import time
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import ModelSummary, ProgressBar, Timer

from tpc_lightning.base.pace import Pace
from tpc_lightning.training.gathering import is_ours
from tpc_lightning.training.internals import callbacks_of, profiler_of, swaps_loaders
from tpc_lightning.training.module import MemoryModule

from .checkpointing import Checkpointing
from .held_out_curve import HeldOutCurve

_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
# Ranks wait for the slowest after each group. Over a longer one, their speeds even out.
_SECONDS_BETWEEN_WAITS = 2.0


class EpochGroups(pl.Callback):
    """Learns up to half a second of epochs at a time, or two on several ranks. Other callbacks see only the last.

    Every epoch that is validated or saved, and a fit's first and last, go through Lightning as ever. The result does
    not depend on the grouping. It does nothing where a logger, a setting or code of the user's could notice.

    Those are a logger, a profiler, a callback or a `MemoryModule` subclass of yours, a loader other than a data
    module's own, and a trainer setting that limits or reloads the batches. Ctrl-C or SIGTERM takes effect up to half a
    second later.
    """

    def __init__(self) -> None:
        self._pace, self._count, self._started = Pace(), 1, 0.0
        self._periods = [1]

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._pace = Pace() if trainer.world_size == 1 else Pace(_SECONDS_BETWEEN_WAITS)
        self._periods = _periods_seen(trainer, module)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._count, self._started = self._pace.count, time.perf_counter()
        if trainer.world_size > 1:  # each rank has its own clock
            counts = torch.tensor(self._count, device=trainer.strategy.root_device)
            torch.distributed.all_reduce(counts, torch.distributed.ReduceOp.MIN)
            self._count = int(counts)
        self._count = min(self._count, self._epochs_to_next_stop(trainer, module))
        if self._count > 1:
            module.learn_epochs(self._count - 1)

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any) -> None:
        if trainer.is_last_batch and self._started:
            self._pace.record(self._count, time.perf_counter() - self._started)

    def _epochs_to_next_stop(self, trainer: pl.Trainer, module: Any) -> int:
        """Count the epochs from this one to the next that must go through Lightning, including both."""
        epoch, batches = trainer.current_epoch, int(min(trainer.num_training_batches, sys.maxsize))
        if trainer.should_stop:
            return 1
        stops = [period - epoch % period for period in self._periods]
        curves = (callback for callback in callbacks_of(trainer) if isinstance(callback, HeldOutCurve))
        stops += filter(None, (curve.epochs_to_next(epoch) for curve in curves))
        if trainer.max_epochs is not None and trainer.max_epochs >= 0:
            stops.append(trainer.max_epochs - epoch)
        if trainer.max_steps >= 0:
            stops.append(-((trainer.global_step - trainer.max_steps) // batches))
        return min(stops)


def _periods_seen(trainer: pl.Trainer, module: Any) -> list[int]:
    """Return the periods of the epochs that must go through Lightning: those whose number is a multiple of one."""
    callbacks, data = callbacks_of(trainer), getattr(trainer, "datamodule", None) or pl.LightningDataModule()
    harmless = all(is_ours(part) or isinstance(part, ModelSummary | ProgressBar | Timer) for part in callbacks)
    watched = trainer.loggers or profiler_of(trainer) or trainer.lr_scheduler_configs or not harmless
    plain_batches = (
        hasattr(trainer.train_dataloader, "sequences")  # a data module's own, which draw no random number
        and trainer.num_training_batches == len(trainer.train_dataloader)  # type: ignore[arg-type]
        and not swaps_loaders(trainer)
        and all(getattr(type(data), hook) is getattr(pl.LightningDataModule, hook) for hook in _BATCH_HOOKS)
    )
    by_epoch = trainer.check_val_every_n_epoch is not None and trainer.val_check_interval == 1
    may_end = type(module) is not MemoryModule or module.learner.one_shot or module.may_settle
    if watched or not plain_batches or not by_epoch or may_end:
        return [1]
    periods = [trainer.check_val_every_n_epoch if trainer.enable_validation else None]
    for saving in (callback for callback in callbacks if isinstance(callback, Checkpointing)):
        periods.append(1 if saving.every_seconds is not None and saving.every_seconds < 1 else saving.every_n_epochs)
    return [period or sys.maxsize for period in periods]
