"""Stepping through time. Learning, recall and `trace` all move a memory with this."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .protocol import Memory, Prediction, Step


class Stepper:
    """A memory's place in a batch of sequences. Frames are flat, and in the memory's units.

    Attributes:
        state: The state after the frames so far.
        time: How many frames that were.
    """

    def __init__(self, memory: Memory, state: Any) -> None:
        self.memory, self.state, self.time = memory, state, 0

    def show(self, frame: Tensor) -> Step:
        """Go on to a frame that is observed."""
        step = self.memory.step_to(self.state, frame, first=self.time == 0)
        self.state, self.time = step.state, self.time + 1
        return step

    def follow(self, prediction: Prediction) -> None:
        """Go on to a frame that is not observed, for which the memory's own prediction stands in."""
        frame, unaided = prediction
        self.state = self.memory.observe(self.state, frame) if unaided is None else unaided
        self.time += 1

    def keep_first(self, rows: int) -> None:
        """Drop the sequences after these, which have ended."""
        self.state = _map_tensors(lambda tensor: tensor[..., :rows, :], self.state)


def _map_tensors(change: Callable[[Tensor], Tensor], state: Any) -> Any:
    if isinstance(state, Tensor):
        return change(state)
    if isinstance(state, dict):
        return {name: _map_tensors(change, part) for name, part in state.items()}
    if isinstance(state, list | tuple):
        parts = [_map_tensors(change, part) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    return state
