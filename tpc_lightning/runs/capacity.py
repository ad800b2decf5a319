"""Finding a memory that holds some sequences, where a single layer does not."""

from typing import Any

import torch

from tpc_lightning.base.errors import without_cautions
from tpc_lightning.core.memorizing import memorize
from tpc_lightning.core.recalling import RecallOptions, recall_batch
from tpc_lightning.datamodules import SequenceDataModule
from tpc_lightning.training.data_settings import take_data_settings
from tpc_lightning.training.module import MemoryModule

# A recall holds the data if its error is below this share of the variance.
_HELD = 1e-4
# SparseTPC grows with the square of the frames, and takes 2 GB at this many. A Hopfield memory grows in step.
_MOST_SPARSE_FRAMES, _CONTEXT = 5000, 32


def memory_that_holds(module: MemoryModule, data: SequenceDataModule) -> tuple[str, dict[str, Any]] | None:
    """Return the class name and arguments of a memory that holds the data, or None if the module's own will do.

    The module's single layer is taught the data to find out. SparseTPC and Hopfield take no controls, and learn nothing
    across a gap.
    """
    if data.stored_controls is not None or any(one.isnan().any() for one in data.stored) or _holds(module, data):
        return None
    if sum(map(len, data.stored)) <= _MOST_SPARSE_FRAMES:
        return "SparseTPC", {}
    return "Hopfield", {"similarity": "euclidean", "separation": "max", "context": _CONTEXT}


def _holds(module: MemoryModule, data: SequenceDataModule) -> bool:
    memory = module.memory
    take_data_settings(memory, data, "auto")
    options = RecallOptions(snap=memory.preprocessing.get("snap"), cue_frames=module.recall_options.cue_frames)
    with without_cautions():
        memorize(memory, data.stored, rule="exact", batch_size=data.batch_size, progress=False)
    error = variance = 0.0
    for sequence in data.stored:
        truth = memory.batch_of(sequence)
        recalled, frames = (memory.encode(one).frames for one in (recall_batch(memory, truth, options)[0], truth))
        error += float(torch.dist(recalled, frames)) ** 2
        variance += float(frames.var(-2).sum()) * truth.time
    return error <= _HELD * variance
