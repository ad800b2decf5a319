"""Chunks: the runs of consecutive frames that a memory takes in one step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .allocation import sent_to
from .batches import Batch
from .ranks import ONE_PROCESS, Ranks

# A chunk has about this many activities, so that they stay in cache.
_ACTIVITIES, _FEWEST_FRAMES = 2**18, 8
# The most rows of a chunk of queries, which bounds a Hopfield memory's table of scores, and the most numbers.
_QUERIES, _QUERY_NUMBERS = 4096, 2**25


class Chunk(NamedTuple):
    """Consecutive frames of some sequences. A single frame is a chunk of length 1.

    Each tensor is (rows, width), after an ensemble's axis of members. The rows of the earliest time come first.

    Attributes:
        targets: The frames to predict and to explain. None offline, where the memory goes on by itself.
        controls: The control inputs that drive the step into each frame.
        shown: Which of the targets' values inference sees. None for all.
        times: The frames' places in their batch.
        sequences: How many rows each time has.
        scored: The numbers of the rows that are learned or scored. The others only move the state on. None for all.
        inputs: The frames that are fed back, where they are not the targets.
        first: Whether it opens its sequences.
    """

    targets: Tensor | None
    controls: Tensor | None = None
    shown: Tensor | None = None
    times: range = range(1)
    sequences: int = 0
    scored: Tensor | None = None
    inputs: Tensor | None = None
    first: bool = False

    def pick(self, values: Tensor) -> Tensor:
        """Keep the scored rows of a tensor that has all rows."""
        return values if self.scored is None else values.index_select(-2, self.scored)

    def spread(self, values: Tensor) -> Tensor:
        """Undo `pick`, with zeros in the other rows. A tensor that has all rows stays as it is."""
        if self.scored is None or values.shape[-2] == (rows := len(self.times) * self.sequences):
            return values
        return values.new_zeros(*values.shape[:-2], rows, values.shape[-1]).index_copy_(-2, self.scored, values)

    def scored_targets(self) -> tuple[Tensor, Tensor | None]:
        """Return the scored rows of the targets, and which of their values are shown."""
        assert self.targets is not None
        return self.pick(self.targets), None if self.shown is None else self.pick(self.shown)

    def by_sequence(self, values: Tensor) -> Tensor:
        """Lay rows out as a batch is, (..., sequences, time, width)."""
        return by_time(self.spread(values), len(self.times)).movedim(0, -2)

    def last(self, values: Tensor) -> Tensor:
        """Keep the rows of the last time."""
        return values if len(self.times) == 1 else values[..., values.shape[-2] - self.sequences :, :]

    def one_earlier(self, before: Tensor, values: Tensor) -> Tensor:
        """Shift rows by one time, so that each has the values of the frame before. `before` fills the first time."""
        if len(self.times) == 1:
            return before
        return torch.cat([before, values[..., : values.shape[-2] - self.sequences, :]], -2)

    def frames(self) -> Iterator["Chunk"]:
        """Split the chunk into chunks of one frame, in which every row is scored."""
        return (self.part(at, at + 1) for at in range(len(self.times)))

    def part(self, start: int, stop: int) -> "Chunk":
        """Cut out some of the chunk's frames, counted from its first. Every row of the result is scored."""
        rows = slice(start * self.sequences, stop * self.sequences)
        targets, controls, shown, inputs = (
            None if one is None else one[..., rows, :] for one in (*self[:3], self.inputs)
        )
        return Chunk(targets, controls, shown, self.times[start:stop], self.sequences, inputs=inputs)


def by_time(rows: Tensor, time: int) -> Tensor:
    """Lay a chunk's rows out as (time, ..., sequences, width)."""
    return rows.unflatten(-2, (time, rows.shape[-2] // time)).movedim(-3, 0)


def as_rows(values: Tensor) -> Tensor:
    """Undo `by_time`."""
    return values.movedim(0, -3).flatten(-3, -2)


def chunk_of(batch: Batch, times: range, sequences: int | None = None, ranks: Ranks = ONE_PROCESS) -> Chunk:
    """Cut out these times of a batch's first `sequences`, or a rank's share of them. Past its end, they are offline."""
    count = len(batch) if sequences is None else sequences

    def cut(values: Tensor) -> Tensor:
        if len(times) == 1:
            return ranks.share(values[..., :count, times.start, :])
        return as_rows(ranks.share(values[..., :count, times.start : times.stop, :].movedim(-2, 0)))

    targets = cut(batch.frames) if times.start < batch.time else None
    controls = None if batch.controls is None else cut(batch.controls.frames)
    shown = cut(batch.known) if batch.known is not None and any(batch.has_gap[times.start : times.stop]) else None
    return Chunk(targets, controls, shown, times, ranks.share_size(count))


def with_scored(chunk: Chunk, is_scored: Tensor, device: torch.device) -> Chunk:
    """Return the chunk with only some rows scored. `is_scored` is (time, sequences), on the CPU."""
    return chunk if is_scored.all() else chunk._replace(scored=sent_to(is_scored.flatten().nonzero()[:, 0], device))


def cached_length(batch: Batch, width: int, longest: int = 4096) -> int:
    """Return the length of a chunk whose activities stay in cache, if each frame has `width` of them."""
    return min(max(_ACTIVITIES // (batch.frames.shape[:-2].numel() * width), _FEWEST_FRAMES), longest)


def query_length(batch: Batch, times: range, width: int) -> int:
    """Return the length of chunks whose frames, of `width` inputs each, do not depend on each other.

    Each chunk reads all the weights, so they are few and of equal length.
    """
    most = max(min(_QUERIES, _QUERY_NUMBERS // width) // batch.frames.shape[:-2].numel(), 1)
    return math.ceil(len(times) / math.ceil(len(times) / most)) if times else most
