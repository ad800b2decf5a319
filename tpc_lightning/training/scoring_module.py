"""The half of the LightningModule that recalls and scores, and keeps the latest metrics."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl
import torch

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.learner import Learner
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.recalling import MODES, RecallOptions

from . import internals
from .held_out import learned_mean
from .loaders import unpack
from .metric_names import by_set, is_built_in
from .progress import RunProgress
from .scoring import Recalled, Scorer, nothing_recalled, which_are_held_out
from .strategy import check_same_batch
from .watchers import asks_for_offline_recall


class ScoringModule(pl.LightningModule):
    """The hooks of validation, test and prediction. `MemoryModule` adds learning, and sets the attributes below."""

    memory: Memory
    learner: Learner
    recall_options: RecallOptions
    _auto_snap: bool
    _predicts: bool
    _is_users_own: bool

    def __init__(self) -> None:
        super().__init__()
        self.scores: dict[str, float] = {}
        self.progress = RunProgress()
        self.repeats_a_validation = self.skips_stored = self._skipped_stored = False
        self._scorer: Scorer | None = None

    @property
    def status(self) -> dict[str, float]:
        """How far the run has come, the present epoch's mean energies, and the latest scores."""
        stale = [name for name in self.scores if self._skipped_stored and name.startswith("val/") and is_built_in(name)]
        return self.progress.status | {name: score for name, score in self.scores.items() if name not in stale}

    @property
    def results(self) -> dict[str, float]:
        """The status, with the best epoch and score if a metric is monitored."""
        return self.status | (self.progress.best.status if self.progress.best else {})

    @property
    def has_scored_stored(self) -> bool:
        """Whether the last validation scored the stored sequences."""
        return not self._skipped_stored

    def score(self, name: str) -> float:
        """Return a metric's latest value: that of the first loader if there are several, and NaN if there is none."""
        known = self.progress.status | self.scores
        return known.get(name, known.get(f"{name}/dataloader_idx_0", math.nan))

    def samples(self, name: str) -> bool:
        """Tell whether a validation scores this metric on only a sample of the stored sequences."""
        return self._predicts and name.startswith("val/")

    def collect_logged(self) -> None:
        """Add to `scores` the numbers that callbacks and subclasses have logged. All ranks call it together."""
        held = which_are_held_out(self.trainer.val_dataloaders)
        others = ((name, value) for name, value in self.trainer.callback_metrics.items() if not is_built_in(name))
        self.scores.update(logged := {by_set(name, held): float(value) for name, value in others if _is_number(value)})
        self.progress.logged_names = list(dict.fromkeys([*self.progress.logged_names, *logged]))

    @contextmanager
    def without_stored_sequences(self) -> Iterator[None]:
        """Skip the stored sequences in any validation within this block, so that only held-out data is scored."""
        self.skips_stored = True
        try:
            yield
        finally:
            self.skips_stored = False

    def as_fast_as_asked(self) -> AbstractContextManager[None]:
        """Return a context in which `fast=False` holds for recall too."""
        return self.memory.in_plain_torch(not self.learner.options.fast)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Recalled:
        scorer = self._scorer_for(batch_idx, dataloader_idx)
        if self.skips_stored and not scorer.holds_out(dataloader_idx):
            return nothing_recalled(dataloader_idx)
        sequences = self._as_batch(batch)
        if self.learner.one_shot and not self.memory.learning_counters.passes and internals.is_sanity_check(self):
            return nothing_recalled(dataloader_idx)  # Lightning's check comes before anything is stored
        with self.as_fast_as_asked():
            return scorer.score(sequences, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Recalled:
        with self.as_fast_as_asked():
            return self._scorer_for(batch_idx, dataloader_idx).score(self._as_batch(batch), dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Recalled:
        scorer = self._scorer_for(batch_idx, dataloader_idx)
        with self.as_fast_as_asked():
            return scorer.recall(self._as_batch(batch), dataloader_idx, self.recall_options.steps)

    def on_validation_epoch_end(self) -> None:
        self._publish("val")
        self._skipped_stored = self.skips_stored
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.repeats_a_validation = self.progress.judged_step == self.global_step
            self.progress.judged_step = self.global_step

    def on_test_epoch_end(self) -> None:
        self._publish("test")

    @property
    def _data(self) -> Any:
        return getattr(internals.trainer_of(self), "datamodule", None)

    def _as_batch(self, batch: Any, loaders: Any = None) -> Batch:
        sequences = unpack(self.memory, batch, loaders)
        check_same_batch(sequences, self.learner.ranks)
        return sequences

    def _scorer_for(self, batch_idx: int, loader: int) -> Scorer:
        if self._scorer is None or (batch_idx == 0 and self._scorer.has_seen(loader)):
            snap = self.memory.preprocessing.get("snap") if self._auto_snap else self.recall_options.snap
            trainer = internals.trainer_of(self)
            held_out = which_are_held_out(
                trainer and (trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders)
            )
            options, mean = replace(self.recall_options, snap=snap), learned_mean(self.memory, self._data)
            modes, samples = list(MODES), False
            if self._predicts and trainer and not trainer.predicting:
                is_asked = self._is_users_own or asks_for_offline_recall(trainer)
                modes, samples = modes if is_asked else ["online"], not trainer.testing
            self._scorer = Scorer(self.memory, options, self.learner.ranks, held_out, mean, modes, samples)
        return self._scorer

    def _publish(self, stage: str) -> None:
        scorer, self._scorer = self._scorer, None
        if scorer is not None and not self.trainer.sanity_checking:
            scores = scorer.scores(stage)
            self.scores.update(scores)
            self.log_dict(scores, sync_dist=True, add_dataloader_idx=False)


def _is_number(value: object) -> bool:
    """Tell whether a value is a scalar. A callback may put anything among the trainer's metrics."""
    return value.numel() == 1 if isinstance(value, torch.Tensor) else isinstance(value, int | float)
