"""Learning from a memory's own predictions. They are fed back as given inputs, so no error passes through them."""

from typing import Any

import torch
from torch import Tensor

from .chunks import Chunk
from .lesson import Lesson
from .memory import Memory
from .steps import NO_INFERENCE, Step, StepFunction


def step_on_own_predictions(lesson: Lesson, step: StepFunction, state: Any, chunk: Chunk) -> Step:
    """Take a step of learning in which the frames from `rollout_after` on are targets, but no longer inputs.

    The frames are counted from a sequence's start, or from the last update if a number of frames share one.
    """
    assert lesson.rollout_after is not None
    given = max(lesson.rollout_after - chunk.times.start % (lesson.window or lesson.batch.time), 0)
    if given >= len(chunk.times) or not chunk.sequences:
        return step(state, chunk)
    return step(state, chunk._replace(inputs=_fed_back(lesson.memory, state, chunk, given)))


def _fed_back(memory: Memory, state: Any, chunk: Chunk, given: int) -> Tensor:
    """Return a chunk's first `given` frames with predictions in any gaps, and then the memory's offline predictions.

    None of them depends on inference within its chunk.
    """
    opening, fed = chunk.part(0, given), []
    for part in [opening] if given and chunk.shown is None else opening.frames():
        assert part.targets is not None
        state, expected, *_ = memory.step(state, part, NO_INFERENCE)
        fed.append(part.targets if part.shown is None else part.targets.where(part.shown, expected))
    for frame in chunk.part(given, len(chunk.times)).frames():
        state, expected, *_ = memory.step(state, frame._replace(targets=None, shown=None), NO_INFERENCE)
        fed.append(expected)
    return torch.cat(fed, -2)
