"""Memories to compare others with."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.learner import LearningOptions
from tpc_lightning.memory.protocol import Memory, Prediction

from .tpc import TPC

_HIGHEST_ORDER = 32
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


def autoregression(memory: Memory, stored: Sequence[Batch]) -> TPC:
    """A linear model of the last frames and any controls, fitted by least squares, in the units of `memory`.

    It looks back as far as leaves it ten frames to learn from for each of its inputs.
    """
    frames = sum(sum(batch.lengths) for batch in stored)
    order = max(1, min(_HIGHEST_ORDER, frames // (10 * memory.pixels)))
    linear = TPC(memory.frame_shape, context=order, controls=memory.control_width, seed=0).to(memory.offset)
    if len(memory.offset):
        linear.standardize(memory.offset, memory.scale)
    size = sum(float(linear.encode(batch).frames.square().sum()) for batch in stored) / memory.pixels
    learner = linear.make_learner(LearningOptions.checked("exact", ridge=_RIDGE * size))
    for batch in stored:
        learner.step(batch)
    return linear
