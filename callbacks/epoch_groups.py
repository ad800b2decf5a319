"""Sparing short epochs Lightning's own cost, which is about a millisecond for each batch."""

import time
from collections.abc import Sequence
from typing import Any

import lightning.pytorch as pl
import torch

from tpc_lightning.base.pace import Pace


class EpochGroups(pl.Callback):
    """Learns up to half a second of epochs at a time, of which other callbacks and loggers see only the last.

    Every epoch that is validated, and a fit's first and last, go through Lightning as ever. The result does
    not depend on the grouping. If there is one batch, the loader must give the same one in each epoch.
    """

    def __init__(self, seen_every: Sequence[int] = ()) -> None:
        """
        Args:
            seen_every: Epochs whose number is a multiple of one of these go through Lightning too.
        """
        self.seen_every = list(seen_every)
        self._pace, self._count, self._started = Pace(), 1, 0.0

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._pace = Pace()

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
        """Counting this epoch, and the one that must be seen."""
        epoch, batches, validated = trainer.current_epoch, trainer.num_training_batches, trainer.check_val_every_n_epoch
        if validated is None or trainer.should_stop or module.learner.one_shot or not isinstance(batches, int):
            return 1
        stops = [period - epoch % period for period in [validated, *self.seen_every]]
        if trainer.max_epochs is not None and trainer.max_epochs >= 0:
            stops.append(trainer.max_epochs - epoch)
        if trainer.max_steps >= 0:
            stops.append(-((trainer.global_step - trainer.max_steps) // batches))
        return min(stops)
