"""The energy of a network with hidden layers, and the paper's inference, which descends it.

Layer 0 is the frame x, and layers 1, 2, ... are hidden. With ẑ the activities at the previous frame:

    e_0 = x - W_F1 f(z_1)
    e_l = z_l - W_Hl f(ẑ_l) - W_F(l+1) f(z_(l+1))        the top layer has no last term
    energy = Σ ‖e_l‖²
    z_l += rate · (f'(z_l) ⊙ W_Flᵀ e_(l-1) - e_l)
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from tpc_lightning.memory.models.tpc import TPC


class Inference:
    """`temporal` holds each hidden layer's prediction from its own past, W_H f(ẑ)."""

    def __init__(self, memory: "TPC") -> None:
        self.f = memory.activation
        self.steps, self.rate = memory.inference_steps, memory.inference_rate
        self.recurrent = [synapses.weight for synapses in memory.matrices[0::2]]
        self.top_down = [synapses.weight for synapses in memory.matrices[1::2]]

    def temporal(self, previous: list[Tensor]) -> list[Tensor]:
        return [self.f(z) @ weight.mT for z, weight in zip(previous, self.recurrent, strict=True)]

    def expected(self, temporal: list[Tensor]) -> list[Tensor]:
        """The activities at which no hidden layer has an error."""
        hidden = [temporal[-1]]
        for own, weight in zip(temporal[-2::-1], self.top_down[:0:-1], strict=True):
            hidden.insert(0, own + self.f(hidden[0]) @ weight.mT)
        return hidden

    def frame(self, hidden: list[Tensor]) -> Tensor:
        return self.f(hidden[0]) @ self.top_down[0].mT

    def errors(self, frame: Tensor, temporal: list[Tensor], hidden: list[Tensor]) -> list[Tensor]:
        unexplained = [frame, *(z - own for z, own in zip(hidden, temporal, strict=True))]
        for below, (z, weight) in enumerate(zip(hidden, self.top_down, strict=True)):
            unexplained[below] = unexplained[below] - self.f(z) @ weight.mT
        return unexplained

    def step(self, hidden: list[Tensor], errors: list[Tensor], rate: float) -> list[Tensor]:
        return [
            z + rate * (self.f.derivative(z) * (errors[below] @ weight) - errors[below + 1])
            for below, (z, weight) in enumerate(zip(hidden, self.top_down, strict=True))
        ]

    def descend(self, frame: Tensor, temporal: list[Tensor]) -> Iterator[list[Tensor]]:
        """The activities at the start, and after each step."""
        hidden = self.expected(temporal)
        yield hidden
        for _ in range(self.steps):
            hidden = self.step(hidden, self.errors(frame, temporal, hidden), self.rate)
            yield hidden

    def settle(self, frame: Tensor, temporal: list[Tensor]) -> list[Tensor]:
        for hidden in self.descend(frame, temporal):  # noqa: B007
            pass
        return hidden

    def sensory_weights_changed(self, error: Tensor | None, activity: Tensor | None) -> None:
        """W_F1 gained errorᵀ activity or, given None, changed in some other way."""
