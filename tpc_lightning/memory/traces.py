"""Credit through time with no backward pass: a trace at each synapse of a leaky layer.

With the prediction μ = λ ⊙ ĥ + B u carried on as the next ĥ, a weight's trace is the derivative of μ in it:

    M = λ ⊙ M + u        for B
    P = λ ⊙ P + ĥ        for λ

The energy's gradient through time is then minus the sum, over the frames, of the layer's error times the trace.
That is real-time recurrent learning (Williams and Zipser 1989), which needs so little since each unit sees only its
own past (Zucchet and others 2023).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from .records import Signal
from .weights.leaky import LEAK, LeakyWeights

# Moves traces of (batch, inputs, poles) through frames, in place. From the traces, poles, errors and inputs, to
# the gradient, of (inputs, poles).
Follower = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def follow_inputs(traces: Tensor, poles: Tensor, errors: Tensor, inputs: Tensor) -> Tensor:
    """The `Follower` in plain torch."""
    gradient = traces.new_zeros(*traces.shape[:-3], *traces.shape[-2:])
    for error, given in zip(errors, inputs, strict=True):
        traces.mul_(poles.unsqueeze(-2)).add_(given.unsqueeze(-1))
        gradient -= (error.unsqueeze(-2) * traces.conj()).sum(-3)
    return gradient


class SynapseTraces(ABC):
    """The traces of one part, for each sequence of a batch. Sequences that end drop off the batch's end."""

    def __init__(self, layer: LeakyWeights) -> None:
        self.layer = layer
        self.values: Tensor | None = None

    @abstractmethod
    def gradients(self, frames: Signal) -> list[Tensor]:
        """Move on through signals of (time, batch, width). Returns their gradient in each of the part's parameters."""


class EntryTraces(SynapseTraces):
    def __init__(self, layer: LeakyWeights, follow: Follower) -> None:
        super().__init__(layer)
        self._follow = follow

    def gradients(self, frames: Signal) -> list[Tensor]:
        poles, inputs = self.layer.poles, frames.activity
        if self.values is None:
            self.values = poles.new_zeros(*inputs.shape[1:], poles.shape[-1])
        running = self.values[..., : inputs.shape[-2], :, :]
        return [self.layer.unpaired(self._follow(running, poles, self.layer.paired(frames.error), inputs)).mT]


class LeakTraces(SynapseTraces):
    def gradients(self, frames: Signal) -> list[Tensor]:
        past = frames.activity
        traces = self.layer.run(0 * past[0] if self.values is None else self.values[..., : past.shape[-2], :], past)
        self.values = traces[-1].clone()
        return [by_time.sum(0) for by_time in self.layer.gradients(Signal(frames.error, traces))]


def traces_for(learned: Mapping[str, Any], follow: Follower = follow_inputs) -> dict[str, SynapseTraces]:
    """New traces for the parts of a memory that can have them, by those parts' names."""
    traces: dict[str, SynapseTraces] = {}
    for name, part in learned.items():
        if isinstance(part, LeakyWeights):
            traces |= {name.removesuffix(LEAK): EntryTraces(part, follow), name: LeakTraces(part)}
    return traces
