"""Drawing the weights that a network starts from."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tpc_lightning.base.memory_limit import check_memory
from tpc_lightning.base.seeds import generator
from tpc_lightning.core.linalg import orthogonal
from tpc_lightning.core.weights.synapses import Synapses

from .readout import Readout

# A little above 1, W_H makes up for what tanh takes away, so that activity neither fades nor turns chaotic.
GAIN = 1.05
_CONTROL_DEVIATION = 0.1


class FirstWeights:
    """An initializer that draws a network's matrices one after another, from the frame upwards, all from one seed.

    Args:
        init: That of `TPC`.
        seed: The network's.
        members: The size of an ensemble, which is then the first axis of each matrix.
        gain: The factor on an orthogonal W_H.
        feedback_scale: The deviation of fixed random weights on the last frame.
        purpose: Draws for another purpose are independent of these.
    """

    def __init__(
        self, init: str, seed: int, members: int | None = None, gain: float = GAIN, feedback_scale: float = 0.1,
        purpose: str = "weights",
    ) -> None:  # fmt: skip
        self.init, self.seed, self.members, self.gain, self.feedback_scale = init, seed, members, gain, feedback_scale
        self._random, self._dtype = generator(seed, purpose), torch.get_default_dtype()
        self._shapes: list[tuple[int, ...]] = []
        self._passed_over: list[Callable[[], object]] = []

    def single(self, outputs: int, inputs: int) -> Synapses:
        """Draw the matrix of a single layer. Zeros are held in a basis, where they take no room."""
        if self.init == "uniform":
            return Synapses(self.uniform(outputs, inputs))
        return Synapses(self.zeros(outputs, inputs)) if self.members else Synapses.zeros(outputs, inputs)

    def recurrent(self, units: int, controls: int) -> Synapses:
        """Draw a dense W_H, with further columns for the controls."""
        if self.init != "orthogonal":
            return Synapses(self.uniform(units, units + controls))
        drawn = self._room(units, units + controls, copies=6).normal_(generator=self._random)  # its QR is in float64
        square, further = drawn.tensor_split([units], -1)
        weight = torch.cat([self.gain * orthogonal(square), _CONTROL_DEVIATION * further.double()], -1)
        return Synapses(weight.to(self._dtype))

    def readout(self, outputs: int, units: int, level: int) -> Synapses:
        """Draw a W_F. The lowest one's zeros are held in a basis, where they take no room."""
        kind = Synapses if level else Readout
        if self.init != "orthogonal":
            return kind(self.uniform(outputs, units))
        return kind(self.zeros(outputs, units)) if level or self.members else kind.zeros(outputs, units)

    def uniform(self, outputs: int, inputs: int, bound: float | None = None) -> Tensor:
        """Draw a matrix within ± `bound`, by default 1 / √inputs."""
        bound = bound or max(inputs, 1) ** -0.5
        return self._room(outputs, inputs).uniform_(-bound, bound, generator=self._random).to(self._dtype)

    def zeros(self, outputs: int, inputs: int) -> Tensor:
        return self._room(outputs, inputs).to(self._dtype)

    def pass_over(self, draw: Callable[[], object]) -> None:
        """Skip a matrix that a module replaces, so that later ones are still what the seed gives without modules."""
        self._passed_over.append(draw)

    def _room(self, outputs: int, inputs: int, copies: int = 1) -> Tensor:
        passed_over, self._passed_over = self._passed_over, []
        for draw in passed_over:
            draw()
        self._shapes.append(shape := (*filter(None, [self.members]), outputs, inputs))
        size = (sum(map(math.prod, self._shapes)) + (copies - 1) * math.prod(shape)) * self._dtype.itemsize
        check_memory(f"Weights of {self._shapes}", size, "lower hidden, members or the resolution")
        return torch.zeros(shape, dtype=torch.float32)
