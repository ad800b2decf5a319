"""Memories to compare others with."""

from typing import Any

from torch import Tensor

from tpc_lightning.memory.batches import Batch
from tpc_lightning.memory.protocol import Memory, Prediction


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
