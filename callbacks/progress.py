"""One progress bar for the whole fit. Lightning's has one per epoch, and an epoch here may take a millisecond."""

from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.console import progress_bar


class Progress(pl.Callback):
    """Shows the steps done, the time left and the latest score."""

    def __init__(self) -> None:
        self._bar: Any = None

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            steps = trainer.estimated_stepping_batches
            self._bar = progress_bar()
            self._task = self._bar.add_task(
                "memorizing",
                total=steps if 0 < steps < 1e18 else None,
                completed=trainer.global_step,
                note="",
            )
            self._bar.start()

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any) -> None:
        if self._bar:
            self._bar.update(self._task, completed=trainer.global_step)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self._bar and "heldout/bits" in module.scores:
            self._bar.update(self._task, note=f"{module.scores['heldout/bits']:.3f} bits")
        elif self._bar and "val/mse_offline" in module.scores:
            self._bar.update(self._task, note=f"offline MSE {module.scores['val/mse_offline']:.1e}")

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self._bar:  # a fit that stops early has no time left either
            self._bar.update(self._task, total=trainer.global_step, completed=trainer.global_step)
        self._close()

    def on_exception(self, *args: Any) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
