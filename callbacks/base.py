"""What our callbacks share: a folder, and one set of hooks for validation and test."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import check_choice
from tpc_lightning.base.files import AnyPath
from tpc_lightning.training.metric_names import is_built_in
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.scoring import Recalled


class RunCallback(pl.Callback):
    """The base of a run's callbacks.

    Subclasses write `on_recall`, `on_recalls_end` and `on_finish`. Sanity checks reach none of them.
    """

    def __init__(self, folder: AnyPath | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
        """
        self._folder = folder

    def folder(self, trainer: pl.Trainer) -> Path:
        return Path(self._folder or trainer.default_root_dir)

    def on_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        """Receive this rank's recalls of one batch. It runs on every rank."""

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        """Handle the end of `stage`, val or test, on every rank. Its metrics are now in `module.scores`."""

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        """Handle the end of a trainer call that succeeded. It runs on rank 0 only."""

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not trainer.sanity_checking and not (isinstance(batch, dict) and "piece" in batch):  # a piece is only scored
            self.on_recall(trainer, outputs, batch_idx == dataloader_idx == 0)

    def on_test_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.on_validation_batch_end(*args, **kwargs)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.sanity_checking:
            module.collect_logged()
            self.on_recalls_end(trainer, module, "val")

    def on_test_end(self, trainer: pl.Trainer, module: Any) -> None:
        module.collect_logged()
        self.on_recalls_end(trainer, module, "test")

    def teardown(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            self.on_finish(trainer, module)


class SetCallback(RunCallback):
    """Follows the recalls of one set of sequences. Subclasses write `on_set_recall` and `on_set_end`."""

    def __init__(self, folder: AnyPath | None = None, split: str | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
            split: heldout for the validation set, or test for a test that ends a fit. By default, the call's own set.
        """
        super().__init__(folder)
        self.split = split and check_choice("split", split, ("heldout", "test"))
        self.prefix, self._has_begun = "val", False

    def on_set_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        """Receive this rank's recalls of one batch of the set. It runs on every rank."""

    def on_set_end(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        """Handle the end of the set, on every rank. Its metrics are now in `module.scores`, under its `prefix`."""

    def named(self, name: str, joint: str) -> str:
        """Append the split to a file's or a picture's name, to tell this set from the call's own."""
        return f"{name}{joint}{self.split}" if self.split else name

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self.prefix, self._has_begun = self.split or {"test": "test", "predict": "predict"}.get(stage, "val"), False

    def on_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        module: Any = trainer.lightning_module
        in_validation = "heldout" if recalled.get("held_out") else None if module.skips_stored else "val"
        if self.prefix == ("test" if trainer.testing else "predict" if trainer.predicting else in_validation):
            self.on_set_recall(trainer, recalled, not self._has_begun)
            self._has_begun = True

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        if self._has_begun:
            self._has_begun = False
            self.on_set_end(trainer, module)


class RowCallback(RunCallback):
    """Records a row of metrics at each validation. Subclasses write `on_row`."""

    _row: dict[str, float] | None = None
    _call = ""

    def on_row(self, trainer: pl.Trainer, epoch: int, values: dict[str, float], is_new: bool) -> None:
        """Receive a new row of metrics, or values to add to an epoch's row. It runs on rank 0 only."""

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._call, self._row = stage, None

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        adds = stage == "test" and self._call != "test"  # a test that ends a fit may be of an earlier epoch's weights
        self._row = module.status if stage == "val" else None
        if trainer.is_global_zero:
            self.on_row(trainer, module.epochs_done, module.scores if adds else module.status, not adds)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._add_late_metrics(trainer, module)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._add_late_metrics(trainer, module)
        self._row = None

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        module.collect_logged()
        self._add_late_metrics(trainer, module)
        self._row = None

    def _add_late_metrics(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        """Add to the last row the metrics logged at the epoch's end, which comes after its validation.

        A rate that is logged now is the next epoch's, and is left out.
        """
        if (row := self._row) is None:
            return
        module.collect_logged()
        logged = ((name, value) for name, value in module.scores.items() if not is_built_in(name))
        if late := {name: value for name, value in logged if row.get(name) != value and not name.startswith("lr-")}:
            row.update(late)
            if trainer.is_global_zero:
                self.on_row(trainer, int(row["epoch"]), late, False)
