"""A tPC network as its equations see it."""

from typing import NamedTuple

from .activations import Activation
from .weights.synapses import Synapses


class Network(NamedTuple):
    """`matrices` is [W], or W_H and W_F for each hidden layer, from the frame upwards.

    `first_state` is "zeros" or "random" for the activity before the first frame, or "cue" for that at it.
    """

    f: Activation
    matrices: list[Synapses]
    steps: int
    rate: float
    first_state: str
    rate_follows_weights: bool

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
