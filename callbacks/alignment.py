"""Measuring during a fit how nearly a network learns what backpropagation would have it learn."""

import math
from dataclasses import replace
from itertools import islice
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.errors import check_count
from tpc_lightning.core.alignment import alignment_on
from tpc_lightning.core.batches import Batch
from tpc_lightning.training.loaders import all_sequences, unpack


class Alignment(pl.Callback):
    """Logs `tpc.alignment` at each validation of a fit: `alignment/NAME` for each matrix, and `alignment/mean`.

    It is measured under the fit's own credit, on the same few of the training sequences each time.
    """

    def __init__(self, sequences: int = 8, frames: int = 256) -> None:
        """Choose the size of the sample.

        Args:
            sequences: How many of the first training sequences it has.
            frames: How many frames of each, which is also how far back the true gradient reaches.
        """
        self.sequences, self.frames = check_count("sequences", sequences), check_count("frames", frames, 2)
        self._sample: Batch | None = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._sample = None

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        if self._sample is not None:
            return
        memory, loader = module.memory, trainer.train_dataloader
        batches = list(islice(all_sequences(memory, loader, unpack(memory, batch, loader)), self.sequences))
        frames = [one[: self.frames] for batch in batches for one in batch.sequences()][: self.sequences]
        driving = [one for batch in batches if batch.controls for one in batch.controls.sequences()]
        controls = [own[: len(one)] for one, own in zip(frames, driving, strict=False)] or None
        self._sample = replace(memory.batch_of(frames, controls, gaps=True), warmup=module.learner.options.warmup)
        alignment_on(memory, self._sample.opening(self._sample.first_successor + 1), "bptt")  # it refuses early

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self._sample is None or trainer.sanity_checking:
            return
        cosines = alignment_on(module.memory, self._sample, module.learner.options.credit)
        known = [cosine for cosine in cosines.values() if not math.isnan(cosine)]
        scores = {"alignment/mean": sum(known) / len(known)} if known else {}
        module.log_dict(scores | {f"alignment/{name}": cosine for name, cosine in cosines.items()}, sync_dist=True)
