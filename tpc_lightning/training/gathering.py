"""Gathering the weight rows that each rank learns, only when something reads the weights."""

from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ModelSummary, ProgressBar, Timer

from tpc_lightning.base.errors import DivergenceError, warn
from tpc_lightning.core.weights.synapses import ROWS_BEHIND

from .internals import callbacks_of

# Lightning's callbacks that read the weights only through a checkpoint, if at all.
_HARMLESS = (EarlyStopping, ModelCheckpoint, ModelSummary, ProgressBar, Timer)


def is_ours(part: object) -> bool:
    """Tell whether an object's class is from this package. A user's subclass is not: it may do anything in a hook."""
    return type(part).__module__.startswith("tpc_lightning.")


class Gathering(pl.Callback):
    """Gathers the ranks' weight rows at validation and at the end. It comes first, so other callbacks see them all."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        known = all(
            is_ours(part) or (type(part).__module__.startswith("lightning.") and isinstance(part, _HARMLESS))
            for part in (module, *callbacks_of(trainer))
        )
        module.learner.gathers_each_step = not known  # any other may read the weights at any time

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        module.learner.gather()

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        module.learner.stop_sharing()
        module.learner.gathers_each_step = True

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        """Warn if weight rows are out of date. It is too late to gather them: the other ranks may be anywhere."""
        behind = any(getattr(part, "rows_are_behind", False) for part in module.modules())
        if behind and trainer.is_global_zero and not isinstance(exception, DivergenceError):
            warn(ROWS_BEHIND)
