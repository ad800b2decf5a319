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
    """For each (time, *frame) sequence, the length of its opening. That leaves at least the last frame."""
    tree: dict[bytes, Any] = {}
    ways = []  # for each sequence and time, the frames that follow the same earlier ones in any sequence
    for marks in map(_marks, sequences):
        ways.append([node := tree, *(node := node.setdefault(mark, {}) for mark in marks)][:-1])
    forks = (max((time for time, node in enumerate(way) if len(node) > 1), default=0) for way in ways)
    return [min(fork + 1, len(way) - 1) for fork, way in zip(forks, ways, strict=True)]


def with_cue_as_warmup(batch: Batch, cue_frames: int) -> Batch:
    """Nothing is learned on the cue. Of a sequence that is no longer than a cue, the last frame is."""
    return replace(batch, warmup=min(cue_frames, min(batch.lengths) - 1))


def cues_as_text(batches: Iterable[Batch], cue_frames: int, alphabet: str) -> list[str]:
    """The part of each line that is not learned."""
    return sorted({to_text(one[:cue_frames], alphabet) for batch in batches for one in batch.sequences()})


def _marks(sequence: Tensor) -> Marks:
    """Equal frames have equal marks. Adding zero turns -0 into 0."""
    return tuple(frame.tobytes() for frame in (sequence.to("cpu", torch.float32) + 0.0).numpy())
