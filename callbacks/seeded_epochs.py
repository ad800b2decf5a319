"""Shuffling that a resumed fit repeats, for loaders that draw from torch's own generator."""

from typing import Any

import lightning.pytorch as pl
import torch

from tpc_lightning.base.seeds import generator
from tpc_lightning.training.internals import restart_train_loader
from tpc_lightning.training.loaders import batch_count


class SeededEpochs(pl.Callback):
    """Seeds torch from the epoch's number, so that an epoch's order does not depend on what was drawn before it."""

    def __init__(self, seed: int) -> None:
        self.seed, self._is_first = seed, True

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._is_first = True

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        torch.manual_seed(generator(self.seed, "epoch", trainer.current_epoch).initial_seed())
        if self._is_first and batch_count(trainer.train_dataloader):  # Lightning has started on it before this seed
            restart_train_loader(trainer)
        self._is_first = False
