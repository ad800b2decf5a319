"""A curve of the forecasts on a recording's validation part, at a small share of a full validation's cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from tpc_lightning.training.internals import callbacks_of, validate_within_fit

# The gaps double at first. From this epoch on, there are two validations for each doubling.
_DENSER_FROM = 16


class HeldOutCurve(pl.Callback):
    """Adds validations after the epochs 1, 2, 4, 8, 16, 24, 32, 48, 64 and so on, which leave the stored sequences out.

    It does nothing unless the data module holds out a part of its recordings for validation. It belongs before
    `Checkpointing` among the callbacks.

    To keep that cheap, the memory is shown only the 500 frames before the part, and the added epochs have no `val/`
    metrics.
    """

    def __init__(self) -> None:
        self._is_active, self._validated_step = False, -1

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        data: Any = getattr(trainer, "datamodule", None)
        self._is_active = hasattr(data, "stretches") and bool(data.validation) and trainer.enable_validation
        self._validated_step = -1

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._validated_step = trainer.global_step

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        goes_on = trainer.is_last_batch and not trainer.should_stop and module.epochs_done != trainer.max_epochs
        if goes_on and self._validated_step != trainer.global_step and self.epochs_to_next(trainer.current_epoch) == 1:
            with module.without_stored_sequences(), _hidden_from_other_monitors(trainer):
                validate_within_fit(trainer)

    def epochs_to_next(self, epochs_done: int) -> int | None:
        """Return how many more epochs come before its next validation, or None if it makes none."""
        gap = 2 ** max(0, epochs_done.bit_length() - (1 if epochs_done < _DENSER_FROM else 2))
        return gap - epochs_done % gap if self._is_active else None


@contextmanager
def _hidden_from_other_monitors(trainer: pl.Trainer) -> Iterator[None]:
    """Remove, within this block, the `EarlyStopping` and `ModelCheckpoint` callbacks that monitor no `heldout/` metric.

    They raise at a validation that lacks their metric, or judge its last value again.
    """
    callbacks = callbacks_of(trainer)
    trainer.callbacks = [  # type: ignore[attr-defined]
        one
        for one in callbacks
        if not isinstance(one, EarlyStopping | ModelCheckpoint) or (one.monitor or "").startswith("heldout/")
    ]
    try:
        yield
    finally:
        trainer.callbacks = callbacks  # type: ignore[attr-defined]
