"""The shapes of a run's data. A plain `LightningDataModule` does not list its sequences, so its batches must tell."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.utilities.model_helpers import is_overridden

from tpc_lightning.base.errors import InputError
from tpc_lightning.datamodules import SequenceDataModule


def frame_shape_of(data: Any) -> tuple[int, ...]:
    """Return the frame shape that a data module states, or else that of its first batch."""
    if isinstance(data, SequenceDataModule) or hasattr(data, "frame_shape"):
        return tuple(data.frame_shape)
    for shape in _training_shapes(data, 1):
        return shape[1:]
    raise InputError(f"The training loader of {type(data).__name__} gives no batch; check its data.")


def stored_lengths(data: Any) -> list[int]:
    """Return the length of each sequence that a fit learns."""
    if isinstance(data, SequenceDataModule):
        return list(map(len, data.stored))
    return [shape[0] for shape in _training_shapes(data, None)]


def check_has_loader(data: pl.LightningDataModule, stage: str) -> None:
    if not is_overridden(hook := f"{stage}_dataloader", data, pl.LightningDataModule):
        raise InputError(f"{type(data).__name__} has no {hook}, which this run needs; write that method for it.")


def _training_shapes(data: pl.LightningDataModule, batches: int | None) -> list[tuple[int, ...]]:
    """Return the shape of each sequence in the first `batches` training batches, or in all if that is None.

    Lightning sets the data module up again later, and then finds torch's generator as it was.
    """
    check_has_loader(data, "train")
    with torch.random.fork_rng(devices=[]):
        data.prepare_data()
        data.setup("fit")
        loader = data.train_dataloader()
        if batches is None and not hasattr(loader, "__len__"):
            raise InputError("The training loader has no length to size a layer by; set hidden, such as [480].")
        return [shape for batch in islice(loader, batches) for shape in _shapes_in(batch)]


def _shapes_in(batch: Any) -> Iterator[tuple[int, ...]]:
    if isinstance(batch, list | tuple) and batch and not _is_list_of_sequences(batch):
        batch = batch[0]
    sequences: Any = batch.get("sequences") if isinstance(batch, Mapping) else batch
    for one in sequences if hasattr(sequences, "__len__") else [sequences]:
        if len(shape := tuple(getattr(one, "shape", ()))) < 2:
            raise InputError(
                "A training batch must be (batch, time, *frame), a tuple that starts with that or with a list of "
                f"sequences, or a dict with them under 'sequences', but one sequence is {shape or type(one).__name__}."
            )
        yield shape


def _is_list_of_sequences(batch: Any) -> bool:
    """Tell whether a batch is a list of sequences, and not a tuple of parts.

    The parts of a tuple have one row for each sequence. Sequences that need a list differ in length.
    """
    shapes = [tuple(getattr(one, "shape", ())) for one in batch]
    return len({shape[1:] for shape in shapes}) == 1 < len({shape[:1] for shape in shapes})
