"""A tPC network as its equations see it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .activations import Activation
from .batches import Batch
from .weights.synapses import Synapses


class Past(NamedTuple):
    """What a network carries from one frame to the next.

    Attributes:
        activities: Those of the hidden layers, from the frame upwards.
        frames: The last frame; in a single layer, the frames of its context, joined newest first.
    """

    activities: list[Tensor]
    frames: Tensor | None = None

    @property
    def is_empty(self) -> bool:
        return not self.activities and self.frames is None


class Network(NamedTuple):
    """`matrices` is [W], or W_H and W_F for each hidden layer, from the frame upwards.

    `first_state` is "zeros" or "random" for the activity before the first frame, or "cue" for that at it.
    The first matrix takes the `context` of a single layer, and then the `controls`, as further columns.
    `feedback` gives the fixed drive on the lowest hidden layer from the last frame, and `cue` the activities at a
    first frame. `needs_frames` says that the frames' coordinates in a basis cannot stand in for them.
    """

    f: Activation
    matrices: list[Synapses]
    steps: int
    rate: float
    first_state: str
    rate_follows_weights: bool
    context: int = 1
    controls: int = 0
    feedback: Callable[[Tensor], Tensor] | None = None
    cue: Callable[[Tensor], Tensor] | None = None
    needs_frames: bool = False

    def parts(self) -> Iterator[tuple[str, object]]:
        """Each part that a fast path must know to serve this network, after the name of its kind."""
        yield "activation", self.f
        yield from (("matrix", matrix) for matrix in self.matrices)
        optional = {"context": self.context > 1, "controls": self.controls, "feedback": self.feedback}
        yield from ((kind, part) for kind, part in optional.items() if part)

    @property
    def depth(self) -> int:
        """The number of hidden layers."""
        return len(self.matrices) // 2

    @property
    def recurrent(self) -> list[Synapses]:
        return self.matrices[0::2]

    @property
    def top_down(self) -> list[Synapses]:
        return self.matrices[1::2]

    def first_input(self, past: Tensor, control: Tensor | None) -> Tensor:
        """The activity before the first matrix: f of its layer's past, and then the control."""
        return self.f(past) if control is None else torch.cat([self.f(past), control], -1)

    def transitions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """A single layer's inputs and the frames that they should predict, in the rows of `Batch.pairs`."""
        before, after = batch.pairs(self.context)
        if batch.controls is None:
            return self.f(before), after
        control = batch.by_transition(batch.controls.frames[..., 1 : batch.time, :], self.context)
        return self.first_input(before, control), after
