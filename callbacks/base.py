"""What our callbacks share: a folder, and one set of hooks for validation and test."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.files import AnyPath
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.scoring import Recalled


class RunCallback(pl.Callback):
    """Subclasses write `on_recall`, `on_recalls_end` and `on_finish`. Sanity checks reach none of them."""

    def __init__(self, folder: AnyPath | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
        """
        self._folder = folder

    def folder(self, trainer: pl.Trainer) -> Path:
        return Path(self._folder or trainer.default_root_dir)

    def on_recall(self, trainer: pl.Trainer, recalled: Recalled, first: bool) -> None:
        """On every rank, with its share of a batch."""

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        """On every rank, once the metrics of `stage`, val or test, are in `module.scores`."""

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        """On rank 0, after a call that succeeded."""

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not trainer.sanity_checking:
            self.on_recall(trainer, outputs, batch_idx == dataloader_idx == 0)

    def on_test_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.on_validation_batch_end(*args, **kwargs)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if not trainer.sanity_checking:
            self.on_recalls_end(trainer, module, "val")

    def on_test_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.on_recalls_end(trainer, module, "test")

    def teardown(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            self.on_finish(trainer, module)
