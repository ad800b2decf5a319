"""Recording a memory's predictions, activities and errors as it watches a batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.console import logged_progress
from tpc_lightning.base.memory_limit import check_memory

from .allocation import new_zeros
from .batches import Batch
from .chunks import Chunk
from .cues import first_state_noise
from .loop import Loop
from .memory import Memory
from .steps import Keep, Step


class Recording(NamedTuple):
    """The predictions, activities, errors and energies that `record` returns.

    The layers' tensors are (..., batch, time, points of inference, width).

    Attributes:
        expected: (..., batch, time, pixels), in the memory's units.
        settled: Like `expected`, the frames that it explains after inference. In a gap that may be the prediction.
        energy: Its width is the number of layers.
    """

    expected: Tensor
    settled: Tensor
    activities: list[Tensor]
    errors: list[Tensor]
    energy: Tensor


def record(memory: Memory, batch: Batch, seed: int, by_step: bool, progress: bool | None) -> Recording:
    """Record a memory's steps through a batch in its units: the last point of each inference or, `by_step`, all."""
    loop = Loop(memory, memory.initial_state(first_state_noise(memory, seed, range(len(batch)))))
    expected, kept = torch.empty_like(batch.frames, memory_format=torch.contiguous_format), list[Tensor]()
    settled = torch.empty_like(expected)
    with logged_progress("tracing", batch.time, progress) as advance:
        for chunk, step in loop.replay(batch, range(batch.time), Keep(signals=False, trajectory=by_step)):
            points = [
                [*point.activities, *point.errors, torch.stack([*point.layer_energies], -1)]
                for point in [*step.trajectory, step]
            ]
            kept, times = kept or _room_for(batch, points), slice(chunk.times.start, chunk.times.stop)
            expected[..., times, :] = chunk.by_sequence(step.expected)
            settled[..., times, :] = _settled(chunk, step)
            for at, point in enumerate(points):
                for whole, rows in zip(kept, point, strict=True):
                    whole[..., times, at, :] = chunk.by_sequence(rows)
            advance(len(chunk.times))
    layers = len(step.activities)
    return Recording(expected, settled, kept[:layers], kept[layers:-1], kept[-1])


def activities_of(memory: Memory, batch: Batch) -> list[Tensor]:
    """Return each hidden layer's activities alone, (..., batch, time, width), given later frames too if it can."""
    if memory.smooths:
        return memory.smoothed(batch).activities
    size = 2 * batch.frames[..., 0].nbytes * sum(memory.hidden_widths)
    check_memory("The hidden states", size, "take fewer frames", batch.frames.device)
    loop = Loop(memory, memory.initial_state(first_state_noise(memory, 0, range(len(batch)))))
    steps = loop.replay(batch, range(batch.time), Keep(errors=False, signals=False))
    by_chunk = [[chunk.by_sequence(layer) for layer in step.activities] for chunk, step in steps]
    return [torch.cat(layer, -2) for layer in zip(*by_chunk, strict=True)]


def _settled(chunk: Chunk, step: Step) -> Tensor:
    if step.settled is not None:
        return chunk.by_sequence(step.settled)
    assert chunk.targets is not None
    explained = chunk.by_sequence(chunk.targets) - chunk.by_sequence(step.errors[0])
    return explained if chunk.shown is None else explained.where(*map(chunk.by_sequence, (chunk.shown, step.expected)))


def _room_for(batch: Batch, points: list[list[Tensor]]) -> list[Tensor]:
    shape, by_step = (*batch.frames.shape[:-1], len(points)), len(points) > 1
    size = batch.time * len(points) * sum(layer.nbytes for layer in points[0])
    fix = "trace fewer frames" + ", or leave by_step off" * by_step
    check_memory("A trace by step" if by_step else "The trace", size, fix, batch.frames.device)
    return [new_zeros(layer, (*shape, layer.shape[-1])) for layer in points[0]]
