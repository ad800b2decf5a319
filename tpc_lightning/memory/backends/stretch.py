"""Several frames of a lesson at once, for paths that need no loop over them."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from tpc_lightning.memory.batches import Inputs

from .interface import Lesson


class Stretch:
    """This rank's share of the sequences that are running at the time `start`, up to the time `stop`.

    Attributes:
        inputs: Each of (time, batch, width).
        sequences: The size of that batch.
        rows: How many frames are learned, on all ranks.
        ends_update: Whether the weights change after it.
    """

    def __init__(self, lesson: Lesson, start: int, stop: int) -> None:
        batch, running = lesson.batch, lesson.batch.running[start]
        parts = batch.frames, None if batch.controls is None else batch.controls.frames, batch.known
        shares: Any = (
            one if one is None else lesson.ranks.share(one[..., :running, start:stop, :].movedim(-2, 0))
            for one in parts
        )
        self.inputs, self.sequences = Inputs(*shares), lesson.ranks.share_size(running)
        counts = [batch.running[time] * (time >= batch.warmup and batch.observed[time]) for time in range(start, stop)]
        self.rows, self.ends_update = sum(counts), stop == batch.time or stop % (lesson.window or batch.time) == 0
        learned = lesson.ranks.share(torch.arange(running)[:, None]).mT < torch.tensor(counts)[:, None]
        self._learned = None if learned.all() else learned.flatten().nonzero()[:, 0].to(batch.frames.device)

    def learned(self, values: Tensor) -> Tensor:
        """From (time, batch, width) to a row for each frame that is learned."""
        rows = values.movedim(0, -3).flatten(-3, -2)
        return rows if self._learned is None else rows.index_select(-2, self._learned)

    def by_time(self, rows: Tensor) -> Tensor:
        """The inverse of `learned`, with zeros for the other frames."""
        shape = len(self.inputs.frame), self.sequences
        if self._learned is not None:
            every = rows.new_zeros(*rows.shape[:-2], shape[0] * shape[1], rows.shape[-1])
            rows = every.index_copy_(-2, self._learned, rows)
        return rows.unflatten(-2, shape).movedim(-3, 0)

    def targets(self) -> Inputs:
        """The frames that are learned, a row each."""
        frames, _, known = self.inputs
        return Inputs(self.learned(frames), None, None if known is None else self.learned(known))


def stretches(lesson: Lesson, longest: int, start: int = 0) -> Iterator[Stretch]:
    """A pass in stretches, none of which goes past a change of the weights."""
    window = lesson.window or lesson.batch.time
    while start < lesson.batch.time:
        stop = min(start + longest, (start // window + 1) * window, lesson.batch.time)
        yield Stretch(lesson, start, stop)
        start = stop
