"""Saving `last.ckpt` by epoch, by clock, before long scoring, at the end, and when told to stop; and `best.ckpt`."""

import math
import time
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from tpc_lightning.base.errors import InputError, check_choice, check_count, check_number
from tpc_lightning.base.files import AnyPath, freeze, replacing
from tpc_lightning.results import checkpoints
from tpc_lightning.training import internals
from tpc_lightning.training.metric_names import USUAL_METRIC, check_monitored, higher_is_better
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.progress import Best

from .base import RunCallback
from .best_file import has_best_file
from .stop_request import Interrupted, StopRequest

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
BEST_CHECKPOINT = Path("checkpoints", "best.ckpt")
_LONG_SECONDS = 5.0
# Within a long epoch, ranks agree this often on whether to save.
_BATCHES_BETWEEN_CHECKS = 16


class _AtomicIO(TorchCheckpointIO):
    """Writes checkpoints atomically. Lightning's own writer uses the temp folder, from where a move is not atomic."""

    def save_checkpoint(self, contents: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoints.write(contents, path)


class Checkpointing(RunCallback):
    """Saves checkpoints so that a resumed fit repeats no update, and misses neither an update nor a validation.

    Besides the times that its arguments set, it saves before a validation unless the last one took under 5 s, and at
    the end. Ctrl-C, SIGTERM, SIGHUP, SIGUSR1, SIGUSR2 and SIGXCPU make it save at the next epoch's end, and stop.
    In an epoch that has lasted 5 s, a signal and the clock act within 16 batches.
    A validation or a test whose weights are saved gets two more seconds to finish. A resume with other data or another
    metric starts the count for `best.ckpt` anew.
    """

    def __init__(
        self,
        folder: AnyPath | None = None,
        every_n_epochs: int | None = None,
        every_seconds: float | None = 60.0,
        *,
        best: bool = False,
        new_data: bool = False,
        monitor: str | None = None,
        mode: str = "auto",
        restart_best: bool = False,
    ) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            every_n_epochs: Save after every this many epochs.
            every_seconds: Save once this long has passed since the last save.
            best: Also keep the checkpoint with the lowest offline error, as `best.ckpt`.
            new_data: Whether a resumed run's data has changed, so that its earlier errors no longer count.
            monitor: Keep as `best.ckpt` the checkpoint that is best by this metric. It may not be one of the test.
            mode: min or max. auto is max for an accuracy, PSNR or SSIM, and min for any other.
            restart_best: Let a resumed run start the count for `best.ckpt` anew, as it must if that file is lost.
        """
        super().__init__(folder)
        self.every_n_epochs = None if every_n_epochs is None else check_count("every_n_epochs", every_n_epochs)
        self.every_seconds = None if every_seconds is None else check_number("every_seconds", every_seconds, zero=True)
        self.best, self.monitor = best or bool(monitor), monitor and check_monitored(monitor)
        self.metric = self.monitor or USUAL_METRIC
        self.watched = self.metric if self.best else None
        if check_choice("monitor_mode", mode, ("auto", "min", "max")) == "auto":
            mode = "max" if higher_is_better(self.metric) else "min"
        self.mode, self._awaits_check = mode, False
        self.restart_best, self._epoch_is_open, self._epoch_since = restart_best, False, 0.0
        self.new_data, self._request, self._saved_at = new_data, StopRequest(), 0.0
        self._saved_step, self._scoring_since, self._scoring_seconds = 0, 0.0, dict[bool, float]()

    def counts_on(self, best: Best | None, module: MemoryModule) -> bool:
        """Tell whether a resumed run's best score is still the one to beat."""
        return (
            best is not None
            and self.best
            and not (self.new_data or self.restart_best)
            and (best.metric, best.mode, best.sampled) == (self.metric, self.mode, module.samples(self.metric))
        )

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        trainer.strategy.checkpoint_io, self._awaits_check, self._saved_at = _AtomicIO(), False, 0.0

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        """Save a checkpoint before validating, unless the last validation of this kind was quick."""
        if trainer.state.fn == "fit" and not trainer.sanity_checking and trainer.global_step != self._saved_step:
            seconds = self._scoring_seconds.get(module.skips_stored, math.inf)
            if trainer.strategy.broadcast(seconds > _LONG_SECONDS):
                self._save(trainer, is_best=False)
        if trainer.state.fn == "fit" and not trainer.sanity_checking and trainer.global_step == self._saved_step:
            self._let_signals_stop_scoring(trainer)
        self._scoring_since = time.monotonic()

    def on_recalls_end(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._request.must_wait()
        self._scoring_seconds[module.skips_stored] = time.monotonic() - self._scoring_since
        if self.best and trainer.state.fn == "fit":
            self._awaits_check = True  # until the epoch's end, at which more may be logged
            if not trainer.is_last_batch and self._has_improved(trainer, module):
                self._save(trainer, is_best=True)

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if self.monitor and not trainer.enable_validation:
            raise InputError(
                f"{self.monitor} is monitored at validations, but there are none; add a validation loader."
            )
        best, path = module.progress.best, self.folder(trainer) / BEST_CHECKPOINT
        if not (self.counts_on(best, module) and has_best_file(path, best, trainer)):
            module.progress.best = (
                Best(self.metric, self.mode, sampled=module.samples(self.metric)) if self.best else None
            )
        self._epoch_is_open, self._saved_at, self._saved_step = False, time.monotonic(), trainer.global_step
        if trainer.is_global_zero:
            for leftover in (self.folder(trainer) / LAST_CHECKPOINT.parent).glob(".*.ckpt.*.partial"):
                leftover.unlink()
        self._request.listen()

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._epoch_is_open, self._epoch_since = True, time.monotonic()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if (
            (batch_idx + 1) % _BATCHES_BETWEEN_CHECKS
            or trainer.is_last_batch
            or trainer.global_step == self._saved_step
        ):
            return
        number, late = self._reasons_to_save(trainer, time.monotonic() - self._epoch_since > _LONG_SECONDS)
        if number or late:
            self._save(trainer, is_best=False)
        if number:
            raise Interrupted(number, self.folder(trainer) / LAST_CHECKPOINT, trainer.current_epoch + 1, within=True)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._epoch_is_open = False
        number, late = self._reasons_to_save(trainer)
        due = self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if (improved := self._has_improved(trainer, module)) or number or late or due:
            self._save(trainer, improved)
        if number:
            raise Interrupted(number, self.folder(trainer) / LAST_CHECKPOINT, trainer.current_epoch + 1)

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._save(trainer, self._has_improved(trainer, module))

    def on_test_start(self, trainer: pl.Trainer, module: Any) -> None:
        if self._saved_at:  # a test that ends a fit
            self._let_signals_stop_scoring(trainer)

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        self._request.must_wait()

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        if internals.holds_a_run(contents):
            learned = internals.rewind_to_epoch_start(trainer, contents, self._epoch_is_open)
            contents["batches_done"] = learned + module.progress.batches_to_skip
            contents["should_stop"] = not self._epoch_is_open and internals.stops_early(trainer)

    def _reasons_to_save(self, trainer: pl.Trainer, may_save: bool = True) -> tuple[int, bool]:
        """Return any signal that has come, and whether a save is overdue. All ranks call it together."""
        late = self.every_seconds is not None and time.monotonic() - self._saved_at >= self.every_seconds
        flags = [self._request.number * may_save, late and may_save]
        if trainer.world_size > 1:  # a signal, and the clock, reach each rank at another moment
            agreed = torch.tensor(flags, device=trainer.strategy.root_device)
            torch.distributed.all_reduce(agreed, torch.distributed.ReduceOp.MAX)
            flags = agreed.tolist()
        return flags[0], bool(flags[1])

    def _has_improved(self, trainer: pl.Trainer, module: MemoryModule) -> bool:
        """Tell whether the pending validation, if there is one, has set a new best score."""
        awaited, self._awaits_check = self._awaits_check, False
        if not awaited or module.progress.best is None:
            return False
        module.collect_logged()
        if not {self.metric, f"{self.metric}/dataloader_idx_0"} & module.status.keys():
            if self.monitor and module.has_scored_stored:
                raise InputError(
                    f"The validation has logged no {self.monitor}; monitor one of {', '.join(module.status)}."
                )
            return False
        score = trainer.strategy.broadcast(module.score(self.metric))  # a user's metric may differ among the ranks
        return module.progress.best.check(score, module.epochs_done, trainer.global_step)

    def _save(self, trainer: pl.Trainer, is_best: bool) -> None:
        last, best = (self.folder(trainer) / path for path in (LAST_CHECKPOINT, BEST_CHECKPOINT))
        # The best comes first, so that a crash never leaves `last.ckpt` with the score of a file that was not written.
        trainer.save_checkpoint(best if is_best else last, weights_only=False)
        if is_best and trainer.is_global_zero:
            with replacing(last) as partial:
                freeze(best, partial)
        self._saved_at, self._saved_step = time.monotonic(), trainer.global_step

    def _let_signals_stop_scoring(self, trainer: pl.Trainer) -> None:
        path, epoch = self.folder(trainer) / LAST_CHECKPOINT, trainer.current_epoch + self._epoch_is_open
        self._request.may_break_in(path, epoch, trainer.is_global_zero)
