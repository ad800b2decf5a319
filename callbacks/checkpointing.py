"""Saving `last.ckpt` by epoch, by clock, at the end, and when the process is told to stop."""

import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from tpc_lightning.base.errors import check_count, check_number
from tpc_lightning.base.files import AnyPath, freeze, replacing
from tpc_lightning.base.signals import defer, deferred_signal, stop_signals
from tpc_lightning.results import checkpoints
from tpc_lightning.training import internals

from .base import RunCallback

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
BEST_CHECKPOINT = Path("checkpoints", "best.ckpt")


class Interrupted(SystemExit):
    """A signal stopped the fit at an epoch's end, after a checkpoint was saved."""

    def __init__(self, number: int, path: Path, epoch: int) -> None:
        super().__init__(128 + number)
        self.number = number
        self.message = f"Stopped after epoch {epoch}. To go on: python -m tpc_lightning fit --ckpt_path {path}"


class _AtomicIO(TorchCheckpointIO):
    """Lightning's own writer goes through the temp folder, from where a move is not atomic."""

    def save_checkpoint(self, contents: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoints.write(contents, path)


class Checkpointing(RunCallback):
    """Saves only between epochs, from where a resumed fit repeats no update and misses none."""

    def __init__(
        self,
        folder: AnyPath | None = None,
        every_n_epochs: int | None = None,
        every_seconds: float | None = 60.0,
        *,
        best: bool = False,
        new_data: bool = False,
    ) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            every_n_epochs: Save after every this many epochs.
            every_seconds: Save at the first epoch's end that is this long after the last save.
            best: Also keep the checkpoint with the lowest offline error, as `best.ckpt`.
            new_data: Whether a resumed run's data has changed, so that its earlier errors no longer count.
        """
        super().__init__(folder)
        self.every_n_epochs = None if every_n_epochs is None else check_count("every_n_epochs", every_n_epochs)
        self.every_seconds = None if every_seconds is None else check_number("every_seconds", every_seconds, zero=True)
        self.best, self._lowest, self._improved = best, math.inf, False
        self.new_data, self._signal, self._saved_at = new_data, 0, 0.0

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        trainer.strategy.checkpoint_io = _AtomicIO()
        self._lowest, self._improved = math.inf, False

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        if trainer.strategy.broadcast(self.best and (self.folder(trainer) / BEST_CHECKPOINT).is_file()):
            self._lowest = math.inf if self.new_data else contents.get("lowest_error", math.inf)

    def on_recalls_end(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if self.best and trainer.state.fn == "fit" and module.score("val/mse_offline") < self._lowest:
            self._lowest, self._improved = module.score("val/mse_offline"), True

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._signal, self._saved_at = deferred_signal(), time.monotonic()
        if trainer.is_global_zero:
            for leftover in (self.folder(trainer) / LAST_CHECKPOINT.parent).glob(".*.ckpt.*.partial"):
                leftover.unlink()
        # These replace Lightning's handlers, and it restores the user's when the fit ends.
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals():
                signal.signal(number, self._note_signal)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        late = self.every_seconds is not None and time.monotonic() - self._saved_at >= self.every_seconds
        number = self._signal
        if trainer.world_size > 1:  # a signal, and the clock, reach each rank at another moment
            flags = torch.tensor([number, late], device=trainer.strategy.root_device)
            torch.distributed.all_reduce(flags, torch.distributed.ReduceOp.MAX)
            number, late = flags.tolist()
        due = self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if number or late or due or self._improved:
            self._save(trainer)
        if number:
            raise Interrupted(number, self.folder(trainer) / LAST_CHECKPOINT, trainer.current_epoch + 1)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._save(trainer)

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        if self.best:
            contents["lowest_error"] = self._lowest
        if internals.holds_a_run(contents):
            contents["batches_done"] = internals.rewind_to_epoch_start(trainer, contents)  # the module skips these

    def _save(self, trainer: pl.Trainer) -> None:
        trainer.save_checkpoint(self.folder(trainer) / LAST_CHECKPOINT, weights_only=False)
        if self._improved and trainer.is_global_zero:
            with replacing(self.folder(trainer) / BEST_CHECKPOINT) as partial:
                freeze(self.folder(trainer) / LAST_CHECKPOINT, partial)
        self._saved_at, self._improved = time.monotonic(), False

    def _note_signal(self, number: int, frame: Any) -> None:
        if self._signal == number == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._signal = number
        defer(number)  # the last epoch may be over
