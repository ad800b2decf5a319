"""The paper's learning algorithm, frame by frame. Every fast path is tested against this."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from tpc_lightning.base.seeds import generator
from tpc_lightning.memory.backends.reference import Inference
from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.models.tpc import TPC
from tpc_lightning.memory.ranks import Ranks


class Signal(NamedTuple):
    """All that a matrix needs to learn: the error after it and the activity before it, a row a sequence."""

    error: Tensor
    activity: Tensor


class Moment(NamedTuple):
    """What the network made of one frame, on this rank's share of the `rows` sequences that have it."""

    rows: int
    signals: list[Signal]  # one a matrix
    errors: list[Tensor]  # one a layer, from the frame upwards
    surprise: Tensor | None = None  # the error on the frame before inference


def single_layer_moments(memory: TPC, batch: Batch, ranks: Ranks) -> Iterator[Moment]:
    """e = x - W f(previous x). The caller changes the weights between moments."""
    for time, rows in enumerate(batch.running[1:], 1):
        previous, frame = (ranks.share(batch.frames[..., :rows, at, :]) for at in (time - 1, time))
        activity = memory.activation(previous)
        error = frame - memory.matrices[0](activity)
        yield Moment(rows, [Signal(error, activity)], [error])


def hidden_moments(memory: TPC, batch: Batch, ranks: Ranks, inference: Inference) -> Iterator[Moment]:
    """Infer each frame's hidden activity from the last one's. The caller changes the weights between moments."""
    f = memory.activation
    shape = (*batch.frames.shape[:-2], memory.state_width)
    noise = torch.rand(shape, generator=generator(memory.seed, "first state", memory.passes), dtype=torch.float32)
    previous = memory.first_activities(ranks.share(2 * noise - 1).to(batch.frames))
    for time, rows in enumerate(batch.running):
        frame = ranks.share(batch.frames[..., :rows, time, :])
        previous = [z[..., : frame.shape[-2], :] for z in previous]
        temporal = inference.temporal(previous)
        surprise = frame - inference.frame(inference.expected(temporal))
        hidden = inference.settle(frame, temporal)
        errors = inference.errors(frame, temporal, hidden)
        signals = []
        for below, (before, now) in enumerate(zip(previous, hidden, strict=True)):
            signals += [Signal(errors[below + 1], f(before)), Signal(errors[below], f(now))]
        yield Moment(rows, signals, errors, surprise)
        previous = hidden
