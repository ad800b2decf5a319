"""Passing a memory's history of data between it and a data module, so that nothing learned is scored as unseen."""

from collections.abc import Iterable
from typing import Any

from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.history import History, before_lesson, mean_frame, with_lesson
from tpc_lightning.core.memory import Memory


def keep_sets_apart(memory: Memory, data: Any, learns: bool, has_learned: bool) -> None:
    """Have the data module hold out only what is new to the memory. A plain one is trusted to do so itself."""
    if hasattr(data, "keep_apart_from"):
        memory.data_history = data.keep_apart_from(before_lesson(memory.data_history, has_learned), learns)


def record_lesson(memory: Memory, data: Any, batches: Iterable[Batch] | None) -> None:
    """Add a fit's data to the history. `batches` hold all that it learns, or are None if that cannot be listed."""
    if hasattr(data, "history_after_fit"):
        memory.data_history = data.history_after_fit(memory.data_history)
    if batches is not None:
        with isolate_rng(include_cuda=False):  # a data set may draw random numbers as it is read
            memory.data_history = with_lesson(
                memory.data_history, (one for batch in batches for one in batch.sequences())
            )


def learned_mean(memory: Memory, data: Any) -> Tensor | None:
    """Return the mean learned frame. For a memory that no fit has taught, use the data module's stored sequences."""
    if (mean := mean_frame(memory.data_history)) is None and hasattr(data, "stored_controls"):
        return mean_frame(with_lesson(History(), data.stored))
    return mean
