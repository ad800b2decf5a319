"""The loader of every data module."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

Loaded = Tensor | list[Tensor]


class Batches:
    """A loader that slices sequences which are already in memory. A DataLoader would cost more than a whole epoch.

    A batch is (batch, time, *frame) or, for unequal lengths, a tuple that holds a list of sequences.
    With `controls` or `gaps`, it is a dict of "sequences", "controls" and "gaps".
    With `held_out`, a validation scores them as `heldout/*`.
    """

    def __init__(
        self,
        sequences: Loaded,
        size: int | None,
        shuffler: Callable[[], torch.Generator] | None = None,
        controls: Loaded | None = None,
        gaps: bool = False,
        *,
        held_out: bool = False,
    ) -> None:
        self.controls, self.gaps, self.held_out = controls, gaps, held_out
        self.sequences, self.size, self.shuffler = sequences, size or len(sequences), shuffler

    def __len__(self) -> int:
        return math.ceil(len(self.sequences) / self.size)

    def __iter__(self) -> Iterator[Any]:
        count = len(self.sequences)
        shuffled = self.shuffler is not None and len(self) > 1
        order = torch.randperm(count, generator=self.shuffler()) if self.shuffler and shuffled else torch.arange(count)
        for start in range(0, count, self.size):
            part = order[start : start + self.size]
            yield self.batch(part if shuffled else slice(start, start + self.size))

    def batch(self, part: slice | Tensor) -> Any:
        sequences = subset(self.sequences, part)
        if self.controls is None and not self.gaps:
            return sequences if isinstance(sequences, Tensor) else (sequences,)
        controls = None if self.controls is None else subset(self.controls, part)
        return {"sequences": sequences, "controls": controls, "gaps": self.gaps}


def subset(sequences: Loaded, part: slice | Tensor) -> Loaded:
    if isinstance(sequences, Tensor) or isinstance(part, slice):
        return sequences[part]
    return [sequences[at] for at in part.tolist()]
