"""Ranks that learn their own rows bring them together only when something reads the weights."""

from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import LambdaCallback

from .internals import callbacks_of


class Gathering(pl.Callback):
    """It comes first, so that other callbacks find the whole memory at validation and at the end."""

    @classmethod
    def add_to(cls, trainer: pl.Trainer) -> None:
        callbacks = callbacks_of(trainer)
        if not any(isinstance(callback, cls) for callback in callbacks):
            callbacks.insert(0, cls())

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        known = all(
            type(part).__module__.startswith(("tpc_lightning.", "lightning.")) and not isinstance(part, LambdaCallback)
            for part in (module, *callbacks_of(trainer))
        )
        module.learner.gathers_each_step = not known  # a user's code may read the weights at any time

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        module.learner.gather()

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        module.learner.stop_sharing()
        module.learner.gathers_each_step = True
