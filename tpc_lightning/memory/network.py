"""A tPC network as its equations see it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .activations import Activation
from .batches import Batch
from .weights.synapses import Synapses


class Network(NamedTuple):
    """`matrices` is [W], or W_H and W_F for each hidden layer, from the frame upwards.

    `first_state` is "zeros" or "random" for the activity before the first frame, or "cue" for that at it.
    The first matrix takes the `context` of a single layer, and then the `controls`, as further columns.
    `feedback` gives the fixed drive on the lowest hidden layer from the last frame. `control`, `drive` and `known`
    belong to one step: its control, that drive, and the values of its frame that were observed.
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
    control: Tensor | None = None
    drive: Tensor | None = None
    known: Tensor | None = None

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

    def first_input(self, past: Tensor) -> Tensor:
        """The activity before the first matrix: f of its layer's past, and then the control."""
        return self.f(past) if self.control is None else torch.cat([self.f(past), self.control], -1)

    def transitions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """A single layer's inputs and the frames that they should predict, in the rows of `Batch.pairs`."""
        before, after = batch.pairs(self.context)
        if batch.controls is None:
            return self.f(before), after
        control = batch.by_transition(batch.controls.frames[..., 1 : batch.time, :], self.context)
        return self._replace(control=control).first_input(before), after
