"""The one loop over time. Learning, recall, `trace`, forecasts, scoring and streams differ in what they keep of it."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import torch

from .batches import Batch
from .chunks import Chunk, chunk_of, with_scored
from .memory import Memory
from .states import rows_of
from .steps import Keep, Step, StepFunction, Stepper


class Loop:
    """A loop that steps a memory through chunks of frames, in its own units, and carries the state along.

    The state outlasts a call, so a further batch can go on where one has ended.

    Attributes:
        state: The state after the frames so far.
        time: How many frames that were.
    """

    def __init__(self, memory: Memory, state: Any, time: int = 0) -> None:
        self.memory, self.state, self.time = memory, state, time

    def run(self, chunks: Iterable[Chunk], step: StepFunction) -> Iterator[tuple[Chunk, Step]]:
        """Yield each chunk with its step, lazily, so that the weights may change in between."""
        sequences = 0
        for chunk in chunks:
            if chunk.sequences < sequences:  # the last ones have ended
                self.state = rows_of(self.state, slice(chunk.sequences))
            chunk, sequences = chunk if self.time else chunk._replace(first=True), chunk.sequences
            result = step(self.state, chunk)
            self.state, self.time = result.state, self.time + len(chunk.times)
            yield chunk, result

    def show(self, chunk: Chunk) -> Step:
        """Take the memory's step over one chunk, and return it with nothing left out."""
        [(_, step)] = self.run([chunk], self.memory.step)
        return step

    def move_to(self, state: Any) -> None:
        """Advance by one frame, to a state that the caller has computed."""
        self.state, self.time = state, self.time + 1

    def replay(
        self, batch: Batch, times: range, keep: Keep, step: StepFunction | None = None
    ) -> Iterator[tuple[Chunk, Step]]:
        """Step through these times of a batch with fixed weights: online while it has frames, and then offline.

        The memory chooses the fastest way and the chunks' length, unless a `step` for single frames is given.
        """
        cuts = {times.start, times.start + (self.time == 0), batch.time, times.stop}
        for start, stop in pairwise(sorted(cut for cut in cuts if times.start <= cut <= times.stop)):
            if step or not self.time:  # a first frame may set the state in a way of its own
                stepper = Stepper(step or partial(self.memory.step, keep=keep))
            else:
                stepper = self.memory.stepper(self.state, batch, range(start, stop), keep)
            starts = range(start, stop, stepper.length)
            chunks = (_without_padding(batch, range(at, min(at + stepper.length, stop))) for at in starts)
            yield from self.run(chunks, stepper.step)


def _without_padding(batch: Batch, times: range) -> Chunk:
    chunk = chunk_of(batch, times)
    if len(times) == 1 or not batch.ragged or chunk.targets is None:
        return chunk
    is_real = torch.arange(times.start, times.stop)[:, None] < torch.tensor(batch.lengths)
    return with_scored(chunk, is_real, batch.frames.device)
