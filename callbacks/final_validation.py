"""A last validation, so that a fit's last metrics and pictures are those of its last weights."""

from typing import Any

import lightning.pytorch as pl

from tpc_lightning.training.internals import validate_within_fit


class FinalValidation(pl.Callback):
    """Validates when a fit ends, unless its last step was validated already."""

    _validated_step: int | None = None

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._validated_step = None

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._validated_step = trainer.global_step if module.has_scored_stored else None

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.enable_validation and self._validated_step != trainer.global_step:
            validate_within_fit(trainer)
