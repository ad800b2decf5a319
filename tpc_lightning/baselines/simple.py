"""The simplest baselines: copying the last frame, and linear autoregression."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.core.batches import Batch
from tpc_lightning.core.linalg import blocks, precise
from tpc_lightning.core.memory import Memory
from tpc_lightning.core.steps import Prediction
from tpc_lightning.models.tpc import TPC

# The most frames that it looks back, and the most inputs, whose square sets its time.
_HIGHEST_ORDER, _MOST_INPUTS = 32, 1024
# As a share of a channel's summed squares. It only keeps channels that nearly repeat each other from blowing up.
_RIDGE = 1e-6


class CopyLast(Memory):
    """The baseline that stores nothing, and expects each frame again."""

    markov = True

    def store(self, batch: Batch) -> None:
        pass

    def initial_state(self, noise: Tensor) -> None:
        return None

    def observe(self, state: Any, frame: Tensor) -> Tensor:
        return frame

    def predict(self, state: Tensor) -> Prediction:
        return Prediction(state)


def autoregression(stored: Sequence[Batch]) -> TPC:
    """Fit a linear model of the last frames and any controls by least squares. Its batches need `with_intercept`.

    It looks back as far as leaves it ten frames to learn from for each of its inputs, and at most 1,024 of those.
    """
    frames, controls = (
        torch.cat([one.flatten(1) for batch in batches for one in batch.sequences()])
        for batches in (stored, [batch.controls for batch in stored if batch.controls])
    )
    order = max(1, min(_HIGHEST_ORDER, min(len(frames) // 10, _MOST_INPUTS) // frames.shape[1]))
    linear = TPC(stored[0].frame_shape, context=order, controls=controls.shape[1], seed=0).to(frames)
    linear.standardize(frames.mean(0), _deviation(frames))
    varies = _deviation(controls) > 0
    linear.standardize_controls(controls.mean(0) * varies, _deviation(controls))
    [matrix] = linear.matrices
    squares, products = (precise(frames.new_zeros(matrix.inputs, size)) for size in (matrix.inputs, linear.pixels))
    for inputs, targets in (pair for batch in stored for pair in _transitions(linear, batch)):
        squares.addmm_(inputs.mT, inputs)
        products.addmm_(inputs.mT, targets)
    squares.diagonal().add_(_RIDGE * len(frames))
    matrix.whole().copy_(torch.linalg.solve(squares, products).mT)
    linear.learning_counters.given = True
    return linear


def _transitions(linear: TPC, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield inputs and targets in float64, some at a time, as all of them would take many times the frames' memory."""
    assert batch.controls is not None
    for times in blocks(batch.time, len(batch) * linear.matrices[0].inputs):
        warmup = min(times.start, linear.context)
        own = slice(times.start - warmup, times.stop)
        frames, controls = batch.frames[..., own, :], batch.controls.frames[..., own, :]
        lengths = tuple(min(max(length - own.start, 0), frames.shape[-2]) for length in batch.lengths)
        driving = Batch(controls, lengths, batch.controls.frame_shape)
        part = Batch(frames, lengths, batch.frame_shape, controls=driving, warmup=warmup)
        inputs, targets = linear.network.lowest.transitions(linear.encode(part))
        yield precise(inputs), precise(targets)


def with_intercept(batch: Batch) -> Batch:
    """Return the batch with one more control, which is always 1."""
    ones = torch.ones_like(batch.frames[..., :1])
    controls = ones if batch.controls is None else torch.cat([batch.controls.frames, ones], -1)
    return replace(batch, controls=Batch(controls, batch.lengths, controls.shape[-1:]))


def _deviation(rows: Tensor) -> Tensor:
    return rows.std(0).masked_fill((rows == rows[0]).all(0), 0)
