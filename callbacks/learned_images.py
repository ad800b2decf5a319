"""Pictures of what a network has learned."""

from dataclasses import replace
from itertools import islice
from typing import Any

import lightning.pytorch as pl

from tpc_lightning.base.files import AnyPath
from tpc_lightning.core.batches import Batch
from tpc_lightning.core.memory import Memory
from tpc_lightning.plots.writing import write_image
from tpc_lightning.results.traces import Trace
from tpc_lightning.results.tracing import trace
from tpc_lightning.results.weights import frame_weights, weights_drawing
from tpc_lightning.training.loaders import unpack
from tpc_lightning.training.module import MemoryModule

from .base import RunCallback
from .pictures import log_picture

_SEQUENCES, _FRAMES = 4, 300
# Every step of inference keeps an error for each pixel.
_NUMBERS_BY_STEP = 2**23


class LearnedImages(RunCallback):
    """Writes and logs `learned/weights.png` and, with hidden layers, `learned/states.png`, when a fit ends."""

    def __init__(self, folder: AnyPath | None = None) -> None:
        """
        Args:
            folder: The run's folder. By default the trainer's `default_root_dir`.
        """
        super().__init__(folder)
        self._sample: Batch | None = None

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, batch: Any, batch_idx: int) -> None:
        if self._sample is None and module.memory.hidden_widths:
            self._sample = _sample_of(unpack(module.memory, batch, trainer.train_dataloader))

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        """Resample from the data's own first batch, since a fit's first batch depends on where it was resumed."""
        data: Any = getattr(trainer, "datamodule", None)
        if module.memory.hidden_widths and (hasattr(data, "stored_controls") or self._sample is None):
            loader: Any = data.predict_dataloader() if hasattr(data, "stored_controls") else trainer.train_dataloader
            for batch in islice(loader, 1):
                self._sample = _sample_of(unpack(module.memory, batch, loader))

    def on_finish(self, trainer: pl.Trainer, module: MemoryModule) -> None:
        sample, self._sample, memory = self._sample, None, module.memory
        if trainer.state.fn != "fit":
            return
        pictures = {"weights": weights_drawing(memory)} if frame_weights(memory) else {}
        if sample is not None:
            steps = getattr(memory, "inference_steps", 0) + 1
            few = max(2, _NUMBERS_BY_STEP // (steps * memory.pixels * len(sample) * (memory.members or 1)))
            by_step = _trace(memory, sample, min(few, 40), True).step_energy
            pictures["states"] = replace(_trace(memory, sample, sample.time, False), step_energy=by_step).plot_states()
        for name, picture in pictures.items():
            write_image(path := self.folder(trainer) / "learned" / f"{name}.png", picture)
            log_picture(trainer, f"learned/{name}", path)


def _sample_of(batch: Batch) -> Batch:
    count = min(len(batch), _SEQUENCES)
    return batch.opening(_FRAMES // count).select(range(count))


def _trace(memory: Memory, sample: Batch, frames: int, by_step: bool) -> Trace:
    """Trace the sample's first frames. An ensemble's members are all shown the sequences of the first."""
    sequences = [one[:frames] for one in sample.sequences()[: len(sample)]]
    driving = sample.controls.sequences() if sample.controls else []
    controls = [own[: len(one)] for one, own in zip(sequences, driving, strict=False)] or None
    return trace(memory, sequences, by_step=by_step, controls=controls, gaps=sample.known is not None)
