"""Sequences as users give them, checked and brought into the one layout that the maths uses."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError
from tpc_lightning.base.memory_limit import check_memory

Sequences = Tensor | Sequence[Tensor]


@dataclass(frozen=True)
class Batch:
    """Flat frames, (batch, time, pixels) or (members, batch, time, pixels), zero past each length."""

    frames: Tensor
    lengths: tuple[int, ...]
    frame_shape: tuple[int, ...]
    layout: Literal["single", "stacked", "list"] = "stacked"

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def time(self) -> int:
        return self.frames.shape[-2]

    @property
    def ragged(self) -> bool:
        return any(length != self.time for length in self.lengths)

    @property
    def transitions(self) -> int:
        return sum(self.lengths) - len(self)

    @cached_property
    def real(self) -> Tensor:
        """(batch, time): False on padding."""
        return (torch.arange(self.time) < torch.tensor(self.lengths)[:, None]).to(self.frames.device, non_blocking=True)

    @cached_property
    def running(self) -> list[int]:
        """How many sequences have a frame at each time."""
        if not self.ragged:
            return [len(self)] * self.time
        return [sum(length > time for length in self.lengths) for time in range(self.time)]

    def select(self, indices: Sequence[int]) -> "Batch":
        lengths = tuple(self.lengths[index] for index in indices)
        return replace(self, frames=self.frames[..., list(indices), : max(lengths), :], lengths=lengths)

    def sequences(self) -> list[Tensor]:
        """Each sequence as (time, *frame), without its padding. An ensemble's come member after member."""
        frames = self.frames.flatten(0, -3).unflatten(-1, self.frame_shape)
        return [one[:length] for one, length in zip(frames, itertools.cycle(self.lengths))]

    def longest_first(self) -> "Batch":
        """The order in which the sequences still running are always the first ones."""
        if not self.ragged:
            return self
        return self.select(sorted(range(len(self)), key=lambda index: -self.lengths[index]))

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Every frame that has a successor, and the successors: a row a transition, earliest first."""
        by_time = self.frames.transpose(-3, -2)
        before, after = by_time[..., :-1, :, :], by_time[..., 1:, :, :]
        if not self.ragged:
            return before.flatten(-3, -2), after.flatten(-3, -2)
        # Indices that are found on the CPU spare a GPU the wait that a mask would cause.
        places = (torch.arange(1, self.time)[:, None] < torch.tensor(self.lengths)).nonzero().T
        times, rows = places.to(self.frames.device, non_blocking=True)
        return before[..., times, rows, :], after[..., times, rows, :]

    def rows_by_time(self) -> Tensor:
        """A row for every frame, earliest first. The longest sequences must come first."""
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


def as_batch(sequences: Sequences, frame_shape: tuple[int, ...], members: int | None, like: Tensor) -> Batch:
    """Check sequences against a memory's frames, and move them to the device and dtype of `like`."""
    layout: Literal["single", "stacked", "list"]
    if isinstance(sequences, list | tuple):
        if not sequences:
            raise InputError("The list of sequences is empty; give at least one.")
        each = [_flat(one, frame_shape, "(time, {})", 1).to(like) for one in sequences]
        lengths, layout = tuple(len(one) for one in each), "list"
        size = len(each) * max(lengths) * math.prod(frame_shape) * like.element_size()
        check_memory("The batch", size, "lower batch_size, length or resolution", like.device)
        frames = torch.nn.utils.rnn.pad_sequence(each, batch_first=True)
    else:
        expected = "(time, {0}) or (batch, time, {0})" + (f" or ({members}, batch, time, {{0}})" if members else "")
        frames = _flat(sequences, frame_shape, expected, 3 if members else 2).to(like)
        layout = "single" if frames.ndim == 2 else "stacked"
        frames = frames[None] if frames.ndim == 2 else frames
        lengths = (frames.shape[-2],) * frames.shape[-3]
    if frames.ndim == 4 and len(frames) != members:
        raise InputError(f"Expected sequences for {members} members, but got them for {len(frames)}.")
    # A sum is the cheapest test; only when it is not finite do the values need a closer look.
    if not math.isfinite(frames.sum()) and (bad := int((~frames.isfinite()).sum())):
        raise InputError(f"Expected finite values, but got {bad} that are NaN or infinite; fill or remove them.")
    if members:
        frames = frames.expand(members, *frames.shape[-3:])
    return Batch(frames, lengths, frame_shape, layout)


def _flat(sequence: Any, frame_shape: tuple[int, ...], expected: str, most_axes: int) -> Tensor:
    expected = expected.format(", ".join(map(str, frame_shape)))
    if not isinstance(sequence, Tensor):
        if not hasattr(sequence, "__array__"):
            raise InputError(f"Expected a tensor of shape {expected}, but got a {type(sequence).__name__}.")
        sequence = torch.from_numpy(sequence.__array__().copy())
    axes = sequence.ndim - len(frame_shape)
    if not 1 <= axes <= most_axes or tuple(sequence.shape[axes:]) != frame_shape or sequence.numel() == 0:
        raise InputError(
            f"Expected sequences of shape {expected}, but got {tuple(sequence.shape)}; "
            f"this memory's frame_shape is {frame_shape}."
        )
    if not sequence.is_floating_point():
        raise InputError(
            f"Expected floating-point frames, but got {sequence.dtype}; use .float(), and divide pixels by 255."
        )
    return sequence.detach().flatten(axes)
