"""A sequence's opening: the fewest first frames that tell it from the others. Nothing could predict them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.reading.symbols import to_text

Marks = tuple[bytes, ...]


def opening_lengths(sequences: Iterable[Tensor]) -> list[int]:
    """Return the length of each (time, *frame) sequence's opening, which never includes the last frame."""
    tree: dict[bytes, Any] = {}
    ways = []  # for each sequence and time, the frames that follow the same earlier ones in any sequence
    for marks in map(_marks, sequences):
        ways.append([node := tree, *(node := node.setdefault(mark, {}) for mark in marks)][:-1])
    forks = (max((time for time, node in enumerate(way) if len(node) > 1), default=0) for way in ways)
    return [min(fork + 1, len(way) - 1) for fork, way in zip(forks, ways, strict=True)]


def with_cue_as_warmup(batch: Batch, cue_frames: int) -> Batch:
    """Mark a batch's cue as warmup, which is not learned.

    Of a sequence that is no longer than the cue, the last frame is still learned.
    """
    return replace(batch, warmup=min(cue_frames, min(batch.lengths) - 1))


def cues_as_text(batches: Iterable[Batch], cue_frames: int, alphabet: str) -> list[str]:
    """Return each line's cue as text: the part that is not learned."""
    return sorted({to_text(one[:cue_frames], alphabet) for batch in batches for one in batch.sequences()})


def _marks(sequence: Tensor) -> Marks:
    """Return each frame's bytes, which are the same for equal frames. Adding zero turns -0 into 0."""
    return tuple(frame.tobytes() for frame in (sequence.to("cpu", torch.float32) + 0.0).numpy())
