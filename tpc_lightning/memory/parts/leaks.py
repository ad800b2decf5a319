"""The recurrences in which each unit sees only its own past, so that a trace at each synapse is exact."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from tpc_lightning.base.errors import InputError, check_choice, check_number
from tpc_lightning.memory.activations import Activation
from tpc_lightning.memory.weights.leaky import LeakyWeights
from tpc_lightning.memory.weights.learned import Weights
from tpc_lightning.memory.weights.synapses import Synapses

from .recurrences import Driving, Recurrence

__all__ = ["Diagonal", "Leaky"]

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Leaky(Recurrence, name="leaky"):
    """λ ⊙ ẑ + B u, where u is the controls and the fed-back frame. Each unit learns its own λ, between 0 and 1.

    Args:
        carry: What a layer takes to the next frame as ẑ: its own "prediction", or the activity that was "inferred".
        time_constants: The shortest and the longest at first, in frames. The others are spread between them, evenly in
            their logarithm. A time constant τ stands for |λ| = exp(-1 / τ).
    """

    reads_frames = drives_every_layer = True
    _usual: ClassVar[tuple[float, float]] = (0.3, 20.0)

    def __init__(self, carry: str = "prediction", time_constants: Sequence[float] | None = None) -> None:
        self.carry = check_choice("carry", carry, ("prediction", "inferred"))
        given = self._usual if time_constants is None else time_constants
        if not isinstance(given, Sequence) or len(given) != 2:
            raise InputError(f"time_constants is {given!r}; give the shortest and the longest, such as [1, 20].")
        self.time_constants = tuple(sorted(check_number("A time constant", one, maximum=1e5) for one in given))

    def activity(self, f: Activation, past: Tensor, driving: Driving) -> Tensor:
        return torch.cat([part for part in (past, driving.control, driving.last_frame) if part is not None], -1)

    def predict(self, weights: Weights, activity: Tensor, driving: Driving) -> Tensor:
        return weights(activity)

    def make_weights(self, drawn: Synapses, inputs: int) -> Weights:
        *members, units, _ = drawn.shape
        poles, entry = self._first_poles(units), drawn.dense()[..., units:]
        # A slow unit sums many inputs, so it starts with weaker weights, and all units are about as active.
        size = (1 - poles.abs().square()).sqrt().repeat_interleave(units // len(poles)).to(entry)
        entry = entry * size[:, None] / (3 * inputs * entry.square().mean()).sqrt()
        return LeakyWeights(poles.expand(*members, 1, -1).contiguous(), entry)

    def arguments(self) -> dict[str, Any]:
        spread = {"time_constants": list(self.time_constants)} if self.time_constants != self._usual else {}
        return spread | ({} if self.carry == "prediction" else {"carry": self.carry})

    def _first_poles(self, units: int) -> Tensor:
        shortest, longest = map(math.log10, self.time_constants)
        return (-1 / torch.logspace(shortest, longest, units, dtype=torch.float64)).exp()


class Diagonal(Leaky, name="diagonal"):
    """`Leaky` with a complex λ for each two neighbouring units, so that they turn as they fade.

    The angles start spread between 0 and π. The arguments are those of `Leaky`.
    """

    _usual = (3.0, 100.0)

    def _first_poles(self, units: int) -> Tensor:
        if units % 2:
            raise InputError(f"The recurrence diagonal pairs its units, but a layer has {units}; give an even number.")
        sizes = super()._first_poles(units // 2)
        # Steps of the golden ratio give slow and fast units alike angles from the whole range.
        return torch.polar(sizes, math.pi * ((torch.arange(units // 2).to(sizes) + 0.5) * _GOLDEN_RATIO).frac())
