"""Stepping through time. Learning, recall, `trace` and streams all move a memory with this."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .batches import Course
from .protocol import Memory, Prediction, Step
from .records import Steps


class Stepper:
    """A memory's place in a batch of sequences. Frames are flat, and in the memory's units.

    Attributes:
        state: The state after the frames so far.
        time: How many frames that were.
    """

    def __init__(self, memory: Memory, state: Any) -> None:
        self.memory, self.state, self.time = memory, state, 0

    def drive(self, control: Tensor | None) -> Any:
        """Let a control act on the next step. Returns the state."""
        if control is not None:
            self.state = self.memory.with_control(self.state, control)
        return self.state

    def show(self, frame: Tensor, control: Tensor | None = None, known: Tensor | None = None) -> Step:
        """Go on to a frame that is observed, or of which the `known` values are."""
        state, first = self.drive(control), self.time == 0
        if known is None:
            step = self.memory.step_to(state, frame, first=first)
        else:
            step = self.memory.step_over_gaps(state, frame, known, first)
        self.state, self.time = step.state, self.time + 1
        return step

    def follow(self, prediction: Prediction) -> None:
        """Go on to a frame that is not observed, for which the memory's own prediction stands in."""
        frame, unaided = prediction
        self.state = self.memory.observe(self.state, frame) if unaided is None else unaided
        self.time += 1

    def at_once(self, course: Course) -> Iterator[tuple[slice, Steps]]:
        """Take a course's steps, some times at a go. If no fast path serves them, it gives nothing and stays."""
        for steps in self.memory.take_steps(self.state, course) if course.steps else ():
            times = slice(self.time, self.time + steps.expected.shape[-2])
            self.state, self.time = map_tensors(lambda tensor: tensor[..., -1, :], steps.states), times.stop
            yield times, steps

    def keep_first(self, rows: int) -> None:
        """Drop the sequences after these, which have ended."""
        self.state = first_rows(self.state, rows)


def first_rows(state: Any, rows: int) -> Any:
    return map_tensors(lambda tensor: tensor[..., :rows, :], state)


def map_tensors(change: Callable[[Tensor], Tensor], state: Any) -> Any:
    if isinstance(state, Tensor):
        return change(state)
    if isinstance(state, dict):
        return {name: map_tensors(change, part) for name, part in state.items()}
    if isinstance(state, list | tuple):
        return _rebuilt(state, [map_tensors(change, part) for part in state])
    return state


def joined_states(states: Sequence[Any]) -> Any:
    """One state for the sequences of all these. A ValueError says that they differ in more than their tensors."""
    first = states[0]
    if any(type(state) is not type(first) for state in states):
        raise ValueError("The states are of different kinds.")
    if isinstance(first, Tensor):
        return torch.cat(list(states), -2)
    if isinstance(first, dict):
        return dict(zip(first, joined_states([list(state.values()) for state in states]), strict=True))
    if isinstance(first, list | tuple):
        return _rebuilt(first, [joined_states(parts) for parts in zip(*states, strict=True)])
    if any(state is not first and state != first for state in states):
        raise ValueError("The states hold different values.")
    return first


def _rebuilt(like: list[Any] | tuple[Any, ...], parts: list[Any]) -> Any:
    return type(like)(*parts) if hasattr(like, "_fields") else type(like)(parts)
