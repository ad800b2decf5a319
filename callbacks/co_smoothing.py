"""Scoring how well a memory infers the channels that are hidden from it."""

from typing import Any

import lightning.pytorch as pl
import torch

from tpc_lightning.base.errors import warn
from tpc_lightning.core.learner import learning_mode
from tpc_lightning.datamodules import SeriesDataModule
from tpc_lightning.layers.likelihoods import Poisson
from tpc_lightning.results.co_smoothing import co_score, hidden_channels, inferred_channels
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback


class CoSmoothing(RunCallback):
    """Hides `data.holdout_channels` from inference in a recording's held-out part, and scores what is inferred of them.

    Under poisson it gives `co_bits_per_spike`, and otherwise `co_nmse`, under the prefixes of `Forecast`. With the
    ending `_linear`, they are those of a regression on the other channels, smoothed.
    """

    def __init__(self) -> None:
        super().__init__()
        self._linear: dict[str, float] = {}

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._linear = {}

    def on_validation_epoch_end(self, trainer: Any, module: Any) -> None:
        if (data := _data_of(trainer)) and not trainer.sanity_checking:
            self._score(data, module, data.validated_split)

    def on_test_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if data := _data_of(trainer):
            self._score(data, module, "unseen")

    def _score(self, data: SeriesDataModule, module: MemoryModule, split: Any) -> None:
        from tpc_lightning.baselines.regression import SmoothedRegression  # SciPy is slow to import

        memory, stretches = module.memory, data.stretches(split)
        hidden, are_counts = (
            hidden_channels(memory.pixels, data.holdout_channels),
            isinstance(memory.likelihood, Poisson),
        )
        learned = [clip.frames.flatten(1) for clip in data.clips]
        truth = torch.cat([clip.frames[start:].flatten(1)[:, hidden] for clip, start in stretches]).double()
        mean = torch.cat([one[:, hidden] for one in learned]).nanmean(0).nan_to_num()
        if hidden.all() or not (truth[:, mean > 0] if are_counts else truth - truth.nanmean(0)).abs().nansum():
            warn("The share data.holdout_channels hides no channel that varies, or all, so there is no co-smoothing.")
            return
        name = f"{'heldout' if split == 'heldout' else 'forecast'}/co_{'bits_per_spike' if are_counts else 'nmse'}"
        measure = truth, mean, None if are_counts else data.units[hidden]
        if name not in self._linear:
            with learning_mode():
                regression = SmoothedRegression(learned, hidden, are_counts)
                guesses = [regression(clip.frames.flatten(1))[start:] for clip, start in stretches]
            self._linear[name] = co_score(guesses, *measure)
        inferred = [inferred_channels(memory, clip.frames, clip.controls, start, hidden) for clip, start in stretches]
        module.scores.update(scores := {name: co_score(inferred, *measure), f"{name}_linear": self._linear[name]})
        module.log_dict(scores, sync_dist=True)


def _data_of(trainer: pl.Trainer) -> SeriesDataModule | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, SeriesDataModule) and data.holdout_channels else None
