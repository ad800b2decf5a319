"""`Batch`: padded sequences of flat frames, the one layout that the maths uses."""

import itertools
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory

from .allocation import sent_to
from .ranks import ONE_PROCESS, Ranks

Sequences = Tensor | Sequence[Tensor]


class Piece(NamedTuple):
    """The place of a batch in long sequences, such as streams of text, that are cut into consecutive batches.

    Its sequences are equally long, and have no gaps.

    Attributes:
        continues: Whether each sequence goes on from the one in its place in the batch before.
        is_last: Whether they end here.
        scored: (batch, time), and False for frames that a validation or a test only shows. None for all.
    """

    continues: bool
    is_last: bool
    scored: Tensor | None = None


@dataclass(frozen=True)
class Batch:
    """A batch of padded sequences of flat frames, (batch, time, pixels) or (members, batch, time, pixels).

    The frames are zero past each length and in gaps.

    Attributes:
        controls: The control inputs. For a recall they may go on past the frames.
        known: Like `frames`, and False in gaps. None if there is no gap.
        warmup: This many frames at the start of each sequence are shown, but not learned.
        start: In a stream, the time of the first frame. All transitions but the last have then been shown before.
        ranks: The processes that are about to learn it together.
        piece: Its place in longer sequences, if it is cut from such.
        share_of: If it has only this rank's sequences, how many all ranks have. They are equally long, with no gaps.
    """

    frames: Tensor
    lengths: tuple[int, ...]
    frame_shape: tuple[int, ...]
    layout: Literal["single", "stacked", "list"] = "stacked"
    controls: "Batch | None" = None
    known: Tensor | None = None
    warmup: int = 0
    start: int | None = None
    ranks: Ranks = ONE_PROCESS
    piece: Piece | None = None
    share_of: int | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def time(self) -> int:
        return self.frames.shape[-2]

    @property
    def whole_size(self) -> int:
        """The number of sequences on all ranks together."""
        return self.share_of or len(self)

    @property
    def is_share(self) -> bool:
        """Whether it holds only this rank's sequences, and not those of all."""
        return self.whole_size > len(self)

    @cached_property
    def ragged(self) -> bool:
        return any(length != self.time for length in self.lengths)

    @property
    def first_successor(self) -> int:
        """The time of the first frame that is learned from those before it."""
        return max(self.warmup, 1)

    @property
    def transitions(self) -> int:
        first = self.first_successor
        return sum(length - first for length in self.lengths if length > first)

    @cached_property
    def real(self) -> Tensor:
        """A mask of (batch, time) that is False on padding."""
        return sent_to(torch.arange(self.time) < torch.tensor(self.lengths)[:, None], self.frames.device)

    @cached_property
    def running(self) -> list[int]:
        """How many sequences have a frame at each time."""
        if not self.ragged:
            return [len(self)] * self.time
        ordered = sorted(self.lengths)
        return [len(ordered) - bisect_right(ordered, time) for time in range(self.time)]

    @cached_property
    def complete(self) -> Tensor:
        """A mask of (batch, time), on the CPU, that is True for frames that are not padding and have no gap."""
        there = torch.arange(self.time) < torch.tensor(self.lengths)[:, None]
        return there if self.known is None else there & self.known.all(-1).reshape(-1, *there.shape).all(0).cpu()

    @cached_property
    def observed(self) -> list[bool]:
        """For each time, whether any value of any sequence is known."""
        if self.known is None:
            return [True] * self.time
        return (self.known.any(-1) & self.real).flatten(0, -2).any(0).tolist()

    @cached_property
    def has_gap(self) -> list[bool]:
        """For each time, whether any value of any sequence is unknown."""
        return [False] * self.time if self.known is None else (~self.known.all(-1).flatten(0, -2).all(0)).tolist()

    def select(self, indices: Sequence[int]) -> "Batch":
        lengths = tuple(self.lengths[index] for index in indices)
        place = (..., list(indices), slice(max(lengths)), slice(None))
        known = None if self.known is None or self.known[place].all() else self.known[place]
        controls = self.controls and self.controls.select(indices)
        return replace(self, frames=self.frames[place], lengths=lengths, controls=controls, known=known)

    def opening(self, count: int) -> "Batch":
        """Return the first `count` frames of each sequence, with all the controls."""
        known = None if self.known is None else self.known[..., :count, :]
        lengths = tuple(min(length, count) for length in self.lengths)
        return replace(self, frames=self.frames[..., :count, :], lengths=lengths, known=known)

    def after(self, count: int) -> "Batch":
        """Return each sequence and its controls without their first `count` frames."""
        known = None if self.known is None or self.known[..., count:, :].all() else self.known[..., count:, :]
        lengths = tuple(max(length - count, 0) for length in self.lengths)
        controls = self.controls and self.controls.after(count)
        return replace(self, frames=self.frames[..., count:, :], lengths=lengths, controls=controls, known=known)

    def segments(self) -> Iterator["Batch"]:
        """Yield each run of frames between gaps as a sequence of its own, if it has a transition to learn."""
        if self.known is None:
            yield self
            return
        for row, complete in enumerate(self.complete.tolist()):
            for whole, group in itertools.groupby(range(self.time), complete.__getitem__):
                first, *_ = times = list(group)
                if whole and times[-1] >= max(first + 1, self.warmup):
                    place = (..., slice(row, row + 1), slice(first, first + len(times)), slice(None))
                    controls = self.controls and Batch(
                        self.controls.frames[place], (len(times),), self.controls.frame_shape
                    )
                    yield replace(
                        self, frames=self.frames[place], lengths=(len(times),), controls=controls, known=None,
                        warmup=max(self.warmup - first, 0), start=0 if first and self.start else self.start,
                    )  # fmt: skip

    def sequences(self) -> list[Tensor]:
        """Return each sequence as (time, *frame), with NaN in its gaps. An ensemble's come member after member."""
        frames = self.frames if self.known is None else self.frames.where(self.known, torch.nan)
        frames = frames.flatten(0, -3).unflatten(-1, self.frame_shape)
        return [one[:length] for one, length in zip(frames, itertools.cycle(self.lengths))]

    def longest_first(self) -> "Batch":
        """Sort the sequences by falling length, so that those still running are always the first ones."""
        if not self.ragged:
            return self
        return self.select(sorted(range(len(self)), key=lambda index: -self.lengths[index]))

    def pairs(self, context: int = 1) -> tuple[Tensor, Tensor]:
        """Return the frames and their successors, a row a transition, earliest first, except those that touch a gap.

        With a `context`, a row joins that many frames, newest first, with zeros before the start.
        """
        before = self.frames[..., :-1, :]
        if context > 1:
            check_memory("The frames with their context", 3 * context * before.nbytes, "lower context", before.device)
            padded = torch.nn.functional.pad(before, (0, 0, context - 1, 0))
            before = padded.unfold(-2, context, 1).flip(-1).mT.flatten(-2)
        return self.by_transition(before, context), self.by_transition(self.frames[..., 1:, :], context)

    def by_transition(self, values: Tensor, context: int = 1) -> Tensor:
        """Flatten values of (..., batch, time - 1, width) to a row for each transition, as in `pairs`."""
        first = self.first_successor
        by_time = values.transpose(-3, -2)[..., first - 1 :, :, :]
        if not self.ragged and self.known is None:
            return by_time.flatten(-3, -2)
        # Indices that are found on the CPU spare a GPU the wait that a mask would cause.
        usable = torch.nn.functional.pad(self.complete, (context, 0), value=True).unfold(1, context + 1, 1).all(-1)
        times, rows = sent_to(usable.T[first:].nonzero().T, self.frames.device)
        return by_time[..., times, rows, :]

    def rows_by_time(self) -> Tensor:
        """Return a row for every frame, earliest first. The longest sequences must come first."""
        by_time = self.frames.transpose(-3, -2)
        if not self.ragged:
            return by_time.flatten(-3, -2)
        return torch.cat([by_time[..., time, :rows, :] for time, rows in enumerate(self.running)], -2)

    def restore(self, values: Tensor, lengths: Sequence[int], shape: tuple[int, ...]) -> Any:
        """Lay (..., batch, time, width) out as the user's sequences were, with `shape` for the width."""
        axis = values.ndim - 3
        values = values.unflatten(-1, shape)
        if self.layout == "list":
            return [one.narrow(axis, 0, length) for one, length in zip(values.unbind(axis), lengths, strict=True)]
        return values.squeeze(axis) if self.layout == "single" else values
