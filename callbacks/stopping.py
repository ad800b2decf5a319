"""Ending a fit once it makes no more progress."""

import math
from dataclasses import asdict
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import check_count
from tpc_lightning.core.converging import Plateau
from tpc_lightning.training.metric_names import USUAL_METRIC
from tpc_lightning.training.module import MemoryModule
from tpc_lightning.training.progress import Best

from .base import RunCallback


class StopAtPlateau(RunCallback):
    """Stops when neither the offline error nor the energy has fallen by a tenth, or when the error is negligible."""

    watched = USUAL_METRIC

    def __init__(self, patience: int = 2, *, new_data: bool = False) -> None:
        """
        Args:
            patience: How many validations in a row may show no progress.
            new_data: Whether a resumed run's data has changed, so that its earlier errors no longer count.
        """
        super().__init__()
        self.patience, self.plateau = check_count("patience", patience), Plateau()
        self.new_data = new_data

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self.plateau = Plateau()

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        if trainer.state.fn == "fit" and module.has_scored_stored:
            energy = module.status.get("train/energy", math.inf)
            if not module.repeats_a_validation:
                self.plateau.check(module.score(self.watched), energy, module.score("val/mse_copy"))
            trainer.should_stop |= trainer.strategy.broadcast(self.plateau.reached(self.patience))

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        contents["plateau"] = asdict(self.plateau)

    def on_load_checkpoint(self, trainer: pl.Trainer, module: Any, contents: dict[str, Any]) -> None:
        self.plateau = self._stored(contents)

    def has_stopped(self, contents: dict[str, Any]) -> bool:
        """Tell whether the run in a checkpoint has reached its plateau."""
        return self._stored(contents).reached(self.patience)

    def _stored(self, contents: dict[str, Any]) -> Plateau:
        return Plateau() if self.new_data else Plateau(**contents.get("plateau", {}))


class StopAfterBest(RunCallback):
    """Stops when the metric that `Checkpointing` monitors has not improved. It belongs after that callback."""

    def __init__(self, patience: int = 2) -> None:
        """
        Args:
            patience: How many validations in a row may fail to beat the best.
        """
        super().__init__()
        self.patience = check_count("patience", patience)

    def on_recalls_end(self, trainer: pl.Trainer, module: MemoryModule, stage: str) -> None:
        if trainer.state.fn == "fit":
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        trainer.should_stop |= self.has_run_out(module.progress.best)

    def has_run_out(self, best: Best | None) -> bool:
        return best is not None and best.checks_since >= self.patience
